"""Graphs and other relations that repeat the relation, and so would give held-out tuples away."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from tgp_top._host import on_host
from tgp_top._notices import warn
from tgp_top.data.graphs.overlap import Overlap, edges_of, pair_keys, without_edges
from tgp_top.data.graphs.related import EdgeSet, contained_kinds, copying_chains, without_paths
from tgp_top.data.task import Task
from tgp_top.data.tuples.observations import observe
from tgp_top.data.tuples.sets import swap
from tgp_top.typing import ModePair


def find_overlaps(task: Task) -> Iterator[tuple[ModePair, int, int]]:
    """Two modes of one size may be one node type under two names, so that is all it asks."""
    for modes in combinations(range(len(task.nodes)), 2):
        size = task.sizes[modes[0]]
        if size == task.sizes[modes[1]]:
            for mode in modes[: 1 if task.nodes[modes[0]] is task.nodes[modes[1]] else 2]:
                for place, part in enumerate(task.nodes[mode].parts):
                    given = place not in task.nodes[mode].from_features
                    if given and Overlap.of(part, task.true_pairs(modes), size).is_partial:
                        yield modes, mode, place


def without_pairs(task: Task, pairs: Mapping[tuple[ModePair, int, int], Tensor]) -> Task:
    """Removes pairs from some ``overlaps``, except those that a training tuple has."""
    nodes = task.nodes
    for (modes, mode, place), given in pairs.items():
        size = task.sizes[mode]
        old = nodes[mode]
        keys = pair_keys(given, size)
        keys = keys[~torch.isin(keys, pair_keys(task.true_pairs(modes), size))]
        new = without_edges(old, {place: keys})
        nodes = [new if other is old else other for other in nodes]
    return replace(task, nodes=nodes)


def _links(task: Task, index: Tensor) -> tuple[list[str], Tensor]:
    """The node types at the two ends of a path, and those nodes of some tuples."""
    modes = list((task.path_modes or ())[:2])
    return [task.nodes[mode].name for mode in modes], index[modes]


def _without_repeats(task: Task) -> Task:
    """Without any related table that is the relation again."""
    if task.path_modes != (0, 1) or not task.related.edge_sets:
        return task
    ends, pairs = _links(task, task.true_pairs((0, 1)))

    def repeats(each: EdgeSet) -> bool:
        edges = each.between(ends)
        more = None if edges is None else replace(each, ends=ends, index=edges).surplus(ends, pairs)
        if more:
            warn(
                f"the related table {each.source} repeats the tuples, with {more:,} more. Those "
                "may be held-out links, so it is left out: to learn from them, pass them as "
                "tuples. If it is a step on the way to the tuples, name it so, as view or cart"
            )
        return more is not None

    kept = [each for each in task.related.edge_sets if not repeats(each)]
    if len(kept) == len(task.related.edge_sets):
        return task
    return with_copies(replace(task, related=replace(task.related, edge_sets=kept)))


def with_copies(task: Task) -> Task:
    """Finds the relations that repeat tuples under another name, or turned round."""
    if not task.has_paths:
        return task
    modes = task.path_modes or ()
    ends, links = _links(task, task.true_pairs(range(len(task.nodes))))
    sizes = [task.sizes[mode] for mode in modes]
    edge_sets = [replace(x, is_copy=x.copies(ends, links, sizes)) for x in task.related.edge_sets]
    listed = links if task.val is None else torch.cat([links, _links(task, task.val)[1]], 1)
    chains = copying_chains(edge_sets, ends, listed)
    if task.events is not None:  # They have no times, so each would be seen before its event.
        edge_sets = without_paths(edge_sets, chains, ends, links)
    task = replace(task, related=replace(task.related, edge_sets=edge_sets), chains=chains)
    if not task.is_knowledge_graph:
        return task
    head, tail, relation = on_host(task.true_pairs(modes))
    kinds = np.r_[2 * relation, 2 * relation + 1]
    return replace(task, copies=contained_kinds(np.r_[head, tail], kinds, np.r_[tail, head]))


def and_copies(task: Task, index: Tensor) -> Tensor:
    """Some tuples, and what they would be in each relation that repeats theirs."""
    parts = [index]
    for copy, whole in (pair for pair in task.copies if pair[1] % 2 == 0):
        assert task.path_modes is not None
        head, tail, relation = task.path_modes
        renamed = index[:, index[relation] == whole // 2]
        renamed[relation] = copy // 2
        parts.append(swap(renamed, (head, tail)) if copy % 2 else renamed)
    return torch.cat(parts, 1)


def without_tuples(task: Task, index: Tensor) -> Task:
    """Removes the pairs of some tuples from every graph and other relation that is the relation."""
    edge_sets = [
        x.without(*_links(task, index)) if x.is_copy else x for x in task.related.edge_sets
    ]
    if task.chains:
        edge_sets = without_paths(edge_sets, task.chains, *_links(task, index))
    task = replace(task, related=replace(task.related, edge_sets=edge_sets))
    return without_pairs(task, {part: index[list(part[0])] for part in task.overlaps})


def _as_symmetric(task: Task) -> Task:
    pair = task.mirrored
    if pair is None or task.symmetric or task.nodes[pair[0]] is not task.nodes[pair[1]]:
        return task
    if task.kind != "tuples" or task.observed.weights is not None:
        return task
    modes = list(pair) if task.mode in pair else task.modes
    return replace(task, symmetric=pair, observed=observe(task.train, pair), modes=modes)


def _warn_if_timeless(task: Task, whole: Collection[tuple]) -> None:
    """Taking the events' pairs out would tell as much about them as leaving them in."""
    names = [f"graph {task.nodes[x[1]].name!r}" for x in task.overlaps if x not in whole]
    if task.has_paths:
        ends, links = _links(task, task.train)
        sizes = [task.sizes[mode] for mode in task.path_modes or ()]
        shared = [x for x in task.related.edge_sets if x.copies(ends, links, sizes, 0)]
        names += [f"the relation of {' and '.join(x.ends)}" for x in shared]
    if names:
        warn(
            f"{names[0]} joins many pairs that events join, and has no times. It counts as known "
            "before every event, so leave out any edges that came with an event or after it"
        )


def without_relation(task: Task) -> Task:
    """Takes the tuples for what they are, whichever way they were passed.

    Tuples that come both ways round are symmetric. A graph that is the whole relation keeps
    no edge beyond the training tuples; for pairs it then says nothing new, and is dropped.
    """
    whole = {}
    task = _without_repeats(task)
    for part in task.overlaps:
        graph = task.nodes[part[1]].parts[part[2]]
        name = task.nodes[part[1]].name
        overlap = Overlap.of(graph, task.true_pairs(part[0]), task.sizes[part[1]])
        if overlap.is_whole:
            whole[part] = edges_of(graph)
            extra = len(overlap.edges) - overlap.common
            if extra:
                warn(
                    f"graph {name!r} is the relation itself, with {extra:,} more edges than "
                    "the training tuples. They may be held-out links, so they are left out: to "
                    "learn from them, pass them as tuples"
                )
    task = _as_symmetric(task)
    if task.events is not None:
        _warn_if_timeless(task, whole)
    if (len(task.nodes) > 2 and task.events is None) or not whole:
        return without_pairs(task, whole)
    kept = {
        nodes: nodes.without([place for _, mode, place in whole if task.nodes[mode] is nodes])
        for nodes in task.nodes
    }
    task = replace(task, nodes=[kept[nodes] for nodes in task.nodes])
    return replace(task, overlaps=list(find_overlaps(task)))


def overlapping_pairs(task: Task) -> list[Tensor]:
    """Pairs that a graph which is the relation joins. They are never drawn as negatives."""
    pairs = len(task.nodes) == 2
    return [edges_of(task.nodes[mode].parts[place]) for _, mode, place in task.overlaps if pairs]
