"""A plot as inline SVG."""

import math
from collections.abc import Callable
from html import escape

from tgp_top.cli.report.numbers import Plot

_WIDTH, _HEIGHT = 440, 310
_LEFT, _RIGHT, _TOP, _BOTTOM = 62, 424, 34, 266
_KEY, _LETTER = 42, 6.2  # the widths of a legend's sample line, and of a letter
_FEW_POINTS = 20  # are drawn as dots too


def _axis(
    values: list[float], start: int, end: int
) -> tuple[Callable[[float], float], list[float]]:
    """From a value to a coordinate, and some round values that span them all."""
    low, high = min(values), max(values)
    low = 0 if 0 <= low < high / 2 else low
    rough = (high - low) / 5 or abs(high) / 5 or 1
    unit = 10 ** math.floor(math.log10(rough))
    step = next(unit * factor for factor in (1, 2, 5, 10) if unit * factor >= rough * 0.999)
    first = math.floor(low / step)
    ticks = [step * n for n in range(first, max(first + 1, math.ceil(high / step - 1e-9)) + 1)]
    return lambda x: start + (x - ticks[0]) / (ticks[-1] - ticks[0]) * (end - start), ticks


def svg_text(x: float, y: float, text: str, anchor: str = "middle", more: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}" {more}>{escape(text)}</text>'


def _path(points: list[tuple[float, float]], style: str) -> str:
    return f'<polyline class="{style}" points="{" ".join(f"{x:.1f},{y:.1f}" for x, y in points)}"/>'


def draw_plot(plot: Plot) -> str:
    xs, ys = ([point[k] for line in plot.lines.values() for point in line] for k in (0, 1))
    across, x_ticks = _axis(xs + ys if plot.diagonal else xs, _LEFT, _RIGHT)
    up, y_ticks = _axis(xs + ys if plot.diagonal else ys, _BOTTOM, _TOP)
    parts = [svg_text(across(x), _BOTTOM + 17, f"{x:.6g}") for x in x_ticks]
    for y in y_ticks:
        parts += [
            _path([(_LEFT, up(y)), (_RIGHT, up(y))], "grid"),
            svg_text(_LEFT - 6, up(y) + 4, f"{y:.6g}", "end"),
        ]
    parts.append(svg_text((_LEFT + _RIGHT) / 2, _HEIGHT - 6, plot.x_label))
    parts.append(svg_text(-(_TOP + _BOTTOM) / 2, 12, plot.y_label, more='transform="rotate(-90)"'))
    if plot.diagonal:
        parts.append(_path([(_LEFT, _BOTTOM), (_RIGHT, _TOP)], "grid"))
    for number, (name, line) in reversed([*enumerate(plot.lines.items())]):
        points = [(across(x), up(y)) for x, y in line]
        left = _LEFT + sum(_KEY + _LETTER * len(other) for other in [*plot.lines][:number])
        parts += [
            _path(points, f"line{number}"),
            _path([(left, 12), (left + 22, 12)], f"line{number}"),
        ]
        parts.append(svg_text(left + 27, 16, name, "start"))
        dots = points if len(points) <= _FEW_POINTS else []
        parts += [
            f'<circle class="line{number}" cx="{x:.1f}" cy="{y:.1f}" r="2"/>' for x, y in dots
        ]
    frame = f'viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{escape(plot.title)}"'
    return f"<svg {frame}>{''.join(parts)}</svg>"
