from dataclasses import replace

import networkx as nx
import pytest
import scipy.optimize
import torch

from tests.oracles import as_data, double_sum, expand, some_tuples, weighted_graph
from tgp_top import TOP, SpectralGraphProduct, TOPLayer
from tgp_top._draws import Draws
from tgp_top.solvers import paper
from tgp_top.solvers.paper import all_pairs_loss, solve_adagrad, solve_exact, solve_moments
from tgp_top.solvers.problem import CoreProblem
from tgp_top.terms.convex import truncated


def problem(sizes, kappa="exponential", gamma=0.05, rank=3):
    graphs = [as_data(weighted_graph(n, j)) for j, n in enumerate(sizes)]
    layer = TOPLayer(SpectralGraphProduct(rank)(graphs), kappa)
    return CoreProblem(layer.eigenvectors, layer.kappa, some_tuples(sizes, 5), gamma)


def objective(p, alpha):
    penalty = (alpha[p.kappa > 0] ** 2 / p.kappa[p.kappa > 0]).sum()
    return double_sum(expand(alpha, p.bases), p.known) + p.gamma / 2 * penalty


def optimum(p):
    """By scipy, on the plain double sum."""

    def value_and_grad(flat):
        weight = torch.tensor(flat, requires_grad=True)
        value = objective(p, weight.view(p.kappa.shape) * p.kappa.sqrt())
        return value.item(), torch.autograd.grad(value, weight)[0].numpy()

    start = [0.0] * p.kappa.numel()
    return scipy.optimize.minimize(value_and_grad, start, jac=True, tol=1e-10).fun


@pytest.mark.parametrize("slab", [2**21, 1])
@pytest.mark.parametrize("sizes", [(9,), (4, 7), (4, 6, 3)], ids=len)
def test_the_exact_loss_is_the_plain_double_sum(sizes, slab, monkeypatch):
    monkeypatch.setattr(paper, "_SLAB_CELLS", slab)
    p = problem(sizes)
    alpha = (3 * torch.randn_like(p.kappa)).requires_grad_()
    expected = double_sum(expand(alpha, p.bases), p.known)
    value, grad, _ = all_pairs_loss(p, alpha.detach())
    torch.testing.assert_close(value, expected.detach())
    torch.testing.assert_close(grad, torch.autograd.grad(expected, alpha)[0])


@pytest.mark.parametrize("kappa", ["exponential", "tensor"])
@pytest.mark.parametrize("sizes", [(9,), (4, 7), (4, 6, 3)], ids=len)
def test_every_start_and_both_solvers_reach_scipys_optimum(sizes, kappa):
    p = problem(sizes, kappa)
    best = optimum(p)
    starts = [None, 5 * torch.randn_like(p.kappa) * p.kappa.sqrt()]
    solutions = [solve_exact(p, start, tol=1e-12, max_iter=200) for start in starts]
    for alpha, _, result in solutions:
        assert result.converged and result.objective == pytest.approx(best, rel=1e-8)
        assert float(objective(p, alpha)) == pytest.approx(best, rel=1e-8)
    torch.testing.assert_close(solutions[0].alpha, solutions[1].alpha, atol=1e-4, rtol=0)

    alpha, _, result = solve_adagrad(
        p, lr=0.2, batch_size=2048, tol=1e-2, max_iter=600, draws=Draws(0)
    )
    assert float(objective(p, alpha)) == pytest.approx(result.objective)
    assert 0 <= result.objective - best <= min(result.gap, 2e-3 * best)


@pytest.mark.parametrize("max_iter", [1, 2, 4])
def test_the_reported_gap_bounds_the_true_one(max_iter):
    p = problem((6, 7), gamma=0.003)
    result = solve_exact(p, tol=1e-12, max_iter=max_iter).result
    assert not result.converged and 0 < result.objective - optimum(p) <= result.gap


@pytest.mark.parametrize("gamma", [0.02, 0.3])
def test_the_bound_from_moments_encloses_the_true_optimum(gamma):
    p = problem((20, 15, 8), gamma=gamma, rank=4)
    best = solve_exact(p, tol=1e-10, max_iter=200).result.objective
    alpha, _, result = solve_moments(p, tol=1e-8, max_iter=200)
    assert result.objective - result.gap <= best <= objective(p, alpha) <= result.objective
    assert result.objective < 1.01 * best
    shrunk = replace(p, gamma=100 * gamma)
    assert solve_moments(shrunk, tol=1e-8, max_iter=200).result.gap < 0.01


GRAPHS = [nx.cycle_graph(60), nx.path_graph(50)]
KNOWN = torch.stack([torch.arange(50), torch.arange(50)])


@pytest.mark.parametrize(("slack", "name"), [(1e9, "moments"), (0, "sampled")])
def test_a_large_tensor_gets_another_solver_with_nearly_the_same_scores(slack, name, monkeypatch):
    expected = TOP.paper(rank=12, gamma=0.01).fit(GRAPHS, KNOWN)
    monkeypatch.setattr(truncated, "_EXACT_CELLS", (0, 0))
    monkeypatch.setattr(truncated, "_MAX_SLACK", slack)
    monkeypatch.setattr(truncated, "_SAMPLE_LIMITS", (2**15, 2**15))
    model = TOP.paper(rank=12, gamma=0.01).fit(GRAPHS, KNOWN)
    assert (expected.result.solver, model.result.solver) == ("exact", name)
    torch.testing.assert_close(
        model.score_all(KNOWN, 1), expected.score_all(KNOWN, 1), atol=0.04, rtol=0
    )


def test_a_fit_that_stops_short_warns_with_its_bound():
    with pytest.warns(RuntimeWarning, match="stopped short after 1 iterations.*above the optimum"):
        model = TOP.paper(rank=12, gamma=1e-4, max_iter=1).fit(GRAPHS, KNOWN)
    assert not model.result.converged


@pytest.mark.parametrize("solver", ["exact", "adagrad"])
def test_progress_goes_to_stderr_only_when_asked(solver, capsys):
    for progress in (None, True):
        TOP.paper(rank=4, gamma=0.1, solver=solver, max_iter=50, progress=progress).fit(
            GRAPHS, KNOWN
        )
        out, err = capsys.readouterr()
        assert out == "" and ("Fitting" in err) == bool(progress)
