"""Graphs that hold the relation itself, and so would give held-out tuples away."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import combinations

import torch
from torch import Tensor

from tgp_top.graphs.overlap import Overlap, edges_of, pair_keys, without_edges
from tgp_top.tuning.task import Task
from tgp_top.tuples.observations import observe
from tgp_top.typing import ModePair


def find_overlaps(task: Task) -> Iterator[tuple[ModePair, int, int]]:
    """Two modes of one size may be one node type under two names, so that is all it asks."""
    for modes in combinations(range(len(task.nodes)), 2):
        if (size := task.sizes[modes[0]]) == task.sizes[modes[1]]:
            for mode in modes[: 1 if task.nodes[modes[0]] is task.nodes[modes[1]] else 2]:
                for place, part in enumerate(task.nodes[mode].parts):
                    given = place not in task.nodes[mode].from_features
                    if given and Overlap.of(part, task.true_pairs(modes), size).is_partial:
                        yield modes, mode, place


def without_pairs(task: Task, pairs: Mapping[tuple[ModePair, int, int], Tensor]) -> Task:
    """Removes pairs from some ``overlaps``, except those that a training tuple has."""
    nodes = task.nodes
    for (modes, mode, place), given in pairs.items():
        size, old = task.sizes[mode], nodes[mode]
        keys = pair_keys(given, size)
        keys = keys[~torch.isin(keys, pair_keys(task.true_pairs(modes), size))]
        new = without_edges(old, {place: keys})
        nodes = [new if other is old else other for other in nodes]
    return replace(task, nodes=nodes)


def without_tuples(task: Task, index: Tensor) -> Task:
    """Removes the pairs of some tuples from every graph that is the relation."""
    return without_pairs(task, {part: index[list(part[0])] for part in task.overlaps})


def _as_symmetric(task: Task) -> Task:
    pair = task.mirrored
    if pair is None or task.symmetric or task.nodes[pair[0]] is not task.nodes[pair[1]]:
        return task
    if task.kind != "tuples" or task.observed.weights is not None:
        return task
    modes = list(pair) if task.mode in pair else task.modes
    return replace(task, symmetric=pair, observed=observe(task.train, pair), modes=modes)


def without_relation(task: Task) -> Task:
    """Takes the tuples for what they are, whichever way they were passed.

    Tuples that come both ways round are symmetric. A graph that is the whole relation keeps
    no edge beyond the training tuples; for pairs it then says nothing new, and is dropped.
    """
    whole = {}
    for part in task.overlaps:
        graph, name = task.nodes[part[1]].parts[part[2]], task.nodes[part[1]].name
        overlap = Overlap.of(graph, task.true_pairs(part[0]), task.sizes[part[1]])
        if overlap.is_whole:
            whole[part] = edges_of(graph)
            if extra := len(overlap.edges) - overlap.common:
                warnings.warn(
                    f"graph {name!r} is the relation itself, with {extra:,} more edges than "
                    "the training tuples. They may be held-out links, so they are left out: to "
                    "learn from them, pass them as tuples",
                    stacklevel=5,
                )
    task = _as_symmetric(task)
    if len(task.nodes) > 2 or not whole:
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
