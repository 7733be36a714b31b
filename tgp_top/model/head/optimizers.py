"""Fitting a head to rows: a convex one by Newton's method, and a network beside it."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.optim.adamw import adamw

from tgp_top._draws import Draws
from tgp_top.model.head.objectives import Objective
from tgp_top.model.head.scorer import Head
from tgp_top.solvers import improves
from tgp_top.terms import Rows

#: The L2 strengths to try for a correction to the route's score, strongest first.
PRIORS = (1000.0, 100.0, 10.0, 1.0)
PARTS = 5
_FREE = 1e-2  # the precision on a weight that is as good as free
_NEWTON_STEPS = 30
_NEWTON_TOL = 1e-3
_JITTER = 1e-5
_HIDDEN = (48, 24)
_BATCH_ROWS = 4096
_FEWEST_BATCHES = 16
# A network that tells relations apart may take twice the steps.
_EPOCHS = 12
_MOST_STEPS = 1000
_LEARNING_RATE = 0.01
_DECAY = 0.6
_MANY_TUPLES = 10_000
_ADAMW: dict[str, Any] = {
    "beta1": 0.9,
    "beta2": 0.99,
    "eps": 1e-8,
    "amsgrad": False,
    "maximize": False,
}


def query_parts(rows: Rows) -> Tensor:
    """The part of a cross-validation that each query is in. Queries come in random order."""
    return torch.arange(rows.num_queries, device=rows.query.device) % PARTS


class Solution(NamedTuple):
    """The weights of a linear head, with the bias last."""

    weight: Tensor
    held_out: Tensor  # each row's score had its part been left out, from one Newton step
    hessian: Tensor  # with the prior's, in double precision on the host


class LinearFit:
    """Minimises the loss plus ``sum(precision * (w - mean)^2) / 2``."""

    def __init__(self, objective: Objective, inputs: Tensor) -> None:
        self.objective = objective
        self.x = pad(inputs, (0, 1), value=1).contiguous()
        parts = query_parts(objective.rows)
        self._places = [
            (parts == k)[objective.rows.query].nonzero()[:, 0]
            for k in range(min(PARTS, len(parts)))
        ]
        rows = replace(objective.rows, features=self.x).split(parts, len(self._places))
        self._parts = [type(objective)(part) for part in rows]

    def _newton(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """The loss's gradient and Hessian in each part, in double precision on the host."""
        found = []
        for part in self._parts:
            x = part.rows.features
            slope, curvature = part.derivatives(x @ w)
            found.append((slope @ x, part.hessian(x, curvature)))
        gradients, hessians = (
            torch.stack(each).cpu().double() for each in zip(*found, strict=True)
        )
        # Rounding must not make a direction of nearly equal inputs look concave.
        hessians.diagonal(0, 1, 2).mul_(1 + _JITTER)
        return gradients, hessians

    def solve(self, mean: Tensor, precision: Tensor, w: Tensor) -> Solution:
        """From a start ``w``."""

        def value(w: Tensor) -> float:
            return float(
                self.objective.losses(self.x @ w).sum() + precision @ (w - mean).square() / 2
            )

        best = value(w)
        prior = precision.cpu().double().diag()
        for _ in range(_NEWTON_STEPS):
            gradients, hessians = self._newton(w)
            gradient = gradients.sum(0) + (precision * (w - mean)).cpu()
            step = torch.linalg.solve(hessians.sum(0) + prior, gradient)
            trials = (w - step.to(w) * 0.5**k for k in range(20))
            better = next(((t, v) for t in trials if (v := value(t)) < best), None)
            if better is None or float(gradient @ step) < _NEWTON_TOL * abs(best):
                break
            w, best = better
        # One at a time: with several threads, MKL spoils the LU factors of a batch of large ones.
        without = zip(hessians.sum(0) - hessians + prior, gradients - gradient, strict=True)
        steps = [torch.linalg.solve(*system).to(w) for system in without]
        scores = self.x.new_empty(len(self.x))
        for part, places, step in zip(self._parts, self._places, steps, strict=True):
            scores[places] = part.rows.features @ (w + step)
        return Solution(w if better is None else better[0], scores, hessians.sum(0) + prior)


class Linear(NamedTuple):
    """A fitted linear head."""

    weight: Tensor
    prior: float | None  # `None` if no correction was made
    held_out: Tensor  # each row's score, from weights that it did not move


def fit_linear(
    objective: Objective,
    inputs: Tensor,
    base: int,
    slope: float,
    prior: float | None,
    order: Callable[[Tensor], Tensor] | None = None,
) -> Linear:
    """Fits input ``base``, the route's score, and then a correction from all inputs.

    The correction's L2 strength is ``prior``, or else is chosen by cross-validation, preferring
    stronger values. A weaker one must not lower the mean of ``order``, a further measure of the
    scores. ``slope`` is the weight expected of the route's score.
    """
    mean = inputs.new_zeros(inputs.size(1) + 1)
    start = mean.new_tensor([slope, 0])
    first, scores, _ = LinearFit(objective, inputs[:, base, None]).solve(
        start, start.new_tensor([1, _FREE]), start
    )
    # A route's score that validation finds useless still orders what nothing else does.
    first[0] = first[0].clamp(min=slope / 20)
    mean[base], mean[-1] = first
    best = Linear(mean, None, scores)
    quality = objective.quality(scores)
    fit = LinearFit(objective, inputs)
    w = mean
    misses = 0
    for strength in PRIORS if prior is None else [*(p for p in PRIORS if p > prior), prior]:
        precision = pad(torch.full_like(mean[1:], strength), (0, 1), value=_FREE)
        w, scores, _ = fit.solve(mean, precision, w)
        new = objective.quality(scores)
        kept = (
            order is None
            or best.prior is None
            or order(scores).mean() >= order(best.held_out).mean()
        )
        # A correction that is sure but slight would mostly add noise.
        slight = best.prior is None and (new - quality).sum() < objective.slight * -quality.sum()
        if prior is not None or (kept and improves(new, quality) and not slight):
            best = Linear(w, strength, scores)
            quality = new
            continue
        if new.mean() <= quality.mean():
            misses += 1
        if not kept or misses == 2:
            break
    return best


def fit_network(
    start: Head, objective: Objective, taught: Tensor, draws: Draws, relations: int
) -> Head:
    """Trains a head's network further, or a new one, by AdamW on batches of queries.

    The rows hold the head's inputs in place of features, and only the queries in the mask
    ``taught`` are read. So many ``relations`` get a vector each.
    """
    rows = objective.rows
    inputs = objective.rows.features
    layers = [layer.clone() for layer in start.layers]
    for count, width in () if layers else pairwise([inputs.size(1), *_HIDDEN, 1]):
        layer = draws.normal(count + 1, width, dtype=inputs.dtype)
        layers.append(layer / count**0.5 if width > 1 else layer.zero_())
    if relations and not start.layers:
        vectors = layers[0].new_zeros(relations + 1, _HIDDEN[0])
        layers[0] = torch.cat([layers[0][:-1], vectors, layers[0][-1:]])
    head = replace(start, layers=[layer.requires_grad_() for layer in layers])
    queries = int(taught.sum())
    count = max(1, min(queries, max(int(taught[rows.query].sum()) // _BATCH_ROWS, _FEWEST_BATCHES)))
    batch = torch.full_like(taught, count, dtype=torch.long)  # The last batch is of all the others.
    batch[taught] = draws.order(queries) % count
    batches = [type(objective)(part) for part in rows.split(batch, count)]
    steps = min(_EPOCHS * count, _MOST_STEPS * (2 if relations else 1))
    # Many tuples bear longer steps, and so need less of the decay. Each relation has few.
    tuples = int(rows.targets[taught[rows.query]].count_nonzero())
    pace = 1 if relations else min(max(tuples / _MANY_TUPLES, 1), 3)
    how: dict[str, Any] = _ADAMW | {"weight_decay": _DECAY / pace}
    means, squares = ([torch.zeros_like(layer) for layer in layers] for _ in range(2))
    counts = [torch.zeros((), device="cpu") for _ in layers]
    for step in range(steps):
        if step % count == 0:
            order = draws.order(count).tolist()
        part = batches[order[step % count]]
        rate = pace * _LEARNING_RATE * min(20 * (step + 1), steps - step) / steps
        with torch.enable_grad():
            scores = head.of_inputs(part.rows.features)
            gradients = torch.autograd.grad(scores, layers, part.derivatives(scores.detach())[0])
        # The function, as the class `AdamW` takes a second to import torch's compiler.
        with torch.no_grad():
            adamw(layers, [*gradients], means, squares, [], counts, lr=rate, **how)
    return replace(head, layers=[layer.detach() for layer in layers])
