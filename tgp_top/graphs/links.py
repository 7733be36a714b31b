"""What the known tuples say about which nodes are alike."""

from collections.abc import Sequence

import torch
from torch import Tensor

from tgp_top.tuples.sets import queries_of


def contexts(known: Tensor, modes: Sequence[int]) -> tuple[Tensor, Tensor, int]:
    """Pairs each node of a type, which fills ``modes``, with the rest of each of its tuples.

    Returns:
        The nodes, the number of each one's context, and how many contexts there are.
    """
    numbers, count = [], 0
    for mode in modes:
        rest = queries_of(known, mode)
        numbers.append(rest.inverse + count)
        count += len(rest)
    return known[list(modes)].flatten(), torch.cat(numbers), count
