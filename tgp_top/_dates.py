"""Dates as text. A column has one format, with which pandas reads it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, NamedTuple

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
        if (differs := fitting[first] != fitting[other]).any():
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
    if (wrong := (hour > 24) | (minute > 59) | (second > 61)).any():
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
