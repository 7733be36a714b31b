"""Every kernel against its dense twin, which is written here in numpy."""

from unittest.mock import patch

import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.linalg import matrix_power
from scipy.sparse import csr_array
from sklearn.linear_model import Ridge

from tests.oracles import normalized, some_tuples, weighted_graph
from tgp_top import _thresholds
from tgp_top._draws import Draws
from tgp_top.data.graphs.adjacency import Contexts
from tgp_top.data.graphs.convert import to_adjacency
from tgp_top.solvers.filters import chebyshev_series
from tgp_top.solvers.kappa import diffusion
from tgp_top.terms.kernels import registry
from tgp_top.terms.kernels.base import Source
from tgp_top.terms.kernels.nearest import nearest_rows
from tgp_top.terms.kernels.operators import Sparse, multiply
from tgp_top.terms.kernels.registry import KERNELS, kernels_of

SIZE = 9
OLD = np.arange(SIZE) % 3 > 0


def resolvent(matrix, reach):
    return (1 - reach) * np.linalg.inv(np.eye(len(matrix)) - reach * matrix)


def scaled(matrix, rows, columns):
    return matrix / np.sqrt(np.outer(rows, columns)).clip(min=1e-30)


def unit(matrix):
    return scaled(matrix, matrix.diagonal(), matrix.diagonal())


def two_step(links):
    links = links[:, links.sum(0) > 1]
    links = scaled(links, links.sum(1), links.sum(0))
    return links @ links.T


def link_diffusion(links):
    cosine, explored = unit(links @ links.T), links.sum(1) > 0
    walk = resolvent(scaled(cosine, cosine.sum(1), cosine.sum(1)), 0.8)
    return unit(walk) * np.outer(explored, explored)


def sharpened(similarity):
    powers = [(similarity / similarity.max()) ** p for p in range(1, 17)]
    power = next((p for p in powers if p[~np.eye(SIZE, dtype=bool)].mean() <= 0.08), powers[-1])
    np.fill_diagonal(power, power.max(1))
    values, vectors = np.linalg.eigh(power)
    kernel = vectors * values.clip(min=0) @ vectors.T
    return kernel / kernel.diagonal().mean()


def divided(matrix, left, right):
    rows, columns = (np.where(sums > 0, sums, 1) for sums in (matrix.sum(1), matrix.sum(0)))
    return matrix / np.outer(rows**left, columns**right)


def hollow(matrix):
    return matrix * (1 - np.eye(len(matrix)))


def slice_filter(links, variant):
    matrix, scale = divided(links, 0.5, 0.5), links.sum(1).clip(min=1) ** 0.4
    values, vectors = np.linalg.eigh(matrix @ matrix.T)
    if variant == ("square",):
        return vectors * values**2 @ vectors.T
    return vectors * (values / (values + 0.1)) ** 3 @ vectors.T * np.outer(scale, 1 / scale)


def band(links, variant):
    vectors, root = (
        np.linalg.svd(divided(links, 0.5, 0.5))[0][:, slice(*variant[:2])],
        links.sum(1).clip(min=1) ** 0.5,
    )
    return vectors @ vectors.T * np.outer(root, 1 / root)


def cosines(links, count, busiest):
    counted = links * (links.sum(0) <= busiest)
    cosine = hollow(scaled(counted @ counted.T, links.sum(1), links.sum(1)))
    bar = np.sort(cosine)[:, -count - 1, None] if count < len(links) else 0
    return cosine * (cosine > bar + 1e-9)


def neighbors(links, power, count, busiest):
    return divided(cosines(links, count, busiest) ** power, 1, 0)


def nearby(graph, steps, kept):
    thin = graph * (graph >= np.sort(graph)[:, -min(kept, SIZE), None])
    return thin if steps == 1 else matrix_power((np.eye(SIZE) + thin) / 2, steps)


def regression(links, ridge, near=True):
    kernel, model = np.zeros((SIZE, SIZE)), Ridge(ridge * links.sum() / SIZE, fit_intercept=False)
    for node, others in enumerate(~np.eye(SIZE, dtype=bool) & near):
        if others.any():
            kernel[node, others] = model.fit(links[others].T, links[node]).coef_
    return kernel


def lazy(relation):
    return divided(relation + np.diag(relation.sum(1).clip(min=1) / 2), 0.5, 0.5)


def smoothed(similarity, steps):
    return unit(steps @ similarity @ steps)


def refilled(relation):
    links = filled = (relation > 0) * 1.0
    for _ in range(3):
        ridge = (filled**2).sum() / filled.sum()
        scores = regression(filled, ridge) @ filled
        scores = (scores + scores.T) / 2
        known = np.sort(scores[links > 0])
        typical = max(0.5, known[(len(known) - 1) // 2])
        filled = np.maximum(links, (1.2 * scores / typical).clip(0, 1) ** 2)
    return scores


def resembling(similarity, old, kind, power, count):
    kernel, similarity = np.zeros((SIZE, SIZE)), similarity / similarity.max()
    for node in np.flatnonzero(~old):
        near = np.argsort(-similarity[node] * old)[: min(count, old.sum())]
        weights = similarity[node, near] ** power
        gram = hollow(similarity[np.ix_(near, near)] ** power) + 2 * np.eye(len(near))
        is_mean = kind == "mean"
        kernel[node, near] = weights / weights.sum() if is_mean else np.linalg.solve(gram, weights)
    return kernel


def reaching(graph, old, steps, kept):
    walk = nearby(graph, steps, kept)
    reached = walk @ old
    return walk * np.divide(~old, reached, np.zeros(SIZE), where=reached > 1e-12)[:, None]


# These are cut short: a series at 2%, and a ridge by what single precision needs.
def sharing_words(words, links, power, count, *onward):
    weights = words @ words.T * np.outer(~OLD, OLD)
    if count:
        weights[weights < np.sort(weights)[:, -min(count, SIZE), None]] = 0
        weights = divided(weights**power, 1, 0)
    return weights @ neighbors(links, *registry.Neighbors.variants[0]) if onward else weights


TOLERANCES = {
    registry.PolynomialFilter: 0.03,
    registry.EASE: 2e-3,
    registry.Band: 2e-3,
    registry.Refilled: 5e-3,
}
TWINS = {
    registry.Refilled: lambda relation, **_: refilled(relation),
    registry.Diffusion: lambda graph, **_: resolvent(graph, 0.6),
    registry.OneStep: lambda graph, **_: graph,
    registry.Similarity: lambda similarity, **_: sharpened(similarity),
    registry.LinkDiffusion: lambda links, **_: link_diffusion(links),
    registry.TwoStep: lambda links, **_: two_step(links),
    registry.SharedContexts: lambda links, variant, **_: (
        divided(links, *variant[:2]) @ divided(links, variant[2], 0).T
    ),
    registry.PolynomialFilter: lambda links, variant, **_: slice_filter(links, variant),
    registry.Band: lambda links, variant, **_: band(links, variant),
    registry.Neighbors: lambda links, variant, **_: neighbors(links, *variant),
    registry.Reverse: lambda links, variant, **_: neighbors(links, *variant).T,
    registry.Chained: lambda links, variant, **_: matrix_power(neighbors(links, *variant), 2),
    registry.Slim: lambda links, variant, **_: regression(links, variant[0], links @ links.T > 0),
    registry.Nearby: lambda graph, variant, **_: nearby(graph, *variant),
    registry.EASE: lambda links, variant, **_: regression(links, *variant),
    registry.Hops: lambda graph, variant, **_: matrix_power(graph, *variant),
    registry.Similar: lambda similarity, variant, **_: divided(
        hollow(similarity) ** variant[0], 1, 0
    ),
    registry.Paths: lambda relation, variant, **_: (
        matrix_power(divided(relation, 0, variant[1]), variant[0] - 1) @ relation
    ),
    registry.LazyWalk: lambda relation, variant, **_: matrix_power(lazy(relation), *variant),
    registry.Smoothed: lambda relation, similarity, variant, **_: (
        smoothed(similarity, matrix_power(lazy(relation), *variant)) if variant[0] else similarity
    ),
    registry.Resembling: lambda similarity, variant, **_: resembling(similarity, OLD, *variant),
    registry.Reaching: lambda graph, variant, **_: reaching(graph, OLD, *variant),
    registry.SharingWords: lambda similarity, links, variant, **_: sharing_words(
        similarity / 3, links, *variant
    ),
    registry.Adjacent: lambda graph, **_: graph,
    registry.Identity: lambda **_: np.eye(SIZE),
    registry.Mean: lambda **_: np.full((SIZE, SIZE), 1 / SIZE),
}


def evidence(seed):
    """A source, and the same as dense matrices."""
    graph, known = weighted_graph(SIZE, seed), some_tuples((SIZE, 7), 20, seed)
    similarity = np.random.default_rng(seed).random((SIZE, SIZE))
    similarity, links = (similarity + similarity.T) / 2, np.zeros((SIZE, 7))
    links[tuple(known)] = 1
    kappa, contexts = diffusion("resolvent", 0.6), Contexts.of(known, [0])
    relation = nx.gnm_random_graph(SIZE, 8, seed=seed)
    source = Source(
        SIZE,
        [to_adjacency(graph, "graph").to(None, torch.float32).normalized()],
        chebyshev_series(kappa, 1e-7),
        contexts.link_graph(SIZE),
        kappa=kappa,
        similarities=[torch.tensor(similarity).float()],
        words=[csr_array(similarity / 3)],
        contexts=contexts,
        explored=torch.from_numpy(OLD),
        slices=Sparse.of(*known, torch.ones(20), (SIZE, 7)),
        relation=Sparse(to_adjacency(relation, "relation").to(None, torch.float32)),
    )
    return source, {
        "graph": normalized(graph),
        "similarity": similarity,
        "links": links,
        "relation": nx.to_numpy_array(relation),
    }


# Small enough to cut something off at this size.
VARIANTS = {
    registry.Band: [(0, 2, 4, 2), (2, 4, 4, 4)],
    registry.Neighbors: [*registry.Neighbors.variants, (2, 3, 4096), (1, 63, 3)],
    registry.Resembling: [*registry.Resembling.variants, ("mean", 2, 3), ("ridge", 3, 4)],
    registry.SharingWords: [*registry.SharingWords.variants, (2, 3)],
    registry.Nearby: [*registry.Nearby.variants, (1, 2), (3, 2)],
}


@pytest.mark.parametrize("cls", KERNELS, ids=lambda cls: cls.__name__)
@given(seed=st.integers(0, 1000), number=st.integers(0, 9))
def test_a_kernel_is_its_dense_twin(cls, seed, number):
    source, dense = evidence(seed)
    if cls is registry.Band:  # A band is defined only between distinct singular values.
        assume((np.diff(np.linalg.svd(divided(dense["links"], 0.5, 0.5))[1])[[1, 3]] < -0.03).all())
    variants, tol = VARIANTS.get(cls) or getattr(cls, "variants", None), TOLERANCES.get(cls, 1e-4)
    kernel = cls(source, 0, variants[number % len(variants)]) if variants else cls(source)
    twin = TWINS[cls](**dense, variant=getattr(kernel, "variant", None))
    block, nodes, rows = torch.randn(SIZE, 3) / 3, torch.tensor([4, 0, 4]), torch.tensor([1, 4])
    np.testing.assert_allclose(kernel.dense(), twin, atol=tol)
    np.testing.assert_allclose(kernel.apply(block), twin @ block.numpy(), atol=tol)
    columns = kernel.columns(nodes, rows).expand(2, 3)
    np.testing.assert_allclose(columns, twin[np.ix_(rows, nodes)], atol=tol)
    if "bank" in cls.routes:
        np.testing.assert_allclose(
            multiply(kernel.factors(), block, True), twin.T @ block.numpy(), atol=tol
        )
    if "spectral" in cls.routes:
        standard = twin if cls is registry.Similarity else unit(twin)
        np.testing.assert_allclose(kernel.standard, standard, atol=1e-4)


@given(seed=st.integers(0, 1000), size=st.integers(2, 300), count=st.integers(1, 12))
def test_the_compiled_search_for_neighbours_is_scipys(seed, size, count):
    known = some_tuples((size, 40), 2 * size, seed)
    weights = torch.rand(2 * size, generator=torch.Generator().manual_seed(seed)) + 0.1
    matrix, found = Sparse.of(*known, weights.round(decimals=seed % 3), (size, 40)), []
    for pairs in (0, np.inf):
        with patch.object(_thresholds, "PAIRS_TO_COMPILE", pairs):
            found.append(nearest_rows(matrix, matrix.t(), count).rows.dense())
    torch.testing.assert_close(*found)
    assert found[0].count_nonzero(1).max() <= count and not found[0].diagonal().any()


def test_the_released_names():
    source = evidence(0)[0]
    source.graphs *= 2
    assert " ".join(kernels_of(source, "spectral")) == "graph graph2 similarity links self all"
    assert " ".join(kernels_of(source, "filter")) == "graph graph2 self all links edges edges2"


def test_probing_brings_a_large_graphs_diagonal_near_one():
    graph = to_adjacency(nx.random_geometric_graph(700, 0.07, seed=0), "graph")
    source = Source(700, [graph.to(None, torch.float32).normalized()], [1.4, 1.1, 0.45, 0.2, 0.1])
    source.scale = registry.Diffusion(source).unit_scale(Draws(0))
    assert (registry.Diffusion(source).dense().diagonal() - 1).abs().mean() < 0.02
