"""Variational Bayesian matrix factorisation (Lim and Teh, 2007), under a prior whose mean is
linear in each node's features (Agarwal and Chen, KDD 2009).

For two modes, with offsets ``o``, factors ``u``, features ``x`` and weights ``w``::

    y_ij ~ N(o_i + o_j + u_i . u_j, noise / w_ij)
    (o_i, u_i) ~ N(B^T x_i, S)

The noise, and each mode's ``B`` and ``S``, are estimated with the factors, so no penalty has to
be searched for. More modes add up one such term for each pair, by backfitting.
"""

import math
from functools import partial
from itertools import combinations

import torch
from torch import Tensor
from torch.nn.functional import normalize

from tgp_top import _thresholds as thresholds
from tgp_top._draws import Draws
from tgp_top._host import block_cells
from tgp_top.data import NodeSet, Task
from tgp_top.solvers import subspace_iteration, whitened
from tgp_top.terms.convex.scorers import FactorPair, FactorScorer
from tgp_top.terms.kernels.operators import Operator, Sparse, multiply
from tgp_top.typing import ModePair

_FEATURE_RIDGE = 1.5
_PRIOR_STEPS = 3
_FIRST_SCALE = 0.3
_FIRST_NOISE = 0.5
# These keep every matrix invertible in single precision, also where the targets have no noise.
_LEAST_NOISE = 1e-3
_LEAST_VARIANCE = 1e-4
# Sweeps end when one moves the fitted values by this share of the noise's standard deviation.
_TOL = 5e-3
_USUAL_SWEEPS = 25
_MOST_SWEEPS = 60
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
        width = _rank(task, modes) + 2
        nodes = sum(task.sizes[j] for j in modes)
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
        ones = factors.new_ones(len(factors))
        size = factors.size(1) + 1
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

    def __init__(self, task: Task, modes: ModePair, sides: list[Tensor], draws: Draws) -> None:
        self.modes = modes
        self._ends = task.train[list(modes)]
        self._weights = task.observed.weights_or_ones()
        targets = task.standardized(task.observed)
        places = torch.arange(len(targets), device=task.device)
        self._places = [
            Sparse.of(task.train[a], task.train[b], places, (task.sizes[a], task.sizes[b]))
            for a, b in (modes, modes[::-1])
        ]
        self.posteriors = []
        for side, mode in enumerate(modes):
            mask = mask_features(self._matrix(side, torch.ones_like(targets)), draws)
            # From random factors, the prior would shrink to nothing before they found a pattern.
            table = self._matrix(side, targets).normalized()
            start = leading_components([table], _rank(task, modes), targets, draws)
            start *= _FIRST_SCALE / start.square().mean().sqrt().clamp(min=1e-12)
            self.posteriors.append(Posterior(torch.cat([mask, sides[mode]], 1), start))
        self.fitted = torch.zeros_like(targets)
        self.variance = 0.0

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
            gram = gram.view_as(own.moments)
            own.update(gram, pull)
        left = self.posteriors[0].rows
        right = self.posteriors[1].rows.flip(1)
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
    targets = task.standardized(task.observed)
    weights = task.observed.weights_or_ones()
    # Not the task's seed, which is no setting: the settings alone must repeat the fit.
    draws = Draws(0, task.device)
    sides = {nodes: side_features(nodes, targets, draws) for nodes in dict.fromkeys(task.nodes)}
    by_mode = [sides[nodes] for nodes in task.nodes]
    fits = [PairFit(task, modes, by_mode, draws) for modes in _pairs(task)]
    residuals = targets
    noise = _FIRST_NOISE
    for _ in range(_MOST_SWEEPS):
        before = residuals
        for fit in fits:
            partial = residuals + fit.fitted
            fit.sweep(partial, noise)
            residuals = partial - fit.fitted
        error = float(weights @ residuals.square()) + sum(fit.variance for fit in fits)
        noise = max((1 + gamma) * error / len(targets), _LEAST_NOISE)
        if (residuals - before).square().mean() < _TOL**2 * noise:
            break
    return FactorScorer([fit.finished(noise) for fit in fits], task.train, targets, weights)


_RANK = 64
_DEGREE_WEIGHT = 0.3
_NEIGHBORS = 12
_STEPS = 4


def leading_components(matrix: Operator, rank: int, like: Tensor, draws: Draws) -> Tensor:
    """``U S`` of a truncated SVD, up to a rotation, by subspace iteration."""
    block = draws.normal(matrix[0].shape[0], rank, dtype=like.dtype)
    ahead = partial(multiply, matrix)
    back = partial(multiply, matrix, transposed=True)
    return ahead(subspace_iteration(whitened(block), [back, ahead, back, ahead, back], whitened))


def _embedding(matrix: Operator, like: Tensor, draws: Draws) -> Tensor:
    """Unit rows, whose products approximate the cosines between the matrix's rows."""
    return normalize(leading_components(matrix, _RANK, like, draws), dim=1, eps=1e-6)


def mask_features(mask: Sparse, draws: Draws) -> Tensor:
    """For each row of a 0/1 matrix: a constant, its log degree, and its embedding."""
    degree = mask.degrees[0].log1p()
    spread, center = torch.std_mean(degree, correction=0)
    degree = _DEGREE_WEIGHT * (degree - center) / spread.clamp(min=0.1)
    # A popular column says little about the rows that share it.
    mask = mask.normalized(0, 0.5)
    lengths = mask.with_weights(mask.rows.weight.square()).degrees[0].sqrt()
    embedding = _embedding([1 / lengths, mask], degree, draws)
    return torch.column_stack([torch.ones_like(degree), degree, embedding])


def side_features(nodes: NodeSet, like: Tensor, draws: Draws) -> Tensor:
    """An embedding of a few lazy steps along each graph and similarity, ``[n, f]``."""
    own = torch.arange(nodes.num_nodes, device=like.device)
    halves = like.new_full(own.shape, 0.5)
    parts = [like.new_empty(len(own), 0)]
    for graph in (graph.normalized() for graph in nodes.all_graphs(_NEIGHBORS)):
        row = torch.cat([graph.row, own])
        col = torch.cat([graph.col, own])
        step = Sparse.of(row, col, torch.cat([graph.weight / 2, halves]), [len(own)] * 2)
        parts.append(_embedding([Sparse(step.rows)] * _STEPS, halves, draws))
    return torch.cat(parts, 1)
