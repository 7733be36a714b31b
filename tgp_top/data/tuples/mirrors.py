"""Finding out that a relation is symmetric, and keeping each tuple with its mirror image."""

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np
from numpy import ndarray
from torch import Tensor

from tgp_top._notices import warn
from tgp_top.data.tuples.sets import TupleSet, swap
from tgp_top.typing import ModePair

# A relation is symmetric if this share of its tuples, and at least so many, come both ways round.
_MIRRORED_SHARE = 0.9
_FEWEST = 12


def find_mirror(index: Tensor, sizes: Sequence[int] | None = None) -> ModePair | None:
    """The two modes in which nearly every tuple is listed both ways round, with a warning.

    Only modes of equal ``sizes`` can be those.
    """
    for pair in combinations(range(index.size(0)), 2):
        apart = index[:, index[pair[0]] != index[pair[1]]]
        if apart.size(1) < _FEWEST or (sizes and sizes[pair[0]] != sizes[pair[1]]):
            continue
        tuples = TupleSet(apart)
        share = float((tuples.find(swap(tuples.index, pair)) >= 0).float().mean())
        # In a table that is mostly filled, mirror images are no sign of anything.
        density = len(tuples) / math.prod(len(row.unique()) for row in tuples.index)
        if share >= _MIRRORED_SHARE and density < 0.75:
            warn(
                f"the relation is symmetric in modes {pair}: its tuples come both ways round, so "
                "each is held out with its mirror image. Pass symmetric= to say so"
            )
            return pair
    return None


def mirror_copies(
    index: ndarray, pair: ModePair, columns: Sequence[ndarray], times: Sequence[ndarray] = ()
) -> ndarray:
    """Marks the second listing of each tuple that has just the same rows both ways round, at any
    one of the ``times``. Of any other tuple, each row is one more observation."""
    is_turned = index[pair[0]] > index[pair[1]]
    ordered = index.copy()
    ordered[list(pair)] = np.sort(index[list(pair)], axis=0)
    order = np.lexsort([*columns, *times, *ordered])

    def groups(*keys: ndarray) -> ndarray:
        numbers = np.zeros(len(order), np.int64)
        numbers[order[1:]] = np.any([np.diff(key[order]) != 0 for key in keys], axis=0).cumsum()
        return numbers

    fact = groups(*times, *ordered)
    alike = groups(*columns, fact)
    is_uneven = np.bincount(alike, 2 * is_turned - 1) != 0
    return is_turned & (np.bincount(fact, is_uneven[alike]) == 0)[fact]


def facts(index: Tensor, pair: ModePair | None) -> TupleSet:
    """The distinct tuples, where a tuple and its mirror image are one."""
    canonical = index.clone()
    if pair is not None:
        canonical[list(pair)] = index[list(pair)].sort(0).values
    return TupleSet(canonical)
