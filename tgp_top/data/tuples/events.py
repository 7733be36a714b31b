"""Events in the order of their times, and the clock by which a model tells those."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy import ndarray

from tgp_top._times import as_times, compact_dates, parted
from tgp_top.data.tuples.mirrors import mirror_copies
from tgp_top.typing import ModePair

# From seconds to minutes, hours and days, and from one decimal unit to another.
_UNITS = (60, 3600, 86400, 1e3, 1e6, 1e9)
# At most this share of the events are strays. The silence before them is so many times any other.
_STRAY_SHARE = 0.005
_SILENCES = 3


def most_strays(count: int) -> int:
    return max(1, int(_STRAY_SHARE * count))


def _check_one_unit(numbers: ndarray) -> None:
    """Of sorted numbers, which may count from 1970."""
    middle = numbers[len(numbers) // 50 : len(numbers) - len(numbers) // 50].astype(float)
    jumps = (middle[:-1] > 1e8) & (middle[1:] > 100 * middle[:-1])
    if jumps.any():
        low, high = middle[jumps.argmax() :][:2]
        raise ValueError(f"the times are in two units: they jump from {low:.0f} to {high:.0f}")


@dataclass(frozen=True)
class Clock:
    """What a fit learned of its times. Every term measures time by these, so no unit matters."""

    dated: bool  # whether times are dates, which count in microseconds
    origin: int | float
    span: float  # the time that most of the events take
    gap: float  # the usual time from one event to the next that is later
    longest: float  # the longest such time

    @staticmethod
    def of(times: ndarray) -> "Clock":
        """Whole numbers that are all dates, such as 20240331, are taken for those."""
        times = _as_dates(times)
        dated = times.dtype.kind == "M"
        numbers = np.sort(times.view(np.int64) if dated else times)
        if not dated:
            _check_one_unit(numbers)
        origin = numbers[len(numbers) // 2].item()
        ticks = (numbers - origin).astype(np.float64)
        gaps = np.diff(np.unique(ticks))
        if len(gaps) == 0:
            raise ValueError("all the times are the same, so no event comes after another")
        # A few wrong dates, such as the first day of 1970, must not set the scale.
        low, high = np.quantile(ticks, [0.02, 0.98])
        gap = float(np.median(gaps))
        span = max(float(high - low), gap)
        usual = np.diff(np.unique(ticks[: -most_strays(len(ticks))]))
        longest = float(usual[len(usual) // 2 :].max(initial=gap))
        return Clock(dated, origin, span, gap, min(longest, span))

    def read(self, column: Any, count: int) -> ndarray:
        """The times of so many tuples in *ticks*: floats that count from the origin. Whole numbers
        are subtracted first, and so lose nothing."""
        times = as_times(parted(column)[0], count)
        times = _as_dates(times) if self.dated else times
        if count and (times.dtype.kind == "M") != self.dated:
            own, other = ("dates", "numbers") if self.dated else ("numbers", "dates")
            raise ValueError(f"the model was fitted with times as {own}, but these are {other}")
        if count and not self.dated:
            self._check_unit(float(np.median(times)))
        return ((times.view(np.int64) if self.dated else times) - self.origin).astype(np.float64)

    def length(self, given: Any) -> float:
        """A horizon in ticks, from a duration such as ``"7D"`` for dates, or else a number."""
        import pandas as pd

        ticks = math.nan
        with suppress(ValueError, TypeError):
            if not self.dated:
                ticks = float(given)
            elif not re.fullmatch(r"[\d.e+-]+", str(given)):  # A bare number has no unit.
                length = re.sub("weeks?", "W", given) if isinstance(given, str) else given
                ticks = pd.Timedelta(length) / pd.Timedelta(1, "us")
        if not ticks > 0 or isinstance(given, bool):
            what = "a duration such as '7D' or '12h'" if self.dated else "a number in their unit"
            kind = "dates" if self.dated else "numbers"
            raise ValueError(f"the times are {kind}, so horizon must be {what}; got {given!r}")
        return ticks

    def _check_unit(self, time: float) -> None:
        """A clock that started long before the events shows when a time is in another unit."""
        for factor in _UNITS if self.origin > 2 * self.span else ():
            if any(abs(x / self.origin - 1) < 0.25 for x in (time * factor, time / factor)):
                raise self.other_unit(time - self.origin)

    def other_unit(self, ticks: float) -> ValueError:
        return ValueError(
            f"these times seem to be in another unit than the fit's: they lie {self.words(ticks)}, "
            f"and those lay {self.words(0)}"
        )

    def present(self, ticks: ndarray, count: int, spans: float) -> float:
        """Of the last sorted times among so many, the latest that is no *stray*: one of a few that
        come after a silence unlike any other, and of so many ``spans``, as a mistyped year does."""
        last = ticks[-most_strays(count) - 1 :]
        is_silence = np.diff(last) > max(spans * self.span, _SILENCES * self.longest)
        return float(last[np.r_[is_silence, True].argmax()])

    def numbers(self, ticks: ndarray) -> ndarray:
        """Times in the unit that they were given in, or dates in seconds since 1970."""
        return (ticks + self.origin) / (1e6 if self.dated else 1)

    def words(self, ticks: float) -> str:
        """A time, as it was given."""
        time = self.origin + (round(ticks) if isinstance(self.origin, int) else ticks)
        if not self.dated:
            return f"at time {time}" if isinstance(time, int) else f"at time {time:.12g}"
        day, hour = str(np.datetime64(int(time), "us").astype("M8[s]")).split("T")
        return f"on {day}" if hour == "00:00:00" else f"on {day} at {hour}"


def as_moments(ticks: ndarray, is_open: ndarray | bool, context: ndarray | None = None) -> ndarray:
    """The ``time`` of some :class:`Queries`: each one's ``ticks``, whether it is ``open``, whether
    it is to read a ``stale`` snapshot, as some of a head's training queries do, and its encoded
    ``context``."""
    width = 0 if context is None else context.shape[-1]
    parts = [("ticks", float), ("open", bool), ("stale", bool), ("context", np.float32, (width,))]
    found = np.zeros(len(ticks), parts)
    found["ticks"] = ticks
    found["open"] = is_open
    found["context"] = 0 if context is None else context
    return found


def _as_dates(times: ndarray) -> ndarray:
    found = compact_dates(times)
    return times if found is None else found.times


@dataclass(frozen=True, eq=False)
class Events:
    """On the host. Events of one time are in the order of their nodes, not of their rows."""

    index: ndarray  # [J, N]
    times: ndarray  # the clock's ticks
    weights: ndarray
    targets: ndarray  # labels or values; ones for true tuples alone
    context: Any = None  # [C, N], encoded

    def __post_init__(self) -> None:
        if self.context is None:
            object.__setattr__(self, "context", np.empty((0, len(self.times)), np.float32))

    def in_order(self, pair: ModePair | None) -> "Events":
        """Those that have weight. In a symmetric ``pair``, each is listed once each way round,
        however it was given."""
        events = self[self.weights > 0]
        if pair is None:
            return events.joined()
        columns = events.weights, events.targets, *events.context
        events = events[~mirror_copies(events.index, pair, columns, [events.times])]
        turned = events[events.index[pair[0]] != events.index[pair[1]]]
        turned.index[list(pair)] = turned.index[list(pair[::-1])]
        return events.joined(turned)

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, kept: slice | ndarray) -> "Events":
        return Events(*(getattr(self, field.name)[..., kept] for field in fields(self)))

    def units(self) -> tuple[float, float]:
        """The mean and the standard deviation of the targets."""
        targets = self.targets.astype(float)
        mean = float(np.average(targets, weights=self.weights))
        return mean, float(np.average((targets - mean) ** 2, weights=self.weights)) ** 0.5 or 1.0

    def numbered(self) -> tuple["Events", ndarray]:
        """With a further row in the index, which gives each one's place among the times."""
        times, place = np.unique(self.times, return_inverse=True)
        return replace(self, index=np.vstack([self.index, place])), times

    def situated(self) -> tuple["Events", ndarray]:
        """As :meth:`numbered`, by time and context together, with the moments of those."""
        events, times = self.numbered()
        if len(self.context) == 0:
            return events, as_moments(times, False)
        keys = np.vstack([self.times, self.context])
        _, first, place = np.unique(keys, True, True, axis=1)
        events.index[-1] = place.ravel()
        return events, as_moments(self.times[first], False, self.context[:, first].T)

    def followed_by(self, *others: "Events") -> "Events":
        parts = ([getattr(x, field.name) for x in (self, *others)] for field in fields(self))
        return Events(*(np.concatenate(each, -1) for each in parts))

    def joined(self, *others: "Events") -> "Events":
        """With those of any time, in order."""
        both = self.followed_by(*others)
        return both[
            np.lexsort(
                [*both.context[:8], both.targets, both.weights, *both.index[::-1], both.times]
            )
        ]
