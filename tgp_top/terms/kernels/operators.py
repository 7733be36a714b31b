"""A matrix as a product of a few kinds of factor, which is all that a file must hold of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import TypeAlias

import torch
from torch import Tensor

from tgp_top.data import ADJACENCY, Adjacency, Record, Schema
from tgp_top.solvers import apply_series


@dataclass(frozen=True, eq=False)
class Sparse:
    """A matrix in compressed rows. Its transpose is made when it is first needed."""

    rows: Adjacency
    width: int | None = None  # its number of columns, or `None` if it is symmetric

    @staticmethod
    def of(row: Tensor, col: Tensor, value: Tensor, shape: Sequence[int]) -> "Sparse":
        """Repeated entries stay apart, and add up in a product."""
        row, order = row.sort(stable=True)
        starts = torch.searchsorted(row, torch.arange(shape[0] + 1, device=row.device))
        return Sparse(Adjacency(starts, col[order], value[order]), shape[1])

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.num_nodes, self.rows.num_nodes if self.width is None else self.width

    @cached_property
    def columns(self) -> Adjacency:
        return self.rows if self.width is None else self.rows.transposed(self.width)

    @cached_property
    def degrees(self) -> tuple[Tensor, Tensor]:
        """The sums of magnitudes along rows and columns, with ones in place of zeros."""
        size = self.rows.weight.abs()
        rows = replace(self.rows, weight=size).degree()
        columns = size.new_zeros(self.shape[1]).index_add_(0, self.rows.col, size)
        return rows.where(rows > 0, 1), columns.where(columns > 0, 1)

    def with_weights(self, weight: Tensor) -> "Sparse":
        return Sparse(replace(self.rows, weight=weight), self.shape[1])

    def scaled(self, left: Tensor, right: Tensor) -> "Sparse":
        return self.with_weights(self.rows.weight * left[self.rows.row] * right[self.rows.col])

    def normalized(self, left: float = 0.5, right: float = 0.5) -> "Sparse":
        """Divided by these powers of its row and column sums."""
        scaled = self.scaled(self.degrees[0] ** -left, self.degrees[1] ** -right)
        return Sparse(scaled.rows) if self.width is None and left == right else scaled

    def t(self) -> "Sparse":
        if self.width is None:
            return self
        turned = Sparse(self.columns, self.rows.num_nodes)
        vars(turned)["columns"] = self.rows
        return turned

    def __matmul__(self, block: Tensor) -> Tensor:
        return self.rows @ block


@dataclass(frozen=True, eq=False)
class Polynomial:
    """A Chebyshev series in ``2 M M^T - I``, for a matrix ``M`` of norm at most one."""

    matrix: Sparse
    series: list[float]

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[0]

    def t(self) -> "Polynomial":
        return self

    def __matmul__(self, block: Tensor) -> Tensor:
        out = block * self.series[0]
        previous = block
        current = block
        for step, coefficient in enumerate(self.series[1:]):
            new = (self.matrix @ (self.matrix.columns @ current)).mul_(4).sub_(current, alpha=2)
            previous, current = current, new.sub_(previous) if step else new.div_(2)
            out.add_(current, alpha=coefficient)
        return out


@dataclass(frozen=True, eq=False)
class Series:
    """A Chebyshev series in a normalised graph."""

    graph: Adjacency
    series: list[float]

    @property
    def shape(self) -> tuple[int, int]:
        return self.graph.num_nodes, self.graph.num_nodes

    def t(self) -> "Series":
        return self

    def __matmul__(self, block: Tensor) -> Tensor:
        return apply_series(self.graph, self.series, block)


#: A vector stands for a diagonal matrix.
Factor: TypeAlias = Tensor | Sparse | Polynomial | Series
#: The product of its factors, from left to right.
Operator: TypeAlias = Sequence[Factor]


def is_dense_matrix(factor: Factor) -> bool:
    return isinstance(factor, Tensor) and factor.dim() == 2


def multiply(
    operator: Operator,
    block: Tensor,
    transposed: bool = False,
    memo: dict[tuple, Tensor] | None = None,
) -> Tensor:
    """The operator times a block. With one ``memo`` for the block, longer products go on from
    the shorter ones that they start with."""
    factors = tuple(operator if transposed else operator[::-1])
    memo = {} if memo is None else memo
    done = next((count for count in range(len(factors), 0, -1) if factors[:count] in memo), 0)
    block = memo[factors[:done]] if done else block
    for factor in factors[done:]:
        if isinstance(factor, Tensor) and factor.dim() == 1:
            block = block * factor[:, None]
        else:
            block = (factor.t() if transposed else factor) @ block
    memo[factors] = block
    return block


def _with_rows(old: Factor, new: Factor) -> Factor:
    if isinstance(old, Tensor) and isinstance(new, Tensor):
        return torch.cat([old, new[len(old) :]])
    assert isinstance(old, Sparse) and isinstance(new, Sparse)
    kept = old.rows
    more = new.rows
    start = int(more.ptr[kept.num_nodes])
    ptr = torch.cat([kept.ptr, more.ptr[kept.num_nodes + 1 :] - start + len(kept.col)])
    col = torch.cat([kept.col, more.col[start:]])
    weight = torch.cat([kept.weight, more.weight[start:]])
    return Sparse(Adjacency(ptr, col, weight), new.shape[1])


def extended(old: Mapping[str, Operator], new: Mapping[str, Operator]) -> dict[str, Operator]:
    """The old operators with the further rows of the new ones. All factors are diagonal or sparse.
    Further nodes then take from the old ones, and give them nothing."""
    join = cache(_with_rows)  # A factor that several operators share stays shared.
    return {key: [join(*pair) for pair in zip(old[key], new[key], strict=True)] for key in old}


def work(operator: Operator) -> float:
    """What one column of a block costs, in the unit of :mod:`tgp_top._thresholds`."""
    total = 0.0
    for factor in operator:
        if isinstance(factor, Tensor):
            total += factor.numel() / (1 if factor.dim() == 1 else 6)
        elif isinstance(factor, Sparse):
            total += len(factor.rows.col) + 2 * sum(factor.shape)
        elif isinstance(factor, Series):
            total += len(factor.series) * work([Sparse(factor.graph)])
        else:
            total += len(factor.series) * 2 * work([factor.matrix])
    return total


SPARSE = Record(Sparse, {"rows": ADJACENCY, "width": int | None})
OPERATOR: Schema = [(Tensor, SPARSE, Record(Polynomial, {"matrix": SPARSE, "series": [float]}))]
