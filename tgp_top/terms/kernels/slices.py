"""The bank's kernels over the slices of the known tuples: for each node, the rest of its tuples."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top._draws import Draws
from tgp_top.data import expand_ranges
from tgp_top.solvers import PANEL, chebyshev_series, small_eigh, subspace_iteration
from tgp_top.terms.kernels.base import BankKernel, Source, flush_tiny
from tgp_top.terms.kernels.nearest import nearest_rows, regress_on_nearest
from tgp_top.terms.kernels.operators import Operator, Polynomial, Sparse, multiply, work

# The constants 0.1 and 0.4 of `PolynomialFilter`.
_PLATEAU = 0.1
_POPULARITY = 0.4


_BAND_ENDS = (0, 8, 32, 96, 256, 640)
_BAND_ROUNDS = 2
_USUAL_RANK = 256


def slices_of(source: Source) -> Sparse:
    assert source.slices is not None
    return source.slices


def _normalized(source: Source) -> Sparse:
    return source.once("normalized", slices_of(source).normalized)


def gram_rows(matrix: Sparse, nodes: Tensor) -> Tensor:
    """Rows of ``M M^T``."""
    rows = matrix.rows
    column, place = expand_ranges(rows.ptr[nodes], rows.ptr.diff()[nodes])
    block = rows.weight.new_zeros(matrix.shape[1] * len(nodes))
    block.index_add_(0, rows.col[place] * len(nodes) + column, rows.weight[place])
    return (matrix @ block.view(-1, len(nodes))).t()


def panels(source: Source) -> tuple[Tensor, ...]:
    return torch.arange(source.num_nodes, device=source.like.device).split(2 * PANEL)


class SharedContexts(BankKernel):
    """``K = D_r^-a M D_c^-b M^T D_r^-c``: shared contexts, discounted by popularity.

    A variant gives ``(a, b, c)``. RP3beta (Paudel et al., 2017) is of this family.
    """

    name = "shared"
    role = "spectral"
    title = "shared tuples"
    variants = ((0.5, 1.0, 0.5), (0.0, 1.0, 1.0), (0.25, 0.5, 0.75))

    @classmethod
    def cost(cls, source: Source) -> float:
        """Where a query would be slow, ``neighbors`` has the largest of the same overlaps."""
        return (
            0.0
            if 2 * len(cls.variants) * len(slices_of(source).rows.col) <= thresholds.TERM_WORK
            else torch.inf
        )

    def factors(self) -> Operator:
        target, context, origin = self.variant
        slices = slices_of(self.source)
        return [slices.normalized(target, context), slices.normalized(origin, 0).t()]


class PolynomialFilter(BankKernel):
    """A graph filter of ``G = N N^T``, with ``N = D_r^-1/2 M D_c^-1/2``.

    ``"square"`` is ``K = G^2``. ``"plateau"`` is ``K = D_r^0.4 h(G) D_r^-0.4``, where ``h`` is a
    Chebyshev polynomial near ``(g / (g + 0.1))^3``. That flattens the spectrum, in the manner of
    ChebyCF (SIGIR 2025).
    """

    name = "filter"
    role = "spectral"
    title = "longer paths through the tuples"
    variants = (("square",), ("plateau",))

    @classmethod
    def cost(cls, source: Source) -> float:
        return SharedContexts.cost(source)

    def factors(self) -> Operator:
        matrix = _normalized(self.source)
        if self.variant == ("square",):
            return [matrix, matrix.t()] * 2
        series = chebyshev_series(lambda x: ((x + 1) / (x + 1 + 2 * _PLATEAU)) ** 3, 2e-2)
        scale = slices_of(self.source).degrees[0] ** _POPULARITY
        return [scale, Polynomial(matrix, series), 1 / scale]


class Band(BankKernel):
    """``K = D_r^1/2 U U^T D_r^-1/2``, where ``U`` is a band of the left singular vectors of
    ``D_r^-1/2 M D_c^-1/2``. The first is the low-pass filter of GF-CF (Shen et al., 2021).

    A variant gives the band's two ends, the vectors to find, and the rounds of subspace iteration.
    """

    name = "band"
    role = "spectral"
    title = "broad patterns of the tuples"

    @classmethod
    def variants_for(cls, source: Source) -> Sequence[tuple]:
        most = min(source.num_nodes / 2, _USUAL_RANK * source.effort**0.6)
        ends = [end for end in _BAND_ENDS if end <= most]
        return [(*band, ends[-1], _BAND_ROUNDS) for band in pairwise(ends)]

    @classmethod
    def cost(cls, source: Source) -> float:
        (*_, rank, rounds) = cls.variants_for(source)[-1]
        matrix = slices_of(source)
        if len(matrix.rows.col) < thresholds.BAND_DEGREE * source.num_nodes:
            return torch.inf
        return 2 * rounds * rank * (2 * work([matrix]) + source.num_nodes * rank / 4)

    def _vectors(self) -> Tensor:
        matrix = _normalized(self.source)
        like = self.source.like
        rank, rounds = self.variant[2:]
        gram = [matrix, matrix.t()]
        width = rank + max(8, rank // 8)
        block = Draws(0, like.device).normal(self.source.num_nodes, width, dtype=like.dtype)

        def times(factors: Operator, block: Tensor) -> Tensor:
            return torch.cat([multiply(factors, panel) for panel in block.split(PANEL, 1)], 1)

        block = subspace_iteration(block, [partial(times, gram * 2)] * rounds)
        values, rotation = small_eigh(block.t() @ times(gram, block))
        return block @ (rotation * (values > 1e-5))

    def factors(self) -> Operator:
        vectors = self.source.once((self.name, *self.variant[2:]), self._vectors)
        vectors = vectors[:, slice(*self.variant[:2])]
        root = slices_of(self.source).degrees[0].sqrt()
        return [vectors * root[:, None], (vectors / root[:, None]).t().contiguous()]


class EASE(BankKernel):
    """EASE (Steck, 2019): each slice's ridge regression on the other slices.

    ``K_ij = -P_ij / P_ii`` off the diagonal and zero on it, with ``P = (M M^T + lambda I)^-1``.
    """

    name = "regression"
    role = "slices"
    title = "regression on other nodes' tuples"
    variants = ((0.1,), (1.0,))  # The ridge, as a multiple of a slice's mean square norm.

    @classmethod
    def cost(cls, source: Source) -> float:
        size = source.num_nodes
        matrix = slices_of(source)
        dense = (
            len(cls.variants) * size**3 / 4 if size**2 / 6 <= thresholds.TERM_WORK else torch.inf
        )
        return size * work([matrix, matrix.t()]) + dense

    def factors(self) -> Operator:
        source = self.source
        gram = source.once(
            "gram", lambda: torch.cat([gram_rows(slices_of(source), n) for n in panels(source)])
        )
        return [regress(gram, *self.variant)]


def regress(gram: Tensor, ridge: float) -> Tensor:
    """The coefficients of each row of a matrix on the others, from its Gram matrix."""
    gram = gram.clone()
    # The second part keeps the matrix definite in single precision.
    gram.diagonal().add_(ridge * gram.diagonal().mean() + 1e-5 * gram.abs().sum(1).max() + 1e-12)
    inverse = torch.cholesky_inverse(torch.linalg.cholesky(gram.cpu() if gram.is_mps else gram)).to(
        gram
    )
    return flush_tiny(inverse.div_(-inverse.diagonal()[:, None]).fill_diagonal_(0)).contiguous()


def _cosines(source: Source, count: int, busiest: int) -> Sparse:
    """Of each slice with its nearest. Contexts of more than ``busiest`` nodes are passed over,
    unless that is 0: they say little, and cost the square of their size."""

    def compute() -> Sparse:
        slices = slices_of(source)
        norms = slices.with_weights(slices.rows.weight.square()).degrees[0].sqrt()
        unit = slices.with_weights(slices.rows.weight / norms[slices.rows.row])
        rows = unit.rows
        members = torch.bincount(slices.rows.col)
        if busiest and not (kept := (members <= busiest)[rows.col]).all():
            unit = Sparse.of(rows.row[kept], rows.col[kept], rows.weight[kept], unit.shape)
        return nearest_rows(unit, unit.t(), count)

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

    name = "neighbors"
    role = "slices"
    title = "nodes with similar tuples"
    variants = ((2, 63, 4096), (6, 63, 4096))

    def factors(self) -> Operator:
        return [_shares(self.source, *self.variant)]


class _OfManyTuples(BankKernel):
    """A kernel that is offered only where the tuples are many."""

    @classmethod
    def variants_for(cls, source: Source) -> Sequence[tuple]:
        fewest = max(thresholds.MANY_TUPLES, thresholds.BAND_DEGREE * source.num_nodes)
        return cls.variants if len(slices_of(source).rows.col) >= fewest else ()


class Reverse(_OfManyTuples):
    """``K = N^T`` for the ``N`` of :class:`Neighbors`: a node gives its tuples to its nearest."""

    name = "reverse"
    role = "slices"
    title = "nodes to which it is among the most similar"
    variants = ((1, 63, 4096), (4, 63, 4096))

    def factors(self) -> Operator:
        return [_shares(self.source, *self.variant).t()]


class Chained(_OfManyTuples):
    """``K = N^2`` for the ``N`` of :class:`Neighbors`."""

    name = "chained"
    role = "answers"
    title = "neighbours of nodes with similar tuples"
    variants = ((2, 63, 4096),)

    def factors(self) -> Operator:
        return [_shares(self.source, *self.variant)] * 2


class Slim(_OfManyTuples):
    """SLIM with feature selection (Ning and Karypis, 2011), for where :class:`EASE` costs too much.

    Row ``i`` minimises ``|m_i - sum_j K_ij m_j|^2 + lambda |K_i|^2`` over the nearest slices ``j``,
    where ``m`` is a slice's 0/1 pattern. A variant gives ``lambda``, as a multiple of a slice's
    mean number of tuples, and the two arguments of :func:`_cosines`.
    """

    name = "slim"
    role = "answers"
    title = "regression on similar nodes' tuples"
    variants = ((1.0, 63, 4096),)

    @classmethod
    def variants_for(cls, source: Source) -> Sequence[tuple]:
        return super().variants_for(source) if EASE.cost(source) == torch.inf else ()

    @classmethod
    def cost(cls, source: Source) -> float:
        return 1e4 * len(slices_of(source).rows.col)

    def factors(self) -> Operator:
        ridge, count, busiest = self.variant
        slices = slices_of(self.source)
        ridge *= len(slices.rows.col) / self.source.num_nodes
        return [regress_on_nearest(slices, _cosines(self.source, count, busiest), ridge)]
