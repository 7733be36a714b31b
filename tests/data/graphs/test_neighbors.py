import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics.pairwise import cosine_similarity
from sklearn.neighbors import kneighbors_graph
from torch_geometric.data import Data
from torch_geometric.utils import to_dense_adj

from tgp_top import SimilarityGraph
from tgp_top.data.graphs import neighbors


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(neighbors, "_BLOCK_CELLS", 70)


def dense(data):
    return to_dense_adj(data.edge_index, edge_attr=data.edge_weight, max_num_nodes=data.num_nodes)[
        0
    ]


@given(st.integers(1, 8), st.integers(0, 99))
def test_similarities_and_features_give_scikit_learns_graph(k, seed):
    x = np.random.default_rng(seed).random((20, 4))
    chosen = kneighbors_graph(x, k, metric="cosine").toarray()
    expected = np.maximum(chosen, chosen.T) * cosine_similarity(x)
    given_as = cosine_similarity(x), Data(x=torch.tensor(x))
    for count in (k, k / 20):
        for graph in SimilarityGraph(count)(list(given_as)):
            np.testing.assert_allclose(dense(graph), expected, atol=1e-9)
    assert "edge_index" not in given_as[1]


def test_zeros_are_no_edges_and_k_may_pass_the_size():
    assert SimilarityGraph(5)(torch.eye(3)).num_edges == 0
    assert SimilarityGraph(5)(torch.ones(3, 3)).num_edges == 6
    assert SimilarityGraph(5)(torch.ones(1, 1)).num_edges == 0


@pytest.mark.parametrize("k", [0, -1, 1.5, 1.0, True, "3"])
def test_k_is_a_count_or_a_share(k):
    with pytest.raises(ValueError, match="number of neighbours"):
        SimilarityGraph(k)


@given(st.integers(0, 99))
def test_a_fading_graph_does_not_depend_on_the_order_of_tied_nodes(seed):
    rng = np.random.default_rng(seed)
    matrix, order = torch.tensor(rng.integers(4, size=(12, 12))).double(), rng.permutation(12)
    matrix = matrix + matrix.t()
    first = neighbors.fading_graph(matrix, 3).dense()[order][:, order]
    torch.testing.assert_close(neighbors.fading_graph(matrix[order][:, order], 3).dense(), first)


def test_fading_weights_fall_with_the_place_in_the_list():
    matrix = torch.rand(15, 15, dtype=torch.float64)
    matrix = (matrix + matrix.t()).fill_diagonal_(0)
    place = matrix.argsort(1, descending=True).argsort(1)
    directed = matrix * (-4 * place / 5).exp() * (place < 5)
    graph, expected = neighbors.fading_graph(matrix, 5).dense(), directed + directed.t()
    torch.testing.assert_close(graph / graph.sum(), expected / expected.sum())


def test_huge_groups_of_ties_leave_a_fading_graph_sparse_and_without_hubs(monkeypatch):
    monkeypatch.setattr(neighbors, "_BLOCK_CELLS", 2**18)
    kind = torch.arange(1500) % 2
    graph = neighbors.fading_graph((kind[:, None] == kind).float(), 6)
    assert graph.ptr.diff().min() >= 64 and graph.ptr.diff().max() <= 140
    assert (kind[graph.row] == kind[graph.col]).all() and len(graph.components().unique()) == 2


def test_the_approximate_index_finds_nearly_all_neighbours(monkeypatch):
    monkeypatch.setattr("tgp_top._thresholds.EXACT_NEIGHBOR_NODES", 100)
    x = np.random.default_rng(0).normal(size=(3000, 6))
    chosen = kneighbors_graph(x, 5, metric="cosine").toarray()
    expected = np.maximum(chosen, chosen.T) * cosine_similarity(x)
    found = dense(SimilarityGraph(5)(Data(x=torch.tensor(x)))).numpy()
    assert np.isclose(found, expected, atol=1e-5)[expected > 0].mean() > 0.98
    assert (found > 0).sum() <= 1.02 * (expected > 0).sum()


def test_equal_rows_share_a_search_and_keep_to_their_group(monkeypatch):
    monkeypatch.setattr("tgp_top._thresholds.EXACT_NEIGHBOR_NODES", 100)
    kind = torch.arange(50_000) % 3
    graph = neighbors.feature_graph(torch.eye(3)[kind], 4)
    assert graph.ptr.diff().min() == 4 and len(graph.col) <= 8 * len(kind)
    assert (kind[graph.row] == kind[graph.col]).all()


def test_without_the_index_the_exact_graph_comes_with_a_warning(monkeypatch):
    unit = torch.nn.functional.normalize(torch.rand(30, 3))
    expected = neighbors.feature_graph(unit, 3).dense()
    monkeypatch.setattr("tgp_top._thresholds.EXACT_NEIGHBOR_NODES", 10)
    monkeypatch.setattr(neighbors, "find_spec", lambda name: None)
    with pytest.warns(UserWarning, match="extra 'ann'"):
        assert torch.equal(neighbors.feature_graph(unit, 3).dense(), expected)


@pytest.mark.filterwarnings("error")
def test_faiss_can_be_turned_off(monkeypatch):
    unit = torch.nn.functional.normalize(torch.rand(30, 3))
    expected = neighbors.feature_graph(unit, 3).dense()
    monkeypatch.setattr("tgp_top._thresholds.EXACT_NEIGHBOR_NODES", 10)
    monkeypatch.setattr(neighbors, "approximate_graph", None)
    monkeypatch.setenv("TGP_TOP_FAISS", "0")
    assert torch.equal(neighbors.feature_graph(unit, 3).dense(), expected)
