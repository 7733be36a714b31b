"""Several kinds of terms side by side."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import ClassVar

from torch import Tensor

from tgp_top.data import Queries
from tgp_top.terms.distinct import SparseTerms, apply_to_distinct
from tgp_top.terms.interface import Cost, Evidence, Terms, Values, Visible
from tgp_top.terms.reasons import Facts, Reason
from tgp_top.terms.shortlist import Proposal


@dataclass(eq=False)
class Joined(Terms):
    """The terms of one part after those of another."""

    parts: list[Terms]

    def __post_init__(self) -> None:
        self.sizes = self.parts[0].sizes
        self.columns = [column for part in self.parts for column in part.columns]

    def cells(self, cells: Queries) -> Values:
        return [term for part in self.parts for term in part.cells(cells)]

    def at(self, queries: Queries, nodes: Tensor | None) -> Values:
        return [term for part in self.parts for term in part.at(queries, nodes)]

    def candidates(self, queries: Queries, is_sparse: bool) -> Iterable[Proposal]:
        return [each for part in self.parts for each in part.candidates(queries, is_sparse)]

    def cost(self, mode: int, count: int, tolerance: float = 0.0) -> Cost:
        return Cost.of_all(part.cost(mode, count, tolerance) for part in self.parts)

    def credits(self, cell: Queries, known: Tensor) -> Sequence[Tensor | None]:
        return [each for part in self.parts for each in part.credits(cell, known)]

    def reasons(self, cell: Queries, facts: Facts) -> list[Reason]:
        return [each for part in self.parts for each in part.reasons(cell, facts)]

    @property
    def build_work(self) -> float:
        return sum(part.build_work for part in self.parts)

    @property
    def most_folds(self) -> int:
        return min(part.most_folds for part in self.parts)

    def apply(self, function: Callable[[Values], Tensor], queries: Queries) -> Tensor:
        def values(parts: list[Terms]) -> list[Tensor]:
            return [term for part in parts for term in part.at(queries, None)]

        for place, part in enumerate(self.parts):
            if isinstance(part, SparseTerms) and part.reaches_few(queries.mode):
                before = values(self.parts[:place])
                after = values(self.parts[place + 1 :])
                return apply_to_distinct(function, queries, before, part, after)
        return super().apply(function, queries)


@dataclass(eq=False)
class BankEvidence(Evidence):
    """All the evidence that a head reads. The first is the convex fit."""

    name = "bank"
    stored: ClassVar = {"parts": [Evidence]}

    parts: list[Evidence]

    def build(self, visible: Visible) -> "Bank":
        return Bank([visible.terms(part) for part in self.parts], self)


@dataclass(eq=False)
class Bank(Joined):
    """All the terms that a head reads, with the evidence that builds them again."""

    name = "bank"
    stored: ClassVar = {"parts": [Terms], "evidence": BankEvidence}

    evidence: BankEvidence

    def _starts(self) -> list[int]:
        return [*accumulate((len(part.columns) for part in self.parts), initial=0)]

    def prices(self, mode: int) -> dict[tuple[int, ...], float]:
        return {
            tuple(start + place for place in group): price
            for part, start in zip(self.parts, self._starts(), strict=False)
            for group, price in part.prices(mode).items()
        }

    def keep(self, kept: Sequence[bool]) -> None:
        """Leaves out some columns that have a price, also from its evidence."""
        found = []
        spans = pairwise(self._starts())
        for part, evidence, span in zip(self.parts, self.evidence.parts, spans, strict=True):
            own = kept[slice(*span)]
            if any(own):
                found.append((part, evidence) if all(own) else part.only(own))
        self.parts = [part for part, _ in found]
        self.evidence = BankEvidence([evidence for _, evidence in found])
        self.__post_init__()
