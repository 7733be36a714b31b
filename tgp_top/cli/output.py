"""Results go to stdout, and everything else to stderr."""

import math
import sys
from array import array
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from tgp_top.io.messages import Caution
from tgp_top.io.tables.cells import write_cell

#: Rows of a table: some labels, and then the metrics.
Metrics = Sequence[tuple[Sequence[str], Mapping[str, float]]]
_LARGE = 1000
_FLAGS = {
    "symmetric=": "--symmetric NAME",
    ", as in values=np.log10(kd)": "",
    "threshold=": "--threshold",
    "matching=True": "--matching",
    "matching=False": "--no-matching",
    "or with context=": "or as --given NAME=VALUE",
}


def say(message: str) -> None:
    print(message, file=sys.stderr)


def with_flags(text: str) -> str:
    """A message of the library, with flags in the place of keywords."""
    for keyword, flag in _FLAGS.items():
        text = text.replace(keyword, flag)
    return text


def report(label: str, path: str, summary: str, notes: Iterable[str]) -> None:
    """Say what was understood of a file."""
    say(f"{label} ({path}): {summary}")
    for note in notes:
        say(f"  warning: {note}" if isinstance(note, Caution) else f"  {note}")


def print_row(texts: Iterable[str], *numbers: float) -> None:
    """Print one line of CSV. Nine digits tell any two float32 scores apart, and values
    that need double precision keep all theirs."""
    shown = (f"{x:.9g}" if abs(x) < _LARGE or x == array("f", [x])[0] else repr(x) for x in numbers)
    print(",".join([*map(write_cell, texts), *shown]))


def print_frame(frame: Any) -> None:
    """Print CSV, from columns that say what was asked, and then ``score`` and further numbers."""
    texts = [*frame.columns].index("score", 1)
    print_row(frame.columns)
    for row in frame.itertuples(index=False):
        print_row(map(str, row[:texts]), *row[texts:])


def metric_text(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:.3f}"


def print_metrics(headings: Sequence[str], rows: Metrics) -> None:
    """Print an aligned table: each row's labels under `headings`, then its metrics."""
    lines = [[*headings, *rows[0][1]]]
    lines += [[*labels, *map(metric_text, row.values())] for labels, row in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = [
            cell.ljust(width) if place < len(headings) else cell.rjust(width)
            for place, (cell, width) in enumerate(zip(line, widths, strict=True))
        ]
        print("  ".join(cells), flush=True)  # a long fit may follow
