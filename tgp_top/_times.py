"""Times as people give them: numbers, dates, or dates as text."""

import datetime
import re
from numbers import Real
from typing import Any

import numpy as np
from numpy import ndarray

from tgp_top._dates import DATES, BadTime, among_distinct, read_dates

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
    if not (good := np.isfinite(numbers.to_numpy())).all():
        raise BadTime(int(good.argmin()), "is no number")
    if len(texts) > 1 and all(map(_ROUNDED.fullmatch, texts)):
        raise BadTime(0, "has been rounded to a few digits. Save the times with all of theirs")
    # pandas may miss the last digit of a fraction.
    return np.array([*map(float, texts)]) if numbers.dtype.kind == "f" else numbers.to_numpy(), None


def _of_objects(cells: ndarray, usual: str | None) -> tuple[ndarray, str | None]:
    import pandas as pd

    if (missing := pd.isna(cells)).any():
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
    times, order = cells, None
    if cells.dtype.kind in "OU":
        times, order = _of_objects(cells.astype(object), usual)
    if times.dtype.kind not in "iufMm":
        raise TypeError(f"times must hold numbers or dates, got {times.dtype}")
    if (bad := ~np.isfinite(times)).any():
        row = int(bad.argmax())
        raise BadTime(row, "is missing" if np.isnan(times[row]) else "is not finite")
    if times.dtype.kind == "f":
        _check_digits(times, float(np.finfo(times.dtype).eps), times.dtype.name)
    times = times / np.timedelta64(1, "s") if times.dtype.kind == "m" else times
    wide = {"M": DATES, "f": np.dtype(float)}.get(times.dtype.kind, np.dtype("i8"))
    return times.astype(wide), order


def as_times(column: Any, count: int, usual: str | None = None) -> ndarray:
    """As :func:`times_of`, from one time for each of so many tuples, or one for them all."""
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
