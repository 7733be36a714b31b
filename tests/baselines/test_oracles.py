"""Each baseline against its definition, written out densely in NumPy."""

from itertools import product

import networkx as nx
import numpy as np
import pytest
import scipy.optimize
import torch

from tgp_top.baselines import (
    GRTF,
    LTKM,
    TF,
    NearestNeighbor,
    Popularity,
    RankSVM,
    rank_svm,
    scorers,
)
from tgp_top.data.checking import make_task

SIZES = (6, 5, 3)
CELLS = np.array(list(product(*map(range, SIZES)))).T
IS_KNOWN = np.isin(np.arange(90), [0, 4, 17, 18, 33, 40, 41, 62, 77, 89])
TRAIN = torch.from_numpy(CELLS[:, IS_KNOWN])


def weights(size):
    """A connected graph with weights that leave no eigenvalue repeated."""
    rng = np.random.default_rng(size)
    upper = np.triu(rng.random((size, size)) * (rng.random((size, size)) < 0.4), 2)
    upper += np.diag(rng.random(size - 1) + 0.2, 1)
    return upper + upper.T


def normalized(matrix):
    return matrix / np.sqrt(np.outer(matrix.sum(1), matrix.sum(1)))


def leading(size, rank):
    values, vectors = np.linalg.eigh(normalized(weights(size)))
    return values[::-1][:rank], vectors[:, ::-1][:, :rank]


GRAPHS = [nx.from_numpy_array(weights(size)) for size in SIZES]


def all_scores(model):
    return model.score(torch.from_numpy(CELLS)).numpy()


def pair_loss(scores):
    return np.mean(np.maximum(0, 1 - scores[IS_KNOWN, None] + scores[~IS_KNOWN]) ** 2)


def best_scores(features, gamma):
    """The scores of the best linear model on explicit features, one row for each cell."""
    result = scipy.optimize.minimize(
        lambda w: pair_loss(features @ w) + gamma / 2 * w @ w, np.zeros(features.shape[1])
    )
    return features @ result.x


def outer(left, right):
    return (left[:, :, None] * right[:, None]).reshape(len(left), -1)


@pytest.mark.parametrize("block", [2**22, 16])
def test_nearest_neighbor_is_the_largest_product(block, monkeypatch):
    monkeypatch.setattr(scorers, "BLOCK_CELLS", block)
    small, large = weights(3) / weights(3).max() / 2, 7 * weights(5)
    model = NearestNeighbor().fit([GRAPHS[0], large, [small, GRAPHS[2]]], TRAIN)
    likeness = [normalized(weights(6)), large / large.max(), (small + normalized(weights(3))) / 2]
    for matrix in likeness:
        np.fill_diagonal(matrix, 1)
    expected = np.array(
        [
            max(np.prod([likeness[j][cell[j], t[j]] for j in range(3)]) for t in TRAIN.numpy().T)
            for cell in CELLS.T
        ]
    )
    for mode in range(3):
        table = model.score_all(torch.from_numpy(CELLS), mode).numpy()
        np.testing.assert_allclose(table[np.arange(90), CELLS[mode]], expected, atol=1e-6)


def test_popularity_is_the_product_of_smoothed_counts():
    counts = [
        [(row == node).sum() for node in nodes]
        for row, nodes in zip(TRAIN.numpy(), CELLS, strict=True)
    ]
    scores = all_scores(Popularity().fit(GRAPHS, TRAIN))
    np.testing.assert_allclose(np.exp(scores), np.prod(np.add(counts, 1), 0), rtol=1e-5)


def test_ltkm_is_the_machine_on_the_product_of_low_rank_kernels():
    systems = [leading(size, 3) for size in SIZES]
    a, b, c = ((v * np.sqrt(x.clip(0)))[row] for (x, v), row in zip(systems, CELLS, strict=True))
    model = LTKM(rank=3, gamma=0.003).fit(GRAPHS, TRAIN)
    np.testing.assert_allclose(
        all_scores(model), best_scores(outer(outer(a, b), c), 0.003), atol=5e-3
    )


@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.parametrize("mode", [1, None])
def test_rank_svm_is_the_machine_on_query_times_candidate_features(mode, sampled, monkeypatch):
    monkeypatch.setattr(rank_svm, "_TOL", 1e-6)
    if sampled:
        monkeypatch.setattr(rank_svm, "_EXACT_CELLS", 0)
    a, b, c = (leading(n, 3)[1][row] * np.sqrt(n) for n, row in zip(SIZES, CELLS, strict=True))
    features = outer(np.hstack([a, c]), b)
    if mode is None:
        features = np.hstack([features, outer(a, c)])
    model = RankSVM(rank=3, gamma=0.9).fit(GRAPHS, TRAIN, mode=mode)
    expected = best_scores(features, 0.9)
    np.testing.assert_allclose(all_scores(model), expected, atol=0.05 if sampled else 3e-3)


@pytest.mark.parametrize("beta", [None, 2.0])
def test_factorisation_descends_the_stated_objective(beta):
    task = make_task(GRAPHS, TRAIN, None, None, None, None, 0, None)
    ranker = TF(gamma=0.5) if beta is None else GRTF(gamma=0.5, beta=beta)
    model, _, loss = ranker._descent(task, [3, 2, 2], ranker._graphs(task), ranker._start)
    with torch.no_grad():
        for part in (model.core, *model.factors):
            part.normal_(std=0.7)
        drawn = np.array([float(loss()) for _ in range(300)])
    core, *factors = (part.detach().numpy() for part in (model.core, *model.factors))
    penalty = 0.5 * sum((part**2).sum() for part in (core, *factors))
    for factor, size in zip(factors, SIZES, strict=True):
        laplacian = np.eye(size) - normalized(weights(size))
        penalty += (beta or 0) * np.trace(factor.T @ laplacian @ factor)
    expected = pair_loss(np.einsum("abc,ia,jb,kc->ijk", core, *factors).ravel()) + penalty / 20
    # The unknown tuples are drawn, so the loss is right on average.
    assert drawn.mean() == pytest.approx(expected, abs=4 * drawn.std() / np.sqrt(len(drawn)))


def test_tf_ignores_the_graphs():
    with_graphs, without = (TF(rank=2).fit(graphs, TRAIN) for graphs in (GRAPHS, list(SIZES)))
    np.testing.assert_array_equal(all_scores(with_graphs), all_scores(without))


@pytest.mark.parametrize(
    "cls, name", [*product([TF, GRTF, RankSVM, LTKM], ["rank", "gamma"]), (GRTF, "beta")]
)
def test_a_setting_must_be_positive(cls, name):
    with pytest.raises(ValueError, match=name):
        cls(**{name: -1})
