"""Convex losses over plain tensors: the paper's, and others on a whole tensor of scores."""

from collections.abc import Sequence

import torch
from torch import Tensor

from tgp_top.data import queries_of
from tgp_top.typing import Loss


class PairHinge:
    """Sums of ``(1 - p + f)_+^2`` over known scores ``p``, for any unknown scores ``f``.

    With ``p`` sorted, the pairs that violate the margin at ``f`` are a prefix of it, so prefix
    sums of ``p`` and ``p^2`` give the sum after one binary search.
    """

    def __init__(self, known: Tensor) -> None:
        # Centring keeps the expanded square from cancelling when scores are large.
        self.center = known.detach().mean()
        self.sorted, self.order = (known - self.center).sort()
        zero = known.new_zeros(1)
        self.first = torch.cat([zero, self.sorted.cumsum(0)])
        self.second = torch.cat([zero, self.sorted.square().cumsum(0)])


def ranking_loss(pos_score: Tensor, neg_score: Tensor) -> Tensor:
    r"""The paper's loss: the mean of :math:`\max(0, 1 - p + n)^2` over all pairs of a
    positive score :math:`p` and a negative score :math:`n`.

    It costs :math:`O((P + N) \log P)` time and :math:`O(P + N)` memory.

    Args:
        pos_score: The scores of known tuples, ``[P]``.
        neg_score: The scores of unknown tuples, ``[N]``.
    """
    if pos_score.numel() == 0 or neg_score.numel() == 0:
        kind = "known" if pos_score.numel() == 0 else "unknown"
        raise ValueError(f"there is no {kind} tuple to compare: the loss needs one of each")
    dtype = torch.promote_types(pos_score.dtype, torch.float32)
    hinge = PairHinge(pos_score.flatten().to(dtype))
    margin = neg_score.flatten().to(dtype) + (1 - hinge.center)
    count = torch.searchsorted(hinge.sorted.detach(), margin.detach())
    total = (count * margin - 2 * hinge.first[count]) * margin + hinge.second[count]
    return total.mean() / pos_score.numel()


_BUCKETS = 2**15


def count_below(ordered: Tensor, values: Tensor) -> Tensor:
    """``torch.searchsorted``, several times faster on a CPU when the values are many.

    Both sides go into buckets by one monotone map. A value whose bucket holds no entry of
    ``ordered`` gets its count from a table, and only the others are searched for.
    """
    if not values.is_cpu or len(values) < 2 * _BUCKETS or len(ordered) > _BUCKETS // 4:
        return torch.searchsorted(ordered, values)
    low = ordered[0]
    width = (ordered[-1] - ordered[0]).clamp(min=1e-6)

    def bucket(x: Tensor) -> Tensor:
        return (x - low).mul_(_BUCKETS / width).add_(1).clamp_(0, _BUCKETS + 2).int()

    held = torch.bincount(bucket(ordered), minlength=_BUCKETS + 3)
    count = held.cumsum(0).masked_fill_(held > 0, -1).index_select(0, bucket(values))
    unsure = (count < 0).nonzero()[:, 0]
    return count.index_copy_(0, unsure, torch.searchsorted(ordered, values[unsure]))


def widest(like: Tensor) -> torch.dtype:
    return torch.float32 if like.is_mps else torch.float64


class HingePass:
    """One pass over the unknown tuples, at fixed scores of the known ones."""

    def __init__(self, known: Tensor, num_unknown: float) -> None:
        self._wide = widest(known)
        self._hinge = PairHinge(known)
        self._pairs = len(known) * num_unknown
        self._sorted = self._hinge.sorted.to(self._wide)
        # Entry k is about the unknown scores that violate the margin of exactly k known ones.
        self._margins = self._sorted.new_zeros(len(known) + 1)
        self._count = torch.zeros_like(self._margins, dtype=torch.long)
        self._squares = self._sorted.new_zeros(())
        #: A score that violates no margin. A known cell in a slab is given it, to leave it out.
        self.harmless = known.min() - 2

    def add(self, unknown: Tensor) -> Tensor:
        """Counts a slab in, and returns the gradient with respect to it."""
        margin = unknown.reshape(-1) + (1 - self._hinge.center)
        count = count_below(self._hinge.sorted, margin)
        wide = margin.to(self._wide)
        # Each slab is summed apart: in float32, a running sum stops growing at 2^24 of its terms.
        ones = count.new_ones((), dtype=torch.int32).expand_as(count)
        self._count += ones.new_zeros(len(self._count)).index_add_(0, count, ones)
        self._margins += torch.zeros_like(self._margins).index_add_(0, count, wide)
        grad = margin * count
        self._squares += torch.dot(grad.to(self._wide), wide)
        grad -= self._hinge.first.index_select(0, count)
        return grad.mul_(2 / self._pairs).view(unknown.shape)

    def finish(self) -> tuple[Tensor, Tensor]:
        """The loss, and its gradient with respect to the known scores."""
        count, margins = (x.flip(0).cumsum(0).flip(0)[1:] for x in (self._count, self._margins))
        total = self._squares + (self._sorted * (count * self._sorted - 2 * margins)).sum()
        grad = torch.empty_like(self._hinge.sorted)
        grad[self._hinge.order] = (2 / self._pairs * (count * self._sorted - margins)).to(grad)
        return total / self._pairs, grad


def answer_shares(
    known: Tensor, modes: Sequence[int], like: Tensor, weights: Tensor | None = None
) -> Tensor:
    """Each known tuple's weight in a mean over modes, queries and answers, ``[modes, N]``."""
    shares = []
    for mode in modes:
        queries = queries_of(known, mode)
        answers = torch.bincount(queries.inverse)[queries.inverse]
        shares.append(1 / (answers * len(queries) * len(modes)).to(like))
    return torch.stack(shares) if weights is None else torch.stack(shares) * weights


def log_prior(judged: Tensor, size: int, unexplored: float, like: Tensor) -> Tensor:
    """What a softmax adds to each node's score: nothing, unless the node is unexplored."""
    return like.new_full((size,), unexplored).index_fill_(0, judged, 1).log()


def softmax_loss(
    known: Tensor,
    sizes: Sequence[int],
    modes: Sequence[int],
    unexplored: float,
    like: Tensor,
    weights: Tensor | None = None,
    judged: Sequence[Tensor] | None = None,
) -> Loss:
    """The cross-entropy of each query's known answers, averaged over queries and ``modes``::

        loss(q) = -mean over its answers a of  log(exp(f_qa) / sum_c p_c exp(f_qc))

    The ``p`` of a mode's ``judged`` nodes is one. By default, those are the nodes of known tuples.
    Any other is unexplored rather than wrong, so its ``p`` is ``unexplored``.
    """
    cells = tuple(known)
    by_mode = answer_shares(known, modes, like, weights)
    parts = []
    target = by_mode.sum(0)
    for mode, share in zip(modes, by_mode, strict=True):
        weight = like.new_zeros(sizes).index_put_(cells, share).sum(mode, keepdim=True)
        prior = log_prior(
            (known if judged is None else judged)[mode], sizes[mode], unexplored, like
        )
        parts.append((mode, weight, prior.view(-1, *[1] * (len(sizes) - 1 - mode))))

    def loss(scores: Tensor) -> tuple[Tensor, Tensor]:
        value = -(target * scores[cells]).sum()
        grad = None
        for mode, weight, prior in parts:
            shares = scores + prior
            top = shares.amax(mode, keepdim=True)
            # Far smaller shares would be subnormal numbers, which are slow to multiply.
            total = shares.sub_(top).clamp_(min=-40).exp_().sum(mode, keepdim=True)
            value += (weight * (top + total.log())).sum()
            shares *= weight / total
            grad = shares if grad is None else grad.add_(shares)
        assert grad is not None
        grad[cells] -= target
        return value, grad

    return loss


def hinge_loss(known: Tensor) -> Loss:
    """The loss of Liu and Yang (2016): the mean of ``max(0, 1 - f_p + f_n)^2`` over all pairs of a
    known tuple ``p`` and an unknown one ``n``.
    """
    cells = tuple(known)

    def loss(scores: Tensor) -> tuple[Tensor, Tensor]:
        hinge = HingePass(scores[cells], scores.numel() - known.size(1))
        grad = hinge.add(scores.index_put(cells, hinge.harmless))
        value, grad[cells] = hinge.finish()
        return value, grad

    return loss


def one_class_loss(scores: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of ``(1 - f)^2`` over the scores of the known tuples."""
    return (1 - scores).square().mean(), (scores - 1) * (2 / len(scores))


def ridge_loss(known: Tensor) -> Loss:
    """:func:`one_class_loss`, on a whole tensor."""
    cells = tuple(known)

    def loss(scores: Tensor) -> tuple[Tensor, Tensor]:
        value, grad = one_class_loss(scores[cells])
        return value, torch.zeros_like(scores).index_put_(cells, grad)

    return loss
