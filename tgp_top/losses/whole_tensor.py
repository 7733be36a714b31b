"""Convex losses on a whole tensor of scores, each with its gradient."""

from collections.abc import Sequence

import torch
from torch import Tensor

from tgp_top.losses.hinge_pass import HingePass
from tgp_top.tuples.sets import queries_of
from tgp_top.typing import Loss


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
    by_mode, parts = answer_shares(known, modes, like, weights), []
    target = by_mode.sum(0)
    for mode, share in zip(modes, by_mode, strict=True):
        weight = like.new_zeros(sizes).index_put_(cells, share).sum(mode, keepdim=True)
        prior = log_prior(
            (known if judged is None else judged)[mode], sizes[mode], unexplored, like
        )
        parts.append((mode, weight, prior.view(-1, *[1] * (len(sizes) - 1 - mode))))

    def loss(scores: Tensor) -> tuple[Tensor, Tensor]:
        value, grad = -(target * scores[cells]).sum(), None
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
