"""Latent factors for labels and values: the mathematics, the choice of them, and every call."""

import networkx as nx
import numpy as np
import pytest
import torch

from tests.oracles import all_tuples
from tgp_top import TOP, evaluate
from tgp_top._draws import Draws
from tgp_top.data.checking import make_task
from tgp_top.data.tuples.queries import Queries
from tgp_top.nn import TOPPredictor
from tgp_top.terms.convex import factorization
from tgp_top.terms.convex.choice import fit_route
from tgp_top.terms.convex.factorization import PairFit, Posterior, factorize, mask_features
from tgp_top.terms.convex.route import RouteOptions
from tgp_top.terms.kernels.operators import Sparse
from tgp_top.terms.products.product import LowRank

SIZES = [90, 70]
QUICK = {"bank": {"kernels": ["neighbors"]}}


def planted(sizes, count, symmetric=False):
    """Training and test cells, each with values of rank 2 in the first mode and each other one."""
    torch.manual_seed(0)
    cells = torch.stack([torch.randint(n, (count,)) for n in sizes])
    cells = (cells.sort(0)[0] if symmetric else cells).unique(dim=1)
    cells = cells[:, torch.randperm(cells.size(1))]
    tables = [torch.randn(sizes[0], 2)] * 2 if symmetric else [torch.randn(n, 2) for n in sizes]
    first, *others = (table[row] for table, row in zip(tables, cells, strict=True))
    values = 5 + (first * sum(others)).sum(1) + 0.2 * torch.randn(cells.size(1))
    return cells[:, 200:], values[200:], cells[:, :200], values[:200]


TRAIN, VALUES, TEST, TRUTH = planted(SIZES, 2500)


def rmse(model, cells=TEST, values=TRUTH):
    return float((model.score(cells) - values).square().mean().sqrt())


def close(found, expected):
    np.testing.assert_allclose(found, expected, atol=2e-3, rtol=2e-3)


@pytest.fixture(scope="module")
def model():
    return TOP(seed=3, regressor="factors", **QUICK).fit(SIZES, TRAIN, values=VALUES)


def test_a_posterior_mean_is_a_regression_under_a_kronecker_prior(monkeypatch):
    monkeypatch.setattr(factorization, "_PRIOR_STEPS", 300)
    torch.manual_seed(0)
    features, partners, targets = torch.randn(7, 3), torch.randn(7, 5, 4), torch.randn(7, 5)
    posterior = Posterior(features, torch.randn(7, 2))
    kernel = torch.eye(7) + features @ features.t() / factorization._FEATURE_RIDGE
    prior = np.kron(kernel, np.linalg.inv(posterior.precision))
    design = torch.block_diag(*partners[:, :, :-1]).numpy()
    rest = (targets - partners[:, :, -1]).flatten().numpy()
    expected = prior @ design.T @ np.linalg.solve(design @ prior @ design.T + np.eye(35), rest)
    posterior.update(partners.mT @ partners, (targets[:, None] @ partners)[:, 0])
    close(posterior.rows[:, :-1].flatten(), expected)


def test_a_sweep_is_the_variational_update_tuple_by_tuple(monkeypatch):
    monkeypatch.setattr(factorization, "_PRIOR_STEPS", 1)
    task = make_task(SIZES, TRAIN, columns={"values": VALUES, "weights": 1.0 + TRAIN[0] % 3})
    targets, weights = task.standardized(task.observed), task.observed.weights
    fit = PairFit(task, (0, 1), [torch.empty(n, 0) for n in SIZES], task.draws())
    left, right = fit.posteriors
    fit.sweep(targets, 0.5)
    precision, prior_mean = right.precision.clone(), right.prior_mean.clone()
    fit.sweep(targets, 0.3)
    rows, moments = left.rows.flip(1), left.moments.flip(1, 2)
    matrix, vector = precision.repeat(SIZES[1], 1, 1), prior_mean @ precision
    for (i, j), y, w in zip(task.train.t(), targets, weights, strict=True):
        matrix[j] += w / 0.3 * moments[i, :-1, :-1]
        vector[j] += w / 0.3 * (y * rows[i, :-1] - moments[i, :-1, -1])
    close(right.rows[:, :-1], torch.linalg.solve(matrix, vector))
    i, j = task.train
    mean, square = (rows[i] * right.rows[j]).sum(1), (moments[i] * right.moments[j]).sum((1, 2))
    close(fit.fitted, mean)
    close(fit.variance, weights @ (square - mean.square()))


def test_the_embedding_of_a_small_mask_has_its_cosines():
    torch.manual_seed(0)
    mask = (torch.rand(20, 30) < 0.3).float()
    mask[0] = 0
    matrix = Sparse.of(*mask.nonzero().t(), torch.ones(int(mask.sum())), mask.shape)
    embedding = mask_features(matrix, Draws(0))[:, 2:]
    unit = torch.nn.functional.normalize(mask / mask.sum(0).clamp(min=1).sqrt(), dim=1)
    close(embedding @ embedding.t(), unit @ unit.t())


def test_scores_add_up_offsets_and_products_over_the_pairs_of_modes():
    cells, values, *_ = planted(sizes := [12, 12, 5], 900)
    scorer, grid = factorize(make_task(sizes, cells, columns={"values": values}), 0.2), []
    for (a, b), (left, right), _ in scorer.pairs:
        table = left[:, :1] + right[:, 0] + left[:, 1:-1] @ right[:, 1:-1].flip(1).t()
        grid.append(table.unsqueeze(3 - a - b))
    expected, cells = sum(grid), all_tuples(sizes)
    close(scorer.score(cells), expected.flatten())
    close(scorer.score_all(cells[:, :1], 2), expected[0, :1])
    both = scorer.as_sum.symmetrized((0, 1))
    assert all(isinstance(part, LowRank) for part in both.parts)
    close(both.cells(Queries(cells))[0], (expected + expected.transpose(0, 1)).flatten() / 2)


def test_contributions_come_from_the_cells_own_nodes_and_follow_its_score():
    task = make_task(SIZES, TRAIN, columns={"values": VALUES})
    scorer = factorize(task, 0.2)
    parts = torch.stack([scorer.contributions(cell, task.train) for cell in TEST.t()])
    assert not parts[(TEST[:, :, None] != task.train[:, None]).all(0)].any()
    assert (parts.sum(1) - scorer.score(TEST)).abs().mean() < 0.1


@pytest.mark.parametrize(
    ("sizes", "count", "symmetric"),
    [([5000, 8], 30_000, False), ([60, 50, 4], 3000, False), ([120, 120], 2500, True)],
    ids=["many nodes", "three modes", "symmetric"],
)
def test_a_table_of_low_rank_is_recovered(sizes, count, symmetric):
    train, values, test, truth = planted(sizes, count, symmetric)
    graphs, types = ({"a": 120}, ["a", "a"]) if symmetric else (sizes, None)
    options = {"symmetric": (0, 1), **QUICK} if symmetric else {"head": "none"}
    model = TOP(**options).fit(graphs, train, node_types=types, values=values)
    assert model.settings["regressor"] == "factors"
    assert rmse(model, test, truth) < 0.4 * truth.std()
    if symmetric:
        close(model.score(test.flip(0)), model.score(test))


def test_weights_discount_noisy_values():
    noisy = torch.arange(len(VALUES)) % 3 == 0
    values = VALUES + noisy * 4 * torch.randn(len(VALUES), generator=torch.manual_seed(0))
    errors = [
        rmse(TOP(regressor="factors", head="none").fit(SIZES, TRAIN, values=values, weights=w))
        for w in (torch.where(noisy, 0.003, 1), None)
    ]
    assert errors[0] < 0.4 < 0.8 < errors[1]


def test_labels_get_probabilities():
    model = TOP(regressor="factors", **QUICK).fit(SIZES, TRAIN, labels=VALUES > 5)
    assert evaluate(model, TEST, labels=TRUTH > 5)["auc"] > 0.85
    assert abs(model.probability(TEST).mean() - (TRUTH > 5).float().mean()) < 0.1


def test_a_node_with_no_tuple_gets_the_offsets_or_follows_its_graph():
    offsets, seen = (TRAIN[1] % 3).float(), TRAIN[0] > 0
    cold = torch.stack([torch.zeros(70, dtype=torch.long), torch.arange(70)])
    plain = TOP(regressor="factors", head="none")
    plain.fit(SIZES, TRAIN[:, seen], values=offsets[seen])
    assert rmse(plain, cold, cold[1] % 3) < 0.1
    signs, cliques = 1 - 2 * (TRAIN[0] // 45), nx.disjoint_union(*[nx.complete_graph(45)] * 2)
    plain.fit([cliques, 70], TRAIN[:, seen], values=(signs * offsets)[seen])
    assert rmse(plain, cold, cold[1] % 3) < 0.3


def test_the_head_reads_the_residuals(model):
    fit, products, _ = model._state.scorer.inner.parts
    assert {term.support for term in products.layout.terms} == {"known", "residual"}
    scaled = (model._state.training.targets - VALUES.mean()) / VALUES.std()
    close(products.supports["residual"].coefficients, scaled - fit.score(model.known))


def test_every_call_gives_the_same_scores(model, tmp_path):
    scores = model.score(TEST)
    assert rmse(model) < 0.35
    close(model.score_all(TEST, 1).gather(1, TEST[1, :, None])[:, 0], scores)
    best, nodes = model.recommend(TEST, 0, 1)
    close(model.score(torch.stack([nodes[:, 0], TEST[1]])), best[:, 0])
    explained = model.explain(cell := TEST[:, scores.argmax()], 3)
    assert explained.contributions[0] > 0 and (explained.index == cell[:, None]).any(0).all()
    model.save(tmp_path / "model")
    assert TOP.load(tmp_path / "model").score(TEST).equal(scores)
    assert TOP(**model.settings).fit(SIZES, TRAIN, values=VALUES).score(TEST).equal(scores)


def test_a_model_grows_and_is_cross_fitted(model):
    assert rmse(model.update(TEST, values=TRUTH)) < 0.9 * rmse(model)
    larger = model.add_nodes(torch.eye(SIZES[0])[4:5], 0)
    close(larger.score([[90], [7]]), model.score([[4], [7]]))
    errors = model.held_out_scores() - model._state.training.targets
    assert rmse(model, TRAIN, VALUES) < errors.square().mean().sqrt() < 0.4


@pytest.mark.parametrize("fitted_as", ["factors", "offsets"])
def test_a_predictor_loads_the_regressor_of_its_state_dict(fitted_as, monkeypatch):
    def build():
        return TOPPredictor(SIZES, tuples=TRAIN, values=VALUES, **QUICK).eval()

    with monkeypatch.context() as patch:
        patch.setattr("tgp_top.terms.convex.regression._candidates", lambda *_: [fitted_as])
        saved = build()
    (loaded := build()).load_state_dict(saved.state_dict())
    close(loaded(TEST).detach(), saved(TEST).detach())
    assert loaded.train()(TRAIN).isfinite().all()


@pytest.mark.parametrize(
    ("sizes", "options", "expected"),
    [
        ([4097, 70], RouteOptions(), "factors"),
        ([4097, 70], RouteOptions(gamma=0.1), "offsets"),
        (SIZES, RouteOptions(), "factors"),
        (SIZES, RouteOptions(gamma=0.1), "kernels"),
    ],
)
def test_a_gamma_with_no_regressor_means_what_it_was_released_as(sizes, options, expected):
    task = make_task(sizes, TRAIN, columns={"values": VALUES})
    assert fit_route(task, options, False).settings["regressor"] == expected


@pytest.mark.parametrize(("sizes", "regressor"), [([4097, 70], "offsets"), (SIZES, "kernels")])
def test_stored_settings_with_no_regressor_keep_theirs(sizes, regressor, monkeypatch):
    model = TOP(regressor=regressor, head="none").fit(sizes, TRAIN, values=VALUES)
    model._options = RouteOptions()
    del model.settings["regressor"]
    close(model.update().score(TEST), model.score(TEST))
    # As if the update took the table past the limit of dense kernels.
    monkeypatch.setattr("tgp_top.terms.convex.regression.released_regressor", lambda _: "offsets")
    assert model.update().settings["regressor"] == regressor


def test_regressors_that_cannot_work_are_refused():
    with pytest.raises(ValueError, match="regressor must be"):
        TOP(regressor="als")
    with pytest.raises(ValueError, match="two modes"):
        TOP(regressor="factors").fit([9], [[0, 1, 2]], values=[1, 2, 3])
    with pytest.raises(MemoryError, match="regressor='factors'"):
        TOP(regressor="kernels").fit([10**6] * 2, TRAIN, values=VALUES)
