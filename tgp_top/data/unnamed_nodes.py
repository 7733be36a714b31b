"""Nodes that only hidden tuples name.

Where a type's nodes are just those of the tuples, one that has no visible tuple is sure to have a
hidden one. A real query meets no such node, so neither a head nor a reported figure may.
"""

import torch
from torch import Tensor

from tgp_top.data.task import Task

# A fold hides the only tuple of about a tenth of the nodes that have one. With far fewer nodes that
# have none, the type was evidently cut to those of the tuples.
_UNUSED_SHARE = 1 / 40


def named_by_tuples(task: Task, visible: Task, *, all_nodes: bool = False) -> list[Tensor]:
    """For each mode, marks the nodes that are there only because the task has a tuple of theirs.

    A node that a graph or a relation describes is one that a model may meet as new, so it counts
    only with ``all_nodes``. Such nodes are judged apart from the others.
    """
    found = {}
    for mode, nodes in enumerate(visible.nodes):
        counts = task.train[visible.modes_of(nodes)].flatten().bincount(minlength=nodes.num_nodes)
        is_rare = (counts > 0) & (counts <= (2 if task.mirrored else 1))
        is_unused = (counts == 0) & ~task.unnamed[mode] if task.unnamed else counts == 0
        described = visible.is_described(nodes)
        found[mode] = torch.zeros_like(described)
        for group in [~described, described] if all_nodes else [~described]:
            if (group & is_unused).sum() <= _UNUSED_SHARE * (group & is_rare).sum():
                found[mode] |= group
    return [*found.values()]


def unnamed(task: Task, visible: Task, *, all_nodes: bool = False) -> list[Tensor]:
    """For each mode, marks the nodes that would not be there if only the visible tuples were. With
    labels or values there are none, as being named tells nothing of those."""
    unseen = [~visible.explored(nodes) & (task.kind == "tuples") for nodes in visible.nodes]
    if not any(marks.any() for marks in unseen):
        return unseen
    named = named_by_tuples(task, visible, all_nodes=all_nodes)
    return [a & b for a, b in zip(unseen, named, strict=True)]


def has_any(marks: list[Tensor], index: Tensor) -> Tensor:
    """Marks the tuples that have a marked node."""
    found = torch.zeros_like(index[0], dtype=torch.bool)
    for each, row in zip(marks, index, strict=False):
        found |= each[row]
    return found
