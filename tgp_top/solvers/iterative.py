"""L-BFGS for a convex loss plus a square norm, in the metric of a kernel.

It minimises ``loss(f) + gamma / 2 * <x, f>`` with ``f = K x``. Every vector is kept beside its
image under ``K``, so an iteration applies ``K`` once, and the line search not at all. The
objective is ``gamma``-strongly convex in that metric, so ``<g, K g> / (2 gamma)`` bounds its
distance from the optimum.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from tgp_top.solvers.problem import Callback, SolverResult
from tgp_top.typing import Loss

_MEMORY = 6
_MAX_BACKTRACKS = 20


class _Step(NamedTuple):
    """One step that L-BFGS remembers."""

    move: Tensor
    change: Tensor  # of the gradient
    curvature: float


def _dot(left: Tensor, right: Tensor) -> float:
    """The kernel's inner product of two vectors, each stacked on its image."""
    return float(torch.dot(left[0], right[-1]))


def _direction(gradient: Tensor, history: deque[_Step]) -> Tensor:
    direction = -gradient
    weights = []
    for move, change, curvature in reversed(history):
        weights.append(_dot(move, direction) / curvature)
        direction.sub_(change, alpha=weights[-1])
    if history:
        last = history[-1]
        direction *= last.curvature / max(_dot(last.change, last.change), 1e-300)
    for (move, change, curvature), weight in zip(history, reversed(weights), strict=True):
        direction.add_(move, alpha=weight - _dot(change, direction) / curvature)
    return direction


def lbfgs(
    loss: Loss,
    start: Tensor,
    gamma: float,
    *,
    kernel: Callable[[Tensor], Tensor] | None = None,
    tol: float,
    max_iter: int,
    name: str,
    callback: Callback | None = None,
) -> tuple[Tensor, Tensor, SolverResult]:
    """Returns ``x``, ``K x`` and the result. ``tol`` is relative; no kernel means ``K = I``."""
    shape = start.shape

    def lift(vector: Tensor) -> Tensor:
        if kernel is None:
            return vector.reshape(1, -1)
        return torch.stack([vector, kernel(vector)]).view(2, -1)

    def evaluate(point: Tensor) -> tuple[float, Tensor]:
        value, grad = loss(point[-1].view(shape))
        return float(value) + gamma / 2 * _dot(point, point), grad

    point = lift(start) if start.any() else start.new_zeros(2 if kernel else 1, start.numel())
    objective, grad = evaluate(point)
    gradient = lift(grad.add(point[0].view(shape), alpha=gamma))
    history: deque[_Step] = deque(maxlen=_MEMORY)
    iterations = 0
    noise = 4 * torch.finfo(start.dtype).eps
    while True:
        gap = max(0.0, _dot(gradient, gradient)) / (2 * gamma)
        if gap <= tol * abs(objective) or iterations == max_iter:
            break
        direction = _direction(gradient, history)
        slope = _dot(gradient, direction)
        if not slope < 0:
            history.clear()
            direction = -gradient
            slope = -2 * gamma * gap
        step = 1.0 if history else min(1 / gamma, max(abs(objective), 1e-3) / -slope)
        for _ in range(_MAX_BACKTRACKS):
            trial = point.add(direction, alpha=step)
            value, grad = evaluate(trial)
            if value <= objective + 1e-4 * step * slope + noise * abs(objective):
                break
            # The minimum of the parabola through what is known, kept to a safe range.
            shrink = -slope * step / (2 * (value - objective - slope * step))
            step *= min(0.5, max(0.02, shrink))
        else:
            break
        if callback is not None and callback(lambda x=trial[0]: x.view(shape)):  # type: ignore[misc]
            max_iter = iterations + 1
        new_gradient = lift(grad.add(trial[0].view(shape), alpha=gamma))
        move = direction.mul_(step)
        change = torch.sub(new_gradient, gradient, out=gradient)
        curvature = _dot(move, change)
        if curvature > 0:
            history.append(_Step(move, change, curvature))
        point = trial
        objective = value
        gradient = new_gradient
        iterations = iterations + 1
    result = SolverResult(name, objective, gap, iterations, gap <= tol * abs(objective))
    return point[0].view(shape), point[-1].view(shape), result


_TOL = 3e-3


def conjugate_gradients(
    product: Callable[[Tensor], Tensor], target: Tensor, diagonal: Tensor, max_iter: int
) -> Tensor:
    """Solves ``product(x) = target`` to a small residual, preconditioned by ``diagonal``."""
    x = torch.zeros_like(target)
    residual = target.clone()
    direction = residual / diagonal
    size = residual @ direction
    enough = _TOL**2 * size
    for _ in range(max_iter):
        if size <= enough:
            break
        image = product(direction)
        step = size / (direction @ image)
        x += step * direction
        residual -= step * image
        scaled = residual / diagonal
        previous = size
        size = residual @ scaled
        direction = scaled + size / previous * direction
    return x
