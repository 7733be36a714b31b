"""One product: a sparse tensor times one operator a mode.

At the cell ``i`` it is ``weight * sum_t c_t * prod_j K_j[i_j, t_j]``, over the tuples ``t`` of its
support.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from tgp_top.data import TupleSet, expand_ranges
from tgp_top.terms.kernels.operators import Factor, Sparse
from tgp_top.typing import ModePair

Factors = tuple[Factor, ...]


@dataclass(eq=False)
class Support:
    """Tuples with a coefficient each: what a term spreads over the other cells."""

    index: Tensor  # [J, N]
    coefficients: Tensor
    turned: ModePair | None = None  # the modes in which these are the known tuples turned round
    _matrices: dict[tuple, Sparse] = field(default_factory=dict, init=False)
    _groups: dict[tuple, tuple[TupleSet, Tensor, Tensor, Tensor]] = field(
        default_factory=dict, init=False
    )

    def matching(self, queries: Tensor, modes: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        """The tuples that agree with each query in some modes, as the places of both."""
        if modes not in self._groups:
            groups = TupleSet(self.index[list(modes)])
            count = torch.bincount(groups.inverse, minlength=len(groups) + 1)
            order = groups.inverse.argsort(stable=True)
            self._groups[modes] = groups, order, count.cumsum(0) - count, count
        groups, order, start, count = self._groups[modes]
        group = groups.find(queries[list(modes)])  # -1 picks the last count, which is 0.
        row, place = expand_ranges(start[group], count[group])
        return row, order[place]

    def matrix(self, rows: int | None, columns: int | None, sizes: Sequence[int]) -> Sparse:
        """The coefficients by their nodes in two modes. ``None`` adds over the nodes."""
        if (rows, columns) not in self._matrices:
            ends = [self.index[0] * 0 if j is None else self.index[j] for j in (rows, columns)]
            shape = [1 if j is None else sizes[j] for j in (rows, columns)]
            values = self.coefficients
            if len(self.index) > 2 or None in (rows, columns):
                cells = TupleSet(torch.stack(ends))
                ends = list(cells.index)
                values = values.new_zeros(len(cells)).index_add_(0, cells.inverse, values)
            self._matrices[rows, columns] = Sparse.of(ends[0], ends[1], values, shape)
        return self._matrices[rows, columns]

    def incidence(self, mode: int | None, sizes: Sequence[int], *, weighted: bool) -> Sparse:
        """A row for each node of a mode and a column for each tuple, with its coefficient or 1."""
        if (key := ("tuples", mode, weighted)) not in self._matrices:
            tuples = torch.arange(self.index.size(1), device=self.index.device)
            self._matrices[key] = Sparse.of(
                tuples * 0 if mode is None else self.index[mode],
                tuples,
                self.coefficients if weighted else torch.ones_like(self.coefficients),
                (1 if mode is None else sizes[mode], len(tuples)),
            )
        return self._matrices[key]


class Product(NamedTuple):
    """A part of one feature."""

    feature: int
    support: Support
    operators: tuple[Factors | None, ...]  # no factor is the identity, and `None` is all ones
    weight: float = 1.0
    gate: tuple[int, Tensor] | None = None  # a mode, and a factor for each of its nodes

    def given(self, mode: int) -> tuple[tuple[int, Factors], ...]:
        """The operators through which a query along ``mode`` reaches the tuples."""
        return tuple((j, o) for j, o in enumerate(self.operators) if j != mode and o is not None)

    def scale(self, queries: Tensor, mode: int) -> Tensor | float:
        """Its weight for each query."""
        if self.gate is None or self.gate[0] == mode:
            return self.weight
        return self.gate[1][queries[self.gate[0]]] * self.weight


class Group(NamedTuple):
    """The products of one feature that end alike along some mode, and so share that work."""

    feature: int
    last: Factors | None
    gate: Tensor | None  # on the nodes of that mode
    members: tuple[Product, ...]


def grouped(products: Iterable[Product], mode: int) -> list[Group]:
    found: dict[tuple, list[Product]] = {}
    for product in products:
        gate = product.gate[1] if product.gate and product.gate[0] == mode else None
        found.setdefault((product.feature, product.operators[mode], gate), []).append(product)
    return [Group(key[0], key[1], key[2], tuple(members)) for key, members in found.items()]
