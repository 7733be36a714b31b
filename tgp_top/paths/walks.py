"""The terms that typed paths give a tuple. They are the same from either of its ends."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top._host import in_threads, on_host, slices
from tgp_top.kernels.operators import Sparse
from tgp_top.paths.rules import Rules
from tgp_top.paths.traits import trait_arrays
from tgp_top.paths.trees import Trail, Tree, turned
from tgp_top.paths.typed_graph import TypedGraph
from tgp_top.tuples.sets import queries_of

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
_BATCH, _SPARE_ROWS = 32, 2**16


class Reached(NamedTuple):
    """The nodes of one mode that some queries reach, in compressed rows, and their terms."""

    ends: ndarray
    node: ndarray
    terms: ndarray  # [M, 2 * len(TERMS)]: from the head, then from the tail


class Path(NamedTuple):
    """One path between a tuple's two ends: its nodes, and the kind of each edge."""

    nodes: list[int]
    kinds: list[int]
    weight: float  # what its rule alone makes of the tuple
    precision: float


@dataclass(eq=False)
class Walks:
    """Computes the terms of typed paths from the chances ``p_k`` of the :class:`Rules`::

        mixture = sum_k w_k p_k,   damped = sum_k v_k sqrt(p_k),   best = max_k a_k sqrt(p_k)

    ``one``, ``two`` and ``longer`` are ``sum_k a_k sqrt(p_k)`` over the rules of so many steps.
    Threads may share it.
    """

    graph: TypedGraph
    rules: Rules
    traits: Sparse | None
    modes: Sequence[int]  # of a tuple's head and tail, and of its relation if it has one
    offsets: Sequence[int]  # the graph's number for the first head, tail and predicted relation
    sizes: Sequence[int]  # the numbers of heads and of tails

    def __reduce__(self) -> tuple:
        return Walks, tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def _distinct(self) -> tuple[ndarray, ...]:
        """Kinds with the same edges make rules the same, whose weights then add up."""
        rules, alias = self.rules, self.graph.alias
        relations, steps, weights = map(on_host, (rules.relations, rules.steps, rules.weights))
        count, valid = self.graph.num_relations - self.offsets[2], steps >= 0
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
        (relations, steps, *_), count = self._distinct, self.graph.num_relations - self.offsets[2]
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

    def work(self, mode: int) -> float:
        """What a query costs. Along the relations, each takes a walk of its own."""
        count = 1 if mode in self.modes[:2] else self.count(mode)
        return thresholds.ENTRY_WORK * self.rules.entries * count

    def _nodes(self, index: ndarray, end: int) -> ndarray:
        nodes = index[self.modes[end]].astype(np.int64) + self.offsets[end]
        if ((nodes < 0) | (nodes >= self.graph.num_nodes)).any():
            raise ValueError("the model is damaged: its paths lack some of its nodes")
        return nodes

    def _relations(self, index: ndarray) -> ndarray:
        return index[self.modes[2]].astype(np.int64) if len(self.modes) > 2 else index[0] * 0

    def reach(self, queries: Tensor, mode: int) -> Reached:
        """Along the mode of the heads or of the tails, on the calling thread."""
        from tgp_top.paths.walk_loops import reach  # It imports numba.

        graph, index, way = self.graph, on_host(queries), int(mode == self.modes[0])
        starts, relations = self._nodes(index, way), self._relations(index)
        kinds = graph.alias[2 * (relations + self.offsets[2]) + way]
        fixed = self._trees[way], self._distinct[2], self.trait_arrays
        ends, parts, room = np.zeros(1, np.int64), [], graph.num_nodes + _SPARE_ROWS
        with self._trail() as trail:
            while (done := len(ends) - 1) < len(starts):
                out = np.empty(room, np.int64), np.empty((room, 2 * len(TERMS)), np.float32)
                asked = starts[done:], relations[done:], kinds[done:]
                more = reach(graph.groups, trail, *fixed, *asked, way, *out)
                ends = np.r_[ends, ends[-1] + more[1:]]
                parts.append([part[: more[-1]] for part in out])
        node, terms = (np.concatenate(each) for each in zip(*parts, strict=True))
        node -= self.offsets[1 - way]
        if ((node < 0) | (node >= self.sizes[1 - way])).any():
            raise ValueError("the model is damaged: a rule leads to another type of node")
        return Reached(ends, node, terms)

    def at(self, reached: Reached, ptr: ndarray, node: ndarray) -> ndarray:
        """The terms ``[T, M]`` at some nodes of each query, which are in compressed rows."""
        from tgp_top.paths.walk_loops import find_rows

        with self._trail() as trail:
            rows = find_rows(reached.ends, reached.node, ptr, node, trail.slot)
        terms = np.zeros((len(rows), reached.terms.shape[1]), np.float32)
        terms[rows >= 0] = reached.terms[rows[rows >= 0]]
        return terms.T

    def batches(self, count: int) -> list[slice]:
        """Parts of so many queries, for threads to take in turn."""
        self._trees, self.trait_arrays  # noqa: B018  Or each thread would make its own.
        return slices(count, min(_BATCH, -(-count // (4 * torch.get_num_threads()))))

    def cells(self, index: Tensor) -> Tensor:
        """The terms ``[T, M]`` of some tuples, on the host. Tuples share their query's walk."""
        index = index.cpu()
        found = {mode: queries_of(index, mode) for mode in self.modes[1::-1]}
        mode, queries = min(found.items(), key=lambda each: len(each[1]))
        row, order = queries.inverse.sort(stable=True)
        ptr = np.searchsorted(on_host(row), np.arange(len(queries) + 1))
        self._nodes(on_host(index), self.modes.index(mode))
        node = on_host(index[mode, order])

        def work(part: slice) -> ndarray:
            ends = ptr[part.start : part.stop + 1]
            reached = self.reach(queries.index[:, part], mode)
            return self.at(reached, ends - ends[0], node[ends[0] : ends[-1]])

        terms = np.concatenate(in_threads(work, self.batches(len(queries))), 1)
        return torch.from_numpy(terms)[:, order.argsort()]

    def count(self, mode: int) -> int:
        """The nodes of a mode."""
        return [*self.sizes, self.graph.num_relations - self.offsets[2]][self.modes.index(mode)]

    def fibres(self, queries: Tensor, mode: int) -> Tensor:
        """The terms ``[T, n_mode, B]`` at every completion of some queries, on the host."""
        count, size = queries.size(1), self.count(mode)
        if mode not in self.modes[:2]:
            cells = queries.repeat(1, size)
            cells[mode] = torch.arange(size, device=queries.device).repeat_interleave(count)
            return self.cells(cells).view(-1, size, count)
        out = np.zeros((2 * len(TERMS), size, count), np.float32)

        def work(part: slice) -> None:
            ends, node, terms = self.reach(queries[:, part], mode)
            out[:, node, np.arange(part.start, part.stop).repeat(np.diff(ends))] = terms.T

        in_threads(work, self.batches(count))
        return torch.from_numpy(out)

    def ends_of(self, nodes: Tensor) -> tuple[int, int, int]:
        """The graph's numbers for the head, the relation and the tail of one tuple ``[J]``."""
        index = on_host(nodes[:, None])
        relation = int(self._relations(index)[0]) + self.offsets[2]
        return int(self._nodes(index, 0)[0]), relation, int(self._nodes(index, 1)[0])

    def paths(self, nodes: Tensor) -> list[Path]:
        """For each rule that joins the two ends of one tuple, a likely path; strongest first."""
        from tgp_top.paths.walk_loops import trace

        (head, relation, tail), tree = self.ends_of(nodes), self._trees[0]
        _, steps, weights, precision = self._distinct
        if (root := int(tree.roots[relation - self.offsets[2]])) < 0:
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
        heads, tails, places = self._nodes(known, 0), self._nodes(known, 1), {}
        relations = self._relations(known) + self.offsets[2]
        for place in (
            np.isin(heads, [x for path in paths for x in path.nodes]).nonzero()[0].tolist()
        ):
            head, relation, tail = (int(row[place]) for row in (heads, relations, tails))
            places[tail, self.graph.alias[2 * relation + 1], head] = place
            places[head, self.graph.alias[2 * relation], tail] = place
        edges = (zip(path.nodes, path.kinds, path.nodes[1:], strict=False) for path in paths)
        return [[places[edge] for edge in own if edge in places] for own in edges]

    def shares(self, nodes: Tensor, known: Tensor) -> Tensor:
        """Each known tuple's share in the paths of one tuple. Those of other edges are left out."""
        paths, shares = self.paths(nodes), np.zeros(known.size(1), np.float32)
        total = sum(path.weight for path in paths)
        for path, places in zip(paths, self.known_on(paths, on_host(known)), strict=True):
            np.add.at(shares, places, path.weight / total / len(path.kinds))
        return torch.from_numpy(shares).to(known.device)
