"""The evidence for one prediction as a small graph, in inline SVG."""

from collections.abc import Sequence
from itertools import pairwise

from tgp_top.cli.report.plots import svg_text
from tgp_top.estimators.reasons.sentences import Reason

_WIDTH, _ROW, _MARGIN, _TOP = 420, 34, 46, 24
_LONGEST_NAME, _MOST_BETWEEN = 14, 4

Point = tuple[float, float]


def _places(asked: Sequence[str], reasons: Sequence[Reason]) -> dict[str, Point]:
    """The nodes asked about lie on the first row, and each reason's other nodes on a row below."""

    def spread(names: Sequence[str], row: int, inset: int) -> dict[str, Point]:
        step = (_WIDTH - 2 * _MARGIN) / max(1, len(names) - 1 + 2 * inset)
        return {x: (_MARGIN + step * (k + inset), _TOP + _ROW * row) for k, x in enumerate(names)}

    places, row = spread(asked, 0, 0), 1
    for reason in reasons:
        ends = (name for edge in reason.edges for name in edge[:2])
        if fresh := [name for name in dict.fromkeys(ends) if name not in places]:
            places |= spread(fresh[:: -1 if reason.edges[0].source == asked[-1] else 1], row, 1)
            row += 1
    return places


def _line(start: Point, end: Point, style: str) -> str:
    """Along a row it bends, to leave room for the prediction's own line."""
    bend = 16 * (start[1] == end[1] == _TOP and style != "predicted")
    middle = f"{(start[0] + end[0]) / 2:.0f} {(start[1] + end[1]) / 2 + bend:.0f}"
    path = f"M {start[0]:.0f} {start[1]:.0f} Q {middle} {end[0]:.0f} {end[1]:.0f}"
    return f'<path class="{style}" d="{path}"/>'


def draw_evidence(asked: Sequence[str], reasons: Sequence[Reason]) -> str:
    """``asked`` are the names of the predicted tuple's nodes."""
    places = _places(asked, reasons)
    parts = [_line(places[a], places[b], "predicted") for a, b in pairwise(asked)]
    for source, target, is_likeness in {edge: None for x in reasons for edge in x.edges}:
        parts.append(_line(places[source], places[target], "alike" if is_likeness else "known"))
    crowded = [y for _, y in places.values()]
    for name, (x, y) in places.items():
        style = "asked" if name in asked else "other"
        parts.append(f'<circle class="{style}" cx="{x:.0f}" cy="{y:.0f}" r="4"/>')
        if crowded.count(y) <= _MOST_BETWEEN or name in asked:
            short = name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"
            parts.append(svg_text(x, y - 8, short))
    frame = f'viewBox="0 0 {_WIDTH} {max(crowded) + 14:.0f}" role="img" aria-label="The evidence"'
    return f'<svg class="evidence" {frame}>{"".join(parts)}</svg>'
