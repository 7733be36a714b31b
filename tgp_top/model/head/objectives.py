"""The convex losses of a head, each a sum over queries."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from tgp_top.data import Adjacency
from tgp_top.terms import Rows

_PARTNERS = 64
_HESSIAN_ROWS = 2**13
_LEAST_LOG_CHANCE = -30.0  # Less would give subnormal numbers, which are slow.


def _sample(curvature: Tensor) -> tuple[Tensor, Tensor]:
    """The rows from which a Hessian is estimated, and the root of the curvature ``[m, 1]`` that
    each stands for. Most rows have next to none, and of those an even spread is taken."""
    least = curvature.sum() / _HESSIAN_ROWS if len(curvature) > _HESSIAN_ROWS else 0
    places = torch.arange(len(curvature), device=curvature.device)
    chances = (places * 40503 % 2**16) / 2**16  # the multiples of the golden ratio
    rows = (curvature > chances * least).nonzero()[:, 0]
    return rows, curvature[rows, None].clamp(min=least).sqrt()


class Objective(ABC):
    """Weights are scaled so that a query, or a tuple, counts about once."""

    #: A gain below this share of the loss is slight, where the loss is the measure of quality.
    slight = 0.003

    def __init__(self, rows: Rows) -> None:
        self.rows = rows

    @abstractmethod
    def losses(self, scores: Tensor) -> Tensor:
        """The loss of each query."""

    @abstractmethod
    def derivatives(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient in the scores, and the diagonal of the Hessian."""

    def quality(self, scores: Tensor) -> Tensor:
        """What validation compares, for each query; higher is better."""
        return -self.losses(scores)

    def ordering(self, scores: Tensor) -> Tensor:
        """How well each query is ordered, which a lower loss must not cost."""
        return self.quality(scores)

    def neutral(self, scores: Tensor) -> float:
        """Among true and unknown cells, the score that makes one as likely as the average one."""
        weights = self.rows.weights
        targets = self.rows.targets
        return float((weights @ targets / weights.sum()).logit(1e-12))

    def hessian(self, x: Tensor, curvature: Tensor) -> Tensor:
        """The Hessian in the weights of a linear head."""
        rows, weights = _sample(curvature)
        x = x.index_select(0, rows).mul_(weights)
        return x.t() @ x


class Squared(Objective):
    """``sum_i w_i (s_i - y_i)^2 / 2``, for scores ``s``, values ``y`` and weights ``w``."""

    def losses(self, scores: Tensor) -> Tensor:
        return self.rows.by_query(self.rows.weights * (scores - self.rows.targets).square() / 2)

    def derivatives(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        return self.rows.weights * (scores - self.rows.targets), self.rows.weights

    def ordering(self, scores: Tensor) -> Tensor:
        """Somers' D, as some far-apart partners of each row estimate it."""
        targets = self.rows.targets
        agreement = torch.zeros_like(scores)
        untied = 1e-9
        for partner in range(1, _PARTNERS):
            shift = partner * len(scores) // _PARTNERS
            order = (targets - targets.roll(shift)).sign()
            agreement += order * (scores - scores.roll(shift)).sign()
            untied += float(order.abs().mean())
        return self.rows.by_query(self.rows.weights * agreement / untied)


class Logistic(Objective):
    """``sum_i w_i (log(1 + exp(s_i)) - y_i s_i)``: binary cross-entropy, for ``y`` of 0 or 1."""

    slight = 0.005  # On a small random graph, knowing that no node meets itself gains nearly this.

    def losses(self, scores: Tensor) -> Tensor:
        each = binary_cross_entropy_with_logits(scores, self.rows.targets, reduction="none")
        return self.rows.by_query(self.rows.weights * each)

    def chances(self, scores: Tensor) -> Tensor:
        """The true tuples that each row is expected to stand for."""
        return self.rows.weights * scores.sigmoid()

    def derivatives(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        chance = scores.sigmoid()
        weights = self.rows.weights
        return weights * (chance - self.rows.targets), weights * chance * (1 - chance)


class Softmax(Objective):
    """The sampled softmax (Bengio and Senécal, 2008). For each query it is::

        -sum over right rows i of  w_i (s_i - log Z),   Z = sum_right exp(s) + sum_wrong w exp(s)

    A wrong row's weight ``w`` is the number of candidates that it stands for.
    """

    level = 0.0

    def __init__(self, rows: Rows) -> None:
        super().__init__(rows)
        self._right = rows.weights * rows.targets
        self._mass = rows.by_query(self._right)
        self._shift = rows.weights.log() * (1 - rows.targets)

    def _log_totals(self, scores: Tensor) -> Tensor:
        query = self.rows.query
        scores = scores + self._shift
        top = torch.full_like(self._mass, -torch.inf).scatter_reduce(
            0, query, scores.detach(), "amax"
        )
        return (
            top + self.rows.by_query((scores - top[query]).clamp(min=_LEAST_LOG_CHANCE).exp()).log()
        )

    def _log_chances(self, scores: Tensor) -> Tensor:
        return scores + self._shift - self._log_totals(scores)[self.rows.query]

    def losses(self, scores: Tensor) -> Tensor:
        return self.rows.by_query(-self._right * self._log_chances(scores))

    def chances(self, scores: Tensor) -> Tensor:
        """Of each row, with all the candidates that it stands for."""
        return self._log_chances(scores).clamp_(min=_LEAST_LOG_CHANCE).exp_()

    def derivatives(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        expected = self.chances(scores) * self._mass[self.rows.query]
        return expected - self._right, expected

    def neutral(self, scores: Tensor) -> float:
        candidates = self.rows.by_query(self._shift.exp())[self.rows.query]
        levels = scores + self._shift - self._log_chances(scores) - candidates.log()
        return float(self._right @ levels / self._right.sum())

    def quality(self, scores: Tensor) -> Tensor:
        """Average precision plus AUC, as the sampled rows estimate them."""
        rows = self.rows
        order = scores.argsort(descending=True, stable=True)
        order = order[rows.query[order].argsort(stable=True)]
        right = rows.targets[order]
        counts = torch.stack([right, rows.weights[order] * (1 - right)], 1)
        totals = rows.by_query(counts)
        wide = counts.cpu().double()
        before = totals.cpu().double().cumsum(0) - totals.cpu()
        good, bad = (wide.cumsum(0) - before[rows.query.cpu()]).to(counts).t()
        each = good / (good + bad).clamp(min=1) + 1 - bad / totals[rows.query, 1].clamp(min=1)
        return rows.by_query(each * right) / totals[:, 0].clamp(min=1)

    def hessian(self, x: Tensor, curvature: Tensor) -> Tensor:
        """It is the spread of each query's rows about their mean, under their chances."""
        query = self.rows.query
        ptr = torch.searchsorted(query, torch.arange(len(self._mass) + 1, device=query.device))
        sums = Adjacency(ptr, torch.arange(len(query), device=query.device), curvature) @ x
        means = sums / self._mass[:, None].clamp(min=1e-30)
        rows, weights = _sample(curvature)
        x = x.index_select(0, rows).sub_(means.index_select(0, query[rows])).mul_(weights)
        return x.t() @ x + (self.level and self.level * means.t() @ sums)


class LevelSoftmax(Softmax):
    """Adds ``level * log(Z)^2 / 2`` for each query, where ``Z`` is the sum of ``exp(score)`` over
    its candidates (Devlin et al., 2014). Scores then are near log-probabilities, and so compare
    between queries."""

    level = 0.02

    def losses(self, scores: Tensor) -> Tensor:
        totals = self._log_totals(scores)
        spread = self._mass * (totals + self.level / 2 * totals.square())
        return spread - self.rows.by_query(self._right * scores)

    def derivatives(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        slope, expected = super().derivatives(scores)
        return slope + self.level * self._log_totals(scores)[self.rows.query] * expected, expected
