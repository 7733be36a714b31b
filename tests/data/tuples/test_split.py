import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.oracles import as_set, some_tuples
from tgp_top import split_tuples


@given(st.integers(1, 60), st.integers(0, 99))
def test_thirds_hold_each_tuple_once_even_if_it_is_repeated(count, seed):
    index = some_tuples((5, 4, 3), count, seed)
    parts = split_tuples(torch.cat([index, index[:, ::2]], 1), seed)
    sizes = [part.size(1) for part in parts]
    assert len(parts) == 3 and sum(sizes) == count and max(sizes) - min(sizes) <= 1
    assert as_set(torch.cat(parts, 1)) == as_set(index)


def test_only_the_seed_and_the_set_matter():
    index, state = some_tuples((9, 9), 40), torch.get_rng_state()
    first = split_tuples(index, seed=3)
    assert all(map(torch.equal, first, split_tuples(index.flip(1), seed=3)))
    assert as_set(first[0]) != as_set(split_tuples(index, seed=4)[0])
    assert torch.get_rng_state().equal(state)


def test_ratios():
    parts = split_tuples(some_tuples((10, 10), 50), ratios=(0.8, 0, 0.2))
    assert [part.size(1) for part in parts] == [40, 0, 10]


def test_tuples_that_would_collide_in_64_bits_are_kept_apart():
    index = torch.tensor([[0, 2**32, 2**33], [2**32 - 1] * 3, [0, 0, 0]])
    assert as_set(torch.cat(split_tuples(index), 1)) == as_set(index)


@pytest.mark.parametrize(
    ("index", "options", "message"),
    [
        (torch.empty(2, 0, dtype=torch.long), {}, "no known tuple"),
        (torch.tensor([[0], [-1]]), {}, "node -1 of graph 1"),
        (torch.tensor([[0], [1]]), {"ratios": (1, -1)}, "ratios"),
        (torch.tensor([[0], [1]]), {"symmetric": (0, 0)}, "two different modes"),
    ],
)
def test_bad_input(index, options, message):
    with pytest.raises(ValueError, match=message):
        split_tuples(index, **options)
