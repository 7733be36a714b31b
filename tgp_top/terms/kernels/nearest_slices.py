"""The bank's kernels over each node's nearest slices. A query's work does not grow with them."""

from collections.abc import Sequence

import torch

from tgp_top import _thresholds as thresholds
from tgp_top.terms.kernels.base import BankKernel, Source
from tgp_top.terms.kernels.largest_products import largest_products, regress_on_nearest
from tgp_top.terms.kernels.operators import Operator, Sparse
from tgp_top.terms.kernels.slices import EASE, slices_of


def _cosines(source: Source, count: int, busiest: int) -> Sparse:
    """Of each slice with its nearest. Contexts of more than ``busiest`` nodes are passed over,
    unless that is 0: they say little, and cost the square of their size."""

    def compute() -> Sparse:
        slices = slices_of(source)
        norms = slices.with_weights(slices.rows.weight.square()).degrees[0].sqrt()
        unit = slices.with_weights(slices.rows.weight / norms[slices.rows.row])
        rows, members = unit.rows, torch.bincount(slices.rows.col)
        if busiest and not (kept := (members <= busiest)[rows.col]).all():
            unit = Sparse.of(rows.row[kept], rows.col[kept], rows.weight[kept], unit.shape)
        return largest_products(unit, unit.t(), count)

    return source.once(("cosines", count, busiest), compute)


def _shares(source: Source, power: float, count: int, busiest: int) -> Sparse:
    def compute() -> Sparse:
        cosines = _cosines(source, count, busiest)
        return cosines.with_weights(cosines.rows.weight**power).normalized(1, 0)

    return source.once(("shares", power, count, busiest), compute)


class Neighbors(BankKernel):
    """``K_ij = C_ij^p / sum_k C_ik^p``, where ``C`` has the cosine of each slice with its nearest:
    item-based or user-based nearest neighbours (Sarwar et al., 2001).

    A variant gives ``p`` and the two arguments of :func:`_cosines`.
    """

    name, role, title = "neighbors", "slices", "nodes with similar tuples"
    variants = ((2, 63, 4096), (6, 63, 4096))

    def factors(self) -> Operator:
        return [_shares(self.source, *self.variant)]


class _OfManyTuples(BankKernel):
    @classmethod
    def variants_for(cls, source: Source) -> Sequence[tuple]:
        fewest = max(thresholds.MANY_TUPLES, thresholds.BAND_DEGREE * source.num_nodes)
        return cls.variants if len(slices_of(source).rows.col) >= fewest else ()


class Reverse(_OfManyTuples):
    """``K = N^T`` for the ``N`` of :class:`Neighbors`: a node gives its tuples to its nearest."""

    name, role, title = "reverse", "slices", "nodes to which it is among the most similar"
    variants = ((1, 63, 4096), (4, 63, 4096))

    def factors(self) -> Operator:
        return [_shares(self.source, *self.variant).t()]


class Chained(_OfManyTuples):
    """``K = N^2`` for the ``N`` of :class:`Neighbors`."""

    name, role, title = "chained", "answers", "neighbours of nodes with similar tuples"
    variants = ((2, 63, 4096),)

    def factors(self) -> Operator:
        return [_shares(self.source, *self.variant)] * 2


class Slim(_OfManyTuples):
    """SLIM with feature selection (Ning and Karypis, 2011), for where :class:`EASE` costs too much.

    Row ``i`` minimises ``|m_i - sum_j K_ij m_j|^2 + lambda |K_i|^2`` over the nearest slices ``j``,
    where ``m`` is a slice's 0/1 pattern. A variant gives ``lambda``, as a multiple of a slice's
    mean number of tuples, and the two arguments of :func:`_cosines`.
    """

    name, role, title = "slim", "answers", "regression on similar nodes' tuples"
    variants = ((1.0, 63, 4096),)

    @classmethod
    def variants_for(cls, source: Source) -> Sequence[tuple]:
        return super().variants_for(source) if EASE.cost(source) == torch.inf else ()

    @classmethod
    def cost(cls, source: Source) -> float:
        return 1e4 * len(slices_of(source).rows.col)

    def factors(self) -> Operator:
        (ridge, count, busiest), slices = self.variant, slices_of(self.source)
        ridge *= len(slices.rows.col) / self.source.num_nodes
        return [regress_on_nearest(slices, _cosines(self.source, count, busiest), ridge)]
