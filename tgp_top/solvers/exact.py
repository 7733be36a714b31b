"""L-BFGS on the paper's loss: over all pairs, or over a fixed sample of unknown tuples."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from tgp_top.solvers.contraction import core_scores, mode_products, project
from tgp_top.solvers.losses import HingePass
from tgp_top.solvers.moments import solve_moments
from tgp_top.solvers.problem import Callback, CoreProblem, CoreSolution
from tgp_top.solvers.quasi_newton import lbfgs

_SLAB_CELLS = 2**21
_START_TOL, _START_ITER = 1e-4, 30


def all_pairs_loss(
    problem: CoreProblem, alpha: Tensor, unknown: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """The loss, and its gradients in ``alpha`` and in the known tuples' scores.

    ``unknown`` tuples stand in for all of them, if given. Otherwise the score tensor is formed
    a slab at a time.
    """
    bases, known, sizes = problem.bases, problem.known, problem.sizes
    count = problem.num_unknown if unknown is None else unknown.size(1)
    hinge = HingePass(core_scores(alpha, bases, known), count)
    if unknown is not None:
        grad = project(hinge.add(core_scores(alpha, bases, unknown)), bases, unknown)
    else:
        mode, grad = sizes.index(max(sizes)), torch.zeros_like(alpha)
        step = max(1, _SLAB_CELLS * sizes[mode] // math.prod(sizes))
        # The sliced mode goes first: its product shrinks the core, where the others grow it.
        others = [j for j in range(len(sizes)) if j != mode]
        core, rest = alpha.movedim(mode, 0).contiguous(), [bases[j] for j in others]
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
