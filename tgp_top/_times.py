"""Times as people give them: numbers, dates, or dates as text."""

import datetime
import re
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
from numpy import ndarray

_DATES = np.dtype("datetime64[us]")
# Three numbers, of which the first is no year.
_DAY_OR_MONTH = re.compile(r"(\d\d?)[./-] ?(\d\d?)[./-] ?(\d{4}|\d\d)(?!\d)(.*)")
# As 24-03-31, which may as well start with its year.
_YEAR_OR_DAY = re.compile(r"\d\d-(0\d|1[0-2])-([0-2]\d|3[01])(?!\d).*")
_HAS_YEAR = re.compile(r"\d{4}|\d[ -][A-Za-z]{3,}[ -]\d\d\b")
_EXAMPLE = "Write the dates as 2024-03-31"


class BadTime(ValueError):
    """One row's time is missing, or cannot be read."""

    def __init__(self, row: int, fault: str) -> None:
        super().__init__(row, fault)
        self.row, self.fault = row, fault


def shows_day_first(texts: Iterable[str]) -> bool | None:
    """Of dates such as 31/03/2024, if a number above 12 tells which part is the day."""
    found = filter(None, map(_DAY_OR_MONTH.fullmatch, texts))
    return next((int(x[1]) > 12 for x in found if max(int(x[1]), int(x[2])) > 12), None)


def _year_first(texts: list[str], rows: ndarray, usual: bool | None) -> list[str]:
    """Puts such dates in order. ``usual`` says whether the day is first, where they do not."""
    found = {k: parts for k, text in enumerate(texts) if (parts := _DAY_OR_MONTH.fullmatch(text))}
    if found and all(_YEAR_OR_DAY.fullmatch(texts[k]) for k in found):
        raise BadTime(rows[min(found)], f"may start with its year or end with it. {_EXAMPLE}")
    first = usual if (shown := shows_day_first(texts)) is None else shown
    for k, parts in found.items():
        if first is None and int(parts[1]) != int(parts[2]):
            fault = "has a day and a month that cannot be told apart, as no date has a day above 12"
            raise BadTime(rows[k], f"{fault}. {_EXAMPLE}")
        if int(parts[2 if first else 1]) > 12:
            fault = "is no date, or has its day and month in another order than an earlier row"
            raise BadTime(rows[k], f"{fault}. {_EXAMPLE}")
    texts = [*texts]
    for k, parts in found.items():
        day, month, year = (int(parts[j]) for j in ((1, 2, 3) if first else (2, 1, 3)))
        year += 0 if year > 99 else 2000 if year < 69 else 1900  # As C's strptime has it.
        texts[k] = f"{year:04}-{month:02}-{day:02}{parts[4]}"
    return texts


def _are_compact_dates(texts: list[str]) -> bool:
    """As 20240331. Taken for numbers, they would make a year's last night thousands of days."""
    pattern = r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
    return all(re.fullmatch(pattern, text) for text in texts)


def _of_texts(cells: ndarray, day_first: bool | None) -> ndarray:
    """Numbers if most cells are, and otherwise dates. Those with a time zone are put in UTC."""
    import pandas as pd

    codes, distinct = pd.factorize(cells)
    texts, rows = [str(x).strip() for x in distinct], np.unique(codes, return_index=True)[1]
    if "" in texts:
        raise BadTime(rows[texts.index("")], "is missing")
    times = pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce")
    if _are_compact_dates(texts) or 2 * times.isna().sum() > len(texts):
        ordered = pd.Series(_year_first(texts, rows, day_first), dtype=object)
        times = pd.to_datetime(ordered, format="ISO8601", errors="coerce", utc=True)
        # Of a text with no year, such as "noon", a parser would take the rest from today.
        rest = ordered[times.isna() & ordered.str.contains(_HAS_YEAR)]
        rest = rest[~rest.str.match(r"\d{4}[./-]\d\d?[./-]\d\d?$|\d{4}[./-](1[3-9]|[2-9]\d)")]
        others = pd.to_datetime(rest, format="mixed", errors="coerce", utc=True)
        times = times.dt.tz_localize(None).astype(_DATES)
        times[others.index] = others.dt.tz_localize(None).astype(_DATES)
    elif times.dtype.kind == "f" and times.notna().all():  # pandas may miss the last digit.
        times = pd.Series([*map(float, texts)])
    if (bad := ~np.isfinite(found := times.to_numpy())).any():
        raise BadTime(rows[bad.argmax()], "is no date" if found.dtype == _DATES else "is no number")
    return found[codes]


def _of_objects(cells: ndarray, day_first: bool | None) -> ndarray:
    import pandas as pd

    if (missing := pd.isna(cells)).any():
        raise BadTime(int(missing.argmax()), "is missing")
    if all(isinstance(cell, Real) for cell in cells):
        return np.array(cells.tolist())
    if all(isinstance(cell, datetime.date | np.datetime64) for cell in cells):
        return pd.to_datetime(cells, utc=True).tz_localize(None).to_numpy()
    return _of_texts(cells, day_first)


def times_of(cells: ndarray, day_first: bool | None = None) -> ndarray:
    """Whole numbers, floats or datetimes, in 64 bits. ``day_first`` is for dates that do not tell.

    Raises:
        BadTime: For the first row that has none.
    """
    times = _of_objects(cells.astype(object), day_first) if cells.dtype.kind in "OU" else cells
    if times.dtype.kind not in "iufMm":
        raise TypeError(f"times must hold numbers or dates, got {times.dtype}")
    if (bad := ~np.isfinite(times)).any():
        row = int(bad.argmax())
        raise BadTime(row, "is missing" if np.isnan(times[row]) else "is not finite")
    times = times / np.timedelta64(1, "s") if times.dtype.kind == "m" else times
    return times.astype({"M": _DATES, "f": np.dtype(float)}.get(times.dtype.kind, np.dtype("i8")))


def as_times(column: Any, count: int) -> ndarray:
    """As :func:`times_of`, from one time for each of so many tuples, or one for them all."""
    if hasattr(column, "detach"):
        column = column.detach().cpu()
        column = (column.double() if column.is_floating_point() else column.long()).numpy()
    cells = np.asarray(column)
    if cells.shape not in ((), (count,), (count, 1)):
        raise ValueError(
            f"times must have shape [{count}], one for each tuple, got {list(cells.shape)}"
        )
    try:
        return np.broadcast_to(times_of(cells.reshape(-1)), count).copy()
    except BadTime as error:
        text = repr(str(cells.reshape(-1)[error.row]))
        if cells.ndim == 0:
            raise ValueError(f"times={text} names no column here, and {error.fault}") from None
        cell = "" if error.fault == "is missing" else f", {text},"
        raise ValueError(f"times: the time of row {error.row}{cell} {error.fault}") from None


def names_column(times: Any) -> bool:
    """Whether the keyword ``times`` is a name, and not itself one date."""
    return isinstance(times, str) and not (
        _HAS_YEAR.search(times) and len(re.findall(r"\w+", times)) > 2
    )
