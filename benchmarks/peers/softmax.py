"""The softmax loss on which the neural peers are trained."""

import math

import torch
from torch import Tensor

#: The softmax is over all candidates up to this many, and over a sample of this many beyond.
MAX_CANDIDATES = 1024


def softmax_loss(queries: Tensor, candidates: Tensor, row: Tensor, answer: Tensor) -> Tensor:
    """The mean cross-entropy of candidate ``answer[i]`` for query ``row[i]``."""
    right = (queries.index_select(0, row) * candidates.index_select(0, answer)).sum(1)
    if len(candidates) <= MAX_CANDIDATES:
        return (_log_total(queries, candidates)[row] - right).mean()
    drawn = torch.randperm(len(candidates))[:MAX_CANDIDATES]
    rest = _log_total(queries, candidates.index_select(0, drawn))
    rest = rest + math.log(len(candidates) / MAX_CANDIDATES)
    return (torch.logaddexp(rest[row], right) - right).mean()


def _log_total(queries: Tensor, candidates: Tensor) -> Tensor:
    # `logsumexp` makes several passes over the table, where `log_softmax` makes one.
    first = (queries @ candidates.t()).log_softmax(1)[:, 0]
    return queries @ candidates[0] - first
