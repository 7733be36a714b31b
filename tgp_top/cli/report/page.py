"""Lays the report out, and fills its template. jinja2 escapes all text that enters it."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import jinja2
import torch

from tgp_top._files import atomic_write
from tgp_top.cli.inputs import Understood
from tgp_top.cli.measured import KNOWN_NODES, NEW_NODES, Measured
from tgp_top.cli.output import metric_text
from tgp_top.cli.report.numbers import Plot, best_predictions, plots, term_shares
from tgp_top.cli.verdict import definitions, verdicts
from tgp_top.evaluation.arguments import TestSet
from tgp_top.io.messages import Caution, count
from tgp_top.io.vocabulary import Vocabulary
from tgp_top.model.top import TOP, Explanation
from tgp_top.terms import Reason, name_of

_WIDTH = 420
_ROW = 34
_MARGIN = 46
_TOP = 24


class Axis(NamedTuple):
    """Some round values, which are spread between two coordinates."""

    ticks: list[float]
    start: int
    end: int

    @staticmethod
    def of(values: list[float], start: int, end: int) -> "Axis":
        """It spans all these values."""
        low = min(values)
        high = max(values)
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
    """A point in a drawing."""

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
    places = _spread(asked, 0, 0)
    row = 1
    for reason in reasons:
        ends = (name for edge in reason.edges for name in edge[:2])
        fresh = [name for name in dict.fromkeys(ends) if name not in places]
        if fresh:
            places |= _spread(fresh[:: -1 if reason.edges[0].source == asked[-1] else 1], row, 1)
            row += 1
    lines = [(places[a], places[b], "predicted") for a, b in pairwise(asked)]
    for source, target, is_likeness in dict.fromkeys(edge for x in reasons for edge in x.edges):
        lines.append((places[source], places[target], "alike" if is_likeness else "known"))
    return Drawing(places, lines)


def _template() -> jinja2.Template:
    loader = jinja2.PackageLoader(__package__)
    pages = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    pages.filters.update(metric=metric_text, counted=count)
    pages.tests.update(caution=lambda note: isinstance(note, Caution))
    pages.globals.update(
        axes=axes, definitions=definitions, known_nodes=KNOWN_NODES, new_nodes=NEW_NODES
    )
    return pages.get_template("page.html")


def _prediction(model: TOP, nodes: list[int], why: Explanation) -> dict[str, Any]:
    names = [name_of(model.ids or {}, *each) for each in zip(model.node_types, nodes, strict=True)]
    return {
        "names": names,
        "measures": {
            name: float(x) for name, x in model._measures(torch.tensor(why.score)).items()
        },
        "reasons": why.reasons,
        "drawing": drawing_of(names, why._evidence),
    }


def write_report(
    path: str, understood: Sequence[Understood], model: TOP, measured: Measured | None
) -> None:
    best, is_whole = best_predictions(model)
    parts: dict[str, Any] = {"predictions": [_prediction(model, *each) for each in best]}
    if measured is None:
        parts["shares"] = term_shares(model, model.known)
    else:
        test = measured.tests[0] if measured.tests else TestSet(measured.held.test)
        parts["shares"] = term_shares(measured.model, test.index, test.times)
        parts["verdicts"] = verdicts(measured.rows, measured.new_rows, Vocabulary.of(model).modes)
        parts["warnings"] = [x for x in measured.remarks if x.startswith("warning")]
        parts["plots"] = plots(measured)
    page = _template().render(
        model=model, measured=measured, files=understood, is_whole=is_whole, **parts
    )
    with atomic_write(path) as file:
        file.write(page.encode(errors="replace"))
