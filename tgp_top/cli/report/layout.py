"""Where the parts of the report's plots and drawings lie."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from tgp_top.cli.report.numbers import Plot
from tgp_top.terms import Reason

_WIDTH, _ROW, _MARGIN, _TOP = 420, 34, 46, 24


class Axis(NamedTuple):
    """Some round values, which are spread between two coordinates."""

    ticks: list[float]
    start: int
    end: int

    @staticmethod
    def of(values: list[float], start: int, end: int) -> "Axis":
        """It spans all these values."""
        low, high = min(values), max(values)
        low = 0 if 0 <= low < high / 2 else low
        rough = (high - low) / 5 or abs(high) / 5 or 1
        unit = 10 ** math.floor(math.log10(rough))
        step = next(unit * factor for factor in (1, 2, 5, 10) if unit * factor >= rough * 0.999)
        first = math.floor(low / step)
        last = max(first + 1, math.ceil(high / step - 1e-9))
        return Axis([step * n for n in range(first, last + 1)], start, end)

    def at(self, value: float) -> float:
        share = (value - self.ticks[0]) / (self.ticks[-1] - self.ticks[0])
        return round(self.start + share * (self.end - self.start), 1)


def axes(plot: Plot, across: tuple[int, int], up: tuple[int, int]) -> tuple[Axis, Axis]:
    xs, ys = ([point[k] for line in plot.lines.values() for point in line] for k in (0, 1))
    if plot.diagonal:
        xs = ys = xs + ys
    return Axis.of(xs, *across), Axis.of(ys, *up)


class Place(NamedTuple):
    x: int
    y: int


class Drawing(NamedTuple):
    """The evidence for one prediction as a small graph."""

    places: dict[str, Place]  # of its nodes, by name
    lines: list[tuple[Place, Place, str]]  # each with its style


def _spread(names: Sequence[str], row: int, inset: int) -> dict[str, Place]:
    step = (_WIDTH - 2 * _MARGIN) / max(1, len(names) - 1 + 2 * inset)
    y = _TOP + _ROW * row
    return {name: Place(round(_MARGIN + step * (k + inset)), y) for k, name in enumerate(names)}


def drawing_of(asked: Sequence[str], reasons: Sequence[Reason]) -> Drawing:
    """The nodes asked about lie on the first row, and each reason's other nodes on a row below."""
    places, row = _spread(asked, 0, 0), 1
    for reason in reasons:
        ends = (name for edge in reason.edges for name in edge[:2])
        if fresh := [name for name in dict.fromkeys(ends) if name not in places]:
            places |= _spread(fresh[:: -1 if reason.edges[0].source == asked[-1] else 1], row, 1)
            row += 1
    lines = [(places[a], places[b], "predicted") for a, b in pairwise(asked)]
    for source, target, is_likeness in dict.fromkeys(edge for x in reasons for edge in x.edges):
        lines.append((places[source], places[target], "alike" if is_likeness else "known"))
    return Drawing(places, lines)
