"""The one error that the readers raise, and the pieces of their messages and the command's."""

import difflib
import re
from collections.abc import Sequence
from itertools import islice


class FrameName(str):
    """Stands for the path of a table that has rows, counted from 0, and no lines."""


def place(path: str, line: int) -> str:
    if isinstance(path, FrameName):
        return f"row {line - 2}" if line > 1 else "header"
    return f"line {line}"


class ReadError(ValueError):
    """A file cannot be read, or can be read in more than one way.

    Args:
        path: The file.
        cause: What is wrong with it.
        line: The line, or the row of a sheet, counted from 1.
        option: The reader's keyword that settles the matter, if one does.

    Example:
        >>> print(ReadError("pairs.csv", "the cell is empty", line=3))
        pairs.csv, line 3: the cell is empty
    """

    def __init__(
        self, path: str, cause: str, line: int | None = None, option: str | None = None
    ) -> None:
        super().__init__(path, cause, line, option)
        self.path = path
        self.cause = cause
        self.line = line
        self.option = option

    def __str__(self) -> str:
        where = self.path if self.line is None else f"{self.path}, {place(self.path, self.line)}"
        hint = f" (the option `{self.option}` settles this)" if self.option else ""
        return f"{where}: {self.cause}{hint}"


SHOWN_CHARACTERS = 60
SHOWN_ITEMS = 5
SUGGESTED_FROM = 20_000
_KEYWORDS = {x: f"{x}s" for x in ("label", "value", "weight", "time")} | {"modes": "node_types"}
_PADDING = re.compile(r"[\W_]|(?<!\d)0+(?=\d)")
_DOUBLES = re.compile(r"(.)(?=\1)")


class Caution(str):
    """A note on something that may not be what the user meant. It is shown as a warning."""


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def with_keywords(note: str) -> str:
    """For Python's users, with keywords in the place of flags."""

    def keyword(flag: re.Match[str]) -> str:
        return f"{_KEYWORDS.get(flag[1], flag[1])}=" + (repr(flag[2]) if flag[2] else "")

    note = note.replace("--weight says", "read_graph(weights=) says")
    note = re.sub(r"--kind (\w+)", r"the reader's kind='\1'", note)
    note = note.replace("--skip-rows 0", "the reader's skip_rows=0")
    return re.sub(r"--(label|value|weight|time|threshold|modes)(?: (none|=WORD))?", keyword, note)


def described(label: str, summary: str, notes: Sequence[str]) -> list[str]:
    """What was read of one table, as lines of a model's notes."""
    return [f"{label}: {summary}", *(f"  {with_keywords(note)}" for note in notes)]


def show(text: str) -> str:
    """Quote text from a file: short, and with no control character that a terminal would obey."""
    return repr(text if len(text) <= SHOWN_CHARACTERS else text[:SHOWN_CHARACTERS] + "...")


def show_all(texts: Sequence[str]) -> str:
    more = len(texts) - SHOWN_ITEMS
    return ", ".join(map(show, texts[:SHOWN_ITEMS])) + (f" and {more:,} more" if more > 0 else "")


def suggest(text: str, ids: Sequence[str]) -> str:
    """Return "; the nearest is 'x'", or nothing when no id resembles `text`."""
    wanted = text.casefold()[:SHOWN_CHARACTERS]
    # The usual slips are of case, punctuation and leading zeros, and then of doubled letters.
    for slips in (_PADDING, _DOUBLES):
        plain = slips.sub("", wanted)
        alike = [name for name in ids if plain and slips.sub("", name.casefold()) == plain]
        if alike:
            return f"; the nearest is {show(min(alike, key=lambda x: abs(len(x) - len(text))))}"
    if wanted.isdecimal():  # One number is no misspelling of another.
        return ""
    # difflib is too slow for a million ids, so it only sees some that start or end alike.
    near = (x for x in ids if x[:2].casefold() == wanted[:2] or x[-2:].casefold() == wanted[-2:])
    by_folded = {name.casefold(): name for name in islice(near, SUGGESTED_FROM)}
    close = difflib.get_close_matches(wanted, by_folded, n=1, cutoff=0.5)
    return f"; the nearest is {show(by_folded[close[0]])}" if close else ""
