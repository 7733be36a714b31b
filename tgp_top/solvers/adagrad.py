"""The paper's Algorithm 1: AdaGrad on random pairs of a known and an unknown tuple."""

import math

import torch

from tgp_top.data import sample_unknown
from tgp_top.solvers.contraction import core_scores, project
from tgp_top.solvers.exact import all_pairs_loss, whiten
from tgp_top.solvers.problem import Callback, CoreProblem, CoreSolution, SolverResult

_MAX_CHECKED_CELLS = 2**25
_CHECK_SAMPLE = 2**13


def solve_adagrad(
    problem: CoreProblem,
    *,
    lr: float,
    batch_size: int,
    tol: float,
    max_iter: int,
    generator: torch.Generator,
    callback: Callback | None = None,
) -> CoreSolution:
    """Takes ``max_iter`` steps from zero, then measures how close they came."""
    bases, known, kappa = problem.bases, problem.known, problem.kappa
    live = kappa > torch.finfo(kappa.dtype).eps * kappa.max()
    decay = (problem.gamma / kappa).where(live, 0)
    alpha, squares = torch.zeros_like(kappa), torch.zeros_like(kappa)
    # The algorithm as published divides 0 by 0 wherever the first gradient is 0.
    squares += torch.finfo(kappa.dtype).tiny
    squares.masked_fill_(~live, math.inf)
    iterations = 0
    while iterations < max_iter:
        picks = torch.randint(
            known.size(1), (batch_size,), generator=generator, device=known.device
        )
        unknown = sample_unknown(known, problem.sizes, batch_size, generator)
        pairs = torch.cat([known[:, picks], unknown], 1)
        positive, negative = core_scores(alpha, bases, pairs).chunk(2)
        slope = (positive - negative - 1).clamp_(max=0) * (2 / batch_size)
        grad = project(torch.cat([slope, -slope]), bases, pairs).addcmul_(decay, alpha)
        alpha.addcmul_(grad, squares.addcmul_(grad, grad).rsqrt(), value=-lr)
        iterations += 1
        if callback is not None and callback(lambda: alpha):
            break

    checked = math.prod(problem.sizes) <= _MAX_CHECKED_CELLS
    sample = None if checked else sample_unknown(known, problem.sizes, _CHECK_SAMPLE, generator)
    value, grad, known_grad = all_pairs_loss(problem, alpha, sample)
    root, gamma = kappa.sqrt(), problem.gamma
    weight = whiten(alpha, root)
    objective = float(value) + gamma / 2 * float(weight.square().sum())
    gap = (
        float((root * grad + gamma * weight).square().sum()) / (2 * gamma) if checked else math.inf
    )
    result = SolverResult("adagrad", objective, gap, iterations, gap <= tol * objective)
    return CoreSolution(alpha, known_grad / -gamma, result)
