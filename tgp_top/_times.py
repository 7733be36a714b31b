"""Times as people give them: numbers, dates, or dates as text.

A column of text has one format, with which pandas reads it.
"""

import datetime
import re
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy import ndarray

if TYPE_CHECKING:
    from pandas import Series

DATES = np.dtype("datetime64[us]")
# Once the marks between their parts have become spaces.
_FORMATS = (
    *("%Y %m %d", "%d %m %Y", "%m %d %Y", "%y %m %d", "%d %m %y", "%m %d %y"),
    *("%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y", "%Y %m", "%m %Y", "%b %Y"),
    *("%Y%m%d", "%d%m%Y", "%m%d%Y", "%Y%m%d%H%M", "%Y%m%d%H%M%S", "%Y%m%d %H%M%S", "%d%b%Y"),
    *("%y%m%d", "%d%m%y", "%m%d%y", "%Y%m%d%H"),
)
_COMPACT_DIGITS = (5, 6, 7, 8, 10, 12, 14)  # A number loses the zero before its day or month.
TIME_OF_DAY = r"(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?(?:([ap])\.?m\.?)?"
_ZONE = r" ?(?:z|utc|gmt)? ?(?:([+-])(\d\d?):?(\d\d)?)?(?: utc| \(.*\))?"
_PARTS = re.compile(rf"(.+?)(?:[ t:_]{TIME_OF_DAY}{_ZONE}( \d{{4}})?)?")
_FILLERS = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun|at|of)[a-z]*|(?<=\d)(st|nd|rd|th|t|z)")
_ADVICE = "Write the dates as 2024-03-31"


class BadTime(ValueError):
    """One row's time is missing, or cannot be read."""

    def __init__(self, row: int, fault: str) -> None:
        super().__init__(row, fault)
        self.row = row
        self.fault = fault

    def __str__(self) -> str:
        return f"times: the time of row {self.row} {self.fault}"


@contextmanager
def among_distinct(codes: ndarray) -> Iterator[None]:
    """Turns a fault in one of the distinct cells into one of the first row that has it."""
    try:
        yield
    except BadTime as error:
        raise BadTime(int((codes == error.row).argmax()), error.fault) from None


class Dates(NamedTuple):
    """A column of dates, as it was read."""

    times: ndarray
    order: str  # of the day, the month and the year, as "dmy"


def _order_of(form: str) -> str:
    return re.sub("[^dmy]", "", form.replace("%M", "").lower().replace("b", "m"))


def _plain(day: str) -> str:
    """Its parts with one space between them, and the name of a month in three letters."""
    day = re.sub(r"(?<=[a-z]{3})[a-z]+", "", _FILLERS.sub(" ", day))
    return " ".join(re.findall(r"[^\W_]+", day))


def _read_days(days: "Series", form: str) -> "Series":
    """pandas would also take a part that is too short."""
    import pandas as pd

    if " " not in form and "b" not in form:
        digits = len(pd.Timestamp(2000, 1, 1).strftime(form))
        lost = not form.startswith("%Y")
        days = days.where(days.str.len().between(digits - lost, digits)).str.zfill(digits)
    return pd.to_datetime(days, format=form, errors="coerce")


def _one_reading(days: "Series", usual: str | None) -> tuple["Series", str]:
    """The days under the one format that fits them all. ``usual`` settles a doubt."""
    readings = {form: _read_days(days, form) for form in _FORMATS}
    fitting = {form: found for form, found in readings.items() if found.notna().all()}
    if not fitting:
        # The format of the first row goes first, so that the row at fault is a later one.
        best = max(readings.values(), key=lambda x: (x.notna().sum(), x.notna().iloc[0]))
        fault = "is no date, or has its parts in another order or format than the other rows"
        raise BadTime(int(best.isna().argmax()), f"{fault}. {_ADVICE}")
    # A day that is taken for a year of two digits scatters the dates over three decades.
    years = {form: np.ptp(found.dt.year) + 1 for form, found in fitting.items()}
    likely = [form for form in fitting if years[form] <= 2 * min(years.values())]
    first, *others = [form for form in fitting if _order_of(form) == usual] or likely
    for other in others:
        differs = fitting[first] != fitting[other]
        if differs.any():
            both = " or ".join(
                str(fitting[form][differs].iloc[0].date()) for form in (first, other)
            )
            fault = f"may be {both}, and the two cannot be told apart by any row"
            raise BadTime(int(differs.argmax()), f"{fault}. {_ADVICE}")
    return fitting[first], _order_of(first)


def read_dates(texts: list[str], usual: str | None = None) -> Dates:
    """In UTC. Each may have a time of day and an offset. ``usual`` is the order of a fit's dates.

    Raises:
        BadTime: With the place of a text that does not fit.
    """
    import pandas as pd

    parts = pd.Series(texts, dtype=object).str.lower().str.extract(rf"^{_PARTS.pattern}\Z")
    day, hour, minute, second, half, sign, zone_hours, zone_minutes, year = (
        parts[k] for k in parts
    )
    codes, distinct = pd.factorize(day.fillna("") + year.fillna(""))
    with among_distinct(codes):
        days, order = _one_reading(pd.Series([*map(_plain, distinct)], dtype=object), usual)
    numbers = (x.astype(float).fillna(0) for x in (hour, minute, second, zone_hours, zone_minutes))
    hour, minute, second, zone_hours, zone_minutes = numbers
    wrong = (hour > 24) | (minute > 59) | (second > 61)
    if wrong.any():
        raise BadTime(int(wrong.argmax()), "has no such time of day")
    hour = hour.where(half.isna(), hour % 12 + 12 * (half == "p"))
    offset = np.where(sign == "-", -1, 1) * (60 * zone_hours + zone_minutes)
    seconds = 60 * (60 * hour + minute - offset) + second
    since_midnight = (1e6 * seconds).round().to_numpy(np.int64).astype("timedelta64[us]")
    return Dates(days.to_numpy().astype(DATES)[codes] + since_midnight, order)


def compact_dates(numbers: ndarray, usual: str | None = None) -> Dates | None:
    """If all are dates such as 20240331. As numbers, they would jump at each month's end."""
    if numbers.dtype.kind != "i" or len(numbers) == 0 or numbers.min() < 0:
        return None
    if not all(len(str(x)) in _COMPACT_DIGITS for x in (numbers.min(), numbers.max())):
        return None
    if usual is None and 190001 <= numbers.min() <= 209912 and (numbers % 100 <= 12).all():
        return None  # They may as well be months, as 201203 is, and those are in order.
    import pandas as pd

    codes, distinct = pd.factorize(numbers)
    days = pd.Series(distinct.astype(str), dtype=object)
    forms = [form for form in _FORMATS if " " not in form]
    for part in (days[:100], days):  # Most numbers fail at once.
        forms = [x for x in forms if _read_days(part, x).dt.year.between(1900, 2099).all()]
    if not forms:
        return None
    with among_distinct(codes):
        times, order = read_dates(days.tolist(), usual)
    return Dates(times[codes], order)


_HAS_YEAR = re.compile(r"\d{4}|\d[ -][A-Za-z]{3,}[ -]\d\d\b")
_ROUNDED = re.compile(r"\d\.\d{1,6}[eE]\+?(09|9|1\d)")  # as a spreadsheet shows 1711843200


def _of_texts(texts: list[str], usual: str | None) -> tuple[ndarray, str | None]:
    """Numbers if most are, and otherwise dates."""
    import pandas as pd

    if "" in texts:
        raise BadTime(texts.index(""), "is missing")
    numbers = pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce")
    if 2 * numbers.isna().sum() > len(texts):
        return read_dates(texts, usual)
    good = np.isfinite(numbers.to_numpy())
    if not good.all():
        raise BadTime(int(good.argmin()), "is no number")
    if len(texts) > 1 and all(map(_ROUNDED.fullmatch, texts)):
        raise BadTime(0, "has been rounded to a few digits. Save the times with all of theirs")
    # pandas may miss the last digit of a fraction.
    return np.array([*map(float, texts)]) if numbers.dtype.kind == "f" else numbers.to_numpy(), None


def _of_objects(cells: ndarray, usual: str | None) -> tuple[ndarray, str | None]:
    import pandas as pd

    missing = pd.isna(cells)
    if missing.any():
        raise BadTime(int(missing.argmax()), "is missing")
    if all(isinstance(cell, Real) for cell in cells):
        return np.array(cells.tolist()), None
    if all(isinstance(cell, datetime.date | np.datetime64) for cell in cells):
        return pd.to_datetime(cells, utc=True).tz_localize(None).to_numpy(), None
    codes, distinct = pd.factorize(cells)
    with among_distinct(codes):
        times, order = _of_texts([str(cell).strip() for cell in distinct], usual)
    return times[codes], order


def _check_digits(times: ndarray, eps: float, name: str) -> None:
    """A float holds every whole number only up to ``2 / eps``."""
    if eps > np.finfo(float).eps and (too_large := abs(times) > 2 / eps).any():
        fault = f"is too large for {name}, which has rounded it. Keep times as int64 or float64"
        raise BadTime(int(too_large.argmax()), fault)


def times_of(cells: ndarray, usual: str | None = None) -> tuple[ndarray, str | None]:
    """Whole numbers, floats or datetimes, in 64 bits. For dates as text, also the order of their
    parts, as ``"dmy"``. Where they do not show it, it is the ``usual`` one.

    Raises:
        BadTime: For the first row that has none.
    """
    times = cells
    order = None
    if cells.dtype.kind in "OU":
        times, order = _of_objects(cells.astype(object), usual)
    if times.dtype.kind not in "iufMm":
        raise TypeError(f"times must hold numbers or dates, got {times.dtype}")
    bad = ~np.isfinite(times)
    if bad.any():
        row = int(bad.argmax())
        raise BadTime(row, "is missing" if np.isnan(times[row]) else "is not finite")
    if times.dtype.kind == "f":
        _check_digits(times, float(np.finfo(times.dtype).eps), times.dtype.name)
    times = times / np.timedelta64(1, "s") if times.dtype.kind == "m" else times
    wide = {"M": DATES, "f": np.dtype(float)}.get(times.dtype.kind, np.dtype("i8"))
    return times.astype(wide), order


def with_context(times: ndarray | None, context: ndarray, given: ndarray | None = None) -> ndarray:
    """A record for each query, with any time and its encoded context ``[B, C]``. Such records go
    wherever the times of queries do. They may keep the context as it was ``given`` too."""
    parts = {name: x for name, x in (("time", times), ("given", given)) if x is not None}
    fields = [(name, part.dtype) for name, part in parts.items()]
    records = np.empty(len(context), [*fields, ("context", np.float32, context.shape[1:])])
    for name, part in (parts | {"context": context}).items():
        records[name] = part
    return records


def parted(times: Any) -> tuple[Any, ndarray | None]:
    """The times and the context of such records. Other times have no context."""
    names = getattr(getattr(times, "dtype", None), "names", None)
    if not names:
        return times, None
    return times["time"] if "time" in names else None, times["context"]


def as_times(column: Any, count: int, usual: str | None = None) -> ndarray:
    """As :func:`times_of`, from one time for each of so many tuples, or one for them all."""
    if parted(column)[1] is not None:
        return np.broadcast_to(column, count)
    if hasattr(column, "detach"):
        import torch

        tensor = column.detach().cpu()
        column = (tensor.double() if tensor.is_floating_point() else tensor.long()).numpy()
        if tensor.is_floating_point() and np.isfinite(column).all():
            _check_digits(column.reshape(-1), torch.finfo(tensor.dtype).eps, str(tensor.dtype))
    cells = np.asarray(column)
    if cells.shape not in ((), (count,), (count, 1)):
        raise ValueError(
            f"times must have shape [{count}], one for each tuple, got {list(cells.shape)}"
        )
    try:
        return np.broadcast_to(times_of(cells.reshape(-1), usual)[0], count).copy()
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
