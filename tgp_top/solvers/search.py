"""Choosing settings on validation queries, one setting at a time."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

from torch import Tensor

from tgp_top.typing import Settings

Solution = TypeVar("Solution")

# On n queries a change must gain 1 + 8 / sqrt(n) standard errors: 2.8 on twenty, and 1.3 on a
# thousand. So a handful of validation tuples leaves the starting settings as they are.
_EXTRA_ERRORS = 8.0
_MIN_GAIN = 2e-4


def improves(new: Tensor, old: Tensor) -> bool:
    """Whether one setting beats another on the same queries by more than chance."""
    gain = new - old
    root = math.sqrt(len(new))
    if len(gain) < 2:
        return False
    noise = (1 + _EXTRA_ERRORS / root) * float(gain.std()) / root
    return float(gain.mean()) > max(_MIN_GAIN, noise)


def coordinate_search(
    start: Settings,
    grids: Settings,
    attempt: Callable[[Settings, Solution | None], tuple[Tensor, Solution]],
    jumps: Sequence[Settings] = (),
    *,
    most_steps: int | None = None,
) -> tuple[Settings, Solution]:
    """Moves each setting along its grid of values for as long as that improves.

    Args:
        start: The first settings. Each lies on its grid, if it has one.
        grids: The ordered values of each setting that is free.
        attempt: Fits some settings, given the best fit so far to start from. It returns the
            quality of each validation query, and its fit.
        jumps: Changes of several settings at once, for optima that single steps do not lead to.
            They are tried first, each from ``start``, and touch only free settings.
        most_steps: If given, at most so many single steps are tried, and none if no jump helps,
            which says that the start suits the problem.

    Returns:
        The best settings, and their fit.
    """
    best = dict(start)
    quality, fit = attempt(start, None)
    for jump in jumps:
        trial = {**start, **{name: value for name, value in jump.items() if name in grids}}
        if trial not in (start, best):
            new, new_fit = attempt(trial, fit)
            if improves(new, quality):
                best = trial
                quality = new
                fit = new_fit
    left = math.inf if most_steps is None else 0 if best == start else most_steps
    for name, grid in grids.items():
        origin = position = grid.index(best[name])
        for direction in (1, -1):
            uphill = False
            while left > 0 and 0 <= position + direction < len(grid):
                left -= 1
                trial = {**best, name: grid[position + direction]}
                new, new_fit = attempt(trial, fit)
                uphill = bool(new.mean() > quality.mean())
                if not improves(new, quality):
                    break
                best = trial
                quality = new
                fit = new_fit
                position = position + direction
            if uphill or position != origin:
                break  # The other direction leads down.
    return best, fit
