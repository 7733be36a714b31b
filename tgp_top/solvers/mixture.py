"""Nonnegative weights for a sum of scores, by the likelihood of the right answers."""

import torch
from torch import Tensor

_ITERATIONS = (120, 40)  # with all terms, then with those kept
_MAX_TERMS = 20
_MIN_SHARE = 1e-3
# The prior counts as this many answers: it decides with ten, and is outvoted by hundreds.
_PRIOR_ANSWERS = 4.0
_TINY = 1e-30


def _ascend(
    hits: Tensor, totals: Tensor, importance: Tensor, prior: Tensor, weight: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """Multiplicative updates, none of which lowers the likelihood. Also gives each term's share."""
    for _ in range(steps):
        credit = weight * ((importance / (hits @ weight).clamp(min=_TINY)) @ hits) + prior
        cost = (importance / (totals @ weight).clamp(min=_TINY)) @ totals + prior.sum()
        weight = credit / cost
        # Weights that die away would become subnormal numbers, which are slow to multiply.
        weight = (weight / weight.sum()).clamp_(min=1e-12)
    return weight, credit / credit.sum()


def mixture_weights(
    hits: Tensor, totals: Tensor, importance: Tensor, prior: Tensor
) -> tuple[Tensor, Tensor]:
    """Maximises the sum of ``importance * log(hits @ w / totals @ w)`` over sparse ``w >= 0``.

    Args:
        hits: Each term's score of each right answer, ``[V, R]``.
        totals: Each term's scores summed over that answer's candidates, ``[V, R]``.
        importance: The weight of each answer, ``[V]``.
        prior: The share of the answers that each term is expected to explain, ``[R]``. A term
            with a share is always kept.

    Returns:
        The weights, and the log-likelihood of each answer.
    """
    unit = totals.mean(0)
    usable = unit > _TINY
    unit = unit.where(usable, 1)
    hits = hits / unit
    totals = totals / unit
    prior = prior * usable * _PRIOR_ANSWERS
    weight = usable / usable.sum().clamp(min=1).to(hits)
    weight, share = _ascend(hits, totals, importance, prior, weight, _ITERATIONS[0])
    least = share.topk(min(_MAX_TERMS, len(share))).values[-1].clamp(min=_MIN_SHARE)
    kept = (share >= least) | (prior > 0)
    hits = hits[:, kept]
    totals = totals[:, kept]
    best, _ = _ascend(hits, totals, importance, prior[kept], weight[kept], _ITERATIONS[1])
    likelihood = (hits @ best).clamp(min=_TINY).log() - (totals @ best).clamp(min=_TINY).log()
    return torch.zeros_like(weight).masked_scatter_(kept, best) / unit, likelihood
