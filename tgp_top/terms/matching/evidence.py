"""A matching as evidence: the last round's table of pairs, and what it says of one."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import ClassVar, Self

import numpy as np
import torch
from numpy import ndarray
from scipy.sparse import csr_array
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top._host import on_host
from tgp_top.data import Queries, TupleSet, check_index
from tgp_top.io.messages import count
from tgp_top.terms.distinct import SparseTerms
from tgp_top.terms.interface import Column, Cost, Evidence, Visible
from tgp_top.terms.matching.rounds import MOST_ODDS, Rounds
from tgp_top.terms.matching.views import Network, names_view
from tgp_top.terms.products.ways import may_be_local
from tgp_top.terms.reasons import Edge, Facts, Reason
from tgp_top.terms.vectors import Vectors

#: The family of these terms. They are always built for a matching.
MATCHING = "matching"
# Where its name has at least this cosine with the other's, that is a reason.
_LIKE_NAMES = 0.4


@dataclass(eq=False)
class MatchTerms(SparseTerms):
    """The columns of a :class:`Table`. Log-odds are counted from their least, so that a pair which
    was no candidate has zeros."""

    name = "matching"
    stored: ClassVar = {"pairs": Tensor, "values": Tensor, "anchors": Tensor, "sizes": [int]}
    columns = (
        Column(
            "how well the two match, against their rivals",
            [MATCHING],
            False,
            group=MATCHING,
            reasons="own",
        ),
        Column("how well the two agree", [MATCHING], False, reasons="own"),
        Column("", [MATCHING], False, label="the chance that both have a partner"),
    )

    pairs: Tensor  # [2, P]
    values: Tensor  # [P, 3]
    anchors: Tensor  # [2, m]
    sizes: Sequence[int]

    def __post_init__(self) -> None:
        check_index(self.pairs, self.sizes, what="the pairs of the matching")

    @cached_property
    def _places(self) -> list[csr_array]:
        """For a query along each mode, its pairs' places."""
        pairs = on_host(self.pairs)
        places = csr_array((np.arange(pairs.shape[1]), pairs), (*self.sizes,))
        return [places.T.tocsr(), places]

    def on_device(self, terms: ndarray) -> Tensor:
        return torch.from_numpy(terms).to(self.values)

    def reaches_few(self, mode: int) -> bool:
        return may_be_local(self.values) and self.sizes[mode] > thresholds.KERNEL_ENTITIES

    def reach(self, index: Tensor, mode: int) -> Vectors:
        rows = self._places[mode][on_host(index[1 - mode])]
        values = on_host(self.values[torch.from_numpy(rows.data).to(self.pairs)])
        return Vectors.of(rows)._replace(value=values)

    def cost(self, mode: int, count: int, tolerance: float = 0.0) -> Cost:
        entries = len(self.values) / self.sizes[1 - mode] * self.reaches_few(mode)
        return super().cost(mode, count)._replace(entries=entries)

    @property
    def most_folds(self) -> int:
        return thresholds.FOLDS_OF_A_TRAINING

    def reasons(self, cell: Queries, facts: Facts) -> list[Reason]:
        sides = [facts.graphs[name] for name in facts.node_types]
        first, second = cell.index[:, 0].tolist()
        own, other = facts.name(0, first), facts.name(1, second)
        near = [
            Network(x).graph[[node]].indices for x, node in zip(sides, (first, second), strict=True)
        ]
        anchors = on_host(self.anchors)
        shared = anchors[:, np.isin(anchors[0], near[0]) & np.isin(anchors[1], near[1])].T.tolist()
        found = []
        if len(near[0]):
            verb = "is" if len(shared) == 1 else "are"
            text = f"For {own}, {len(shared)} of its {count(len(near[0]), 'neighbour')} {verb} "
            text += f"matched to neighbours of {other}"
            names = [(facts.name(0, a), facts.name(1, b)) for a, b in shared[:3]]
            text += ": " * bool(names) + ", ".join(map(" to ".join, names))
            edges = [Edge(*step) for pair in names[:1] for step in pairwise([own, *pair, other])]
            found.append(Reason(0.1 + len(shared) / len(near[0]), text, (), edges))
        view = names_view(sides)
        if view and (cosine := (view[0][[first]] @ view[1][[second]].T).sum()) > _LIKE_NAMES:
            texts = [
                x.clues.texts[node][:80] for x, node in zip(sides, (first, second), strict=True)
            ]
            found.append(Reason(cosine, f"{texts[0]!r} reads like {texts[1]!r}"))
        rivals = self.reach(cell.index, 0)
        if len(rivals.node) and (best := int(rivals.node[rivals.value[:, 0].argmax()])) != first:
            found.append(Reason(1, f"{facts.name(0, best)} is a better match for {other}"))
        return found


@dataclass(eq=False)
class Matching(Evidence):
    """It keeps nothing, as each build weighs the agreements again."""

    name = "matching"

    @classmethod
    def plan(cls, visible: Visible, families: Collection[str]) -> Self | None:
        return cls() if visible.task.matching else None

    def build(self, visible: Visible) -> MatchTerms:
        task = visible.task
        # The smaller graph goes first, so that the order of the modes does not matter.
        keys = [(x.num_nodes, [len(g.col) for g in x.graphs], x.name) for x in task.nodes]
        order = sorted((0, 1), key=keys.__getitem__)
        known = TupleSet(task.train[order]).index
        table, anchors = Rounds([task.nodes[j] for j in order], known, task).run()
        odds = np.stack([table.odds, table.agreement], 1).clip(1 - MOST_ODDS, MOST_ODDS - 1)
        certain = np.tile([2 * MOST_ODDS, 2 * MOST_ODDS, 1], (task.train.size(1), 1))
        values = torch.from_numpy(np.r_[np.c_[odds + MOST_ODDS, table.partnered], certain])
        pairs = torch.from_numpy(np.c_[np.stack(table[:2]), on_host(known)][order])
        like = task.observed.weights_or_ones()
        return MatchTerms(
            pairs.to(task.train),
            values.to(like),
            torch.from_numpy(anchors[order]).to(task.train),
            task.sizes,
        )
