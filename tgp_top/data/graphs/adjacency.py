"""The sparse matrix that every graph becomes, also that of nodes and their known tuples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import torch
from numpy import ndarray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor
from torch.nn.functional import embedding_bag

from tgp_top._memory import require_memory
from tgp_top.data.tuples.sets import queries_of

_MANY_EDGES = 2**20


@dataclass(frozen=True, eq=False)
class Adjacency:
    """A sparse matrix in compressed rows. That of a graph is symmetric."""

    ptr: Tensor  # [n + 1]
    col: Tensor  # [E]
    weight: Tensor  # [E]

    @staticmethod
    def from_edges(edge_index: Tensor, weight: Tensor, num_nodes: int) -> "Adjacency":
        """Adds up repeated edges, gives a pair its larger direction, and drops zeros."""
        row, col = edge_index
        size = 40 * num_nodes + 90 * len(weight)
        if size > 2**30:
            what = f"a graph of {num_nodes:,} nodes and {len(weight):,} edges"
            require_memory(size, weight.device, what, "Check its number of nodes.")
        plain = weight.dtype in (torch.float32, torch.float64) and not weight.requires_grad
        if len(weight) >= _MANY_EDGES and weight.is_cpu and plain:  # scipy counts; torch sorts.
            matrix = csr_array((weight.numpy(), (row.numpy(), col.numpy())), (num_nodes,) * 2)
            matrix = matrix.maximum(matrix.T).sorted_indices()
            return Adjacency.of(matrix)
        key, inverse = (row * num_nodes + col).unique(return_inverse=True)
        weight = weight.new_zeros(len(key)).index_add_(0, inverse, weight)
        key = key[weight > 0]
        weight = weight[weight > 0]
        flipped = key % num_nodes * num_nodes + key // num_nodes
        key, inverse = torch.cat([key, flipped]).unique(return_inverse=True)
        weight = weight.new_zeros(len(key)).scatter_reduce_(0, inverse, weight.repeat(2), "amax")
        starts = torch.arange(num_nodes + 1, device=key.device) * num_nodes
        return Adjacency(torch.searchsorted(key, starts), key % num_nodes, weight)

    @staticmethod
    def of(matrix: Any) -> "Adjacency":
        """From a compressed matrix of scipy."""
        ptr, col = (torch.from_numpy(part).long() for part in (matrix.indptr, matrix.indices))
        return Adjacency(ptr, col, torch.from_numpy(matrix.data))

    @property
    def num_nodes(self) -> int:
        return len(self.ptr) - 1

    @property
    def row(self) -> Tensor:
        return torch.repeat_interleave(self.ptr.diff(), output_size=len(self.col))

    @property
    def edge_index(self) -> Tensor:
        return torch.stack([self.row, self.col])

    @cached_property
    def narrow_col(self) -> ndarray:
        """:attr:`col` as the compiled loops take it. All that step along the matrix share it."""
        return self.col.int().cpu().numpy()

    def degree(self) -> Tensor:
        return self.weight.new_zeros(self.num_nodes).index_add_(0, self.row, self.weight)

    def on_host(self, columns: int) -> csr_array:
        # scipy takes arrays, which torch makes only on the host.
        parts = (self.weight.cpu(), self.col.cpu(), self.ptr.cpu())
        return csr_array(tuple(part.numpy() for part in parts), shape=(self.num_nodes, columns))

    def check(self, columns: int) -> None:
        """For code that checks no bounds, as the matrix may come from a file."""
        ptr = self.ptr
        col = self.col
        fits = len(col) == len(self.weight) == ptr[-1] and ptr[0] == 0 and (ptr.diff() >= 0).all()
        if not fits or (len(col) and not 0 <= col.min() <= col.max() < columns):
            raise ValueError("the model is damaged: a sparse matrix points outside its nodes")

    def transposed(self, columns: int) -> "Adjacency":
        if len(self.col) >= _MANY_EDGES // 8 and self.col.is_cpu:  # scipy counts; torch sorts.
            self.check(columns)
            return Adjacency.of(self.on_host(columns).tocsc())
        col, order = self.col.sort(stable=True)
        ptr = torch.searchsorted(col, torch.arange(columns + 1, device=col.device))
        return Adjacency(ptr, self.row[order], self.weight[order])

    def heaviest(self, count: int) -> "Adjacency":
        """With at most so many entries in each row, which makes it unsymmetric."""
        lengths = self.ptr.diff()
        if not (lengths > count).any():
            return self
        row = self.row
        places = (lengths > count)[row].nonzero()[:, 0]
        order = places[self.weight[places].argsort(descending=True, stable=True)]
        order = order[row[order].argsort(stable=True)]
        kept = torch.ones_like(row, dtype=torch.bool)
        kept[order] = places - self.ptr[row[places]] < count
        ptr = torch.cat([self.ptr[:1], lengths.clamp(max=count).cumsum(0)])
        return Adjacency(ptr, self.col[kept], self.weight[kept])

    def components(self) -> Tensor:
        """The number of each node's connected component."""
        labels = connected_components(self.on_host(self.num_nodes), directed=False)[1]
        return torch.from_numpy(labels).to(self.col)

    def normalized(self) -> "Adjacency":
        """``D^-1/2 A D^-1/2``, in which an isolated node has a zero row."""
        if len(self.weight) == 0:
            return self
        # The result does not depend on the unit of the weights; their sums could overflow.
        unit = replace(self, weight=self.weight / self.weight.max())
        degree = unit.degree()
        scale = degree.rsqrt().where(degree > 0, 0)
        return replace(self, weight=unit.weight * scale[self.row] * scale[self.col])

    def to(self, device: torch.device | None, dtype: torch.dtype | None = None) -> "Adjacency":
        weight = self.weight.to(dtype=dtype).to(device)
        return Adjacency(self.ptr.to(device), self.col.to(device), weight)

    def dense(self) -> Tensor:
        matrix = self.weight.new_zeros(self.num_nodes, self.num_nodes)
        return matrix.index_put_((self.row, self.col), self.weight)

    def row_blocks(self, rows: int) -> list[tuple[slice, "Adjacency"]]:
        """The matrix cut into blocks of rows, each of which can multiply."""
        if rows >= self.num_nodes:
            return [(slice(None), self)]
        starts = range(0, self.num_nodes, rows)
        ends = [*self.ptr[:-1:rows].tolist(), len(self.col)]
        return [
            (
                slice(start, start + rows),
                Adjacency(self.ptr[start : start + rows + 1] - a, self.col[a:b], self.weight[a:b]),
            )
            for start, (a, b) in zip(starts, pairwise(ends), strict=True)
        ]

    def __matmul__(self, block: Tensor) -> Tensor:
        # A weighted embedding bag is this product. Unlike `torch.sparse.mm` it exists on every
        # device, and on a CPU it is the faster of the two.
        return embedding_bag(
            self.col,
            block.contiguous(),
            self.ptr,
            mode="sum",
            per_sample_weights=self.weight,
            include_last_offset=True,
        )


@dataclass(frozen=True, eq=False)
class Contexts:
    """Each node of a type, paired with the rest of each of its tuples: its context."""

    node: Tensor
    context: Tensor
    count: int  # of contexts

    @staticmethod
    def of(known: Tensor, modes: Sequence[int]) -> "Contexts":
        """For the node type that fills ``modes``."""
        numbers = []
        count = 0
        for mode in modes:
            rest = queries_of(known, mode)
            numbers.append(rest.inverse + count)
            count += len(rest)
        return Contexts(known[list(modes)].flatten(), torch.cat(numbers), count)

    def link_graph(self, num_nodes: int) -> Adjacency | None:
        """The normalised bipartite graph of the nodes and the contexts that they share."""
        shared = torch.bincount(self.context, minlength=self.count)[self.context] > 1
        if not shared.any():
            return None
        kept, context = self.context[shared].unique(return_inverse=True)
        edge_index = torch.stack([self.node[shared], context + num_nodes])
        weight = torch.ones(len(context), device=context.device)
        return Adjacency.from_edges(edge_index, weight, num_nodes + len(kept)).normalized()
