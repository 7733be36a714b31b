"""The paper's objective for tensors that are too large to pass over.

With ``m`` the mean score of the ``M`` unknown tuples, the loss lies between
``mean (1 - p + m)_+^2`` and that plus ``sum(alpha^2) / M``: by Jensen's inequality, and because
the basis is orthonormal and the hinge's second derivative is at most 2. The upper bound needs
only the known tuples and the mean, so it has one unknown for each known tuple. With the
regulariser added, it is within a factor ``1 + slack`` of the lower one.
"""

import operator
from collections.abc import Callable
from functools import reduce

from torch import Tensor

from tgp_top.solvers.contraction import core_scores, mode_products, project
from tgp_top.solvers.problem import Callback, CoreProblem, CoreSolution
from tgp_top.solvers.quasi_newton import lbfgs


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
    """Minimises the upper bound, from the known tuples' weights ``start``."""
    bases, known, count = problem.bases, problem.known, problem.num_unknown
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
