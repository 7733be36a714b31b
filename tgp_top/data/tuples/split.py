"""Random splits of the known tuples."""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import get_args

import numpy as np
import torch
from torch import Tensor

from tgp_top._checks import check_choice, with_lists
from tgp_top._draws import Draws
from tgp_top._host import on_host
from tgp_top._times import as_times
from tgp_top.data.tuples.check import as_index, check_index, check_mode, check_symmetric
from tgp_top.data.tuples.mirrors import facts, find_mirror
from tgp_top.data.tuples.sets import TupleSet
from tgp_top.typing import HoldOutName, Index, ModePair, Times

_MANY_GRAPHS = 16


@with_lists
def split_tuples(
    index: Index,
    seed: int = 0,
    *,
    ratios: Sequence[float] = (1, 1, 1),
    symmetric: ModePair | None = None,
    by: HoldOutName = "tuples",
    mode: int | Sequence[int] | None = None,
    times: "Times | None" = None,
) -> tuple[Tensor, ...]:
    """Splits tuples at random or by time, into thirds by default.

    At random, a repeated tuple is kept once. The parts depend on the set of tuples and on the
    seed, not on the order of the columns.

    Args:
        index: The tuples, ``[J, B]``.
        seed: Seeds the split. The global random state is not used.
        ratios: The relative size of each part.
        symmetric: Two modes in which the relation is symmetric. Then ``(a, b)`` and
            ``(b, a)`` land in the same part. Tuples that come both ways round
            are treated so unasked, with a warning.
        by: What is dealt out, and what the ratios count. With ``"pairs"``, all tuples between two
            nodes land in one part, whichever way round. With ``"nodes"``, all tuples of a node do,
            so that each part's nodes are new to the parts before it. With ``"time"``, each part is
            later than the one before, and has every repeat. The parts are in the order of their
            times, so ``times.sort()`` cut at their lengths gives those.
        mode: With ``"pairs"``, the two modes; the first and the last by default. With ``"nodes"``,
            the mode whose nodes are split; the first by default. Given several, or one of a
            symmetric pair, a tuple goes to the last part that has one of its nodes.
        times: With ``"time"``, the time of each tuple. Those of one time land in one part.

    Returns:
        One index for each ratio.

    Example:
        >>> links = [[0, 0, 1, 1, 2, 2], [0, 1, 0, 2, 1, 2]]
        >>> train, test = split_tuples(links, ratios=(2, 1), by="nodes", mode=0)
        >>> train[0].unique().tolist(), test[0].unique().tolist()
        ([1, 2], [0])
    """
    index = as_index(index)
    if index.size(0) > max(_MANY_GRAPHS, index.size(1)):
        raise ValueError(
            f"index must have shape [J, B], with a row for each graph; got {list(index.shape)}. "
            "Transpose it"
        )
    check_index(index, [2**63] * index.size(0))
    if index.size(1) == 0:
        raise ValueError("there is no known tuple to split: the index is empty")
    if not all(0 <= ratio < math.inf for ratio in ratios) or sum(ratios) == 0:
        raise ValueError(f"ratios must be nonnegative and not all zero, got {ratios!r}")
    if (by == "time") != (times is not None) or (by == "time" and mode is not None):
        raise ValueError("by='time' and times go together, and take no mode")
    if times is not None:
        ticks = as_times(times, index.size(1))
        order = np.lexsort([*on_host(index)[::-1], ticks])
        ends = cuts_in_time(ticks[order], ratios)
        return index[:, torch.from_numpy(order).to(index.device)].tensor_split(ends, 1)
    pair = check_symmetric(symmetric, index.size(0)) or find_mirror(index)
    if check_choice(by, "by", get_args(HoldOutName)) == "tuples":
        if mode is not None:
            raise ValueError("mode needs by='nodes' or by='pairs'")
        return split_facts(index, seed, ratios, pair)
    if mode is None:
        mode = [0] if by == "nodes" else [0, len(index) - 1]
    modes = {check_mode(j, len(index)) for j in (mode if isinstance(mode, Sequence) else [mode])}
    if by == "nodes" and modes:
        modes |= set(pair) if pair and not modes.isdisjoint(pair) else set()
        return split_nodes(index, seed, ratios, sorted(modes))
    if len(modes) != 2:
        wanted = "two different modes" if by == "pairs" else "a mode"
        raise ValueError(f"by={by!r} needs {wanted}, got mode={mode!r}")
    if pair is not None and len(modes & set(pair)) == 1:
        raise ValueError(f"by='pairs' needs both of the symmetric modes {pair}, or neither")
    return split_pairs(index, seed, ratios, (min(modes), max(modes)))


def cuts_in_time(times: np.ndarray, ratios: Sequence[float]) -> list[int]:
    """Where each part of some sorted times ends, but the last: at the nearest change of time."""
    changes = np.r_[0, (times[1:] != times[:-1]).nonzero()[0] + 1, len(times)]
    wanted = (len(times) * total / sum(ratios) for total in accumulate(ratios[:-1]))
    return [int(changes[abs(changes - each).argmin()]) for each in wanted]


def _dealt(index: Tensor, groups: Tensor, seed: int, ratios: Sequence[float]) -> tuple[Tensor, ...]:
    """Shuffles some groups into parts. A tuple goes with the last of its ``groups``, ``[k, N]``,
    which are numbered without gaps."""
    count = int(groups.max()) + 1
    shuffle = Draws(int(seed), index.device).order(count)
    place, order = shuffle[groups].amax(0).sort(stable=True)
    cuts = [round(count * total / sum(ratios)) for total in accumulate(ratios[:-1])]
    ends = torch.searchsorted(place, place.new_tensor(cuts)).tolist()
    return tuple(index[:, part] for part in order.tensor_split(ends))


def split_facts(
    index: Tensor, seed: int, ratios: Sequence[float], pair: ModePair | None
) -> tuple[Tensor, ...]:
    """Of checked tuples, each with its mirror image in ``pair``."""
    index = TupleSet(index).index
    return _dealt(index, facts(index, pair).inverse[None], seed, ratios)


def split_pairs(
    index: Tensor, seed: int, ratios: Sequence[float], modes: ModePair
) -> tuple[Tensor, ...]:
    """Of checked tuples, each with all others between its nodes in two modes."""
    index = TupleSet(index).index
    return _dealt(index, facts(index[list(modes)], (0, 1)).inverse[None], seed, ratios)


def split_nodes(
    index: Tensor, seed: int, ratios: Sequence[float], modes: Sequence[int]
) -> tuple[Tensor, ...]:
    """Of checked tuples, by their nodes in some modes."""
    index = TupleSet(index).index
    return _dealt(index, index[list(modes)].unique(return_inverse=True)[1], seed, ratios)
