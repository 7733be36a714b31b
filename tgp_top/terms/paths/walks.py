"""The terms that typed paths give a tuple. They are the same from either of its ends."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from functools import cached_property
from types import NoneType
from typing import ClassVar

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top._host import on_host
from tgp_top.data import Queries, Record
from tgp_top.terms.distinct import SparseTerms
from tgp_top.terms.interface import Column, Cost
from tgp_top.terms.kernels.operators import SPARSE, Sparse
from tgp_top.terms.paths.reasons import Path, typed_reasons
from tgp_top.terms.paths.rules import RULES, Rules
from tgp_top.terms.paths.traits import trait_arrays
from tgp_top.terms.paths.typed_graph import Trail, Tree, TypedGraph, turned
from tgp_top.terms.paths.walk_loops import reach, trace
from tgp_top.terms.products.ways import may_be_local
from tgp_top.terms.reasons import Facts, Reason
from tgp_top.terms.vectors import Vectors

#: The terms from one end, in the order of the loops, each with its title.
TERMS = {
    "mixture": "typed paths",
    "damped": "typed paths",
    "best": "the most trusted typed path",
    "one": "a direct edge of another relation",
    "two": "typed paths of two steps",
    "longer": "longer typed paths",
    "traits": "edges that go with this one",
}
#: The family of these terms.
TYPED = "typed"
_SPARE_ROWS = 2**16
_RETRIEVERS = ("damped", "traits")
_GRAPH = Record(
    TypedGraph, {"edges": Tensor, "weights": Tensor, "num_nodes": int, "num_relations": int}
)


@dataclass(eq=False)
class Walks(SparseTerms):
    """Computes the terms of typed paths from the chances ``p_k`` of the :class:`Rules`::

        mixture = sum_k w_k p_k,   damped = sum_k v_k sqrt(p_k),   best = max_k a_k sqrt(p_k)

    ``one``, ``two`` and ``longer`` are ``sum_k a_k sqrt(p_k)`` over the rules of so many steps.
    Each is there from the head, and then from the tail.
    """

    name = "paths"
    stored: ClassVar = {
        "graph": _GRAPH,
        "rules": RULES,
        "traits": (NoneType, SPARSE),
        "modes": [int],
        "offsets": [int],
        "sizes": [int],
        "is_symmetric": bool,
    }

    graph: TypedGraph
    rules: Rules
    traits: Sparse | None
    modes: Sequence[int] = field()  # of a tuple's head and tail, and of its relation if it has one
    offsets: Sequence[int]  # the graph's number for the first head, tail and predicted relation
    sizes: Sequence[int]
    is_symmetric: bool = False

    def __post_init__(self) -> None:
        self.columns = [
            Column(
                title,
                [TYPED],
                twin=len(TERMS) if self.is_symmetric and end == 0 else 0,
                group=(name, end) if name in _RETRIEVERS else None,
                reasons="own",
            )
            for end in (0, 1)
            for name, title in TERMS.items()
        ]

    def __reduce__(self) -> tuple:
        return Walks, tuple(getattr(self, each.name) for each in fields(self))

    @cached_property
    def _distinct(self) -> tuple[ndarray, ...]:
        """Kinds with the same edges make rules the same, whose weights then add up."""
        rules = self.rules
        alias = self.graph.alias
        relations, steps, weights = map(on_host, (rules.relations, rules.steps, rules.weights))
        count = self.graph.num_relations - self.offsets[2]
        valid = steps >= 0
        fits = weights.shape == (len(steps), 2, 3) and relations.shape == (len(steps),)
        fits = bool(fits and valid[:, 0].all() and (valid[:, 1:] <= valid[:, :-1]).all())
        if (
            not fits
            or (steps >= len(alias)).any()
            or ((relations < 0) | (relations >= count)).any()
        ):
            raise ValueError("the model is damaged: its rules do not fit its graph")
        rows = np.column_stack([relations, np.where(valid, alias[steps.clip(0)], -1)])
        rows, first, place = np.unique(rows, True, True, axis=0)
        added = np.zeros((len(rows), 2, 3), np.float32)
        np.add.at(added, place.ravel(), weights)
        return rows[:, 0], rows[:, 1:], added, on_host(rules.precision)[first]

    @cached_property
    def _trees(self) -> list[Tree]:
        (relations, steps, *_) = self._distinct
        count = self.graph.num_relations - self.offsets[2]
        ways = steps, turned(steps, self.graph.groups.inverse)
        return [Tree.of(relations, each, count) for each in ways]

    @cached_property
    def trait_arrays(self) -> tuple[ndarray, ...]:
        return trait_arrays(self.graph, self.traits)

    @cached_property
    def _trails(self) -> list[Trail]:
        return []

    @contextmanager
    def _trail(self) -> Iterator[Trail]:
        try:
            trail = self._trails.pop()
        except IndexError:
            trail = Trail.of(self.graph, self.rules.steps.size(1))
        yield trail
        self._trails.append(trail)  # Not after an error, which may leave it untidy.

    def reaches_few(self, mode: int) -> bool:
        is_large = self.sizes[mode] > thresholds.KERNEL_ENTITIES
        return is_large and mode in self.modes[:2] and may_be_local(self.graph.weights)

    def cost(self, mode: int, count: int, tolerance: float = 0.0) -> Cost:
        """Along the relations, each takes a walk of its own."""
        cost = super().cost(mode, count)._replace(work=thresholds.ENTRY_WORK * self.rules.entries)
        if self.reaches_few(mode):
            return cost._replace(entries=max(1, self.rules.entries), room=cost.room // 4)
        return cost if mode in self.modes[:2] else cost._replace(work=cost.work * self.sizes[mode])

    @property
    def build_work(self) -> float:
        return thresholds.ENTRY_WORK * self.rules.effort

    def _nodes(self, index: ndarray, end: int) -> ndarray:
        nodes = index[self.modes[end]].astype(np.int64) + self.offsets[end]
        if ((nodes < 0) | (nodes >= self.graph.num_nodes)).any():
            raise ValueError("the model is damaged: its paths lack some of its nodes")
        return nodes

    def _relations(self, index: ndarray) -> ndarray:
        return index[self.modes[2]].astype(np.int64) if len(self.modes) > 2 else index[0] * 0

    def reach(self, index: Tensor, mode: int) -> Vectors:
        graph = self.graph
        queries = on_host(index)
        way = int(mode == self.modes[0])
        starts = self._nodes(queries, way)
        relations = self._relations(queries)
        kinds = graph.alias[2 * (relations + self.offsets[2]) + way]
        ends = np.zeros(1, np.int64)
        parts = []
        room = graph.num_nodes + _SPARE_ROWS
        with self._trail() as trail:
            while (done := len(ends) - 1) < len(starts):
                node = np.empty(room, np.int64)
                terms = np.empty((room, 2 * len(TERMS)), np.float32)
                left = [x[done:] for x in (starts, relations, kinds)]
                more = reach(
                    graph.groups,
                    trail,
                    self._trees[way],
                    self._distinct[2],
                    self.trait_arrays,
                    *left,
                    way,
                    node,
                    terms,
                )
                ends = np.r_[ends, ends[-1] + more[1:]]
                parts.append([node[: more[-1]], terms[: more[-1]]])
        node, terms = (np.concatenate(each) for each in zip(*parts, strict=True))
        node -= self.offsets[1 - way]
        if ((node < 0) | (node >= self.sizes[mode])).any():
            raise ValueError("the model is damaged: a rule leads to another type of node")
        return Vectors(ends, node, terms)

    def thread_parts(self, count: int) -> list[slice]:
        self._trees, self.trait_arrays  # noqa: B018  Or each thread would make its own.
        return super().thread_parts(count)

    def on_device(self, terms: ndarray) -> Tensor:
        return torch.from_numpy(terms).to(self.graph.weights)

    def ends_of(self, nodes: Tensor) -> tuple[int, int, int]:
        """The graph's numbers for the head, the relation and the tail of one tuple ``[J]``."""
        index = on_host(nodes[:, None])
        relation = int(self._relations(index)[0]) + self.offsets[2]
        return int(self._nodes(index, 0)[0]), relation, int(self._nodes(index, 1)[0])

    def paths(self, nodes: Tensor) -> list[Path]:
        """For each rule that joins the two ends of one tuple, a likely path; strongest first."""
        head, relation, tail = self.ends_of(nodes)
        tree = self._trees[0]
        _, steps, weights, precision = self._distinct
        root = int(tree.roots[relation - self.offsets[2]])
        if root < 0:
            return []
        visited = np.full((len(steps), steps.shape[1] + 1), -1)
        with self._trail() as trail:
            masses = trace(self.graph.groups, trail, tree, root, head, tail, visited)
        parts = (np.sqrt(masses) * weights[:, :, 2]).sum(1)
        joining = np.argsort(-parts, kind="stable")[: np.count_nonzero(parts)]
        rows = ([x[k][x[k] >= 0].tolist() for k in joining] for x in (visited, steps))
        return [*map(Path, *rows, parts[joining].tolist(), precision[joining].tolist())]

    def known_on(self, paths: Sequence[Path], known: ndarray) -> list[list[int]]:
        """For each path, the places of the known tuples that are among its edges."""
        heads = self._nodes(known, 0)
        tails = self._nodes(known, 1)
        places = {}
        relations = self._relations(known) + self.offsets[2]
        for place in (
            np.isin(heads, [x for path in paths for x in path.nodes]).nonzero()[0].tolist()
        ):
            head, relation, tail = (int(row[place]) for row in (heads, relations, tails))
            places[tail, self.graph.alias[2 * relation + 1], head] = place
            places[head, self.graph.alias[2 * relation], tail] = place
        edges = (zip(path.nodes, path.kinds, path.nodes[1:], strict=False) for path in paths)
        return [[places[edge] for edge in own if edge in places] for own in edges]

    def credits(self, cell: Queries, known: Tensor) -> Sequence[Tensor | None]:
        """Each known tuple's share in the paths of one tuple. Those of other edges are left out."""
        paths = self.paths(cell.index[:, 0])
        shares = np.zeros(known.size(1), np.float32)
        total = sum(path.weight for path in paths)
        for path, places in zip(paths, self.known_on(paths, on_host(known)), strict=True):
            np.add.at(shares, places, path.weight / total / len(path.kinds))
        return [self.on_device(shares)] * len(self.columns)

    def reasons(self, cell: Queries, facts: Facts) -> list[Reason]:
        return typed_reasons(self, cell.index[:, 0], facts)
