"""Events in the order of their times, and the clock by which those are told."""

from dataclasses import dataclass, fields, replace

import numpy as np
from numpy import ndarray

from tgp_top.typing import ModePair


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
        dated = times.dtype.kind == "M"
        numbers = np.sort(times.view(np.int64) if dated else times)
        origin = numbers[len(numbers) // 2].item()
        ticks = Clock(dated, origin, 1, 1, 1).ticks(numbers.view(times.dtype))
        if len(gaps := np.diff(np.unique(ticks))) == 0:
            raise ValueError("all the times are the same, so no event comes after another")
        # A few wrong dates, such as the first day of 1970, must not set the scale.
        low, high = np.quantile(ticks, [0.02, 0.98])
        gap = float(np.median(gaps))
        span = max(float(high - low), gap)
        return Clock(dated, origin, span, gap, min(float(gaps[len(gaps) // 2 :].max()), span))

    def ticks(self, times: ndarray) -> ndarray:
        """As floats from the origin. Whole numbers are subtracted first, and so lose nothing."""
        if len(times) and (times.dtype.kind == "M") != self.dated:
            kinds = ("numbers", "dates")
            raise ValueError(
                f"the model was fitted with times as {kinds[self.dated]}, but these are "
                f"{kinds[not self.dated]}"
            )
        return ((times.view(np.int64) if self.dated else times) - self.origin).astype(np.float64)

    def words(self, ticks: float) -> str:
        """A time, as it was given."""
        time = self.origin + (round(ticks) if isinstance(self.origin, int) else ticks)
        if not self.dated:
            return f"at time {time}" if isinstance(time, int) else f"at time {time:.12g}"
        day, hour = str(np.datetime64(int(time), "us").astype("M8[s]")).split("T")
        return f"on {day}" if hour == "00:00:00" else f"on {day} at {hour}"


@dataclass(frozen=True, eq=False)
class Events:
    """On the host. Events of one time are in the order of their nodes, not of their rows."""

    index: ndarray  # [J, N]
    times: ndarray  # the clock's ticks
    weights: ndarray
    targets: ndarray  # labels or values; ones for true tuples alone

    @staticmethod
    def of(
        index: ndarray, times: ndarray, weights: ndarray, targets: ndarray, pair: ModePair | None
    ) -> "Events":
        """In a symmetric ``pair``, each is listed once each way round, however it was given."""
        events = Events(index, times, weights.astype(np.float32), targets.astype(np.float32))
        events = events[events.weights > 0]
        if pair is None:
            return events.joined()
        turned = events.index.copy()
        turned[list(pair)] = events.index[list(pair[::-1])]
        events = events.joined(Events(turned, events.times, events.weights, events.targets))
        differs = (np.diff(events.index) != 0).any(0) | (np.diff(events.times) != 0)
        return events[np.r_[differs, True][: len(events)]]

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, kept: slice | ndarray) -> "Events":
        return Events(*(getattr(self, field.name)[..., kept] for field in fields(self)))

    def units(self) -> tuple[float, float]:
        """The mean and the standard deviation of the targets."""
        mean = float(np.average(targets := self.targets.astype(float), weights=self.weights))
        return mean, float(np.average((targets - mean) ** 2, weights=self.weights)) ** 0.5 or 1.0

    def numbered(self) -> tuple["Events", ndarray]:
        """With a further row in the index, which gives each one's place among the times."""
        times, place = np.unique(self.times, return_inverse=True)
        return replace(self, index=np.vstack([self.index, place])), times

    def followed_by(self, *others: "Events") -> "Events":
        parts = ([getattr(x, field.name) for x in (self, *others)] for field in fields(self))
        return Events(*(np.concatenate(each, -1) for each in parts))

    def joined(self, *others: "Events") -> "Events":
        """With those of any time, in order."""
        both = self.followed_by(*others)
        return both[np.lexsort([both.targets, both.weights, *both.index[::-1], both.times])]
