"""A low-rank factorisation of a dense table, as evidence."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top._draws import Draws
from tgp_top.data import PAIR
from tgp_top.terms.interface import Column, Evidence, Visible
from tgp_top.terms.products.evidence import supports_of
from tgp_top.terms.products.product import LowRank, Support
from tgp_top.terms.products.sum import ProductSum
from tgp_top.typing import ModePair

#: The family of these terms.
TENSOR_FACTORS = "factors"
_SWEEPS = 20
_RIDGE = 0.05


def factorized(support: Support, sizes: Sequence[int], rank: int) -> list[Tensor]:
    """The CP form ``sum_r prod_j F_j[i_j, r]`` that is nearest to the table, in which a cell with
    no tuple is zero. It takes alternating least squares (Carroll and Chang, 1970)."""
    like = support.coefficients
    draws = Draws(0, like.device)
    # The modes take turns in an order that does not depend on how they were given.
    crowding = [int(row.bincount().square().sum()) for row in support.index]
    order = sorted(range(len(sizes)), key=lambda j: (sizes[j], crowding[j]))
    starts = {j: draws.uniform(sizes[j], rank).to(like) for j in order}
    factors = [starts[j] for j in range(len(sizes))]
    for mode in order * _SWEEPS:
        others = [j for j in range(len(sizes)) if j != mode]
        gram = math.prod((factors[j].t() @ factors[j] for j in others), start=like.new_ones(1))
        gram.diagonal().mul_(1 + _RIDGE).add_(1e-12)
        rows = math.prod((factors[j][support.index[j]] for j in others), start=like.new_ones(1))
        sums = support.incidence(mode, sizes, weighted=True) @ rows
        factors[mode] = sums @ gram.cpu().inverse().to(like)
    return factors


@dataclass(eq=False)
class FactorTerms(ProductSum):
    """One term for each list of ``factors``."""

    name = "factors"
    stored: ClassVar = {"factors": [[Tensor]], "symmetric": PAIR}
    column = Column(
        "latent factors of the table", [TENSOR_FACTORS], group=TENSOR_FACTORS, reasons="title"
    )

    factors: list[list[Tensor]]
    symmetric: ModePair | None

    def __post_init__(self) -> None:
        parts = [*map(LowRank, range(len(self.factors)), self.factors)]
        if self.symmetric:
            parts = [part.symmetrized(self.symmetric) for part in parts]
        sizes = [*map(len, self.factors[0])]
        no_tuples = self.factors[0][0].new_empty(len(sizes), 0).long()
        super().__init__(parts, sizes, no_tuples, [self.column] * len(parts))


@dataclass(eq=False)
class TensorFactors(Evidence):
    """Factorisations of a dense table of true tuples, at some ``ranks``."""

    name = "factors"
    stored: ClassVar = {"ranks": [int]}
    families = (TENSOR_FACTORS,)
    serves_new_nodes = False

    ranks: list[int]

    @classmethod
    def plan(cls, visible: Visible, families: Collection[str]) -> Self | None:
        applies = visible.task.is_dense_table and visible.task.kind == "tuples"
        return cls([*thresholds.TABLE_RANKS]) if applies and TENSOR_FACTORS in families else None

    def build(self, visible: Visible) -> FactorTerms:
        known = supports_of(visible)["known"]
        factors = [factorized(known, visible.task.sizes, rank) for rank in self.ranks]
        return FactorTerms(factors, visible.task.symmetric)
