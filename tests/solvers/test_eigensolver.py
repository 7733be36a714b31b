import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.oracles import as_data, normalized, weighted_graph
from tgp_top import SpectralGraphProduct
from tgp_top.solvers import eigensolver, truncation

pytestmark = pytest.mark.filterwarnings("ignore:.*It needs a rank of at least")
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
    monkeypatch.delattr(truncation, "_dense")
    values = SpectralGraphProduct()(graph).eigenvalues[0]
    assert len(values) == pytest.approx(len(exact), rel=0.05)
    torch.testing.assert_close(values[:100], exact[:100], atol=1e-4, rtol=0)


@pytest.mark.parametrize("solver", ["dense", "iterative"])
def test_energy_does_not_cut_a_repeated_eigenvalue(solver):
    graph = as_data(nx.caveman_graph(60, 5))
    values = SpectralGraphProduct(energy=0.1, solver=solver, tol=1e-5)(graph).eigenvalues
    torch.testing.assert_close(values, torch.ones(1, 60, dtype=torch.float64))


@pytest.mark.parametrize("rank", [14, 20])
def test_long_paths_have_all_their_repeated_eigenvalues(rank):
    sizes = np.linspace(300, 800, 14).astype(int).tolist()
    graph = as_data(nx.disjoint_union_all(map(nx.path_graph, sizes)), torch.float32)
    exact = np.sort(np.concatenate([np.cos(np.linspace(0, np.pi, n)) for n in sizes]))[::-1]
    np.testing.assert_allclose(SpectralGraphProduct(rank)(graph).eigenvalues[0], exact[:rank], 2e-6)


@pytest.mark.parametrize("rank", [3, 15])
def test_a_long_cycle_has_its_pairs_of_eigenvectors(rank):
    out = SpectralGraphProduct(rank)(as_data(nx.cycle_graph(1600), torch.float32))
    angle = (torch.arange(rank) + 1) // 2 * (2 * torch.pi / 1600)
    torch.testing.assert_close(out.eigenvalues[0], angle.cos(), atol=2e-6, rtol=0)
    waves = (torch.arange(1600)[:, None] * angle[1:] + torch.arange(rank - 1) * torch.pi / 2).cos()
    assert ((waves.t() @ out.eigenvectors).norm(dim=1) / waves.norm(dim=0)).min() > 0.99


@pytest.mark.parametrize("energy", [0.2, 0.4, 0.6])
def test_energy_does_not_cut_copies_that_the_solver_found_slightly_apart(energy):
    torus = nx.convert_node_labels_to_integers(nx.grid_2d_graph(40, 40, periodic=True))
    count = SpectralGraphProduct(energy=energy)(as_data(torus, torch.float32)).eigenvalues.size(1)
    waves = np.cos(np.arange(40) * np.pi / 20)
    exact = np.sort((waves + waves[:, None]).ravel())[::-1]
    assert exact[count - 1] - exact[count] > 1e-9


@pytest.mark.parametrize("solver", ["dense", "iterative"])
def test_too_low_a_rank_keeps_the_largest_components_and_names_the_rank_needed(solver):
    graph = as_data(nx.disjoint_union_all(map(nx.path_graph, [2] * 200 + [50, 70])))
    with pytest.warns(UserWarning, match="202 components.*zero on 400 of.*at least 202"):
        vectors = SpectralGraphProduct(2, solver=solver)(graph).eigenvectors
    assert (vectors[450:, 0] > 0).all() and (vectors[400:450, 1] > 0).all()
    assert SpectralGraphProduct(202, solver=solver)(graph).eigenvectors.norm(dim=1).min() > 0
    with pytest.warns(UserWarning, match="no edges.*zero on 736 of.*at least 800"):
        SpectralGraphProduct(64, solver=solver)(as_data(nx.empty_graph(800)))


@given(seed=st.integers(0, 999), hubs=st.sampled_from([3, 60, 300]))
@settings(max_examples=9)
def test_stars_among_many_lone_nodes_are_decomposed(seed, hubs):
    random = np.random.default_rng(seed)
    matrix = torch.zeros(400, 400)
    matrix[random.choice(400, 90, replace=False), random.integers(hubs, size=90)] = 1
    matrix = matrix.maximum(matrix.t())
    scale = matrix.sum(1).clamp(min=1).rsqrt()
    matrix *= scale * scale[:, None]
    values, vectors = eigensolver.small_eigh(matrix)
    torch.testing.assert_close((vectors * values) @ vectors.t(), matrix, atol=1e-4, rtol=0)


@pytest.mark.parametrize("fault", ["raises", "gives NaN"])
def test_a_failure_of_lapacks_quick_method_is_made_good(fault, monkeypatch):
    def failing(matrix):
        if fault == "raises":
            raise torch.linalg.LinAlgError("it did not converge")
        return matrix[0] * torch.nan, matrix

    monkeypatch.setattr(torch.linalg, "eigh", failing)
    values, _ = eigensolver.small_eigh(torch.ones(3, 3))
    torch.testing.assert_close(values, torch.tensor([3.0, 0, 0]))
