"""Labels, values and weights."""

import math

import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from sklearn.kernel_ridge import KernelRidge

from tests.oracles import all_tuples, as_set, some_tuples
from tgp_top import TOP, evaluate
from tgp_top.baselines import Popularity
from tgp_top.data.checking import make_task
from tgp_top.data.tuples.observations import observe
from tgp_top.terms.convex.choice import fit_route
from tgp_top.terms.convex.route import RouteOptions

SIZES = (50, 40)
RINGS = [nx.cycle_graph(n) for n in SIZES]
CELLS = some_tuples(SIZES, 2000)
TRAIN, TEST = CELLS[:, :900], CELLS[:, 900:]


def smooth(index):
    return (index[0] * (2 * math.pi / SIZES[0])).sin() * (index[1] * (2 * math.pi / SIZES[1])).cos()


@pytest.mark.usefixtures("few_folds")
@pytest.mark.parametrize("head", [None, "none", "network"])
@pytest.mark.parametrize("graphs", [RINGS, list(SIZES)], ids=["graphs", "none"])
def test_scores_are_in_the_units_of_the_values(graphs, head):
    values = 500 + 30 * smooth(TRAIN) + torch.randn(900)
    model = TOP(head=head).fit(graphs, TRAIN, values=values.numpy())
    metrics = evaluate(model, TEST, values=500 + 30 * smooth(TEST))
    assert model.route == "regression" and metrics["rmse"] < 6 and metrics["concordance"] > 0.9
    assert (
        TOP(**model.settings).fit(graphs, TRAIN, values=values).score(TEST).equal(model.score(TEST))
    )


def test_a_table_too_large_for_dense_kernels_is_still_learned(monkeypatch):
    monkeypatch.setattr("tgp_top._thresholds.REGRESSION_WORK", 0)
    model = TOP().fit(list(SIZES), TRAIN, values=smooth(TRAIN) + TRAIN[0] % 3)
    assert evaluate(model, TEST, values=smooth(TEST) + TEST[0] % 3)["rmse"] < 0.3


def test_offsets_are_weighted_kernel_ridge():
    values, weights = torch.randn(900) + TRAIN[0] % 3, torch.rand(900) + 0.5
    task = make_task(list(SIZES), TRAIN, columns={"values": values, "weights": weights})
    kernel = sum(
        (row[:, None] == known).numpy() * 1.0 for row, known in zip(CELLS, TRAIN, strict=True)
    )
    oracle = KernelRidge(alpha=30, kernel="precomputed")
    oracle.fit(
        kernel[:900], (values - task.units[0]) / task.units[1], (weights / weights.mean()).numpy()
    )
    scores = fit_route(task, RouteOptions(regressor="offsets", gamma=1), False).scorer.score(CELLS)
    np.testing.assert_allclose(scores, oracle.predict(kernel), atol=0.02)


@pytest.mark.parametrize("head", [None, "network"])
def test_probabilities_are_calibrated(head):
    chance = (3 * smooth(CELLS) - 1).sigmoid()
    labels = torch.bernoulli(chance)
    model = TOP(head=head).fit(RINGS, TRAIN, labels=labels[:900].bool())
    found = model.probability(TEST)
    assert evaluate(model, TEST, labels=labels[900:])["auc"] > 0.65
    for part in found.argsort().chunk(4):
        assert abs(found[part].mean() - chance[900:][part].mean()) < 0.1


def test_false_tuples_are_trained_on_and_unlisted_ones_are_unknown():
    """The same true tuples, with false ones in one corner or in the other."""
    cells, true = all_tuples(SIZES), TRAIN[:, :150]
    corners = [cells[:, (cells[0] // 10 == k) & (cells[1] // 10 == k)] for k in (0, 2)]
    corners = [corner[:, torch.randperm(100)] for corner in corners]
    false = [torch.tensor(sorted(as_set(corner[:, ::2]) - as_set(true))).t() for corner in corners]
    for k in (0, 1):
        labels = [1] * 150 + [0] * false[k].size(1)
        model = TOP().fit(RINGS, torch.cat([true, false[k]], 1), labels=labels)
        near, far = (model.probability(corners[j][:, 1::2]).mean() for j in (k, 1 - k))
        assert near < 0.5 < far
        assert as_set(model.top_tuples(2000)[1]).isdisjoint(as_set(false[k]))


def test_weights_decide_between_good_and_bad_values():
    noisy = torch.arange(900) % 2 == 0
    values = smooth(TRAIN) + 3 * torch.randn(900) * noisy
    models = (TOP().fit(RINGS, TRAIN, values=values, weights=w) for w in (None, 1 - 0.999 * noisy))
    even, weighted = (evaluate(model, TEST, values=smooth(TEST))["rmse"] for model in models)
    assert weighted < even / 2


@pytest.mark.parametrize("options", [{}, {"route": "filter"}, {"head": "linear"}], ids=str)
def test_a_heavier_tuple_lifts_its_neighbours_and_one_of_weight_zero_is_left_out(options):
    known = torch.tensor([[5] * 14, [*range(7), *range(20, 27)]])
    near = torch.tensor([[5, 5], [7, 27]])
    for heavy in (0, 1):
        weights = torch.ones(2, 7).index_fill(0, torch.tensor(heavy), 20).flatten()
        assert TOP(**options).fit(RINGS, known, weights=weights).score(near).argmax() == heavy
    weighted = TOP(**options).fit(RINGS, known, weights=[3] * 13 + [0])
    assert weighted.score(near).equal(TOP(**options).fit(RINGS, known[:, :13]).score(near))


def test_a_repeated_tuple_has_the_sum_of_its_weights_and_their_mean_value():
    index = torch.tensor([[0, 1, 0, 2, 2], [1, 0, 1, 2, 2]])
    merged = observe(index, (0, 1), values=[1, 2, 6, 7, 100], weights=[1, 1, 2, 6, 0])
    assert merged.index.tolist() == [[0, 1, 2], [1, 0, 2]]
    assert merged.targets.tolist() == [3.75, 3.75, 7]
    assert (merged.weights * merged.unit).tolist() == pytest.approx([4, 4, 6])
    assert observe(index, None, labels=[1, 0, 1, 0, 0]).targets.tolist() == [1, 0, 0]
    rates = observe(index, (0, 1), labels=[1, 0, 1, 0, 0]).targets
    assert rates.tolist() == pytest.approx([2 / 3, 2 / 3, 0])


@pytest.mark.parametrize("kind", ["labels", "values"])
def test_validation_tuples_take_their_own_column_and_are_not_trained_on(kind):
    column = (smooth(CELLS) > 0).float()
    model = TOP().fit(RINGS, TRAIN, TEST, **{kind: column[:900], f"val_{kind}": column[900:]})
    again = TOP(**model.settings).fit(RINGS, TRAIN, **{kind: column[:900]})
    assert as_set(model.known) == as_set(TRAIN) and again.score(TEST).equal(model.score(TEST))


@pytest.mark.usefixtures("few_folds")
@settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    sizes=st.lists(st.integers(1, 9), min_size=1, max_size=4).filter(lambda s: math.prod(s) > 3),
    count=st.integers(2, 40),
    kind=st.sampled_from(["tuples", "labels", "values", "constant", "rare"]),
    twice=st.sampled_from([None, "directed", "symmetric"]),
    head=st.sampled_from([None, "network"]),
    ranked=st.booleans(),
)
@pytest.mark.filterwarnings("ignore:.*the relation i")
def test_any_small_problem_gives_finite_scores(sizes, count, kind, twice, head, ranked):
    types = ["0"] * bool(twice) + [str(j) for j in range(len(sizes))]
    shape = [sizes[int(t)] for t in types]
    tuples = some_tuples(shape, min(count, max(2, math.prod(shape) // 3)))
    if twice == "symmetric":
        tuples[:2] = tuples[:2].sort(0).values
        tuples = tuples.unique(dim=1)
    steps = torch.arange(tuples.size(1))
    columns = {
        "tuples": {},
        "labels": {"labels": steps % 2},
        "rare": {"labels": steps == 0},
        "values": {"values": steps * 1e6},
        "constant": {"values": steps * 0 + 7},
    }[kind if len(steps) > 1 else "tuples"]
    graphs = {str(j): nx.path_graph(n) if j % 2 else n for j, n in enumerate(sizes)}
    model = TOP(
        head=head if len(steps) >= 12 else None, symmetric=(0, 1) if twice == "symmetric" else None
    )
    model.fit(graphs, tuples, mode=0 if ranked else None, node_types=types, **columns)
    scores = model.score(all_tuples(shape)[:, :500])
    assert scores.isfinite().all() and math.isfinite(model.explain(tuples[:, 0]).remainder)
    assert kind != "constant" or not columns or (scores - 7).abs().max() < 0.01


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"values": [1, 2, math.nan]}, "values: row 2 is NaN"),
        ({"values": [1, math.inf, 2]}, "values: row 1 is inf"),
        ({"values": [1, 1e300, 2]}, "values: row 1 is too large"),
        ({"labels": [1, -1, 0]}, "labels: row 1 is -1, but each must be 0 or 1"),
        ({"labels": [1, 1, 1]}, "rows 0 to 2 hold one class only"),
        ({"labels": [1, 0, 1], "weights": [1, 0, 1]}, "one class only"),
        ({"weights": [1, 1, -2]}, "weights: row 2 is -2"),
        ({"weights": [0, 0, 0]}, "are all 0"),
        ({"values": [1, 2]}, r"shape \[3\].*row 2 has none"),
        ({"labels": [1, 0, 1, 0]}, "row 3 has no tuple"),
        ({"values": ["a", "b", "c"]}, "one number for each tuple"),
        ({"labels": [1, 0, 1], "values": [1, 2, 3]}, "not both"),
        ({"labels": [1, 0, 1], "val_index": [[4], [4]]}, "val_labels go together"),
        ({"val_values": [1], "val_index": [[4], [4]]}, "val_values go together"),
        (
            {"values": [1, 2, 3], "val_values": [math.nan], "val_index": [[4], [4]]},
            "val_values: row 0",
        ),
    ],
)
def test_bad_columns_name_their_row(columns, message):
    with pytest.raises((ValueError, TypeError), match=message):
        TOP().fit([5, 5], [[0, 1, 2], [0, 1, 2]], **columns)


def test_models_that_cannot_use_a_column_say_so():
    problem = [5, 5], [[0, 1], [0, 1]]
    with pytest.raises(ValueError, match=r"Popularity .* takes no labels"):
        Popularity().fit(*problem, labels=[1, 0])
    with pytest.raises(ValueError, match="do not go with values"):
        TOP.paper().fit(*problem, values=[1, 0])
    with pytest.raises(ValueError, match="weights need"):
        TOP(loss="hinge").fit(*problem, weights=[1, 2])
    with pytest.raises(ValueError, match="fitted with labels="):
        TOP().fit(*problem, values=[1, 0]).probability(problem[1])
