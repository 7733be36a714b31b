"""Uniform draws from the unknown tuples, which are never listed."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from tgp_top.tuples.sets import TupleSet

# Up to here a 62-bit draw modulo the count is uniform to one part in a million.
_MAX_DIRECT_CELLS = 2**42


def check_learnable(known: Tensor, sizes: Sequence[int]) -> None:
    """A ranking needs a known tuple and an unknown one."""
    if known.size(1) == 0:
        raise ValueError("there is no known tuple to learn from: the index is empty")
    cells = math.prod(sizes)
    if known.size(1) >= cells and len(TupleSet(known)) == cells:
        raise ValueError(f"there is no unknown tuple to rank: all {cells} tuples are known")


def unravel(key: Tensor, sizes: Sequence[int]) -> Tensor:
    """The tuples at some positions of a row-major tensor."""
    rows = []
    for size in reversed(sizes):
        rows.append(key % size)
        key = key // size
    return torch.stack(rows[::-1])


def ravel(index: Tensor, sizes: Sequence[int]) -> Tensor:
    """The positions of some tuples in a row-major tensor."""
    key = index[0]
    for row, size in zip(index[1:], sizes[1:], strict=True):
        key = key * size + row
    return key


def sample_unknown(
    known: Tensor, sizes: Sequence[int], count: int, generator: torch.Generator | None = None
) -> Tensor:
    """Draws ``count`` tuples outside ``known``, uniformly and with replacement."""
    check_learnable(known, sizes)

    def draw(high: int, count: int) -> Tensor:
        return torch.randint(high, (count,), generator=generator, device=known.device)

    cells = math.prod(sizes)
    if cells <= _MAX_DIRECT_CELLS:
        # The r-th unknown cell is r plus the known cells before it. Shapes do not depend on
        # values here, so the host never waits for the device.
        key = ravel(known, sizes).sort().values
        distinct = (key.diff(prepend=key[:1] - 1) > 0).cumsum(0)
        rank = draw(2**62, count) % (cells - distinct[-1])
        passed = torch.searchsorted(key - distinct + 1, rank, right=True)
        return unravel(rank + torch.cat([distinct.new_zeros(1), distinct])[passed], sizes)

    members, kept = TupleSet(known), known[:, :0]
    while kept.size(1) < count:
        index = torch.stack([draw(size, count - kept.size(1)) for size in sizes])
        kept = torch.cat([kept, index[:, members.find(index) < 0]], 1)
    return kept
