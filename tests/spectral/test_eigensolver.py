import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.oracles import as_data, normalized, weighted_graph
from tgp_top import SpectralGraphProduct
from tgp_top.spectral import eigensolver, eigensystem

GRAPHS = {
    "disjoint paths": lambda: nx.disjoint_union_all(map(nx.path_graph, range(20, 32))),
    "more components than the block holds": lambda: nx.caveman_graph(90, 3),
    "cycle": lambda: nx.cycle_graph(200),
    "bipartite": lambda: nx.bipartite.random_graph(90, 110, 0.05, seed=0),
    "star": lambda: nx.star_graph(150),
    "complete": lambda: nx.complete_graph(80),
    "mostly isolated": lambda: nx.gnm_random_graph(200, 5, seed=0),
    "weighted": lambda: weighted_graph(400, 0, 0.03),
}


def check(graph, rank, dtype=torch.float32, tol=1e-4):
    out = SpectralGraphProduct(rank, solver="iterative", tol=tol)(as_data(graph, dtype))
    values, vectors, matrix = (
        out.eigenvalues[0].numpy(),
        out.eigenvectors.numpy(),
        normalized(graph),
    )
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrix)[::-1][:rank], atol=tol)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(len(values)), atol=1e-5)
    assert np.linalg.norm(matrix @ vectors - vectors * values, axis=0).max() <= 1.1 * tol


@pytest.mark.parametrize("rank", [1, 12, 70])
@pytest.mark.parametrize("name", GRAPHS)
def test_it_finds_lapacks_eigenvalues_with_their_repeats(name, rank):
    check(GRAPHS[name](), rank)


@given(st.integers(1, 120), st.integers(1, 40), st.floats(0, 0.2), st.integers(0, 99))
def test_random_graphs(size, rank, density, seed):
    check(weighted_graph(size, seed, density), rank)


def test_double_precision_reaches_a_tighter_tolerance():
    check(GRAPHS["weighted"](), 20, torch.float64, 1e-10)


def test_it_warns_when_it_stops_short(monkeypatch):
    monkeypatch.setattr(eigensolver, "_MAX_PASSES", 1)
    with pytest.warns(RuntimeWarning, match="residual"):
        SpectralGraphProduct(5, solver="iterative")(as_data(nx.cycle_graph(300)))


def test_energy_on_a_large_graph_needs_no_full_spectrum(monkeypatch):
    graph = as_data(nx.random_geometric_graph(1600, 0.07, seed=0), torch.float32)
    exact = SpectralGraphProduct(solver="dense")(graph).eigenvalues[0]
    monkeypatch.delattr(eigensystem, "_dense")
    values = SpectralGraphProduct()(graph).eigenvalues[0]
    assert len(values) == pytest.approx(len(exact), rel=0.05)
    torch.testing.assert_close(values[:100], exact[:100], atol=1e-4, rtol=0)


@pytest.mark.parametrize("solver", ["dense", "iterative"])
def test_energy_does_not_cut_a_repeated_eigenvalue(solver):
    graph = as_data(nx.caveman_graph(60, 5))
    values = SpectralGraphProduct(energy=0.1, solver=solver, tol=1e-5)(graph).eigenvalues
    torch.testing.assert_close(values, torch.ones(1, 60, dtype=torch.float64))
