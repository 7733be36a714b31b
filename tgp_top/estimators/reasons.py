"""The evidence for one tuple as sentences, in the user's ids."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise

import numpy as np

from tgp_top.graphs.related import Related
from tgp_top.paths.walks import Path, Walks

_UNNAMED = "is linked to"


def name_of(ids: Mapping[str, Sequence[str]], node_type: str, node: int) -> str:
    """A bare number says too little, so it gets its type."""
    text = ids[node_type][node] if node_type in ids else str(node)
    return f"{node_type} {text}" if text.isdecimal() and not node_type.isdecimal() else text


def _percent(share: float) -> str:
    return "under 1%" if share < 0.01 else f"{min(share, 0.99):.0%}"


class Wording:
    """Names the nodes and the relations of a graph of typed paths.

    Args:
        walks: They have the graph.
        node_types: Of the modes.
        ids: Of any node types.
        related: The other relations.
        verb: The name of the predicted relation, if no mode has it.
    """

    def __init__(
        self,
        walks: Walks,
        node_types: Sequence[str],
        ids: Mapping[str, Sequence[str]],
        related: Related,
        verb: str,
    ) -> None:
        self._walks, self._ids = walks, {**related.ids, **ids}
        types = [node_types[mode] for mode in walks.modes]
        sizes = {**dict(zip(types, walks.sizes, strict=False)), **related.sizes}
        self._types, self._ends = [*sizes], np.cumsum([0, *sizes.values()])
        own = [verb]
        if len(types) > 2:
            own = [name_of(ids, types[2], r) for r in range(walks.count(walks.modes[2]))]
        names = [*(each.name for each in related.edge_sets), *own]
        self._verbs = [_UNNAMED if name in ("", "to") else name for name in names]

    def _node(self, node: int) -> str:
        place = int(np.searchsorted(self._ends, node, "right")) - 1
        return name_of(self._ids, self._types[place], node - int(self._ends[place]))

    def _edge(self, source: str, kind: int, target: str) -> str:
        subject, other = (target, source) if kind % 2 else (source, target)
        return f"{subject} {self._verbs[kind // 2]} {other}"

    def path(self, path: Path) -> str:
        text, is_last_word, steps = "", False, pairwise(map(self._node, path.nodes))
        for kind, (source, target) in zip(path.kinds, steps, strict=True):
            if is_last_word and kind % 2 == 0:
                text += f", {self._edge('which', kind, target)}"
            else:
                text += ", and " * bool(text) + self._edge(source, kind, target)
            is_last_word = kind % 2 == 0
        return f"{text} (such a path was right {_percent(path.precision)} of the time)"

    def traits(self, head: int, relation: int, tail: int) -> Iterator[tuple[float, str]]:
        """From each end, the edge of its own that most speaks for the triple, with its weight."""
        graph, (ptr, trait, coefficient, *_) = self._walks.graph, self._walks.trait_arrays
        for node, kind, other in ((head, 2 * relation, tail), (tail, 2 * relation + 1, head)):
            if (wanted := graph.find(other, graph.alias[kind ^ 1])) is None:
                continue
            rows = range(ptr[wanted], ptr[wanted + 1])
            own = [k for k in rows if coefficient[k] > 0 and node in graph.members(trait[k])]
            if own:
                group = trait[best := max(own, key=coefficient.__getitem__)]
                holders = np.setdiff1d(graph.members(group), [node])
                both = np.isin(holders, graph.members(wanted)).sum()
                given = graph.groups.kind[group] ^ 1, self._node(graph.owner[group])
                cause, effect = self._edge("X", *given), self._edge("X", kind, self._node(other))
                rule = f'"{cause}" goes with "{effect}" for {both:,} of {len(holders):,} other X'
                yield (
                    float(coefficient[best]),
                    f"{self._edge(self._node(node), *given)}, and {rule}",
                )
