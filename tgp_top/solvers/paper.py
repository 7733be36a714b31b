"""The solvers of the paper's truncated problem."""

import math
import operator
from collections.abc import Callable
from functools import reduce

import torch
from torch import Tensor

from tgp_top._draws import Draws
from tgp_top.data import sample_unknown
from tgp_top.solvers.contraction import core_scores, mode_products, project
from tgp_top.solvers.iterative import lbfgs
from tgp_top.solvers.losses import HingePass
from tgp_top.solvers.problem import Callback, CoreProblem, CoreSolution, SolverResult

_SLAB_CELLS = 2**21
_START_TOL = 1e-4
_START_ITER = 30


def all_pairs_loss(
    problem: CoreProblem, alpha: Tensor, unknown: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """The loss, and its gradients in ``alpha`` and in the known tuples' scores.

    ``unknown`` tuples stand in for all of them, if given. Otherwise the score tensor is formed
    a slab at a time.
    """
    bases = problem.bases
    known = problem.known
    sizes = problem.sizes
    count = problem.num_unknown if unknown is None else unknown.size(1)
    hinge = HingePass(core_scores(alpha, bases, known), count)
    if unknown is not None:
        grad = project(hinge.add(core_scores(alpha, bases, unknown)), bases, unknown)
    else:
        mode = sizes.index(max(sizes))
        grad = torch.zeros_like(alpha)
        step = max(1, _SLAB_CELLS * sizes[mode] // math.prod(sizes))
        # The sliced mode goes first: its product shrinks the core, where the others grow it.
        others = [j for j in range(len(sizes)) if j != mode]
        core = alpha.movedim(mode, 0).contiguous()
        rest = [bases[j] for j in others]
        for start in range(0, sizes[mode], step):
            factors = [bases[mode][start : start + step], *rest]
            slab = mode_products(core, factors)
            inside = known[:, (known[mode] >= start) & (known[mode] < start + step)]
            slab[(inside[mode] - start, *inside[others])] = hinge.harmless
            back = mode_products(hinge.add(slab), [factor.t() for factor in factors])
            grad += back.movedim(0, mode)
    value, known_grad = hinge.finish()
    return value, grad + project(known_grad, bases, known), known_grad


def whiten(alpha: Tensor, root: Tensor) -> Tensor:
    """``alpha / sqrt(kappa)``, in which the regulariser is a plain square norm."""
    return (alpha / root).where(root > 0, 0)


def solve_exact(
    problem: CoreProblem,
    start: Tensor | None = None,
    *,
    unknown: Tensor | None = None,
    tol: float,
    max_iter: int,
    callback: Callback | None = None,
) -> CoreSolution:
    """Minimises the objective from a core ``start``, to within ``tol`` of it, relatively."""
    if start is None:
        # This needs no pass over the tensor, and lands near enough to save most of them.
        start = solve_moments(problem, tol=_START_TOL, max_iter=_START_ITER).alpha
    root = problem.kappa.sqrt()
    coefficients = root.new_empty(problem.known.size(1))

    def loss(weight: Tensor) -> tuple[Tensor, Tensor]:
        value, grad, known_grad = all_pairs_loss(problem, root * weight, unknown)
        torch.div(known_grad, -problem.gamma, out=coefficients)
        return value, root * grad

    def report(weight: Callable[[], Tensor]) -> bool | None:
        return callback is not None and callback(lambda: root * weight())

    weight, _, result = lbfgs(
        loss,
        whiten(start, root),
        problem.gamma,
        tol=tol,
        max_iter=max_iter,
        name="exact" if unknown is None else "sampled",
        callback=report,
    )
    return CoreSolution(root * weight, coefficients, result)


def slack(problem: CoreProblem) -> float:
    """How far, relatively, the optimum of the bound can be above the true one."""
    return 2 * float(problem.kappa.max()) / (problem.gamma * problem.num_unknown)


def solve_moments(
    problem: CoreProblem,
    start: Tensor | None = None,
    *,
    tol: float,
    max_iter: int,
    callback: Callback | None = None,
) -> CoreSolution:
    """The paper's objective for tensors that are too large to pass over.

    With ``m`` the mean score of the ``M`` unknown tuples, the loss lies between ``mean (1 - p +
    m)_+^2`` and that plus ``sum(alpha^2) / M``: by Jensen's inequality, and because the basis is
    orthonormal and the hinge's second derivative is at most 2. The upper bound needs only the known
    tuples and the mean, so it has one unknown for each known tuple. With the regulariser added, it
    is within a factor ``1 + slack`` of the lower one.

    Minimises the upper bound, from the known tuples' weights ``start``.
    """
    bases = problem.bases
    known = problem.known
    count = problem.num_unknown
    kappa = problem.kappa / (1 + problem.kappa * (2 / (problem.gamma * count)))
    # Summing the scores of all tuples is a contraction with the bases' column sums.
    sums = [basis.sum(0, keepdim=True) for basis in bases]
    *first, last = (x.view(-1, *[1] * (len(bases) - 1 - j)) for j, x in enumerate(sums))
    leading = reduce(operator.mul, first, kappa.new_ones(()))

    def core(coefficients: Tensor) -> Tensor:
        push = coefficients.sum() / count  # The weight, negated, of every unknown tuple.
        return (
            project(coefficients + push, bases, known).addcmul_(leading, last * -push).mul_(kappa)
        )

    def margins(coefficients: Tensor) -> Tensor:
        alpha = core(coefficients).contiguous()
        scores = core_scores(alpha, bases, known)
        return scores - (mode_products(alpha, sums).sum() - scores.sum()) / count

    def loss(margin: Tensor) -> tuple[Tensor, Tensor]:
        shortfall = (1 - margin).clamp_(min=0)
        return shortfall.square().mean(), shortfall * (-2 / len(margin))

    def report(coefficients: Callable[[], Tensor]) -> bool | None:
        return callback is not None and callback(lambda: core(coefficients()))

    coefficients, _, result = lbfgs(
        loss,
        kappa.new_zeros(known.size(1)) if start is None else start,
        problem.gamma,
        kernel=margins,
        tol=tol,
        max_iter=max_iter,
        name="moments",
        callback=report,
    )
    floor = (result.objective - result.gap) / (1 + slack(problem))
    return CoreSolution(
        core(coefficients).contiguous(), coefficients, result._replace(gap=result.objective - floor)
    )


_MAX_CHECKED_CELLS = 2**25
_CHECK_SAMPLE = 2**13


def solve_adagrad(
    problem: CoreProblem,
    *,
    lr: float,
    batch_size: int,
    tol: float,
    max_iter: int,
    draws: Draws,
    callback: Callback | None = None,
) -> CoreSolution:
    """Takes ``max_iter`` steps from zero, then measures how close they came."""
    bases = problem.bases
    known = problem.known
    kappa = problem.kappa
    live = kappa > torch.finfo(kappa.dtype).eps * kappa.max()
    decay = (problem.gamma / kappa).where(live, 0)
    alpha = torch.zeros_like(kappa)
    squares = torch.zeros_like(kappa)
    # The algorithm as published divides 0 by 0 wherever the first gradient is 0.
    squares += torch.finfo(kappa.dtype).tiny
    squares.masked_fill_(~live, math.inf)
    iterations = 0
    while iterations < max_iter:
        picks = draws.below(known.size(1), batch_size)
        unknown = sample_unknown(known, problem.sizes, batch_size, draws)
        pairs = torch.cat([known[:, picks], unknown], 1)
        positive, negative = core_scores(alpha, bases, pairs).chunk(2)
        slope = (positive - negative - 1).clamp_(max=0) * (2 / batch_size)
        grad = project(torch.cat([slope, -slope]), bases, pairs).addcmul_(decay, alpha)
        alpha.addcmul_(grad, squares.addcmul_(grad, grad).rsqrt(), value=-lr)
        iterations += 1
        if callback is not None and callback(lambda: alpha):
            break

    checked = math.prod(problem.sizes) <= _MAX_CHECKED_CELLS
    sample = None if checked else sample_unknown(known, problem.sizes, _CHECK_SAMPLE, draws)
    value, grad, known_grad = all_pairs_loss(problem, alpha, sample)
    root = kappa.sqrt()
    gamma = problem.gamma
    weight = whiten(alpha, root)
    objective = float(value) + gamma / 2 * float(weight.square().sum())
    gap = (
        float((root * grad + gamma * weight).square().sum()) / (2 * gamma) if checked else math.inf
    )
    result = SolverResult("adagrad", objective, gap, iterations, gap <= tol * objective)
    return CoreSolution(alpha, known_grad / -gamma, result)
