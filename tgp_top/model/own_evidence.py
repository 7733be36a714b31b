"""A model's ``extra``: what the user gives, and the distances between any positions."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any, cast

from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top.arguments import Resolved
from tgp_top.data import Task
from tgp_top.terms import Distance, Extra, Modes, Trained, examples_of, of_model


def distances(positions: Mapping[str, Tensor], names: Sequence[str]) -> dict[str, Distance]:
    """Between each two modes that have positions of one kind."""
    found = {}
    for pair in combinations(range(len(names)), 2):
        first, second = (positions.get(names[mode]) for mode in pair)
        if first is not None and second is not None and first.size(1) == second.size(1):
            title = "nearness by pos"
            if len(names) > 2:
                title += f" of modes {pair[0]} and {pair[1]}"
            found[title] = Distance(
                *(positions[x] if j in pair else None for j, x in enumerate(names))
            )
    return found


def with_extra(task: Task, read: Resolved, extra: Mapping | None, has_head: bool) -> Task:
    if (extra or task.rows) and not has_head:
        raise ValueError(
            f"{'extra' if extra else 'context'} needs a head, and so "
            f"{thresholds.FEWEST_TO_HOLD_OUT} tuples or more, no head='none', and no keyword that "
            "asks for one route alone, as TOP.paper() does"
        )
    names = [nodes.name for nodes in task.nodes]
    modes = Modes(names, task.sizes, cast(Any, read.ids), task.device, unordered=read.unordered)
    own = distances(read.positions, names) if has_head else {}
    if read.positions and not own:
        read.notes.append("pos is not used after all: it needs a head, and two modes of one width")
    return replace(task, extra=of_model(own, modes._replace(unordered=())) | of_model(extra, modes))


def given_again(
    model: Any, extra: Mapping | None, sizes: Sequence[int], ids: Mapping | None
) -> dict[str, Extra]:
    """What takes the place of some of a model's own."""
    found = of_model(extra, Modes(model.node_types, sizes, ids, model._device, has_grown=True))
    for title, each in found.items():
        if title not in model._extra:
            raise ValueError(
                f"the model was fitted with no extra {title!r}, only {[*model._extra]}"
            )
        if isinstance(each, Trained):
            each.rows = examples_of(model._state.training.task(model.known, [], model.symmetric))
    return found
