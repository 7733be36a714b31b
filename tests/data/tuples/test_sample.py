import pytest
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.oracles import all_tuples, as_set, some_tuples
from tgp_top._draws import Draws
from tgp_top.data.tuples import sets
from tgp_top.data.tuples.sets import sample_unknown


@given(st.lists(st.integers(2, 4), min_size=1, max_size=3), st.integers(0, 99))
def test_every_unknown_tuple_is_drawn_and_no_other(sizes, seed):
    cells = all_tuples(sizes)
    known = some_tuples(sizes, 1 + seed % (cells.size(1) - 1), seed)
    drawn = sample_unknown(known.repeat(1, 2), sizes, 2000, Draws(seed))
    assert as_set(drawn) == as_set(cells) - as_set(known)


@pytest.mark.parametrize("limit", [2**42, 0], ids=["direct", "by rejection"])
def test_draws_are_uniform_in_graphs_of_different_sizes(limit, monkeypatch):
    monkeypatch.setattr(sets, "_MAX_DIRECT_CELLS", limit)
    known = some_tuples((5, 3), 6)
    drawn, counts = sample_unknown(known, (5, 3), 9000).unique(dim=1, return_counts=True)
    assert as_set(drawn) == as_set(all_tuples((5, 3))) - as_set(known)
    assert scipy.stats.chisquare(counts).pvalue > 0.01


def test_the_last_unknown_cell_is_found_and_none_is_an_error():
    cells = all_tuples((2, 2))
    assert as_set(sample_unknown(cells[:, [0, 1, 3]], (2, 2), 20)) == {(1, 0)}
    with pytest.raises(ValueError, match="no unknown tuple"):
        sample_unknown(cells, (2, 2), 1)
    with pytest.raises(ValueError, match="no known tuple"):
        sample_unknown(cells[:, :0], (2, 2), 1)


def test_sizes_whose_product_passes_64_bits():
    drawn = sample_unknown(torch.zeros(4, 1, dtype=torch.long), [2**20] * 4, 1000)
    assert drawn.min() >= 0 and drawn.max() < 2**20
    assert (drawn.double().mean(1) / 2**20 - 0.5).abs().max() < 0.05
