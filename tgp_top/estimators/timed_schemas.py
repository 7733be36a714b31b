"""What a model file holds of a model with times. docs/model-file.md explains the fields."""

from collections.abc import Sequence
from types import NoneType, SimpleNamespace
from typing import Any

import numpy as np
from numpy import ndarray
from torch import Tensor

from tgp_top.events.counts import rates_of
from tgp_top.events.embedding import Embedding
from tgp_top.events.history import History
from tgp_top.graphs import NodeSet
from tgp_top.heads.schemas import BANK, CLOCK, HEAD, SHAPE
from tgp_top.heads.snapshots import Snapshot, Snapshots
from tgp_top.heads.timed_model import TimedScorer
from tgp_top.heads.timeline import Timeline
from tgp_top.storage.schema import Record, Schema
from tgp_top.tuning.task import Task
from tgp_top.tuples.clock import Clock
from tgp_top.tuples.events import Events
from tgp_top.tuples.observations import Observations


def _task(nodes: list[NodeSet], symmetric: list[int] | None, **parts: Any) -> Task:
    named = {each.name: each for each in nodes}
    pair = (symmetric[0], symmetric[1]) if symmetric else None
    shared = [named[each.name] for each in nodes]
    return Task(shared, held=None, symmetric=pair, mirrored=pair, headed=True, **parts)


def _timeline(
    events: Events,
    clock: Clock,
    snapshots: SimpleNamespace,
    latest: Snapshot,
    sequels: ndarray | None,
    sizes: Sequence[int],
    now: float,
    strays: Sequence[float],
) -> Timeline:
    """The compiled loops trust what passes here."""
    index, task, count = events.index, snapshots.task, len(events)
    shapes = {index.shape[1:], events.weights.shape, events.targets.shape, events.times.shape}
    ends = {latest.shape.source, latest.shape.answer}
    if (
        shapes != {(count,)}
        or count == 0
        or len(ends & {*range(len(sizes))}) != 2
        or not len(index) == len(sizes) == len(task.nodes)
        or ((index < 0) | (index >= np.array(sizes)[:, None])).any()
        or any(x.num_nodes > size for x, size in zip(task.nodes, sizes, strict=True))
        or not (np.isfinite(events.times).all() and (np.diff(events.times) >= 0).all())
    ):
        raise TypeError("its events do not fit its nodes")
    history = History(events, rates_of(clock), None if task.kind == "tuples" else task.units)
    return Timeline(
        history, clock, Snapshots.like(latest, **vars(snapshots)), sequels, sizes, now, strays
    )


def timed_scorer(nodes: Schema, related: Schema) -> Record:
    """From the schemas of a node set, and of the other relations."""
    task: dict[str, Schema] = {
        "nodes": [nodes],
        "related": related,
        "observed": Record(Observations, {"index": Tensor}),
        "modes": [int],
        "symmetric": (NoneType, [int]),
        "seed": int,
        "kind": str,
        "units": [float],
        "counts_repeats": bool,
    }
    snapshots = Record(
        SimpleNamespace,
        {"task": Record(_task, task), "settings": dict, "fitted": int},
    )
    embedding = Record(Embedding, {"nodes": ndarray, "vectors": ndarray})
    latest: dict[str, Schema] = {
        "bank": BANK,
        "shape": SHAPE,
        "count": int,
        "embedding": (NoneType, embedding),
    }
    line: dict[str, Schema] = {
        "events": Record(Events, dict.fromkeys(("index", "times", "weights", "targets"), ndarray)),
        "clock": CLOCK,
        "snapshots": snapshots,
        "latest": Record(Snapshot, latest),
        "sequels": (NoneType, ndarray),
        "sizes": [int],
        "now": float,
        "strays": [float],
    }
    return Record(
        TimedScorer,
        {
            "line": Record(_timeline, line),
            "head": HEAD,
            "calibration": (NoneType, [float]),
            "repeats": bool,
            "apart": [[int]],
        },
    )
