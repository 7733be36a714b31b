"""Features, similarities and graphs that were computed from the known tuples.

Such a graph picks a node's neighbours with hindsight: they share the very tuples that a fold hides.
So a fifth of the tuples' rests is hidden at a time, and three choices of neighbours are measured by
their cosine with the node on that fifth: an *honest* one, by the other four fifths; one with *full*
hindsight, by all; and the graph's. Its *hindsight* is how far it gets from the first to the second.
Real features mostly stay below 0.18, though places that nearly decide the tuples reach 0.6.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from numpy import ndarray
from scipy.sparse import csr_array, diags_array
from torch import Tensor

from tgp_top._host import on_host
from tgp_top._notices import warn
from tgp_top.data.graphs.adjacency import Adjacency, Contexts
from tgp_top.data.graphs.features import unit_rows
from tgp_top.data.graphs.node_sets import NodeSet
from tgp_top.data.leaks import find_overlaps, with_copies
from tgp_top.data.task import Task

_FIFTHS = 5
_NEIGHBORS = 3
_SMOOTHING_NEIGHBORS = 8
# So many nodes are sampled, or fewer if their tuples meet those of over so many nodes in all.
_NODES = (100, 600)
_MEETINGS = 2e5
# The hindsight that convicts features alone. Within one type, a GNN's embeddings hold each link's
# two ends together and its neighbours less so, so less convicts, unless the tuples explain much of
# it by themselves. A given graph or similarity needs more: a formula has nearly full hindsight.
_SURE = 0.48
_SURE_WITHIN = 0.24
_MOST_EXPLAINED = 0.7
_SURE_IF_GIVEN = 0.8
# The hindsight that convicts with any further sign.
_SUSPECT = 0.18
# Such a sign is that the tuples themselves explain under this share of what the graph does, though
# a node has so many that they would show a pattern.
_HONEST_SHARE = 0.1
_TUPLES_A_NODE = 3
# A given graph, as of co-authors, may rest on more tuples than the known ones, and then tells of
# those too. It does not if this share of its nearest neighbours have a known tuple in common.
_EXPLAINED = 0.9
_STANDARD_ERRORS = 3


def _is_clearly_positive(gaps: ndarray) -> bool:
    return bool(gaps.sum() > _STANDARD_ERRORS * np.sqrt(np.square(gaps).sum()))


class _Sample:
    """Some nodes of one type, with their tuples."""

    def __init__(self, task: Task, nodes: NodeSet) -> None:
        modes = task.modes_of(nodes)
        modes = modes[:1] if task.symmetric == tuple(modes) else modes
        count = task.train.size(1)
        index = task.train if task.val is None else torch.cat([task.train, task.val], 1)
        contexts = Contexts.of(index, modes)
        entries = np.ones(index.size(1))
        if task.observed.targets is not None:
            parts = (x.targets for x in (task.observed, task.held) if x is not None)
            entries = on_host(torch.cat([*parts])) - task.units[0]  # type: ignore[list-item]
        is_known = np.tile(np.arange(index.size(1)) < count, len(modes))
        cells = np.stack([on_host(contexts.node), on_host(contexts.context)])
        entries = np.tile(entries, len(modes))
        shape = nodes.num_nodes, contexts.count
        self.table, self.held = (
            csr_array((entries[kept], cells[:, kept]), shape) for kept in (is_known, ~is_known)
        )
        self._is_within = len(task.modes_of(nodes)) > 1
        self._random = np.random.default_rng(0)
        self._has_tuples = np.diff(self.table.indptr) > 0
        order = self._random.permutation((np.diff(self.table.indptr) > 1).nonzero()[0])[: _NODES[1]]
        meetings = (self.table[order] != 0) @ np.bincount(self.table.indices, minlength=shape[1])
        self.nodes = order[: max(_NODES[0], int((meetings.cumsum() <= _MEETINGS).sum()))]
        fifth = self._random.integers(_FIFTHS, size=shape[1])
        self._hidden = [unit_rows(self.table[:, fifth == k]) for k in range(_FIFTHS)]
        self._rests = [unit_rows(self.table[:, fifth != k]) for k in range(_FIFTHS)]
        #: Only a node that keeps some tuple has an honest choice.
        self._counts = [np.diff(rest.indptr)[self.nodes] > 0 for rest in self._rests]

    def nearest(self, rows: csr_array, count: int = _NEIGHBORS) -> csr_array:
        """Each node's nearest among those that have a tuple, with weights that fade."""
        row, col, value = (getattr(rows.tocoo(), name) for name in ("row", "col", "data"))
        kept = (value > 0) & (col != self.nodes[row]) & self._has_tuples[col]
        noise = 1 + 1e-4 * self._random.random(kept.sum())
        order = kept.nonzero()[0][
            np.argsort(row[kept] - value[kept] * noise / (2 * value.max(initial=1)))
        ]
        place = np.arange(len(order)) - np.searchsorted(row[order], row[order])
        order = order[place < count]
        return csr_array((np.exp(-place[place < count] / 3), (row[order], col[order])), rows.shape)

    def _agreement(self, neighbors: csr_array, fifth: int) -> ndarray:
        hidden = self._hidden[fifth]
        return (neighbors @ hidden).multiply(hidden[self.nodes]).sum(1) * self._counts[fifth]

    def agreement(self, neighbors: csr_array) -> ndarray:
        """Of each node with its neighbours, on what is hidden."""
        return np.sum([self._agreement(neighbors, fifth) for fifth in range(_FIFTHS)], 0)

    @cached_property
    def full(self) -> float:
        unit = unit_rows(self.table)
        return float(self.agreement(self.nearest(unit[self.nodes] @ unit.T)).sum())

    @cached_property
    def chance(self) -> float:
        weight = np.exp(-np.arange(_NEIGHBORS) / 3).sum() / self._has_tuples.sum()
        own = zip(self._hidden, self._counts, strict=True)
        return weight * sum(
            float((x[self.nodes] @ x.sum(0) - (np.diff(x.indptr) > 0)[self.nodes]) @ c)
            for x, c in own
        )

    @cached_property
    def honest(self) -> ndarray:
        """The better of two choices: by a node's own tuples, and by its neighbours' too."""
        found = np.zeros((2, len(self.nodes)))
        for fifth, rest in enumerate(self._rests):
            cosines = rest[self.nodes] @ rest.T
            near = self.nearest(cosines, _SMOOTHING_NEIGHBORS).multiply(cosines)
            smooth = rest[self.nodes] + diags_array(1 / near.sum(1).clip(1e-30)) @ near @ rest
            found += [self._agreement(self.nearest(x), fifth) for x in (cosines, smooth @ rest.T)]
        return found[found.sum(1).argmax()]

    def is_refuted(self, neighbors: csr_array) -> bool | None:
        """Whether the neighbours have clearly fewer of a node's validation tuples than of its known
        ones. ``None`` if those are too few to tell."""
        votes = neighbors @ self.table
        tables = [each[self.nodes] for each in (self.table, self.held)]
        counts = np.array([np.diff(each.indptr) for each in tables])
        known, held = np.array([votes.multiply(each).sum(1) for each in tables]) / counts.clip(1)
        both = counts[1] > 0
        return _is_clearly_positive((known - held)[both]) if both.sum() >= _NODES[0] / 2 else None

    def suspicion(self, part: Adjacency | Tensor, is_given: bool) -> int:
        """2 if it was computed from the tuples, 1 if it may have been, and otherwise 0."""
        rows = (
            csr_array(on_host(part[self.nodes]))
            if isinstance(part, Tensor)
            else part.on_host(part.num_nodes)[self.nodes]
        )
        neighbors = self.nearest(rows)
        own = self.agreement(neighbors)
        if own.sum() <= _SUSPECT * self.full or not _is_clearly_positive(own - self.honest):
            return 0
        gain = own.sum() - self.honest.sum()
        hindsight = gain / max(self.full - self.honest.sum(), 1e-30)
        refuted = self.is_refuted(neighbors)
        if hindsight <= _SUSPECT or refuted is False:
            return 0
        if is_given and isinstance(part, Adjacency) and not refuted:
            shared = neighbors.multiply(self.table[self.nodes] @ self.table.T)
            if shared.count_nonzero() < _EXPLAINED * neighbors.nnz:
                return 0
        share = (self.honest.sum() - self.chance) / max(own.sum() - self.chance, 1e-30)
        is_dense = self.table.nnz >= _TUPLES_A_NODE * self._has_tuples.sum()
        sure = _SURE_WITHIN if self._is_within and share < _MOST_EXPLAINED else _SURE
        if hindsight > (_SURE_IF_GIVEN if is_given else sure) or refuted:
            return 2
        if is_dense and share < _HONEST_SHARE:
            return 2
        return 0 if is_given else 1


def without_memorised(task: Task) -> tuple[Task, dict[str, list[int]]]:
    """Also returns the places of the parts that each node type lost. Embeddings come for several
    types at once, so one that is sure convicts those that are suspect."""
    taken = {(task.nodes[mode], place) for _, mode, place in task.overlaps}
    parts: dict[tuple[NodeSet, int], int] = {}
    edge_sets: dict[int, int] = {}
    for nodes in dict.fromkeys(task.nodes if len(task.nodes) > 1 else ()):
        graphs = {k: x for k, x in enumerate(nodes.parts) if (nodes, k) not in taken}
        walked = {
            k: Adjacency.from_edges(
                x.index, x.index[0] * 0.0 + 1 if x.weight is None else x.weight, nodes.num_nodes
            )
            for k, x in enumerate(task.related.edge_sets)
            if {*x.ends} == {nodes.name} and not x.is_copy
        }
        if graphs or walked:
            sample = _Sample(task, nodes)
            given = graphs.keys() - nodes.from_features
            parts |= {(nodes, k): sample.suspicion(x, k in given) for k, x in graphs.items()}
            edge_sets |= {place: sample.suspicion(x, True) for place, x in walked.items()}
    if 2 not in (*parts.values(), *edge_sets.values()):
        return task, {}
    lost: dict[str, list[int]] = {}
    names = [
        f"the edges {x.name!r}" for k, x in enumerate(task.related.edge_sets) if edge_sets.get(k)
    ]
    for nodes, place in (key for key in parts if parts[key]):
        lost.setdefault(nodes.name, []).append(place)
        kind = "a graph" if place < len(nodes.graphs) else "a similarity"
        if place in nodes.from_features:
            kind = "the features" if nodes.features else "the similarity, by edges to other types,"
        names.append(f"{kind} of {nodes.name!r}")
    warn(
        f"left out {' and '.join(dict.fromkeys(names))}: they seem to have been computed from the "
        "known tuples, so they would mislead the fit and any held-out figure. Give such a model as "
        "extra={name: Trained(train)}. If they are real, validation tuples will show that"
    )
    kept = {nodes: nodes.without(lost.get(nodes.name, ())) for nodes in task.nodes}
    walked_on = [x for k, x in enumerate(task.related.edge_sets) if not edge_sets.get(k)]
    related = replace(task.related, edge_sets=walked_on)
    task = replace(task, nodes=[kept[nodes] for nodes in task.nodes], related=related)
    task = replace(task, overlaps=[*find_overlaps(task)], chains=())
    return with_copies(task), lost
