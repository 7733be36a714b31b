"""The losses and the linear fit against autograd and scikit-learn."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import average_precision_score, roc_auc_score

from tgp_top.model.head.objectives import Logistic, Softmax, Squared
from tgp_top.model.head.optimizers import PARTS, LinearFit, fit_linear
from tgp_top.terms.folds import Rows


def make_rows(count=600, signal=2.0, size=20):
    x = torch.randn(count, 3)
    targets = (signal * x[:, 1] + x[:, 0] + torch.randn(count) > 1.5).float()
    targets[::size], targets[1::size] = 1, 0
    return Rows(x, targets, torch.rand(count) + 0.5, torch.arange(count) // size)


@pytest.mark.parametrize("cls", [Squared, Logistic, Softmax])
def test_gradient_and_hessian(cls):
    objective, w = cls(make_rows(60)), torch.randn(3)
    x = objective.rows.features

    def loss(w):
        return objective.losses(x @ w).sum()

    slope, curvature = objective.derivatives(x @ w)
    expected = (
        torch.autograd.functional.jacobian(loss, w),
        torch.autograd.functional.hessian(loss, w),
    )
    torch.testing.assert_close(
        (slope @ x, objective.hessian(x, curvature)), expected, atol=1e-3, rtol=1e-3
    )


@pytest.mark.parametrize(
    ("cls", "oracle"), [(Squared, Ridge(4)), (Logistic, LogisticRegression(C=1 / 4))]
)
def test_the_linear_fit_and_its_cross_validation(cls, oracle):
    rows, zeros = make_rows(), torch.zeros(4)
    w, held_out, _ = LinearFit(cls(rows), rows.features).solve(
        zeros, torch.tensor([4, 4, 4, 1e-6]), zeros
    )
    oracle.fit(rows.features, rows.targets, rows.weights)
    np.testing.assert_allclose(w, np.append(oracle.coef_, oracle.intercept_), atol=0.02)
    out = rows.query % PARTS == 0
    oracle.fit(rows.features[~out], rows.targets[~out], rows.weights[~out])
    expected = rows.features[out].numpy() @ oracle.coef_.ravel() + oracle.intercept_
    np.testing.assert_allclose(held_out[out], expected, atol=0.06)


def test_the_quality_of_a_ranking_is_average_precision_plus_auc():
    rows, scores = make_rows(100), torch.randn(100)
    rows.weights = torch.ones(100)
    pairs = zip(rows.targets.view(5, 20), scores.view(5, 20), strict=True)
    expected = [average_precision_score(*pair) + roc_auc_score(*pair) for pair in pairs]
    np.testing.assert_allclose(Softmax(rows).quality(scores), expected, atol=1e-5)


@pytest.mark.parametrize(("signal", "corrected"), [(0.0, False), (2.0, True)])
def test_a_correction_is_made_only_where_it_helps(signal, corrected):
    rows = make_rows(2000, signal)
    linear = fit_linear(Softmax(rows), rows.features, 0, 1.0, None)
    assert (linear.prior is not None, bool(linear.weight[1] > 0.2)) == (corrected, corrected)
