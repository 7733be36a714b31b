"""Products at a few cells of each query, through sparse vectors and compiled loops.

A product is a chain of matrices that leads from a query to its candidates. Vectors are pushed along
it from both ends, always from the end that costs less, until they meet.
"""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from typing import NamedTuple, TypeVar

import numpy as np
from numpy import ndarray
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top._host import for_threads, in_threads, on_host
from tgp_top.data import Queries
from tgp_top.terms.kernels.operators import Factor
from tgp_top.terms.products.product import Group, Product, grouped
from tgp_top.terms.vectors import (
    READ_COST,
    Step,
    TooMuchWork,
    Vectors,
    Workspace,
    sparse_batch,
    workspace,
)

T = TypeVar("T")

# A batch that turns out to have more entries than this is halved, which bounds its memory.
_MAX_ENTRIES = 2**25


class Chain(NamedTuple):
    """A sparse vector, as a start and the steps that lead from it."""

    start: "int | Meeting | Mixture"  # a number stands for the query's node in that mode
    steps: tuple[Step, ...]


class Meeting(NamedTuple):
    """Tuples, each weighted by its nearness to the query in every given mode."""

    first: Chain  # leads to the tuples
    others: tuple[tuple[Chain, Step], ...]  # each leads to nodes; its step from tuples to those


class Mixture(NamedTuple):
    """A sum of chains, each under the weight of its product."""

    parts: tuple[tuple[Chain, Product], ...]


class Chains:
    """The products as chains along one mode. Any number of threads may share them: at worst, two
    prepare the same thing."""

    def __init__(self, products: Sequence[Product], sizes: Sequence[int], mode: int) -> None:
        self.mode = mode
        self._sizes = sizes
        self._room = max(sizes)
        self.back: dict[Step, Step] = {}
        self._steps_of: dict[tuple, Step] = {}
        self.features: dict[int, list[tuple[Group, Chain]]] = {}
        for group in grouped(products, mode):
            self.features.setdefault(group.feature, []).append((group, self._chain(group)))

    def _step(self, factor: Factor, turned: bool) -> Step:
        if (factor, turned) not in self._steps_of:
            ahead = Step(factor, turned)
            behind = Step(factor, not turned)
            self._steps_of |= {(factor, turned): ahead, (factor, not turned): behind}
            self.back |= {ahead: behind, behind: ahead}
            self._room = max(self._room, ahead.span)
        return self._steps_of[factor, turned]

    def _steps(self, factors: Sequence[Factor], size: int, turned: bool) -> tuple[Step, ...]:
        """Of a square operator."""
        steps = tuple(self._step(factor, turned) for factor in factors)
        sizes = [size]
        sizes += [length for step in steps for length in step.shape] + [size]
        if sizes[::2] != sizes[1::2]:
            raise ValueError("the model is damaged: the factors of a kernel do not fit together")
        return steps

    def _spread(self, product: Product) -> Chain:
        """From the query to the nodes, in the ranked mode, of the tuples near it."""
        sizes = self._sizes
        support = product.support
        along = None if product.operators[self.mode] is None else self.mode
        given = sorted(product.given(self.mode), key=lambda part: (len(part[1]), -sizes[part[0]]))
        (mode, first), *others = ((j, self._steps(o, sizes[j], False)) for j, o in given)
        if not others:
            return Chain(mode, (*first, self._step(support.matrix(mode, along, sizes), False)))
        members = {j: support.incidence(j, sizes, weighted=False) for j, _ in given}
        start = Meeting(
            Chain(mode, (*first, self._step(members[mode], False))),
            tuple((Chain(j, steps), self._step(members[j], True)) for j, steps in others),
        )
        return Chain(start, (self._step(support.incidence(along, sizes, weighted=True), True),))

    def _chain(self, group: Group) -> Chain:
        last = self._steps((group.last or ())[::-1], self._sizes[self.mode], True)
        if len(group.members) > 1:
            return Chain(Mixture(tuple((self._spread(p), p) for p in group.members)), last)
        start, steps = self._spread(group.members[0])
        return Chain(start, steps + last)

    def prepare(self, features: Sequence[int]) -> None:
        """Makes every matrix that either end of these features' chains may need."""
        for _, chain in (each for feature in features for each in self.features[feature]):
            for step in chain.steps:
                _ = step.matrix, self.back[step].matrix

    def run(
        self, queries: Tensor, limit: float, work: Callable[["Batch"], T], pushed: dict
    ) -> tuple[T, float] | None:
        """Does the work on some queries, and counts its entries. ``None`` if they pass a limit."""
        with workspace(self._room, limit) as space, suppress(TooMuchWork):
            return work(Batch(self, space, queries, pushed)), space.work
        return None

    def entries(self, queries: Tensor, most: float, work: Callable[["Batch"], object]) -> float:
        """The mean entries of some work on trial queries, or infinity if that is above ``most``."""
        found = self.run(queries, min(most, thresholds.MOST_ENTRIES) * queries.size(1), work, {})
        return np.inf if found is None else found[1] / queries.size(1)

    def map(
        self,
        queries: Queries,
        entries: float,
        work: Callable[["Batch", slice], T],
        keep: bool = False,
    ) -> list[T]:
        """Does the work on batches of queries that have about so many entries each. It may
        ``keep`` their vectors for the next call."""

        def run(part: slice) -> list[T]:
            key = self, part.start, part.stop
            pushed = queries.once(key, dict) if keep else queries.memo.pop(key, {})
            limit = _MAX_ENTRIES if part.stop - part.start > 1 else np.inf
            done = self.run(queries.index[:, part], limit, lambda x: work(x, part), pushed)
            if done:
                return [done[0]]
            pushed.clear()
            middle = (part.start + part.stop) // 2
            return run(slice(part.start, middle)) + run(slice(middle, part.stop))

        parts = for_threads(len(queries), sparse_batch(entries))
        return [found for done in in_threads(run, parts) for found in done]


class Batch:
    """Some queries on the host, with the vectors that their chains share."""

    def __init__(self, chains: Chains, space: Workspace, queries: Tensor, pushed: dict) -> None:
        self._chains = chains
        self.space = space
        self._queries = queries
        self._pushed: dict[Hashable, Vectors] = pushed

    def _scale(self, product: Product) -> ndarray:
        scale = product.scale(self._queries, self._chains.mode)
        return (
            on_host(scale)
            if isinstance(scale, Tensor)
            else np.full(self._queries.size(1), scale, np.float32)
        )

    def _start(self, start: int | Meeting | Mixture, tolerance: float) -> Vectors:
        if isinstance(start, Mixture):
            parts = [
                self._forward(chain, tolerance).scaled(self._scale(p)) for chain, p in start.parts
            ]
            return self.space.add(parts)
        if isinstance(start, Meeting):
            tuples = self._forward(start.first, tolerance)
            for chain, step in start.others:
                near = self._forward(chain, tolerance)
                each = Vectors.units(tuples.node)
                tuples = tuples.times(self.space.dots(near, tuples.ptr, each, step))
            return tuples
        return Vectors.units(on_host(self._queries[start]))

    def _forward(self, chain: Chain, tolerance: float) -> Vectors:
        if (chain, tolerance) not in self._pushed:
            start, steps = chain
            self._pushed[chain, tolerance] = (
                self.space.step(
                    self._forward(Chain(start, steps[:-1]), tolerance), steps[-1], tolerance
                )
                if steps
                else self._start(start, tolerance)
            )
        return self._pushed[chain, tolerance]

    def _meet(
        self, chain: Chain, cells: ndarray, pulled: dict[tuple, Vectors], tolerance: float
    ) -> ndarray:
        """The chain's values. ``pulled`` has the cells' vectors, by the steps that led there."""
        start, steps = chain
        back = self._chains.back
        done = len(steps)
        stop = len(steps)
        while done > 0 and (Chain(start, steps[:done]), tolerance) not in self._pushed:
            done -= 1
        while True:
            left = self._forward(Chain(start, steps[:done]), tolerance)
            stop = next(place for place in range(done, stop + 1) if steps[place:] in pulled)
            right = pulled[steps[stop:]]
            if done == stop:
                return self.space.dots(left, cells, right, None)
            ahead = steps[done]
            behind = back[steps[stop - 1]]
            costs = ahead.cost(left, tolerance), behind.cost(right, tolerance)
            if done + 1 == stop and not len(behind.series) and READ_COST * costs[1] < costs[0]:
                return self.space.dots(left, cells, right, behind)
            if costs[0] <= costs[1]:
                done += 1
            else:
                pulled[steps[stop - 1 :]] = self.space.step(right, behind, tolerance)

    def cells(
        self, features: Sequence[int], ptr: ndarray, node: ndarray, tolerance: float
    ) -> ndarray:
        """The features ``[F, M]`` at some nodes of each query, which are in compressed rows."""
        out = np.zeros((len(features), len(node)), np.float32)
        pulled: list[dict[tuple, Vectors]] = [{(): Vectors.units(x)} for x in (node, node * 0)]
        for values, feature in zip(out, features, strict=True):
            for group, chain in self._chains.features[feature]:
                part = self._meet(chain, ptr, pulled[group.last is None], tolerance)
                if len(group.members) == 1:
                    part *= self._scale(group.members[0]).repeat(np.diff(ptr))
                values += part if group.gate is None else part * on_host(group.gate)[node]
        return out

    def fibre(self, feature: int, tolerance: float) -> Vectors:
        """A feature at all the nodes that it reaches, less what it adds to every node alike."""
        parts = []
        for group, chain in self._chains.features[feature]:
            if group.last is not None:
                part = self._forward(chain, tolerance)
                part = (
                    part.scaled(self._scale(group.members[0])) if len(group.members) == 1 else part
                )
                parts.append(
                    part if group.gate is None else part.times(on_host(group.gate)[part.node])
                )
        return self.space.add(parts or [Vectors.none(self._queries.size(1))])
