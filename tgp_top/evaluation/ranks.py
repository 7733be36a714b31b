"""Where the test tuples stand among their queries' candidates."""

from typing import NamedTuple

import torch
from torch import Tensor

# Comparing a row once for each answer beats sorting it, up to this many answers a query.
_MAX_COMPARED = 16


class Ranks(NamedTuple):
    """One entry for each test tuple."""

    query: Tensor
    ahead: Tensor  # candidates with a higher score
    tied: Tensor  # candidates with the same score, the tuple itself among them
    candidates: Tensor  # all candidates of its query


def rank_answers(
    scores: Tensor, answers: tuple[Tensor, Tensor], known: tuple[Tensor, Tensor]
) -> Ranks:
    """Ranks the ``(row, node)`` answers in ``scores``, without the known pairs.

    A pair that is both an answer and known stays a candidate.
    """
    row, node = answers
    value = scores[row, node]
    removed = torch.zeros_like(scores, dtype=torch.bool)
    removed[known] = True
    removed[row, node] = False
    scores = scores.masked_fill(removed, -torch.inf)
    gone = torch.bincount(known[0][removed[known]], minlength=len(scores))[row]

    if len(row) <= _MAX_COMPARED * len(scores):
        counts = []
        for rows, values in zip(row.split(len(scores)), value.split(len(scores)), strict=True):
            block, level = scores.index_select(0, rows), values[:, None]
            above, same = block > level, block == level
            counts.append(torch.stack([m.sum(1, dtype=torch.int32) for m in (above, same)]))
        ahead, tied = torch.cat(counts, 1).long()
    else:
        ordered = scores.sort(1).values.contiguous()
        slot = torch.arange(len(row), device=row.device) - torch.searchsorted(row, row)
        padded = scores.new_zeros(len(scores), int(slot.max()) + 1)
        padded[row, slot] = value
        below = torch.searchsorted(ordered, padded)[row, slot]
        through = torch.searchsorted(ordered, padded, right=True)[row, slot]
        ahead, tied = scores.size(1) - through, through - below
    return Ranks(row, ahead, tied - gone * (value == -torch.inf), scores.size(1) - gone)
