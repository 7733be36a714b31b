"""From the arguments of a fit to a task."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top._notices import warn
from tgp_top._times import as_times
from tgp_top.data.graphs.node_sets import NodeSet, to_node_sets
from tgp_top.data.graphs.related import Related
from tgp_top.data.leaks import find_overlaps, with_copies, without_tuples
from tgp_top.data.task import Kind, Task
from tgp_top.data.tuples.check import check_index, check_mode, check_symmetric
from tgp_top.data.tuples.events import Clock, Events
from tgp_top.data.tuples.mirrors import find_mirror
from tgp_top.data.tuples.observations import (
    Observations,
    as_events,
    check_classes,
    check_column,
    distinct,
    observe,
)
from tgp_top.data.tuples.sets import TupleSet, check_learnable
from tgp_top.data.unnamed_nodes import has_any, unnamed
from tgp_top.typing import Device, Graphs, Index, ModePair, Numbers


def _with_paths(task: Task, related: Related) -> Task:
    modes = task.path_modes
    if len(task.nodes) == 1:
        return replace(task, related=related.to(task.device))
    if modes is None:
        if related.edge_sets:
            raise ValueError(
                "related needs tuples of two nodes, or of two nodes of one type and a relation"
            )
        return task
    for relations in (task.nodes[mode] for mode in modes[2:]):
        if related.nodes_of(relations.name):
            raise ValueError(f"related cannot describe {relations.name}, the mode of the relations")
        enough = task.train.size(1) >= thresholds.FEWEST_TO_HOLD_OUT * relations.num_nodes
        is_graph = enough and task.kind != "values" and task.mode != modes[2]
        task = replace(task, is_knowledge_graph=is_graph)
    return with_copies(replace(task, related=related.to(task.device)))


def weight_unit(weights: Numbers | None) -> float:
    """The mean of some events' weights, but for those of zero."""
    numbers = None if weights is None else check_column(weights, len(weights), "weights")
    return 1.0 if numbers is None or not numbers.any() else float(numbers[numbers > 0].mean())


def _stream(
    index: Tensor, nodes: Sequence[NodeSet], pair: ModePair | None, given: Mapping[str, Any]
) -> tuple[Events, Clock, ModePair | None]:
    """A relation is found symmetric only if its tuples come both ways round at the same times."""
    times = as_times(given["times"], index.size(1))
    if index.size(1) < thresholds.FEWEST_TO_HOLD_OUT:
        raise ValueError(
            f"times need at least {thresholds.FEWEST_TO_HOLD_OUT} events to learn from, and there "
            f"are {index.size(1)}"
        )
    clock = Clock.of(times)
    ticks = clock.read(times, len(times))
    unit = weight_unit(given.get("weights"))
    events = as_events(index, ticks, pair, given, unit)
    if len(events) == 0 or events.times[0] == events.times[-1]:
        raise ValueError("weights: those that are not 0 leave no two events of different times")
    if pair is None and len({*nodes}) < len(nodes):
        types = [*map(nodes.index, nodes), -1]  # The last row is that of the times.
        pair = find_mirror(torch.from_numpy(events.numbered()[0].index), types)
        events = events if pair is None else as_events(index, ticks, pair, given, unit)
    if "labels" in given:
        check_classes(torch.from_numpy(events.targets), "labels")
    return events, clock, pair


def with_question(task: Task, horizon: Any, conventions: Mapping[str, Any]) -> Task:
    """With any horizon, and with the encoding of any context."""
    task = replace(task, context=conventions.get("encoded_context", ()))
    if horizon is None:
        return task
    if task.clock is None or task.events is None or task.kind != "tuples" or task.context:
        raise ValueError("horizon needs times, and goes with no labels or values, and no context")
    length = task.clock.length(horizon)
    times = task.events.times
    span = task.clock.present(times, len(times), thresholds.STRAY_SPANS[0]) - times[0]
    if 2 * length > span + task.clock.gap:
        raise ValueError(
            f"the horizon {horizon!r} is too long for the data: to learn it, the events must span "
            f"twice as long, and they span {span / length:.2g} times"
        )
    if 2 * length < task.clock.gap:
        raise ValueError(f"the horizon {horizon!r} is shorter than the time between two events")
    return replace(task, horizon=length)


def make_task(
    graphs: Graphs,
    train_index: Index,
    val_index: Index | None = None,
    mode: int | None = None,
    node_types: Sequence[str] | None = None,
    symmetric: ModePair | None = None,
    seed: int = 0,
    device: Device = None,
    columns: Mapping[str, Numbers | None] | None = None,
    related: Related | None = None,
    counts_repeats: bool = True,
    val_names_nodes: bool = False,
    matching: bool | None = False,
) -> Task:
    """Checks the arguments of a fit. ``columns`` holds those from ``labels`` on, by name. With
    ``val_names_nodes``, some nodes are there only because ``val_index`` has them."""
    given = {name: column for name, column in (columns or {}).items() if column is not None}
    nodes = to_node_sets(graphs, node_types)
    names = [n.name for n in nodes]
    sizes = [n.num_nodes for n in nodes]
    train = check_index(train_index, sizes, names, what="train_index")
    device = torch.device(device or next((d for n in nodes for d in n.devices()), train.device))
    moved = {n: n.to(device, torch.get_default_dtype()) for n in dict.fromkeys(nodes)}

    pair = check_symmetric(symmetric, len(nodes))
    if pair is not None and nodes[pair[0]] is not nodes[pair[1]]:
        raise ValueError(
            f"symmetric={symmetric} needs one graph in both modes: repeat its name in node_types, "
            "or put the same object twice in a list of graphs"
        )
    kind: Kind = "labels" if "labels" in given else "values" if "values" in given else "tuples"
    events = clock = rows = None
    if "context" in given and val_index is not None:
        warn("val_index is not used with context: some of the rows are held out instead")
        val_index = None
        given = {role: column for role, column in given.items() if not role.startswith("val_")}
    if "times" in given:
        events, clock, pair = _stream(train, nodes, pair, given)
        observed = distinct(events, kind, device)
        if val_index is not None:
            warn("val_index is not used with times: the latest events are what is held out")
        val_index = None
        given = {}
    else:
        labels, values, weights = map(given.get, ("labels", "values", "weights"))
        observed = observe(
            train.to(device), pair, labels, values, weights, counts_repeats=counts_repeats
        )
        check_learnable(observed.index, sizes if kind == "tuples" else [2**63])
        if "context" in given:
            rows = as_events(train, np.zeros(train.size(1)), pair, given, weight_unit(weights))
    wanted = {f"val_{kind}"} if val_index is not None and kind != "tuples" else set()
    wrong = wanted ^ {name for name in given if name.startswith("val_")}
    if wrong:
        name = min(wrong)
        raise ValueError(f"val_index, {name[4:]} and {name} go together: give all three")
    held = None
    if (
        val_index is not None
        and (val := check_index(val_index, sizes, names, what="val_index")).size(1) > 0
    ):
        held = observe(
            val.to(device), pair, given.get("val_labels"), given.get("val_values"), prefix="val_"
        )
        held = held[TupleSet(observed.index).find(held.index) < 0]
        if len(held) == 0:
            raise ValueError("every tuple of val_index is also in train_index")
    modes = list(range(len(nodes))) if mode is None else [check_mode(mode, len(nodes))]
    if pair is not None and modes[0] in pair and mode is not None:
        modes = list(pair)
    true = observed.index if kind != "labels" else observed.index[:, observed.targets != 0]
    task = Task(
        [moved[n] for n in nodes],
        observed,
        held,
        modes,
        pair,
        seed,
        pair or (None if events else find_mirror(true, sizes)),
        kind,
        hold_out="time" if events else "tuples",
        events=events,
        clock=clock,
        rows=rows,
        counts_repeats=counts_repeats,
        matching=bool(matching),
    )
    task = replace(
        task,
        units=events.units() if events and kind != "tuples" else observed.units(),
        mode=None if mode is None else int(mode),
        overlaps=list(find_overlaps(task)),
    )
    task = _with_paths(task, related or Related())
    if held is None:
        return task
    task = without_tuples(task, held.index)
    if not val_names_nodes:
        return task
    every = Observations(torch.cat([task.train, held.index], 1))
    marks = unnamed(replace(task, observed=every), task)
    held = held[~has_any(marks, held.index)]
    return replace(task, held=held if len(held) else None, unnamed=marks)
