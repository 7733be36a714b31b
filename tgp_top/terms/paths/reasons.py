"""Reasons from typed paths: sequences of relations that join a tuple's two ends."""

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from tgp_top.terms.reasons import LINKED, MOST_REASONS, Edge, Facts, Reason, name_of, path_sentence


class Path(NamedTuple):
    """One path between a tuple's two ends: its nodes, and the kind of each edge."""

    nodes: list[int]
    kinds: list[int]
    weight: float  # what its rule alone makes of the tuple
    precision: float


def _percent(share: float) -> str:
    return "under 1%" if share < 0.01 else f"{min(share, 0.99):.0%}"


class _Wording:
    """Names the nodes and the relations of the graph that ``walks`` follow."""

    def __init__(self, walks: Any, facts: Facts) -> None:
        related = facts.related
        self._walks = walks
        self._ids = {**related.ids, **facts.ids}
        sizes = {facts.node_types[j]: walks.sizes[j] for j in walks.modes[:2]} | dict(related.sizes)
        self._types = [*sizes]
        self._ends = np.cumsum([0, *sizes.values()])
        own = [facts.verb]
        if len(walks.modes) > 2:
            own = [facts.name(walks.modes[2], r) for r in range(facts.sizes[walks.modes[2]])]
            # Neither a code nor what two nodes share, such as a cell line, is a verb.
            own = [
                f"is linked under {x} to" if facts.symmetric or re.search(r"\d", x) else x
                for x in own
            ]
        names = [*(each.name for each in related.edge_sets), *own]
        self._verbs = [LINKED if name in ("", "to") else name for name in names]

    def _node(self, node: int) -> str:
        place = int(np.searchsorted(self._ends, node, "right")) - 1
        return name_of(self._ids, self._types[place], node - int(self._ends[place]))

    def _edge(self, source: str, kind: int, target: str) -> str:
        subject, other = (target, source) if kind % 2 else (source, target)
        return f"{subject} {self._verbs[kind // 2]} {other}"

    def path(self, path: Path, places: list[int]) -> Reason:
        names = [*map(self._node, path.nodes)]
        text = path_sentence(names, [(self._verbs[x // 2], x % 2 == 0) for x in path.kinds])
        text += f" (such a path was right {_percent(path.precision)} of the time)"
        # Of two that say as much, the shorter is the better reason.
        strength = path.weight / len(path.kinds)
        return Reason(strength, text, places, [Edge(*step) for step in pairwise(names)])

    def traits(self, head: int, relation: int, tail: int) -> Iterator[Reason]:
        """From each end, the edge of its own that most speaks for the triple, with its weight."""
        graph = self._walks.graph
        (ptr, trait, coefficient, *_) = self._walks.trait_arrays
        for node, kind, other in ((head, 2 * relation, tail), (tail, 2 * relation + 1, head)):
            wanted = graph.find(other, graph.alias[kind ^ 1])
            if wanted is None:
                continue
            rows = range(ptr[wanted], ptr[wanted + 1])
            own = [k for k in rows if coefficient[k] > 0 and node in graph.members(trait[k])]
            if own:
                best = max(own, key=coefficient.__getitem__)
                group = trait[best]
                holders = np.setdiff1d(graph.members(group), [node])
                both = np.isin(holders, graph.members(wanted)).sum()
                owner = self._node(graph.owner[group])
                towards_owner = graph.groups.kind[group] ^ 1
                cause = self._edge("X", towards_owner, owner)
                effect = self._edge("X", kind, self._node(other))
                rule = f'"{cause}" goes with "{effect}" for {both:,} of {len(holders):,} other X'
                text = f"{self._edge(self._node(node), towards_owner, owner)}, and {rule}"
                edges = [Edge(self._node(node), owner), Edge(owner, self._node(other), True)]
                yield Reason(float(coefficient[best]), text, (), edges)


def typed_reasons(walks: Any, cell: Tensor, facts: Facts) -> list[Reason]:
    """The strongest paths of ``walks`` between the ends of one tuple ``[J]``, and its traits."""
    wording = _Wording(walks, facts)
    # The strongest through each sequence of nodes, and none that loops if another does not.
    paths = [*{(*path.nodes,): path for path in walks.paths(cell)[::-1]}.values()]
    paths = [path for path in paths if len({*path.nodes}) == len(path.nodes)] or paths
    found = sorted(map(wording.path, paths, walks.known_on(paths, facts.known)), reverse=True)
    return [*found[:MOST_REASONS], *wording.traits(*walks.ends_of(cell))]
