"""The effort of a fit, and the terms that it leaves out."""

from unittest.mock import patch

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.oracles import all_tuples
from tgp_top import TOP, _thresholds, evaluate
from tgp_top.data.checking import make_task
from tgp_top.datasets import Synthetic
from tgp_top.model.head import learning
from tgp_top.model.head.objectives import Logistic, Softmax
from tgp_top.model.head.problem import HeadProblem
from tgp_top.model.head.pruning import useful_columns
from tgp_top.nn import TOPPredictor
from tgp_top.terms.folds import Rows
from tgp_top.terms.interface import Column

TUPLES = Synthetic((700, 600), 8200)[0].tuples
TEST, TRAIN = TUPLES[:, :200], TUPLES[:, 200:]


def fitted(**settings):
    """A model, and the queries from which its head learned."""
    with patch.object(learning, "_after_trial", side_effect=learning._after_trial) as spy:
        model = TOP(**settings).fit([700, 600], TRAIN, mode=1)
    return model, spy.call_args.args[1].queries


def test_more_effort_takes_more_rows_and_longer_shortlists_and_is_kept(tmp_path):
    (low, few), (usual, many) = fitted(effort="low"), fitted()
    assert few < many and evaluate(low, TEST, 1)["auc"] > evaluate(usual, TEST, 1)["auc"] - 0.02
    low.save(tmp_path / "model")
    lengths = [x._planner.shortlist_length(10, None) for x in (TOP.load(tmp_path / "model"), usual)]
    assert lengths == [100, 210]
    torch.testing.assert_close(fitted(**low.settings)[0].score(TEST), low.score(TEST))
    predictor = TOPPredictor([700, 600], tuples=TRAIN, mode=1, effort="low").eval()
    torch.testing.assert_close(predictor(TEST), low.score(TEST), atol=1e-4, rtol=1e-4)


def test_an_unknown_effort_is_refused():
    with pytest.raises(ValueError, match="effort must be one of low"):
        TOP(effort="max")


def test_terms_that_were_left_out_stay_out_of_an_update(monkeypatch):
    whole = len(fitted(head="linear")[0].features(TEST).columns)
    monkeypatch.setattr(_thresholds, "LEAST_GAIN_PER_WORK", 1e-6)
    model, _ = fitted(head="linear")
    names = [*model.features(TEST).columns]
    assert len(names) < whole and [*model.update(TEST).features(TEST).columns] == names


def test_noise_and_the_dearer_of_two_copies_are_left_out():
    torch.manual_seed(0)
    base, signal, noise = torch.rand(3, 4000)
    values = base + signal + 0.1 * torch.randn(4000)
    features = torch.stack([base, signal, noise, signal], 1)
    problem = HeadProblem.of(
        Rows(features, values, torch.ones(4000), torch.arange(4000)),
        [Column("", is_amount=bool(place)) for place in range(4)],
        make_task([50, 80], all_tuples((50, 80)), columns={"values": values}),
    )
    kept, weight = useful_columns(problem, {(1,): 1e5, (2,): 1e5, (3,): 1e6}, 4000)
    assert kept == [True, True, False, False]
    marks = [kept[column] for column in problem.head.source] + [True]
    x = np.column_stack([problem.inputs, np.ones(4000)])[:, marks]
    targets = problem.objective.rows.targets.numpy()
    expected = np.linalg.solve(x.T @ x + 10 * np.eye(3), x.T @ targets)
    np.testing.assert_allclose(weight[marks], expected, atol=2e-3)


@pytest.mark.parametrize("kind", [Logistic, Softmax])
@given(seed=st.integers(0, 999))
def test_a_hessian_from_a_sample_of_many_rows_is_near_the_exact_one(kind, seed):
    torch.manual_seed(seed)
    x, places = torch.randn(30_000, 2), torch.arange(30_000)
    objective = kind(Rows(x, (places % 30 == 0).float(), torch.ones(30_000), places // 30))
    weight = torch.tensor([1.0, -2.0])
    exact = torch.autograd.functional.hessian(lambda w: objective.losses(x @ w).sum(), weight)
    found = objective.hessian(x, objective.derivatives(x @ weight)[1])
    assert (found - exact).norm() < 0.08 * exact.norm()
