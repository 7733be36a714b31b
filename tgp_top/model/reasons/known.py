"""Reasons that name one known tuple, and say how its nodes are near those asked about."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch
from numpy import ndarray
from scipy.sparse import csr_array, issparse
from scipy.sparse.csgraph import dijkstra

from tgp_top._host import on_host
from tgp_top.data import Adjacency, Contexts, NodeSet, as_array, cosines
from tgp_top.io.messages import count
from tgp_top.terms import LINKED, Edge, Facts, Measure, Reason
from tgp_top.typing import ModePair

# A node is near another if it is among so many, or this share, of the nearest.
_NEAR_NODES = 32
_NEAR_SHARE = 0.1
_GRAPH_STEPS = 8
_NAMED_FEATURES = 3


def _level(value: float) -> str:
    return f"{value:.2f}" if 0.1 <= value < 100 else f"{value:.2g}"


class Nearness:
    """The ways in which other nodes are near ``node`` of one mode: by each similarity, along each
    graph, by the tuples that they share and, with times, by coming just before it."""

    def __init__(self, facts: Facts, mode: int, node: int) -> None:
        self._facts = facts
        self._mode = mode
        self._node = node
        self._name = facts.name(mode, node)
        self._size = facts.sizes[mode]

    def _in_common(self, nodes: NodeSet, place: int, other: int) -> str:
        """The words or features that add most to a cosine. Numbered ones say something only if
        they are sparse."""
        number = [*nodes.from_features, place].index(place)
        if number >= min(len(nodes.features), len(nodes.from_features)):
            return ""
        x = as_array(nodes.features[number])
        tables = self._facts.feature_names.get(nodes.name, [])
        names = tables[number] if len(tables) == len(nodes.features) else []
        if not (any(names) or issparse(x)):
            return ""
        parts = csr_array(x[[self._node]] * x[[other]])
        best = parts.indices[np.argsort(-parts.data, kind="stable")]
        best = best[: min(_NAMED_FEATURES, int((parts.data > 0).sum()))]
        found = [
            repr(names[k]) if names else f"feature {k}" for k in best if k < len(names) or not names
        ]
        how = "sharing" if issparse(x) or all(": " in each for each in found) else "alike in"
        return f", {how} {', '.join(found)}" * bool(found)

    def _resemblance(self, row: ndarray, nodes: NodeSet, place: int) -> Measure:
        def words(other: int) -> str:
            shared = self._in_common(nodes, place, other)
            return f"resembles {self._name} ({_level(row[other])}{shared})"

        return Measure(row, words)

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
        nodes = self._facts.graphs[self._facts.node_types[self._mode]]
        found = []
        for place, part in enumerate(nodes.parts):
            if not isinstance(part, Adjacency):
                found.append(self._resemblance(on_host(part[self._node]), nodes, place))
            elif place in nodes.from_features:  # Its weights are cosines.
                row = part.on_host(part.num_nodes)[[self._node]].toarray()[0]
                number = nodes.from_features.index(place)
                if number < len(nodes.features):  # The graph has only the very nearest.
                    row = on_host(cosines(nodes.features[number], [self._node])[0])
                found.append(self._resemblance(row, nodes, place))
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
        if facts.kind == "values":
            entries -= entries.mean()
        table = csr_array((entries, cells), shape)
        products = table @ table[[self._node]].toarray()[0]
        norms = np.sqrt(np.bincount(cells[0], entries**2, self._size))
        nearness = products / (norms * norms[self._node]).clip(1e-30)

        def words(other: int) -> str:
            if facts.kind == "values":
                return f"has values like those of {self._name} (cosine {_level(nearness[other])})"
            word = "link" if len(facts.known) == 2 else "tuple"
            return f"has {count(round(products[other]), word)} in common with {self._name}"

        return Measure(nearness, words)

    @cached_property
    def _measures(self) -> list[Measure]:
        return [*self._facts.measures(self._mode, self._node), *self._given, self._shared()]

    def words(self, other: int, *, given_only: bool = False) -> str | None:
        """By the measure under which ``other`` ranks best; ``None`` if it is near under none."""
        best = None
        bar = max(_NEAR_NODES, _NEAR_SHARE * self._size)
        for nearness, words in self._given if given_only else self._measures:
            nearer = int((np.delete(nearness, self._node) > nearness[other]).sum())
            if nearness[other] > 0 and nearer < bar:
                best = words(other)
                bar = nearer
        return best


# Reasons are sought among so many of the known tuples that add most.
_CANDIDATES = 40


def _verb(facts: Facts, place: int) -> str:
    target = None if facts.targets is None else facts.targets[place]
    if facts.kind == "values":
        return f"{'had' if facts.when else 'has'} the value {target:.4g} with"
    if target is not None and 0 < target < 1:
        return f"is labelled true {target:.0%} of the time with"
    if target is not None and target < 1:
        return "is labelled false with"
    return "was linked to" if facts.when and facts.verb == LINKED else facts.verb


def _sentence(facts: Facts, place: int, names: Sequence[str], near: dict[int, str]) -> str:
    """``near`` says what each node that was not asked about does to the one that was."""
    when = f" {facts.when(place)}" if facts.when else ""
    if len(names) == 2:
        aside = f", which {near[0]}," if 0 in near else ""
        text = f"{names[0]}{aside} {_verb(facts, place)} {names[1]}{when}"
        if 1 in near:
            return text + (f", and {names[1]} {near[1]}" if when else f", which {near[1]}")
        return text
    state = _verb(facts, place).removesuffix(" with") if facts.targets is not None else "is known"
    state = "is labelled true" if facts.kind == "labels" and "labelled" not in state else state
    state = "happened" if when and facts.targets is None else state
    clauses = " and ".join(f"{names[j]} {words}" for j, words in near.items())
    cell = f"({', '.join(names)})" if names[1:] else names[0]
    return f"{cell} {state}{when}" + (f", where {clauses}" if near else "")


def _turned(nodes: list[int], pair: ModePair) -> list[int]:
    return [nodes[sum(pair) - j] if j in pair else node for j, node in enumerate(nodes)]


def _aligned(facts: Facts, own: list[int], nodes: list[int]) -> tuple[list[int], list[int]]:
    """A known tuple, and the nodes asked about in the order in which most of them are its own."""
    pair = facts.twice
    if pair is None:
        return own, nodes
    if np.equal(own, _turned(nodes, pair)).sum() > np.equal(own, nodes).sum():
        nodes = _turned(nodes, pair)
    first, second = pair
    if facts.symmetric and own[first] != nodes[first] and own[second] == nodes[second]:
        return _turned(own, pair), _turned(nodes, pair)  # It then starts with a node asked about.
    return own, nodes


def known_reasons(facts: Facts, nodes: list[int], amounts: ndarray) -> Iterator[Reason]:
    """From what each known tuple adds. One whose nodes are near in no way that can be named only
    shows that a node is popular, so all such make one reason."""
    nearness: dict[tuple[int, int], Nearness] = {}
    seen: set[tuple[int, ...]] = set()
    ways = 2 if facts.symmetric else 1
    distant = np.zeros(len(nodes))
    for place in np.argsort(-amounts, kind="stable")[: _CANDIDATES * ways].tolist():
        own, asked = _aligned(facts, facts.known[:, place].tolist(), nodes)
        key = tuple(min(own, _turned(own, facts.symmetric)) if facts.symmetric else own)
        if amounts[place] <= 0 or key in seen:
            continue
        seen.add(key)
        near = {
            j: nearness.setdefault((j, node), Nearness(facts, j, node)).words(own[j]) or ""
            for j, node in enumerate(asked)
            if own[j] != node
        }
        if not all(near.values()):
            distant = np.maximum(distant, amounts[place] * (facts.known[:, place] == nodes))
            continue
        names, ends = ([facts.name(j, x) for j, x in enumerate(row)] for row in (own, asked))
        edges = [Edge(*pair) for pair in pairwise(names)]
        if 0 in near:
            edges.insert(0, Edge(ends[0], names[0], True))
        edges += [Edge(names[j], ends[j], True) for j in near if j]
        yield Reason(ways * amounts[place], _sentence(facts, place, names, near), [place], edges)
    for mode in distant.nonzero()[0].tolist():
        counts = np.bincount(facts.known[mode])
        stands_out = facts.targets is not None or counts[nodes[mode]] > counts[counts > 0].mean()
        if stands_out and facts.ranked in (None, mode):  # A query's own node favours no answer.
            yield Reason(distant[mode], popularity(facts, mode, nodes[mode]))


def popularity(facts: Facts, mode: int, node: int) -> str:
    name = facts.name(mode, node)
    own = facts.known[mode] == node
    tuples = count(int(own.sum()), "known link" if len(facts.known) == 2 else "known tuple")
    if facts.targets is None or not own.any():
        return f"{name} has {tuples}"
    mean = facts.targets[own].mean()
    tuples = count(int(own.sum()), "tuple") + ", by the latest event of each" * bool(facts.when)
    if facts.kind == "labels":
        return f"{name} is labelled true in {mean:.0%} of its {tuples}"
    return f"{name} has a mean value of {mean:.4g} over {tuples}"
