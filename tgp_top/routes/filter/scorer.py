"""Scores as a sum over the known tuples, through filters on the sparse graphs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import torch
from torch import Tensor

from tgp_top.kernels import Kernel, Source, Term, kernels_of
from tgp_top.kernels.base import Factored
from tgp_top.kernels.trivial import Mean
from tgp_top.terms import Product, ProductSum, Support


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
class FilterScorer:
    """``f(i) = sum_r weight_r sum_t c_t prod_j K_jr[i_j, t_j]``, over known tuples ``t``."""

    sources: list[Source]
    known: Tensor
    coefficients: Tensor
    terms: list[Term]

    @cached_property
    def as_sum(self) -> ProductSum:
        offered = {_contents(source): kernels_of(source, "filter") for source in self.sources}
        sizes, support = [s.num_nodes for s in self.sources], Support(self.known, self.coefficients)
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

    def isolated(self, mode: int) -> Tensor:
        """Marks the nodes that have no known tuple and no edge."""
        source = self.sources[mode]
        unexplored = unexplored_nodes(self.known, mode, source.num_nodes) > 0
        return torch.stack([unexplored, *(graph.ptr.diff() == 0 for graph in source.graphs)]).all(0)

    def score_all(self, index: Tensor, mode: int) -> Tensor:
        return self.as_sum.score_all(index, mode, lambda terms, _: terms[0])

    def score(self, index: Tensor) -> Tensor:
        return self.as_sum.cells(index)[0]

    def contributions(self, nodes: Tensor, known: Tensor) -> Tensor:
        return self.as_sum.contributions(nodes, known)[0]
