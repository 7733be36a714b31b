import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tgp_top.data.graphs import adjacency
from tgp_top.data.graphs.adjacency import Adjacency


@pytest.mark.parametrize("many", [0, 2**20])
@given(st.integers(1, 9), st.integers(0, 40))
def test_repeats_add_up_and_the_larger_direction_wins(many, size, count):
    edges, weight = torch.randint(size, (2, count)), torch.randint(3, (count,)).float()
    expected = torch.zeros(size, size).index_put_(tuple(edges), weight, accumulate=True)
    expected = expected.maximum(expected.t())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(adjacency, "_MANY_EDGES", many)
        graph = Adjacency.from_edges(edges, weight, size)
    assert graph.edge_index.equal(expected.nonzero().t()) and graph.dense().equal(expected)
