"""The relations beside the one that is predicted, and those that repeat it in a few steps."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top._host import on_host
from tgp_top._notices import warn
from tgp_top.data.graphs.overlap import Overlap
from tgp_top.data.tuples.sets import TupleSet, count_common, expand_ranges

# Other edges repeat the relation if this share of them are its links, or if they hold this share of
# its links.
_REPEATED = 0.9
_COVERED = 0.97
# Only its name tells a step on the way to the links, such as carts, from a copy of some of them.
_EARLIER_STEP = re.compile(
    r"(?<![a-z])(page|item|product|add(ed)?to)?(view|cart|basket|bag|click|wish(list)?|fav(ou?rite)?"
    r"|save|bookmark|visit|impression|browse?|shown)(s|e?d|ing)?(?![a-z])"
)


@dataclass(eq=False)
class EdgeSet:
    """The edges of one relation, from one node type to another or to the same."""

    name: str
    ends: Sequence[str]
    index: Tensor  # [2, E]
    weight: Tensor | None = None
    is_copy: bool = False  # of some known tuples, so that its edges are held out with those
    source: str = ""  # what messages call the table that it came from
    times: np.ndarray | None = None  # of each edge, as numbers or dates

    @property
    def is_dated(self) -> bool:
        return self.times is not None and self.times.dtype.kind == "M"

    @property
    def time_numbers(self) -> np.ndarray | None:
        return self.times.view(np.int64) if self.times is not None and self.is_dated else self.times

    @property
    def is_earlier_step(self) -> bool:
        words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", self.name or self.source.rpartition("/")[2])
        return bool(_EARLIER_STEP.search(words.lower()))

    def between(self, ends: Sequence[str]) -> Tensor | None:
        """Its edges as pairs of nodes of these types, if it has those. Within one type they have
        no direction."""
        if sorted(ends) != sorted(self.ends):
            return None
        return as_pairs(self.index if self.ends[0] == ends[0] else self.index.flip(0), ends)

    def __getitem__(self, kept: Tensor) -> "EdgeSet":
        weight = None if self.weight is None else self.weight[kept]
        times = None if self.times is None else self.times[on_host(kept)]
        return replace(self, index=self.index[:, kept], weight=weight, times=times)

    def without(self, ends: Sequence[str], links: Tensor) -> "EdgeSet":
        """Without the edges between the two nodes of any of some links."""
        edges = self.between(ends)
        return self if edges is None else self[TupleSet(as_pairs(links, ends)).find(edges) < 0]

    def overlap(self, ends: Sequence[str], links: Tensor) -> tuple[Tensor, int, int] | None:
        """If it joins these types: its distinct pairs, and how many links there are and it has."""
        edges = self.between(ends)
        if edges is None:
            return None
        edges = TupleSet(edges).index
        links = TupleSet(as_pairs(links, ends)).index
        return edges, links.size(1), count_common(links, edges)

    def copies(
        self, ends: Sequence[str], links: Tensor, sizes: Sequence[int], share: float | None = None
    ) -> bool:
        """Whether it has no times, and more of the links than chance would give it. Between two
        node types, a ``share`` of it must be links too: a quarter, or most of an earlier step."""
        found = self.overlap(ends, links)
        if found is None or self.times is not None:
            return False
        edges, count, common = found
        if share is None:
            share = _REPEATED if self.is_earlier_step else 0.25
        within = ends[0] == ends[1]
        possible = sizes[0] * (sizes[0] + 1) // 2 if within else sizes[0] * sizes[1]
        overlap = Overlap(edges[0] * sizes[1] + edges[1], count, common, possible)
        return overlap.is_partial and (within or common >= share * edges.size(1))

    def surplus(self, ends: Sequence[str], links: Tensor, named: bool = False) -> int | None:
        """If it is the relation again, or is ``named`` as its reverse, how many of its edges are no
        links. Those may be held-out ones."""
        found = self.overlap(ends, links)
        if found is None:
            return None
        size = found[0].size(1)
        _, count, common = found
        is_step = self.is_earlier_step
        is_part = common >= _REPEATED * size
        # A similarity that joins far more pairs than the relation may well hold all of its links.
        is_whole = common >= _COVERED * count and (self.ends[0] != ends[0] or 4 * common >= size)
        same = is_part or (is_whole and not is_step)
        may_be_copy = is_whole and 2 * common > size and self.times is None
        if may_be_copy and not (same or named):
            warn(
                f"the related table {self.source or self.name} has all the tuples, and is used "
                "because its name is that of an earlier step. If it is a copy, it leaks the others"
            )
        if self.times is not None:  # Only later queries see them, unless their times are rounded.
            same = is_part and not is_step
        return size - common if named or same else None


@dataclass(eq=False)
class Related:
    """Edge sets, with the sizes of the node types that are only walked through, and their ids."""

    edge_sets: Sequence[EdgeSet] = ()
    sizes: Mapping[str, int] = field(default_factory=dict)
    ids: Mapping[str, list[str]] = field(default_factory=dict)

    def to(self, device: torch.device) -> "Related":
        moved = [
            replace(x, index=x.index.to(device), weight=_scaled(x.weight, device))
            for x in self.edge_sets
        ]
        return replace(self, edge_sets=moved)

    def nodes_of(self, name: str) -> list[Tensor]:
        """Those of one type that have an edge."""
        return [x.index[j] for x in self.edge_sets for j in (0, 1) if x.ends[j] == name]


def _scaled(weight: Tensor | None, device: torch.device) -> Tensor | None:
    """In single precision, and in their own unit if that holds them."""
    if weight is None:
        return None
    is_extreme = weight.any() and not 1e-15 < weight.max() < 1e15
    return (weight / weight.max() if is_extreme else weight).float().to(device)


def as_pairs(index: Tensor, ends: Sequence[str]) -> Tensor:
    return index.sort(0).values if ends[0] == ends[1] else index


_TRIED_EDGES = 128


def contained_kinds(
    source: np.ndarray, kind: np.ndarray, target: np.ndarray
) -> list[tuple[int, int]]:
    """The pairs of kinds of edge of which the second has every edge of the first. A kind with only
    a few edges may be so by chance."""
    if len(kind) == 0:
        return []
    pair = on_host(TupleSet(torch.from_numpy(np.stack([source, target]))).inverse)
    marks = csr_array((np.ones(len(kind), bool), (kind, pair))).astype(np.int32)
    sizes = np.diff(marks.indptr)
    # In a dense table all kinds meet, so a spread of each kind's edges is tried first.
    tried = marks.copy()
    steps = (sizes // _TRIED_EDGES + 1).repeat(sizes)
    tried.data[np.arange(tried.nnz) % steps > 0] = 0
    tried.eliminate_zeros()
    common = (tried @ marks.T).tocoo()
    inside = (common.data == np.diff(tried.indptr)[common.row]) & (common.row != common.col)
    inside &= sizes[common.row] >= thresholds.FEWEST_TO_HOLD_OUT
    pairs = zip(common.row[inside].tolist(), common.col[inside].tolist(), strict=True)
    edges = np.split(marks.indices, marks.indptr[1:-1])
    return [(a, b) for a, b in pairs if np.isin(edges[a], edges[b], assume_unique=True).all()]


_MOST_STEPS = 3
# A chain is a copy if this share of the pairs that it joins are tuples. One with more further pairs
# is evidence for those. A copy has about one path a tuple, and none has over so many.
_COPIED_SHARE = 0.97
_PATHS_PER_EDGE = 8


class Step(NamedTuple):
    """One relation of a chain, and the direction in which it is followed."""

    place: int  # among the edge sets
    start: int  # the row of its index from which it is followed


class Paths(NamedTuple):
    """All paths along a chain."""

    pairs: Tensor  # [2, P]: the first and the last node of each
    edges: Tensor  # [steps, P]: the place of its edge in each step


Chain = Sequence[Step]


def _paths(edge_sets: Sequence[EdgeSet], chain: Chain, most: float = torch.inf) -> Paths | None:
    """``None`` if there are more than ``most``."""
    first, *others = (edge_sets[x.place].index[[x.start, 1 - x.start]] for x in chain)
    pairs = first
    edges = torch.arange(first.size(1), device=first.device)[None]
    for index in others:
        sources, order = index[0].sort()
        start = torch.searchsorted(sources, pairs[1].contiguous())
        count = torch.searchsorted(sources, pairs[1].contiguous(), right=True) - start
        if count.sum() > most:
            return None
        path, place = expand_ranges(start, count)
        pairs = torch.stack([pairs[0, path], index[1, order[place]]])
        edges = torch.cat([edges[:, path], order[place][None]])
    return Paths(pairs, edges)


def _chains(
    edge_sets: Sequence[EdgeSet], ends: Sequence[str], before: Chain = ()
) -> Iterator[Chain]:
    """From the first end to the second, through other node types, along edges with no times."""
    at = edge_sets[before[-1].place].ends[1 - before[-1].start] if before else ends[0]
    for place, each in enumerate(edge_sets):
        for start in (row for row in (0, 1) if each.ends[row] == at and each.times is None):
            chain = [*before, Step(place, start)]
            reached = each.ends[1 - start]
            if reached == ends[1] and before:
                yield chain
            elif reached not in ends and len(chain) < _MOST_STEPS:
                yield from _chains(edge_sets, ends, chain)


def copying_chains(edge_sets: Sequence[EdgeSet], ends: Sequence[str], links: Tensor) -> list[Chain]:
    """Those that join next to no pairs but some of these links."""
    if not edge_sets:
        return []
    found = []
    known = TupleSet(as_pairs(links, ends))
    for chain in _chains(edge_sets, ends):
        size = len(known) + sum(edge_sets[step.place].index.size(1) for step in chain)
        paths = _paths(edge_sets, chain, _PATHS_PER_EDGE * size)
        if paths is None:
            continue
        pairs = TupleSet(as_pairs(paths.pairs, ends)).index.to(links.device)
        pairs = pairs[:, pairs[0] != pairs[1]] if ends[0] == ends[1] else pairs
        if pairs.size(1) and (known.find(pairs) >= 0).float().mean() >= _COPIED_SHARE:
            found.append(chain)
    return found


def without_paths(
    edge_sets: Sequence[EdgeSet], chains: Sequence[Chain], ends: Sequence[str], links: Tensor
) -> list[EdgeSet]:
    """Without any path along these chains between the two nodes of a link.

    Each path is cut at the step that has the most edges, and so shares the fewest with other paths.
    Its other edges go too, unless a path that stays has them.
    """
    kept = [torch.ones_like(each.index[0], dtype=torch.bool) for each in edge_sets]
    for chain in chains:
        paths = _paths(edge_sets, chain)
        assert paths is not None
        gone = (
            TupleSet(as_pairs(links.to(paths.pairs), ends)).find(as_pairs(paths.pairs, ends)) >= 0
        )
        cut = max(range(len(chain)), key=lambda step: len(paths.edges[step].unique()))
        for number, (step, edges) in enumerate(zip(chain, paths.edges, strict=True)):
            is_shared = torch.isin(edges, edges[~gone]) & (number != cut)
            kept[step.place][edges[gone & ~is_shared]] = False
    return [
        each if marks.all() else each[marks] for each, marks in zip(edge_sets, kept, strict=True)
    ]
