"""What a model with times knows at the time of each query."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from tgp_top._host import on_host
from tgp_top.heads.timeline import Timeline


@dataclass
class PastEvents:
    """The ``OwnTuples`` of a timeline. Unless tuples ``repeat``, a query's earlier answers are no
    candidates. Nor is a node that only later events have brought, as it is sure to be an answer."""

    line: Timeline
    repeats: bool
    _named: dict[int, ndarray] = field(default_factory=dict)

    def _named_at(self, mode: int) -> ndarray:
        if mode not in self._named:
            times = self._named[mode] = self.line.first_times(mode)
            times[: self.line.snapshots.task.sizes[mode]] = -np.inf
            times[times == np.inf] = -np.inf  # It has no event, so it was named in another way.
        return self._named[mode]

    def left_out(self, queries: Tensor, mode: int, times: Any) -> tuple[Tensor, Tensor]:
        ticks, first = self.line.ticks(times, queries.size(1)), self.line.snapshots.task.sizes[mode]
        row, node = (self._named_at(mode)[first:] >= ticks[:, None]).nonzero()
        found = torch.from_numpy(np.stack([row, first + node])).to(self.line.device)
        if not self.repeats:
            earlier = self.line.known(queries, self.line.when(ticks), mode)
            found = torch.cat([found, torch.stack(earlier).long()], 1)
        return found[0], found[1]

    def is_trained_on(self, index: Tensor, times: Any) -> Tensor:
        """With times, the events from which the head may have learned. Without, all that it has,
        unless tuples come again."""
        line = self.line
        had = line.matches(index, times)[1]
        if times is None:
            return torch.from_numpy(had & (not self.repeats))
        later = line.history[line.snapshots.fitted : line.snapshots.fitted + 1].times
        return torch.from_numpy(
            had & (line.ticks(times, index.size(1)) < later.min(initial=np.inf))
        )

    def is_unnamed(self, index: Tensor, mode: int, times: Any) -> Tensor:
        ticks = self.line.ticks(times, index.size(1))
        return torch.from_numpy(self._named_at(mode)[on_host(index[mode])] >= ticks)
