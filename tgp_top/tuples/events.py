"""Events in the order of their times."""

from dataclasses import dataclass, fields, replace

import numpy as np
from numpy import ndarray

from tgp_top.tuples.mirrors import mirror_copies
from tgp_top.typing import ModePair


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
        columns = events.weights, events.targets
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
