"""What each route fits, and what a model file holds of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from types import NoneType
from typing import NamedTuple, cast

import torch
from torch import Tensor

from tgp_top.data import ADJACENCY, Queries, Record
from tgp_top.solvers import core_scores, log_prior, query_scores
from tgp_top.terms.kernels.base import Factored, Kernel, Source, Summand
from tgp_top.terms.kernels.convex import Mean
from tgp_top.terms.kernels.registry import kernels_of
from tgp_top.terms.products.product import DenseTable, LowRank, Product, Support
from tgp_top.terms.products.sum import ProductSum
from tgp_top.terms.scorer import score_cells, score_fibres
from tgp_top.typing import ModePair


class SoftmaxShares(NamedTuple):
    """What an explanation needs of that loss."""

    modes: list[int]
    shares: Tensor  # of the known tuples in each mode's loss, over gamma
    unexplored: float
    cold: list[Tensor]  # each mode's nodes that count as wrong, though they have no tuple


@dataclass
class TableScorer:
    """Every score, with the kernels that explain them."""

    scores: Tensor
    kernels: list[Tensor]
    coefficients: Tensor  # the weight of each known tuple
    softmax: SoftmaxShares | None = None

    @property
    def as_sum(self) -> ProductSum:
        known = self.scores.new_empty(self.scores.dim(), 0, dtype=torch.long)
        return ProductSum([DenseTable(0, self.scores)], self.scores.shape, known)

    def score(self, index: Tensor) -> Tensor:
        return self.scores[tuple(index)]

    def score_all(self, index: Tensor, mode: int) -> Tensor:
        return DenseTable(0, self.scores).fibres(index, mode).t().contiguous()

    def contributions(self, nodes: Tensor, known: Tensor) -> Tensor:
        rows = [kernel[node] for kernel, node in zip(self.kernels, nodes, strict=True)]
        factors = torch.stack([row[at] for row, at in zip(rows, known, strict=True)])
        if self.softmax is None:
            return self.coefficients * factors.prod(0)
        # A known tuple pulls itself up and its query's candidates down. The two are large and
        # nearly cancel, so only their difference tells what the tuple did.
        total = torch.zeros_like(self.coefficients)
        for mode, share in zip(self.softmax.modes, self.softmax.shares, strict=True):
            judged = torch.cat([known[mode], self.softmax.cold[mode]])
            prior = log_prior(judged, len(rows[mode]), self.softmax.unexplored, total)
            rivals = (self.scores.movedim(mode, -1) + prior).softmax(-1) @ rows[mode]
            net = factors.clone()
            net[mode] -= rivals[tuple(row for j, row in enumerate(known) if j != mode)]
            total += share * net.prod(0)
        return total


class _OfSum:
    """A scorer that answers through its sum of products."""

    @cached_property
    def as_sum(self) -> ProductSum:
        raise NotImplementedError

    def score(self, index: Tensor) -> Tensor:
        return score_cells(self.as_sum, Queries(index))

    def score_all(self, index: Tensor, mode: int) -> Tensor:
        return score_fibres(self.as_sum, Queries(index, mode))


def unexplored_nodes(known: Tensor, mode: int, size: int) -> Tensor:
    """One for each node that is in no known tuple, and zero for the others."""
    return torch.ones(size, device=known.device).index_fill_(0, known[mode], 0)


def product_of(
    kernels: Sequence[Kernel | None], support: Support, feature: int, weight: float = 1.0
) -> Product:
    """Each kernel has factors, or is the mean, or is ``None`` for a sum."""
    weight /= math.prod(k.source.num_nodes for k in kernels if isinstance(k, Mean))
    summed = [kernel is None or isinstance(kernel, Mean) for kernel in kernels]
    operators = (
        None if is_sum else tuple(cast(Factored, kernel).operator)
        for kernel, is_sum in zip(kernels, summed, strict=True)
    )
    return Product(feature, support, tuple(operators), weight)


def _contents(source: Source) -> tuple:
    """What two modes of one node type have in common, also when they come from a file."""
    links = source.links and source.links.weight
    return source.num_nodes, *map(id, (links, source.scale, *(g.weight for g in source.graphs)))


@dataclass(eq=False)
class FilterScorer(_OfSum):
    """``f(i) = sum_r weight_r sum_t c_t prod_j K_jr[i_j, t_j]``, over known tuples ``t``."""

    sources: list[Source]
    known: Tensor
    coefficients: Tensor
    terms: list[Summand]

    @cached_property
    def as_sum(self) -> ProductSum:
        offered = {_contents(source): kernels_of(source, "filter") for source in self.sources}
        sizes = [s.num_nodes for s in self.sources]
        support = Support(self.known, self.coefficients)
        gates = [
            unexplored_nodes(self.known, j, n).to(self.coefficients) for j, n in enumerate(sizes)
        ]
        products = []
        for names, gate, weight in self.terms:
            kernels = [
                offered[_contents(s)][name] for s, name in zip(self.sources, names, strict=True)
            ]
            if not any(kernel.is_zero for kernel in kernels):
                product = product_of(kernels, support, 0, weight)
                products.append(
                    product if gate is None else product._replace(gate=(gate, gates[gate]))
                )
        nothing = product_of([None] * len(sizes), support, 0, 0.0)
        return ProductSum(products or [nothing], sizes, self.known)

    def contributions(self, nodes: Tensor, known: Tensor) -> Tensor:
        return self.as_sum.contributions(nodes, known)[0]


class FactorPair(NamedTuple):
    """The term of two modes. A node's row is its offset, its factors and a one, so the product of
    one row with the other reversed holds both offsets."""

    modes: list[int]
    rows: list[Tensor]  # [n, rank + 2] for each of the two
    ridges: list[Tensor]  # the penalty on a node's offset and factors, [rank + 1, rank + 1]

    def low_rank(self, num_modes: int) -> LowRank:
        left, right = self.rows
        factors = [torch.ones_like(left[:1])] * num_modes
        factors[self.modes[0]] = left
        factors[self.modes[1]] = right.flip(1)
        return LowRank(0, factors)


@dataclass(eq=False)
class FactorScorer(_OfSum):
    """``f(i) = sum over pairs of modes (a, b) of  o_a[i_a] + o_b[i_b] + u_a[i_a] . u_b[i_b]``."""

    pairs: list[FactorPair]
    known: Tensor
    targets: Tensor  # standardised
    weights: Tensor

    @cached_property
    def as_sum(self) -> ProductSum:
        sizes = {j: len(x) for p in self.pairs for j, x in zip(p.modes, p.rows, strict=True)}
        parts = [pair.low_rank(len(sizes)) for pair in self.pairs]
        return ProductSum(parts, [sizes[j] for j in range(len(sizes))], self.known)

    def residuals(self, symmetric: ModePair | None) -> Support:
        """What the factors leave of each known tuple's target, times its weight."""
        fitted = score_cells(self.as_sum.symmetrized(symmetric), Queries(self.known))
        return Support(self.known, self.weights * (self.targets - fitted))

    def contributions(self, nodes: Tensor, known: Tensor) -> Tensor:
        """With its partners' factors ``z`` fixed, a node's are a ridge regression on its tuples.
        There the tuple ``t`` adds ``z^T (Z^T W Z + ridge)^-1 z_t w_t y_t`` (Hu et al., ICDM 2008).

        This is the mean of that over the nodes of each pair. It leaves out the prior's mean, so
        its sum only approximates the score. ``known`` must be the tuples of the fit.
        """
        amounts = torch.zeros_like(self.targets)
        for modes, rows, ridges in self.pairs:
            for mode, other, partners, ridge in zip(
                modes, modes[::-1], rows[::-1], ridges, strict=True
            ):
                own = known[mode] == nodes[mode]
                asked = partners[nodes[other], 1:].flip(0)
                met = partners[known[other, own], 1:].flip(1)
                weighted = met * self.weights[own, None]
                influence = weighted @ torch.linalg.solve(weighted.t() @ met + ridge, asked)
                amounts[own] += influence * self.targets[own]
        return amounts / (2 * len(self.pairs))


@dataclass
class CoreScorer:
    """A truncated core with its bases."""

    bases: list[Tensor]
    alpha: Tensor
    kappa: Tensor
    coefficients: Tensor  # the weight of each known tuple

    def score(self, index: Tensor) -> Tensor:
        return core_scores(self.alpha, self.bases, index)

    def score_all(self, index: Tensor, mode: int) -> Tensor:
        return query_scores(self.alpha, self.bases, index, mode)

    def contributions(self, nodes: Tensor, known: Tensor) -> Tensor:
        core = self.kappa
        for mode, basis in enumerate(self.bases):
            core = core * basis[nodes[mode]].view(-1, *[1] * (len(self.bases) - 1 - mode))
        return self.coefficients * core_scores(core, self.bases, known)


_RENAMED = {"pull": "coefficients", "walks": "sources"}
_SOFTMAX = Record(
    SoftmaxShares, {"modes": [int], "shares": Tensor, "unexplored": float, "cold": [Tensor]}
)
_TERM = Record(Summand, {"kernels": [str], "unexplored": int | None, "weight": float}, as_list=True)
_SOURCE = Record(
    Source,
    {
        "num_nodes": int,
        "graphs": [ADJACENCY],
        "series": [float],
        "links": (NoneType, ADJACENCY),
        "scale": Tensor | None,
    },
)
_PAIR = Record(FactorPair, {"modes": [int], "rows": [Tensor], "ridges": [Tensor]})
SCORERS = {
    "spectral": Record(
        TableScorer,
        {"scores": Tensor, "kernels": [Tensor], "pull": Tensor, "softmax": (NoneType, _SOFTMAX)},
        _RENAMED,
    ),
    "filter": Record(
        FilterScorer,
        {"walks": [_SOURCE], "known": Tensor, "pull": Tensor, "terms": [_TERM]},
        _RENAMED,
    ),
    "regression": Record(
        FactorScorer, {"pairs": [_PAIR], "known": Tensor, "targets": Tensor, "weights": Tensor}
    ),
    "truncated": Record(
        CoreScorer, {"bases": [Tensor], "alpha": Tensor, "kappa": Tensor, "pull": Tensor}, _RENAMED
    ),
}
