"""Graphs' eigensystems, truncated by rank or by energy."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tgp_top._checks import check_count, check_positive
from tgp_top._memory import memory_limit, require_memory
from tgp_top._notices import warn
from tgp_top.data import Adjacency, graph_label
from tgp_top.solvers.eigensolver import block_width, leading_eigenpairs, small_eigh
from tgp_top.solvers.filters import spectral_density
from tgp_top.typing import Rank

SOLVERS = ("auto", "dense", "iterative")
#: The paper's share of the spectral energy.
PAPER_ENERGY = 0.8
# An energy never truncates a graph this small: there is little to save and accuracy to lose.
_TINY = 32
# The dense solver is the faster one up to this many nodes, or from this share of the spectrum.
_MAX_DENSE_NODES = 1500
_MIN_DENSE_SHARE = 0.4
# The copies of a repeated eigenvalue lie this close, by the precision that found them. Those of
# the iterative solver may differ by this many times the square of their residuals.
_SAME = {torch.float32: 2e-5, torch.float64: 2e-6}
_RITZ_ERROR = 100


class Eigensystem(NamedTuple):
    """Some leading eigenvalues of a graph, with their vectors."""

    values: Tensor  # [d], largest first
    vectors: Tensor  # [n, d]


def _energy_count(points: Tensor, mass: Tensor, total: float, energy: float) -> int:
    """How many of the eigenvalues of largest magnitude hold a share of the sum of squares."""
    squares, order = points.square().sort(descending=True)
    mass = mass[order]
    held = (squares * mass).cumsum(0)
    last = min(int((held < energy * total * (1 - 1e-9)).sum()), len(held) - 1)
    surplus = (held[last] - energy * total) / squares[last].clamp(min=1e-12)
    return max(1, int((mass[: last + 1].sum() - surplus.clamp(0, float(mass[last])) - 1e-6).ceil()))


def _past_repeats(values: Tensor, count: int, same: float) -> int:
    """The widest gap among the eigenvalues that could be copies of the last one wanted."""
    end = int((values >= values[count - 1] - same).sum())
    return end if end == len(values) else count + int(values[count - 1 : end + 1].diff().argmin())


class _Components:
    """Each component with an edge has the eigenvalue 1, for the roots of its degrees."""

    def __init__(self, graph: Adjacency) -> None:
        self._graph = graph
        self._label = graph.components()
        self._linked = (graph.ptr.diff() > 0).nonzero()[:, 0]
        size = torch.bincount(self._label[self._linked], minlength=graph.num_nodes)
        self.sizes, order = size.sort(descending=True, stable=True)
        self.count = int((size > 0).sum())
        self._place = order.argsort()

    def vectors(self, rank: int) -> Tensor:
        """Those of the largest components."""
        graph = self._graph
        width = min(rank, self.count)
        degree = replace(graph, weight=graph.weight / graph.weight.max()).degree()
        nodes = self._linked[self._place[self._label[self._linked]] < width]
        vectors = degree.new_zeros(graph.num_nodes, width)
        vectors[nodes, self._place[self._label[nodes]]] = degree[nodes].sqrt()
        return torch.nn.functional.normalize(vectors, dim=0, eps=1e-30)


def _warn_of_zero_rows(parts: _Components, rank: int, size: int, label: str) -> None:
    if parts.count == 0:
        fault = "has no edges"
        needed = size
        lost = size - rank
    else:
        fault = f"has {parts.count:,} components"
        needed = parts.count
        lost = int(parts.sizes[rank:].sum())
    if rank < needed:
        warn(
            f"{label} {fault}, so at rank {rank:,} the eigenvectors are zero on {lost:,} of its "
            f"nodes. It needs a rank of at least {needed:,}, or use TOP(), which has no rank"
        )


def _block_bytes(matrix: Adjacency, rank: int) -> int:
    width = block_width(rank, matrix.num_nodes)
    return (4 * matrix.num_nodes + 8 * width) * width * matrix.weight.element_size()


def _require(matrix: Adjacency, size: int, what: str) -> None:
    device = matrix.weight.device
    rank = 1024
    while rank > 1 and _block_bytes(matrix, rank) > memory_limit(device) // 2:
        rank //= 2
    advice = f"Use rank={rank} with solver='auto', or TOP(), which needs no eigenvectors."
    require_memory(size, device, what, advice)


def _dense(matrix: Adjacency, rank: int | None, energy: float, label: str) -> Eigensystem:
    size = matrix.num_nodes
    what = f"a dense decomposition of {label}, with {size:,} nodes,"
    _require(matrix, 5 * size**2 * matrix.weight.element_size(), what)
    values, vectors = small_eigh(matrix.dense())
    if rank is None:
        points = values.cpu().double()
        count = _energy_count(points, torch.ones_like(points), float(points @ points), energy)
        rank = _past_repeats(values, count, _SAME[values.dtype])
    return Eigensystem(values[:rank], vectors[:, :rank])


def _iterative(
    matrix: Adjacency, parts: _Components, rank: int, tol: float, label: str
) -> Eigensystem:
    what = f"finding {rank:,} eigenvectors of {label}, with {matrix.num_nodes:,} nodes,"
    _require(matrix, _block_bytes(matrix, rank), what)
    if parts.count == 0:
        vectors = matrix.weight.new_zeros(matrix.num_nodes, rank)
        vectors.diagonal().fill_(1)
        return Eigensystem(vectors.new_zeros(rank), vectors)
    known = parts.vectors(rank)
    if rank <= parts.count:
        return Eigensystem(known.new_ones(rank), known)
    return Eigensystem(*leading_eigenpairs(matrix, rank, tol, known))


def _iterative_by_energy(
    matrix: Adjacency, parts: _Components, count: int, tol: float, label: str
) -> Eigensystem:
    same = max(_SAME[matrix.weight.dtype], min(_RITZ_ERROR * tol**2, tol))
    count = max(count, parts.count)
    extra = 4 + int(2 * same * matrix.num_nodes)
    while True:
        rank = min(matrix.num_nodes, count + extra)
        values, vectors = _iterative(matrix, parts, rank, tol, label)
        kept = _past_repeats(values, count, same)
        if kept < rank or rank == matrix.num_nodes:
            return Eigensystem(values[:kept], vectors[:, :kept])
        extra = max(8 * extra, count // 4)


def _estimated_count(matrix: Adjacency, energy: float, label: str) -> int:
    total = float(matrix.weight.square().sum())
    # No eigenvalue passes 1 in magnitude, which shows a hopeless request before any work.
    least = max(1, int(energy * total))
    what = f"energy={energy} keeps at least {least:,} eigenvectors of {label}, which"
    _require(matrix, _block_bytes(matrix, least), what)
    return min(matrix.num_nodes, _energy_count(*spectral_density(matrix), total, energy))


def eigensystem(
    graph: Adjacency,
    rank: int | None = None,
    energy: float = PAPER_ENERGY,
    solver: str = "auto",
    tol: float = 1e-3,
    label: str = "the graph",
) -> Eigensystem:
    """The algebraically largest eigenpairs of ``D^-1/2 A D^-1/2``."""
    size = graph.num_nodes
    edgeless = len(graph.col) == 0
    if rank is None and (size <= _TINY or energy == 1 or edgeless):
        rank = size
    rank = rank if rank is None else min(rank, size)
    dtype = graph.weight.dtype
    small = size <= _MAX_DENSE_NODES
    dense = solver == "dense" or (solver == "auto" and small)
    if dense and small and not graph.weight.is_mps:
        graph = graph.to(None, torch.float64)
    matrix = graph.normalized()
    parts = _Components(graph)
    count = rank or (size if dense else _estimated_count(matrix, energy, label))
    dense = dense or (solver == "auto" and count >= _MIN_DENSE_SHARE * size)
    # Among equal eigenvalues, the dense solver would pick at random.
    if dense and not edgeless and (rank or size) >= parts.count:
        values, vectors = _dense(matrix, rank, energy, label)
    elif rank is None:
        values, vectors = _iterative_by_energy(matrix, parts, count, tol, label)
    else:
        values, vectors = _iterative(matrix, parts, rank, tol, label)
    _warn_of_zero_rows(parts, len(values), size, label)
    # A sign is arbitrary: make each vector's largest entry positive.
    vectors = vectors.to(dtype).contiguous()
    vectors *= torch.where(vectors.amax(0) + vectors.amin(0) < -1e-6, -1, 1)
    return Eigensystem(values.clamp(-1, 1).to(dtype), vectors)


def check_truncation(rank: Rank, energy: float | None) -> tuple[Rank, float | None]:
    """Returns both in plain types. Exactly one of them is set."""
    if rank is not None and energy is not None:
        raise ValueError("give either rank or energy, not both")
    if energy is not None and check_positive(energy, "energy") > 1:
        raise ValueError(f"energy must be a share between 0 and 1, got {energy!r}")
    rank = rank.tolist() if isinstance(rank, Tensor | np.ndarray) else rank
    if isinstance(rank, Mapping):
        return {name: check_count(value, "rank") for name, value in rank.items()}, None
    if isinstance(rank, Sequence):
        return tuple(check_count(value, "rank") for value in rank), None
    return (None, energy or PAPER_ENERGY) if rank is None else (check_count(rank, "rank"), None)


def mode_ranks(rank: Rank, names: Sequence[str]) -> Sequence[int | None]:
    if isinstance(rank, Mapping):
        if set(rank) != set(names):
            raise ValueError(f"rank names {list(rank)}, but the types are {list(names)}")
        return [rank[name] for name in names]
    if isinstance(rank, Sequence) and len(rank) != len(names):
        raise ValueError(
            f"rank has {len(rank)} entries for {len(names)} graph(s). Compose passes "
            "the graphs of a list one at a time: there, give one rank or an energy"
        )
    return rank if isinstance(rank, Sequence) else [rank] * len(names)


def decompose(
    graphs: Sequence[Adjacency],
    names: Sequence[str],
    rank: Rank,
    energy: float | None,
    solver: str = "auto",
    tol: float = 1e-3,
) -> list[Eigensystem]:
    """One eigensystem a mode; a graph that fills several is decomposed once."""
    keys = list(zip(graphs, mode_ranks(rank, names), strict=True))
    energy = energy or PAPER_ENERGY
    done = {
        key: eigensystem(*key, energy, solver, tol, graph_label(keys.index(key), names))
        for key in dict.fromkeys(keys)
    }
    return [done[key] for key in keys]
