"""Variational Bayesian matrix factorisation (Lim and Teh, 2007), under a prior whose mean is
linear in each node's features (Agarwal and Chen, KDD 2009).

For two modes, with offsets ``o``, factors ``u``, features ``x`` and weights ``w``::

    y_ij ~ N(o_i + o_j + u_i . u_j, noise / w_ij)
    (o_i, u_i) ~ N(B^T x_i, S)

The noise, and each mode's ``B`` and ``S``, are estimated with the factors, so no penalty has to
be searched for. More modes add up one such term for each pair, by backfitting.
"""

import math
from itertools import combinations

import torch
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top._host import block_cells
from tgp_top.data import Task
from tgp_top.solvers import whitened
from tgp_top.terms.convex.node_features import leading_components, mask_features, side_features
from tgp_top.terms.convex.scorers import FactorPair, FactorScorer
from tgp_top.terms.kernels.operators import Sparse
from tgp_top.typing import ModePair

_FEATURE_RIDGE, _PRIOR_STEPS = 1.5, 3
_FIRST_SCALE, _FIRST_NOISE = 0.3, 0.5
# These keep every matrix invertible in single precision, also where the targets have no noise.
_LEAST_NOISE, _LEAST_VARIANCE = 1e-3, 1e-4
# Sweeps end when one moves the fitted values by this share of the noise's standard deviation.
_TOL, _USUAL_SWEEPS, _MOST_SWEEPS = 5e-3, 25, 60
_PIECE_CELLS = 2**18


def _rank(task: Task, modes: ModePair) -> int:
    per_node = task.train.size(1) / sum(task.sizes[j] for j in modes)
    fewest, most = thresholds.FACTORS
    return min(max(round(thresholds.FACTORS_PER_ROOT * math.sqrt(per_node)), fewest), most)


def _pairs(task: Task) -> list[ModePair]:
    return list(combinations(range(len(task.sizes)), 2))


def factorization_work(task: Task) -> float:
    """That of :func:`factorize`, in the unit of :mod:`tgp_top._thresholds`."""
    sweep = 0
    for modes in _pairs(task):
        width, nodes = _rank(task, modes) + 2, sum(task.sizes[j] for j in modes)
        sweep += width**2 * (2 * task.train.size(1) + 8 * width * nodes)
    return _USUAL_SWEEPS * sweep


class Posterior:
    """A Gaussian over the offset and the factors of each node of one mode, and their prior.

    Attributes:
        rows: Each node's mean, and then a one, ``[n, rank + 2]``.
        moments: The expected outer product of each such row, ``[n, rank + 2, rank + 2]``.
        prior_mean: ``B^T x`` for each node, ``[n, rank + 1]``.
        precision: The inverse of ``S``.
    """

    def __init__(self, features: Tensor, factors: Tensor) -> None:
        ones, size = factors.new_ones(len(factors)), factors.size(1) + 1
        self.rows = torch.column_stack([0 * ones, factors, ones])
        self.moments = self.rows[:, :, None] * self.rows[:, None]
        self.prior_mean = torch.zeros_like(self.rows[:, :-1])
        self.precision = ones.new_full([size], 2 * math.sqrt(size)).diag()
        self._basis = whitened(features, _FEATURE_RIDGE)

    def update(self, gram: Tensor, pull: Tensor) -> None:
        """From a log-likelihood ``pull . z - z^T gram z / 2`` in each node's row ``z``."""
        covariance = torch.linalg.inv(gram[:, :-1, :-1] + self.precision)
        pull = pull[:, :-1] - gram[:, :-1, -1]
        for _ in range(_PRIOR_STEPS):  # Each is cheap beside the inverses.
            mean = ((pull + self.prior_mean @ self.precision)[:, None] @ covariance)[:, 0]
            explained = self._basis.t() @ mean
            self.prior_mean = self._basis @ explained
        self.rows[:, :-1] = mean
        torch.mul(self.rows[:, :, None], self.rows[:, None], out=self.moments)
        self.moments[:, :-1, :-1] += covariance
        scatter = (mean.t() @ mean - explained.t() @ explained) / len(mean) + covariance.mean(0)
        scatter.diagonal().add_(_LEAST_VARIANCE)
        self.precision = torch.linalg.inv(scatter)


class PairFit:
    """The term of two modes, while it is fitted. ``sides`` has features for every mode.

    Attributes:
        posteriors: One for each of the two modes.
        fitted: The term's mean at each tuple.
        variance: The weighted sum of its variances there.
    """

    def __init__(
        self, task: Task, modes: ModePair, sides: list[Tensor], generator: torch.Generator
    ) -> None:
        self.modes, self._ends = modes, task.train[list(modes)]
        self._weights, targets = task.observed.weights_or_ones(), task.standardized(task.observed)
        places = torch.arange(len(targets), device=task.device)
        self._places = [
            Sparse.of(task.train[a], task.train[b], places, (task.sizes[a], task.sizes[b]))
            for a, b in (modes, modes[::-1])
        ]
        self.posteriors = []
        for side, mode in enumerate(modes):
            mask = mask_features(self._matrix(side, torch.ones_like(targets)), generator)
            # From random factors, the prior would shrink to nothing before they found a pattern.
            table = self._matrix(side, targets).normalized()
            start = leading_components([table], _rank(task, modes), targets, generator)
            start *= _FIRST_SCALE / start.square().mean().sqrt().clamp(min=1e-12)
            self.posteriors.append(Posterior(torch.cat([mask, sides[mode]], 1), start))
        self.fitted, self.variance = torch.zeros_like(targets), 0.0

    def _matrix(self, side: int, column: Tensor) -> Sparse:
        """A number for each tuple, in a row for each node of the first or the second mode."""
        places = self._places[side]
        return places.with_weights(column[places.rows.weight])

    def sweep(self, targets: Tensor, noise: float) -> None:
        """Updates each mode, given the other."""
        scaled = self._weights / noise
        for side, (own, other) in enumerate([self.posteriors, self.posteriors[::-1]]):
            gram = self._matrix(side, scaled) @ other.moments.flatten(1).flip(1)
            pull = self._matrix(side, scaled * targets) @ other.rows.flip(1)
            own.update(gram := gram.view_as(own.moments), pull)
        left, right = self.posteriors[0].rows, self.posteriors[1].rows.flip(1)
        pieces = self._ends.split(block_cells(_PIECE_CELLS, left.device) // left.size(1), 1)
        products = (left.index_select(0, i) * right.index_select(0, j) for i, j in pieces)
        self.fitted = torch.cat([product.sum(1) for product in products])
        squares = noise * gram.mul_(own.moments).sum()
        self.variance = float(squares - (self._weights * self.fitted.square()).sum())

    def finished(self, noise: float) -> FactorPair:
        rows = [each.rows for each in self.posteriors]
        return FactorPair([*self.modes], rows, [noise * each.precision for each in self.posteriors])


def factorize(task: Task, gamma: float) -> FactorScorer:
    """Fits the standardised targets. A sweep costs ``tuples * rank^2 + nodes * rank^3``.

    The noise is taken as ``1 + gamma`` times its estimate, as a factorised posterior is too sure.
    """
    targets, weights = task.standardized(task.observed), task.observed.weights_or_ones()
    # Not the task's seed, which is no setting: the settings alone must repeat the fit.
    generator = torch.Generator(task.device).manual_seed(0)
    sides = {nodes: side_features(nodes, targets, generator) for nodes in dict.fromkeys(task.nodes)}
    by_mode = [sides[nodes] for nodes in task.nodes]
    fits = [PairFit(task, modes, by_mode, generator) for modes in _pairs(task)]
    residuals, noise = targets, _FIRST_NOISE
    for _ in range(_MOST_SWEEPS):
        before = residuals
        for fit in fits:
            fit.sweep(partial := residuals + fit.fitted, noise)
            residuals = partial - fit.fitted
        error = float(weights @ residuals.square()) + sum(fit.variance for fit in fits)
        noise = max((1 + gamma) * error / len(targets), _LEAST_NOISE)
        if (residuals - before).square().mean() < _TOL**2 * noise:
            break
    return FactorScorer([fit.finished(noise) for fit in fits], task.train, targets, weights)
