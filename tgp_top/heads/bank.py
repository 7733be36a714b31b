"""The bank: all the features that a head reads, as they are stored, and their values.

Most are *terms*. A term spreads some tuples ``t`` with coefficients ``c``, its *support*, over a
product of one kernel for each mode: ``f(i) = sum_t c_t prod_j K_j[i_j, t_j]``.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, cast

import torch
from torch import Tensor

from tgp_top.kernels.operators import Factor, Operator, Sparse
from tgp_top.paths.rules import Rules
from tgp_top.paths.walks import Walks
from tgp_top.routes.filter.scorer import FilterScorer
from tgp_top.routes.spectral.scorer import TableScorer
from tgp_top.terms import Product, ProductSum, Support, Walked
from tgp_top.tuples import mirror
from tgp_top.typing import ModePair, Scorer

PATHS = "paths"


class BankTerm(NamedTuple):
    """A support times one kernel a mode: ``"self"``, ``"all"`` for a sum, or an operator's key.

    The support ``"paths"`` has instead the name of a term of typed paths, in its end's mode.
    """

    support: str
    kernels: list[str]
    title: str


class Recipe(NamedTuple):
    """All that it takes to build an operator again, from other tuples."""

    family: str
    mode: int  # the first that its node type fills
    number: int  # of its graph or similarity
    variant: Sequence[float | str]


class Layout(NamedTuple):
    """Which terms a bank has. It is the same in every fold, and after an update."""

    terms: list[BankTerm]
    recipes: dict[str, Recipe]  # by key


@dataclass(eq=False)
class Bank:
    """Its features are a route's score, the terms, and some numbers about each node."""

    base: Scorer
    terms: list[BankTerm]
    recipes: dict[str, Recipe]
    supports: dict[str, Support]
    operators: dict[str, Operator]
    nodes: list[Tensor]  # [k, n] for each mode
    #: Features that trade places when a symmetric tuple is turned round. They come sorted.
    twins: list[list[int]]
    symmetric: ModePair | None
    #: In a bank for new nodes, each mode's marks of those. It serves only cells that have one.
    new: list[Tensor] = field(default_factory=list)
    walks: Walks | None = None

    @property
    def layout(self) -> Layout | None:
        """``None`` if the route's score is the only feature."""
        return Layout(self.terms, self.recipes) if self.supports else None

    @property
    def sizes(self) -> list[int]:
        return [part.size(1) for part in self.nodes]

    @property
    def num_features(self) -> int:
        return 1 + len(self.terms) + sum(map(len, self.nodes))

    @property
    def rules(self) -> Rules | None:
        return self.walks.rules if self.walks else None

    @property
    def relation_feature(self) -> int | None:
        """The one that is the number of a tuple's relation."""
        if self.walks is None or len(self.walks.modes) < 3 or self.new:
            return None
        return len(self.terms) + sum(map(len, self.nodes[: self.walks.modes[2] + 1]))

    @property
    def num_relations(self) -> int:
        """Those that its head tells apart."""
        return self.sizes[self.walks.modes[2]] if self.walks and self.relation_feature else 0

    def has_new(self, index: Tensor, skip: int | None = None) -> Tensor:
        """Marks the tuples that have a new node, outside the mode ``skip``."""
        rows = (marks[index[j]] for j, marks in enumerate(self.new) if j != skip)
        return torch.stack([torch.zeros_like(index[0], dtype=torch.bool), *rows]).any(0)

    @property
    def _typical(self) -> Tensor:
        """Tuples on which to count what a query costs. A mix costs nothing at an old node."""
        rows = list(self.supports["known"].index)
        for mode, marks in enumerate(self.new):
            if len(new := marks.nonzero()[:, 0]):
                rows[mode] = new[rows[mode] % len(new)]
        return torch.stack(rows) if self.new else self.supports["known"].index

    @cached_property
    def as_sum(self) -> ProductSum:
        """The route's score and the terms."""
        base = cast(FilterScorer | TableScorer, self.base).as_sum.symmetrized(self.symmetric)
        if not self.terms:
            return base
        # A file keeps tensors shared, not their holders, and work is shared by holder.
        holders: dict[Tensor, Sparse] = {}

        def shared(factor: Factor) -> Factor:
            if isinstance(factor, Sparse):
                return holders.setdefault(factor.rows.weight, factor)
            return factor

        named = {key: tuple(map(shared, factors)) for key, factors in self.operators.items()}
        kernels = {**named, "self": (), "all": None}
        products = [
            Product(feature, self.supports[support], tuple(kernels[key] for key in keys))
            for feature, (support, keys, _) in enumerate(self.terms, 1)
            if support != PATHS
        ]
        supports = [term.support for term in self.terms]
        walked = Walked(1 + supports.index(PATHS), self.walks, self.nodes) if self.walks else None
        return ProductSum([*base.parts, *products], self.sizes, self._typical, walked)

    @cached_property
    def retrievers(self) -> dict[int, list[int]]:
        """The features that pick a shortlist, each with those that it stands for: the variants of
        one kernel share a title, and reach much the same nodes."""
        alike: dict[tuple, list[int]] = {(): [0]}
        for feature, (support, keys, title) in enumerate(self.terms, 1):
            acting = [key in self.operators for key in keys]
            if support == PATHS:
                if {"damped", "traits"} & set(keys):
                    alike[tuple(keys)] = [feature]
            elif support != "false" and (support != "diagonal" or any(acting)):
                alike.setdefault((title, *acting), []).append(feature)
        return {features[0]: features for features in alike.values()}

    def features(self, terms: Tensor, index: Sequence[Tensor], *, sort: bool = True) -> Tensor:
        """All features ``[F, ...]``, from the base and the terms at some cells, and the cells'
        nodes in each mode, which broadcast to their shape."""
        numbers = (part[:, at] for part, at in zip(self.nodes, index, strict=True))
        out = torch.cat([terms, *(part.expand(-1, *terms.shape[1:]) for part in numbers)])
        for a, b in self.twins if sort else ():
            out[a], out[b] = torch.minimum(out[a], out[b]), torch.maximum(out[a], out[b])
        return out

    def at(self, index: Tensor, tolerance: float = 0.0) -> Tensor:
        """All features of some tuples, ``[B, F]``."""
        return self.features(self.as_sum.cells(index, tolerance), list(index)).t()

    def contributions(self, nodes: Tensor, known: Tensor) -> Tensor:
        """For the base and each term, what each known tuple adds to it at one tuple ``[J]``."""
        parts = self.as_sum.contributions(nodes, known)
        ways = mirror(nodes[:, None], self.symmetric).t()
        parts[0] = torch.stack([self.base.contributions(way, known) for way in ways]).mean(0)
        for part, term in zip(parts[1:], self.terms, strict=True):
            part *= term.support != "diagonal"
        return parts
