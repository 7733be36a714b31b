"""Why evidence passes from one node to another of its type."""

from functools import cached_property

import numpy as np
import torch
from numpy import ndarray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from tgp_top._host import on_host
from tgp_top.data import Adjacency, Contexts
from tgp_top.io.messages import count
from tgp_top.terms import Facts, Measure

# A node is near another if it is among so many, or this share, of the nearest.
_NEAR_NODES, _NEAR_SHARE = 32, 0.1
_GRAPH_STEPS = 8


def _level(value: float) -> str:
    return f"{value:.2f}" if 0.1 <= value < 100 else f"{value:.2g}"


class Nearness:
    """The ways in which other nodes are near ``node`` of one mode: by each similarity, along each
    graph, by the tuples that they share and, with times, by coming just before it."""

    def __init__(self, facts: Facts, mode: int, node: int) -> None:
        self._facts, self._mode, self._node = facts, mode, node
        self._name, self._size = facts.name(mode, node), facts.sizes[mode]

    def _resemblance(self, row: ndarray) -> Measure:
        return Measure(row, lambda other: f"resembles {self._name} ({_level(row[other])})")

    def _distance(self, graph: Adjacency) -> Measure:
        matrix = graph.on_host(graph.num_nodes)
        steps = dijkstra(matrix, indices=self._node, unweighted=True, limit=_GRAPH_STEPS)

        def words(other: int) -> str:
            if steps[other] == 1:
                return f"is a neighbour of {self._name}"
            return f"is {steps[other]:.0f} steps from {self._name} in their graph"

        return Measure(1 / steps.clip(1), words)

    @cached_property
    def _given(self) -> list[Measure]:
        """From the user's graphs, similarities and features."""
        nodes, found = self._facts.graphs.get(self._facts.node_types[self._mode]), []
        for place, part in enumerate(nodes.parts if nodes else ()):
            if not isinstance(part, Adjacency):
                found.append(self._resemblance(on_host(part[self._node])))
            elif nodes and place in nodes.from_features:  # Its weights are cosines.
                row = part.on_host(part.num_nodes)[[self._node]].toarray()[0]
                found.append(self._resemblance(row))
            else:
                found.append(self._distance(part))
        return found

    def _shared(self) -> Measure:
        """The cosine of two nodes' tuples, or of their values less the mean."""
        facts = self._facts
        contexts = Contexts.of(torch.from_numpy(facts.known), [self._mode])
        cells = on_host(contexts.node), on_host(contexts.context)
        shape = self._size, contexts.count
        entries = np.ones(len(cells[0])) if facts.targets is None else facts.targets.astype(float)
        entries -= entries.mean() * (facts.kind == "values")
        table = csr_array((entries, cells), shape)
        products = table @ table[[self._node]].toarray()[0]
        norms = np.sqrt(np.bincount(cells[0], entries**2, self._size))
        cosines = products / (norms * norms[self._node]).clip(1e-30)

        def words(other: int) -> str:
            if facts.kind == "values":
                return f"has values like those of {self._name} (cosine {_level(cosines[other])})"
            word = "link" if len(facts.known) == 2 else "tuple"
            return f"has {count(round(products[other]), word)} in common with {self._name}"

        return Measure(cosines, words)

    @cached_property
    def _measures(self) -> list[Measure]:
        return [*self._facts.measures(self._mode, self._node), *self._given, self._shared()]

    def words(self, other: int, *, given_only: bool = False) -> str | None:
        """By the measure under which ``other`` ranks best; ``None`` if it is near under none."""
        best, bar = None, max(_NEAR_NODES, _NEAR_SHARE * self._size)
        for nearness, words in self._given if given_only else self._measures:
            nearer = int((np.delete(nearness, self._node) > nearness[other]).sum())
            if nearness[other] > 0 and nearer < bar:
                best, bar = words(other), nearer
        return best
