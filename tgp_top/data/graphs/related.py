"""The relations beside the one that is predicted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top.data.graphs.overlap import Overlap
from tgp_top.data.tuples.sets import TupleSet

# Other edges repeat the relation if they share this much of the smaller of the two.
_REPEATED = 0.9


@dataclass(eq=False)
class EdgeSet:
    """The edges of one relation, from one node type to another or to the same."""

    name: str
    ends: Sequence[str]
    index: Tensor  # [2, E]
    weight: Tensor | None = None
    is_copy: bool = False  # of some known tuples, so that its edges are held out with those
    source: str = ""  # what messages call the table that it came from

    def between(self, ends: Sequence[str]) -> Tensor | None:
        """Its edges as pairs of nodes of these types, if it has those. Within one type they have
        no direction."""
        if sorted(ends) != sorted(self.ends):
            return None
        return as_pairs(self.index if self.ends[0] == ends[0] else self.index.flip(0), ends)

    def __getitem__(self, kept: Tensor) -> "EdgeSet":
        weight = None if self.weight is None else self.weight[kept]
        return replace(self, index=self.index[:, kept], weight=weight)

    def without(self, ends: Sequence[str], links: Tensor) -> "EdgeSet":
        """Without the edges between the two nodes of any of some links."""
        edges = self.between(ends)
        return self if edges is None else self[TupleSet(as_pairs(links, ends)).find(edges) < 0]

    def overlap(self, ends: Sequence[str], links: Tensor) -> tuple[Tensor, int, int] | None:
        """If it joins these types: its distinct pairs, and how many links there are and it has."""
        if (edges := self.between(ends)) is None:
            return None
        edges, links = TupleSet(edges).index, TupleSet(as_pairs(links, ends)).index
        return edges, links.size(1), count_common(links, edges)

    def copies(self, ends: Sequence[str], links: Tensor, sizes: Sequence[int]) -> bool:
        """Within one node type, whether it has more of the links than chance would give it. Between
        two, a good part of it must be links too: views are no copy of purchases."""
        if (found := self.overlap(ends, links)) is None:
            return False
        (edges, count, common), within = found, ends[0] == ends[1]
        possible = sizes[0] * (sizes[0] + 1) // 2 if within else sizes[0] * sizes[1]
        overlap = Overlap(edges[0] * sizes[1] + edges[1], count, common, possible)
        return overlap.is_partial and (within or 4 * common >= edges.size(1))

    def surplus(self, ends: Sequence[str], links: Tensor, named: bool = False) -> int | None:
        """If it is the relation again, or is ``named`` as its reverse, how many of its edges are no
        links. Those may be held-out ones."""
        if (found := self.overlap(ends, links)) is None:
            return None
        size, (_, count, common) = found[0].size(1), found
        # A similarity that joins far more pairs than the relation may well hold all of its links.
        same = common >= _REPEATED * min(size, count)
        same = same and (self.ends[0] != ends[0] or 4 * common >= size)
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
    """In single precision. Their unit does not matter."""
    if weight is None or not weight.any():
        return weight if weight is None else weight.float().to(device)
    return (weight / weight.max()).float().to(device)


def as_pairs(index: Tensor, ends: Sequence[str]) -> Tensor:
    return index.sort(0).values if ends[0] == ends[1] else index


def count_common(first: Tensor, second: Tensor) -> int:
    """How many columns of ``second`` are in ``first``."""
    return int((TupleSet(first).find(second.to(first.device)) >= 0).sum())


def contained_kinds(
    source: np.ndarray, kind: np.ndarray, target: np.ndarray
) -> list[tuple[int, int]]:
    """The pairs of kinds of edge of which the second has every edge of the first. A kind with only
    a few edges may be so by chance."""
    if len(kind) == 0:
        return []
    pair = np.unique(source * (target.max() + 1) + target, return_inverse=True)[1]
    marks = csr_array((np.ones(len(kind), bool), (kind, pair))).astype(np.int64)
    common, sizes = (marks @ marks.T).tocoo(), np.diff(marks.indptr)
    inside = (common.data == sizes[common.row]) & (common.data >= thresholds.FEWEST_TO_HOLD_OUT)
    inside &= common.row != common.col
    return [*zip(common.row[inside].tolist(), common.col[inside].tolist(), strict=True)]
