"""The bank's kernels over the slices of the known tuples: for each node, the rest of its tuples."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top.solvers import PANEL, chebyshev_series, small_eigh, subspace_iteration
from tgp_top.terms.kernels.base import BankKernel, Source, flush_tiny, indicator
from tgp_top.terms.kernels.operators import Operator, Polynomial, Sparse, multiply, work

# The constants 0.1 and 0.4 of `PolynomialFilter`.
_PLATEAU, _POPULARITY = 0.1, 0.4


def slices_of(source: Source) -> Sparse:
    assert source.slices is not None
    return source.slices


def _normalized(source: Source) -> Sparse:
    return source.once("normalized", slices_of(source).normalized)


def gram_rows(matrix: Sparse, nodes: Tensor) -> Tensor:
    """Rows of ``M M^T``."""
    block = indicator(nodes, matrix.rows.num_nodes, matrix.rows.weight.dtype)
    return (matrix @ (matrix.columns @ block)).t()


def panels(source: Source) -> tuple[Tensor, ...]:
    return torch.arange(source.num_nodes, device=source.like.device).split(2 * PANEL)


class SharedContexts(BankKernel):
    """``K = D_r^-a M D_c^-b M^T D_r^-c``: shared contexts, discounted by popularity.

    A variant gives ``(a, b, c)``. RP3beta (Paudel et al., 2017) is of this family.
    """

    name, role, title = "shared", "spectral", "shared tuples"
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

    name, role, title = "filter", "spectral", "longer paths through the tuples"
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

    name, role, title = "band", "spectral", "broad patterns of the tuples"
    variants = ((0, 8, 256, 2), (8, 32, 256, 2), (32, 96, 256, 2), (96, 256, 256, 2))

    @classmethod
    def variants_for(cls, source: Source) -> Sequence[tuple]:
        fitting = [v for v in cls.variants if 2 * v[1] <= source.num_nodes]
        return [(start, stop, fitting[-1][1], rounds) for start, stop, _, rounds in fitting]

    @classmethod
    def cost(cls, source: Source) -> float:
        (*_, rank, rounds), matrix = cls.variants_for(source)[-1], slices_of(source)
        if len(matrix.rows.col) < thresholds.BAND_DEGREE * source.num_nodes:
            return torch.inf
        return 2 * rounds * rank * (2 * work([matrix]) + source.num_nodes * rank / 4)

    def _vectors(self) -> Tensor:
        matrix, like, (rank, rounds) = _normalized(self.source), self.source.like, self.variant[2:]
        generator, gram = torch.Generator(like.device).manual_seed(0), [matrix, matrix.t()]
        block = like.new_empty(self.source.num_nodes, rank + max(8, rank // 8))
        block.normal_(generator=generator)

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

    name, role, title = "regression", "slices", "regression on other nodes' tuples"
    variants = ((0.1,), (1.0,))  # The ridge, as a multiple of a slice's mean square norm.

    @classmethod
    def cost(cls, source: Source) -> float:
        size, matrix = source.num_nodes, slices_of(source)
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
