"""Each route against dense maths, and against the other."""

import networkx as nx
import numpy as np
import pytest
import torch
from torch_geometric.data import Data

from tests.oracles import all_tuples, as_set, kron, normalized, some_tuples, weighted_graph
from tgp_top import TOP, _memory
from tgp_top.data.checking import make_task
from tgp_top.data.tuples.sets import ravel
from tgp_top.terms.convex import filter as filter_route
from tgp_top.terms.convex import term_selection
from tgp_top.terms.kernels.registry import kernels_of

SIZES = [(14,), (9, 7), (6, 5, 4)]


def problem(sizes):
    return [weighted_graph(n, j, 0.4) for j, n in enumerate(sizes)], some_tuples(
        sizes, sum(sizes) // 2
    )


def resolvent(graph, reach):
    return (1 - reach) * np.linalg.inv(np.eye(len(graph)) - reach * normalized(graph))


def unit_diagonal(kernel):
    return kernel / np.sqrt(np.outer(kernel.diagonal(), kernel.diagonal()))


@pytest.mark.parametrize("sizes", SIZES, ids=len)
def test_both_routes_are_kernel_ridge_on_the_kronecker_product(sizes):
    graphs, known = problem(sizes)
    kernel = kron([unit_diagonal(resolvent(graph, 0.8)) for graph in graphs])
    rows, count = ravel(known, sizes), known.size(1)
    gram = kernel[np.ix_(rows, rows)] + 0.1 * count / 2 * np.eye(count)
    expected = kernel[:, rows] @ np.linalg.solve(gram, np.ones(count))
    fixed = {"loss": "ridge", "kappa": "resolvent", "reach": 0.8, "gamma": 0.1}
    for model in (TOP(route="filter", **fixed), TOP(blend={"graph": 1}, **fixed)):
        got = model.fit(graphs, known).score(all_tuples(sizes))
        np.testing.assert_allclose(got, expected, atol=3e-3)


def test_the_spectral_route_under_the_hinge_is_the_papers_model_at_full_rank():
    # On a cycle the kernel's diagonal is constant, so scaling it to one only rescales gamma.
    graphs, known = [nx.cycle_graph(9), nx.cycle_graph(6)], some_tuples((9, 6), 8)
    scale = np.prod([resolvent(graph, 0.9)[0, 0] for graph in graphs])
    ours = TOP(loss="hinge", kappa="resolvent", reach=0.9, gamma=0.5, blend={"graph": 1})
    paper = TOP.paper(rank=9, kappa="resolvent", gamma=0.5 * scale)
    scores = [model.fit(graphs, known).score(all_tuples((9, 6))) for model in (ours, paper)]
    torch.testing.assert_close(*scores, atol=3e-3, rtol=0)


def dense_kernels(graph, known, mode):
    size, rest = len(graph), [tuple(t[:mode] + t[mode + 1 :]) for t in known.t().tolist()]
    shared = sorted({context for context in rest if rest.count(context) > 1})
    links = np.zeros((size, len(shared)))
    for node, context in zip(known[mode].tolist(), rest, strict=True):
        if context in shared:
            links[node, shared.index(context)] = 1
    links /= np.sqrt(np.outer(links.sum(1).clip(min=1), links.sum(0)))
    return {
        "graph": resolvent(graph, 0.6),
        "self": np.eye(size),
        "all": np.full((size, size), 1 / size),
        "links": links @ links.T,
        "edges": normalized(graph),
    }


def dense_term(graphs, known, kernels, unexplored):
    sizes = [len(graph) for graph in graphs]
    coefficients = np.prod([np.bincount(row)[row] ** -0.25 for row in known.numpy()], 0)
    kernel = kron([dense_kernels(g, known, j)[kernels[j]] for j, g in enumerate(graphs)])
    scores = kernel[:, ravel(known, sizes)] @ coefficients
    if unexplored is not None:
        scores *= ~np.isin(all_tuples(sizes)[unexplored], known[unexplored])
    return scores.reshape(sizes)


@pytest.fixture
def exact_filters(monkeypatch):
    monkeypatch.setitem(filter_route._SERIES_TOL, "linear", 1e-7)
    monkeypatch.setattr("tgp_top.terms.interface._WIDTHS", (4, 5))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("sizes", SIZES, ids=len)
def test_a_sum_of_products_is_the_dense_one(sizes, seed, exact_filters):
    (graphs, known), rng = problem(sizes), np.random.default_rng(seed)
    names = ["graph", "self", "all", "links", "edges"]
    chosen = [
        {
            "kernels": rng.choice(names, len(sizes)).tolist(),
            "unexplored": gate,
            "weight": rng.random(),
        }
        for gate in (None, None, None, *range(len(sizes)))
    ]
    expected = sum(
        t["weight"] * dense_term(graphs, known, t["kernels"], t["unexplored"]) for t in chosen
    )
    model, cells = TOP(terms=chosen, reach=0.6).fit(graphs, known), all_tuples(sizes)
    np.testing.assert_allclose(model.score(cells), expected.ravel(), atol=1e-5)
    for mode in range(len(sizes)):
        picked = model.score_all(cells, mode).gather(1, cells[mode, :, None])[:, 0]
        np.testing.assert_allclose(picked, expected.ravel(), atol=1e-5)


@pytest.mark.parametrize("mode", range(3))
def test_the_features_that_choose_terms_are_the_dense_ones(mode, exact_filters):
    sizes = (6, 9, 4)
    graphs, known = problem(sizes)
    task = make_task(graphs, known, None, mode, None, None, 0, None)
    sources = TOP(loss="linear", reach=0.6).fit(graphs, known)._state.scorer.base.sources
    names, val = [["graph", "self"], ["edges", "all", "graph"], ["self"]], some_tuples(sizes, 4, 1)
    kernels = [
        {n: kernels_of(s, "filter")[n] for n in ns} for s, ns in zip(sources, names, strict=True)
    ]
    weights = filter_route._coefficients(task)
    got = term_selection._features(kernels, sizes, task.train, weights, val, mode).view(3, 4, 2, 3)
    for (a, b), (v, cell) in zip(np.ndindex(2, 3), enumerate(val.t().tolist() * 2), strict=False):
        table = dense_term(graphs, task.train, (names[0][a], names[1][b], "self"), None)
        cells = [(*cell[:mode], node, *cell[mode + 1 :]) for node in range(sizes[mode])]
        free = [c for c in cells if c not in as_set(known)]
        cold = [c for c in cells if c[mode] not in known[mode]]
        expected = [sum(table[c] for c in part) for part in ([tuple(cell)], free, cold)]
        np.testing.assert_allclose(got[:, v % 4, a, b], expected, atol=1e-5)


def test_the_route_follows_from_the_sizes_or_from_a_setting():
    known = some_tuples((9, 9), 5)
    large = Data(edge_index=torch.tensor([[0], [1]]), num_nodes=10**5)
    assert TOP().fit([9, 9], known).route == "spectral"
    assert TOP().fit([large, 9], known).route == "filter"
    assert TOP(loss="linear").fit([9, 9], known).route == "filter"
    assert TOP(gamma=1).fit([large, 9], known).settings["loss"] == "ridge"
    with pytest.raises(MemoryError, match=r"100,000 x 100,000 nodes.*GiB.*route='filter'"):
        TOP(blend={"graph": 1}).fit([large, large], known)
    with pytest.raises(MemoryError, match=r"core of rank 9000 x 9000 x 9000.*rank=\d+"):
        TOP.paper(rank=9000).fit([large] * 3, torch.zeros(3, 1, dtype=torch.long))


def test_ridge_on_too_many_tuples_is_refused(monkeypatch):
    monkeypatch.setattr(_memory, "memory_limit", lambda device: 1000)
    with pytest.raises(MemoryError, match=r"50 known tuples.*loss='linear'"):
        TOP(route="filter", loss="ridge").fit([9, 9], some_tuples((9, 9), 50))


def test_sizes_whose_product_passes_64_bits():
    ring = Data(edge_index=torch.stack([torch.arange(999), torch.arange(1, 1000)]), num_nodes=1000)
    known = torch.arange(0, 1000, 50).expand(7, -1)
    model = TOP().fit([ring.clone() for _ in range(7)], known, mode=0)
    assert model.known.equal(known)
    assert ((model.recommend(known, 0, 1)[1][:, 0] - known[0]).abs() == 1).all()
    with pytest.raises(ValueError, match="too many to search"):
        model.top_tuples()
