import networkx as nx
import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch_geometric.data import Data, HeteroData

from tests.oracles import as_data, normalized, weighted_graph
from tgp_top.data.graphs.convert import to_adjacency
from tgp_top.data.graphs.node_sets import to_node_sets


def shuffled(graph):
    other = nx.Graph()
    other.add_nodes_from(reversed(list(graph)))
    other.add_edges_from(graph.edges(data=True))
    return other


FORMS = {
    "one direction": as_data,
    "networkx": lambda graph: graph,
    "networkx in another order": shuffled,
    "networkx with names": lambda graph: nx.relabel_nodes(graph, lambda node: f"n{9 - node}"),
    "directed": nx.DiGraph,
    "scipy": nx.to_scipy_sparse_array,
    "scipy, upper half": lambda graph: scipy.sparse.triu(nx.to_scipy_sparse_array(graph)),
    "torch": lambda graph: torch.tensor(nx.to_numpy_array(graph)).to_sparse(),
    "adj_t": lambda g: Data(adj_t=torch.tensor(nx.to_numpy_array(g)).to_sparse(), num_nodes=len(g)),
}


@pytest.mark.parametrize("form", FORMS)
@given(size=st.integers(1, 9), seed=st.integers(0, 99))
def test_every_form_of_a_graph_gives_one_matrix(form, size, seed):
    graph = weighted_graph(size, seed)
    adjacency = to_adjacency(FORMS[form](graph), "graph")
    np.testing.assert_allclose(adjacency.dense(), nx.to_numpy_array(graph), atol=1e-6)
    product = adjacency.normalized() @ torch.eye(size, dtype=adjacency.weight.dtype)
    np.testing.assert_allclose(product, normalized(graph), atol=1e-6)


def test_repeats_add_up_and_the_larger_direction_wins():
    edge_index = torch.tensor([[0, 0, 1, 1, 2], [1, 1, 0, 2, 2]])
    graph = Data(edge_index=edge_index, edge_weight=torch.tensor([1, 2, 2, 0, 5]), num_nodes=3)
    adjacency = to_adjacency(graph, "graph")
    assert adjacency.dense().tolist() == [[0, 3, 0], [3, 0, 0], [0, 0, 5]]
    assert len(adjacency.col) == 3


@pytest.mark.parametrize("unit", [1e-30, 1e38])
def test_the_unit_of_the_weights_does_not_matter(unit):
    graph = as_data(nx.complete_graph(6), torch.float32)
    graph.edge_weight *= unit
    matrix = to_adjacency(graph, "graph").normalized().dense()
    np.testing.assert_allclose(matrix, normalized(nx.complete_graph(6)), atol=1e-6)


@pytest.mark.parametrize(
    ("value", "cause"), [(-1, "negative"), (np.nan, "NaN"), (np.inf, "infinite")]
)
@pytest.mark.parametrize("form", ["data", "networkx", "sparse", "dense"])
def test_a_bad_weight_names_the_graph_and_the_edge(value, cause, form):
    graph = nx.path_graph(4)
    graph.edges[1, 2]["weight"] = float(value)
    matrix = nx.to_numpy_array(graph)
    forms = {"data": as_data(graph), "networkx": graph, "sparse": scipy.sparse.csr_array(matrix)}
    with pytest.raises(ValueError, match=rf"graph 1 \('b'\).*edge \(1, 2\) is {cause}"):
        to_node_sets({"a": 3, "b": forms.get(form, matrix)})


EDGE = torch.tensor([[0], [1]])


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (np.ones((2, 3)), "square"),
        (scipy.sparse.eye_array(2, 3), "square"),
        (Data(edge_index=EDGE, num_nodes=1), r"edge \(0, 1\) is out of range"),
        (Data(edge_index=-EDGE, num_nodes=2), "out of range"),
        (Data(edge_index=EDGE.t(), num_nodes=2), r"shape \[2, E\]"),
        (Data(edge_index=EDGE.float(), num_nodes=2), "integers"),
        (Data(edge_index=EDGE, edge_weight=torch.ones(2), num_nodes=2), "1 edges"),
        (Data(edge_index=EDGE, edge_attr=torch.ones(1, 2), num_nodes=2), "edge_attr"),
        (Data(x=torch.tensor([[1.0], [np.nan]])), "node 1 has a NaN"),
        ([nx.path_graph(2), nx.path_graph(3)], "disagree"),
        (nx.Graph(), "no nodes"),
        (None, "node count"),
        ("graph.csv", "must be a Data"),
    ],
)
def test_a_bad_graph_is_named(graph, message):
    with pytest.raises((ValueError, TypeError), match=f"graph 1.*{message}"):
        to_node_sets([3, graph])


def test_a_hetero_data_gives_each_type_only_what_lies_within_it():
    data = HeteroData()
    data["a"].similarity = torch.ones(2, 2)
    data["a", "knn", "a"].edge_index = data["a", "own", "a"].edge_index = EDGE
    data["b"].x = torch.ones(3, 2)
    data["c"].num_nodes = 4
    data["a", "to", "c"].edge_index = EDGE
    sets = to_node_sets(data, ["c", "a", "b", "a"])
    shapes = [(s.num_nodes, len(s.graphs), len(s.similarities)) for s in sets]
    assert shapes == [(4, 0, 0), (2, 1, 1), (3, 0, 1), (2, 1, 1)]
    assert sets[1] is sets[3]
    with pytest.raises(ValueError, match="no node type 'd'"):
        to_node_sets(data, ["a", "d"])


def test_one_object_fills_two_modes_but_equal_counts_do_not():
    graph = nx.path_graph(3)
    first, second, third, fourth = to_node_sets([graph, graph, 3, 3])
    assert first is second and third is not fourth
