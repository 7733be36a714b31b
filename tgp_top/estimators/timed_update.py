"""Matching the events of an update with those of a model with times."""

from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from tgp_top._host import on_host
from tgp_top._times import as_times
from tgp_top.heads.timeline import Timeline
from tgp_top.tuples import TupleSet, mirror
from tgp_top.tuples.events import Events


def found_in(line: Timeline, events: Events, index: Tensor, times: Any) -> tuple[ndarray, ndarray]:
    """Marks the events that are among some tuples, and the tuples that are among the events. With
    ``times``, those must agree too."""
    pair, own = line.snapshots.task.symmetric, torch.from_numpy(events.index)
    other = mirror(index.cpu(), pair)
    if times is not None:
        ticks = np.tile(line.clock.ticks(as_times(times, index.size(1))), 2 if pair else 1)
        places = torch.from_numpy(np.unique(np.r_[events.times, ticks], return_inverse=True)[1])
        own = torch.cat([own, places[None, : len(events)]])
        other = torch.cat([other, places[None, len(events) :]])
    among = TupleSet(own).find(other[:, : index.size(1)])
    return on_host(TupleSet(other).find(own) >= 0), on_host(among >= 0)


def numbered_by_time(index: Tensor, times: ndarray, modes: list[int], first: int) -> list[int]:
    """The nodes from ``first`` on, in the order in which they appear. So numbered, no node's number
    depends on later events."""
    nodes = on_host(index[modes]).ravel()
    nodes = nodes[np.lexsort([nodes, np.tile(times, len(modes))])]
    return [*dict.fromkeys(nodes[nodes >= first].tolist())]
