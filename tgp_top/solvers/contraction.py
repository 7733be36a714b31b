"""Products of a core ``[d_1, ..., d_J]`` with bases ``[n_j, d_j]``.

No routine forms a tuple's outer product. Work is matrix products, at most ``2 prod(d)``
flops a tuple, and does not depend on the number of nodes.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tgp_top._host import block_cells
from tgp_top.data import can_read

_BLOCK_CELLS = 2**22
_SLICE_CELLS = 2**23
_FEWEST_ROWS = 32
# Grouping pays when the core is at least this large, and groups hold this many tuples.
_MIN_GROUPED_CORE = 2**16
_MIN_GROUP = 4


def mode_products(tensor: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Multiplies each mode ``j`` of a tensor by ``matrices[j]``, of shape ``[out, in]``."""
    for matrix in matrices:
        # Each product takes the first axis and appends its result, so nothing is transposed.
        rest = tensor.shape[1:]
        tensor = (tensor.reshape(len(tensor), -1).t() @ matrix.t()).view(*rest, len(matrix))
    return tensor


def _widest_first(shape: Sequence[int], skip: int | None = None) -> list[int]:
    return sorted((j for j in range(len(shape)) if j != skip), key=lambda j: -shape[j])


def contract(core: Tensor, rows: Sequence[Tensor], skip: int | None = None) -> Tensor:
    """Contracts a core with one row ``[B, d_j]`` a mode: ``[B]``, or ``[B, d_skip]``."""
    modes = _widest_first(core.shape, skip)
    if not modes:
        return core.expand(len(rows[0]), -1)
    matrix = core.permute(*modes, *([] if skip is None else [skip])).reshape(
        core.size(modes[0]), -1
    )
    step = max(64, _BLOCK_CELLS // matrix.size(1))
    parts = []
    for block in zip(*(rows[j].split(step) for j in modes), strict=True):
        out = block[0] @ matrix
        for row in block[1:]:
            out = out.unflatten(1, (row.size(1), out.size(1) // row.size(1)))
            out = (out * row[:, :, None]).sum(1)
        parts.append(out)
    out = torch.cat(parts)
    return out[:, 0] if skip is None else out


def _outer_sum(values: Tensor, rows: Sequence[Tensor], out: Tensor) -> Tensor:
    """Writes the sum over tuples of ``values`` times the rows' outer product into ``out``."""
    matrix = out.view(out.size(0), -1)
    step = max(64, _BLOCK_CELLS // matrix.size(1))
    for start in range(0, max(1, len(values)), step):
        right = values[start : start + step, None]
        for row in rows[1:]:
            right = (right[:, :, None] * row[start : start + step, None]).flatten(1)
        matrix.addmm_(rows[0][start : start + step].t(), right, beta=min(start, 1))
    return out


def gather(bases: Sequence[Tensor], index: Tensor, skip: int | None = None) -> list[Tensor]:
    """Each tuple's row of each basis. Mode ``skip`` gets rows without columns."""
    return [
        basis.new_empty(index.size(1), 0) if j == skip else basis.index_select(0, index[j])
        for j, basis in enumerate(bases)
    ]


def _group_mode(bases: Sequence[Tensor], index: Tensor, skip: int | None = None) -> int | None:
    """The small graph by whose nodes to group a batch, if that saves work."""
    if len(bases) < 3 or torch.compiler.is_compiling() or not (can_read(index) or index.is_cuda):
        return None
    if any(basis.requires_grad for basis in bases):
        return None
    mode = min((j for j in range(len(bases)) if j != skip), key=lambda j: len(bases[j]))
    cells = torch.Size(basis.size(1) for basis in bases).numel()
    few = len(bases[mode]) * _MIN_GROUP <= index.size(1)
    return mode if few and cells >= _MIN_GROUPED_CORE else None


class _Tile(NamedTuple):
    """A part of the core, and some groups of tuples with room for their slices of that part."""

    cut: tuple[slice, ...]
    nodes: Tensor  # the groups' rows of the grouping basis
    slices: Tensor
    members: Sequence[Tensor]
    rows: list[list[Tensor]]  # each group's rows of the other bases, cut likewise


def _tiles(bases: Sequence[Tensor], index: Tensor, mode: int, skip: int | None) -> Iterator[_Tile]:
    """Slices are made and used while they are in the cache."""
    nodes, order = index[mode].sort(stable=True)
    nodes, counts = nodes.unique_consecutive(return_counts=True)
    members = order.split(counts.tolist())
    others = [j for j in range(len(bases)) if j != mode]
    axis = next(j for j in others if j != skip)
    row_cells = math.prod(bases[j].size(1) for j in others if j != axis)
    room = block_cells(_SLICE_CELLS, index.device)
    length = bases[axis].size(1)
    groups = min(len(nodes), max(1, room // (_FEWEST_ROWS * row_cells)))
    step = min(length, max(1, room // (groups * row_cells)))
    buffer = bases[mode].new_empty(groups * step * row_cells)
    for first in range(0, len(nodes), groups):
        some = members[first : first + groups]
        rows = [gather(bases, index[:, member], skip) for member in some]
        for start in range(0, length, step):
            cut = tuple(
                slice(start, start + step) if j == axis else slice(None) for j in range(len(bases))
            )
            shape = [len(some), *(bases[j][:, cut[j]].size(1) for j in others)]
            yield _Tile(
                cut,
                bases[mode][nodes[first : first + groups]],
                buffer[: math.prod(shape)].view(shape),
                some,
                [[each[j][:, cut[j]] for j in others] for each in rows],
            )


def _contract_grouped(
    core: Tensor,
    bases: Sequence[Tensor],
    index: Tensor,
    mode: int,
    skip: int | None,
    kappa: Tensor | None = None,
) -> Tensor:
    out = core.new_zeros(index.size(1), *([] if skip is None else [core.size(skip)]))
    inner_skip = skip - 1 if skip is not None and skip > mode else skip
    for cut, nodes, slices, members, rows in _tiles(bases, index, mode, skip):
        part = core[cut] if kappa is None else kappa[cut].sqrt().mul_(core[cut])
        torch.mm(nodes, part.movedim(mode, 0).flatten(1), out=slices.flatten(1))
        found = [contract(piece, own, inner_skip) for piece, own in zip(slices, rows, strict=True)]
        out.index_add_(0, torch.cat(list(members)), torch.cat(found))
    return out


def project(
    values: Tensor, bases: Sequence[Tensor], index: Tensor, kappa: Tensor | None = None
) -> Tensor:
    """The sparse tensor of ``values`` at ``index``, in the bases: the adjoint of scoring."""
    shape = [basis.size(1) for basis in bases]
    mode = _group_mode(bases, index)
    if mode is None:
        order = _widest_first(shape)
        rows = gather(bases, index)
        out = values.new_empty([shape[j] for j in order])
        _outer_sum(values, [rows[j] for j in order], out)
        out = out.permute([order.index(j) for j in range(len(shape))])
        return out if kappa is None else out * kappa.sqrt()
    out = values.new_zeros(shape)
    for cut, nodes, slices, members, groups in _tiles(bases, index, mode, None):
        for piece, member, own in zip(slices, members, groups, strict=True):
            _outer_sum(values[member], own, piece)
        part = (slices.flatten(1).t() @ nodes).view(*slices.shape[1:], -1).movedim(-1, mode)
        out[cut].add_(part if kappa is None else part.mul_(kappa[cut].sqrt()))
    return out


class _GroupedScores(torch.autograd.Function):
    """Keeps no slice of the core for the backward pass, which is one projection."""

    @staticmethod
    def forward(
        ctx: Any, core: Tensor, kappa: Tensor | None, index: Tensor, mode: int, *bases: Tensor
    ) -> Tensor:
        ctx.save_for_backward(kappa, index, *bases)
        with torch.autocast(core.device.type, enabled=False):
            return _contract_grouped(core, bases, index, mode, None, kappa)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        kappa, index, *bases = ctx.saved_tensors
        return project(grad, bases, index, kappa), None, None, None, *[None] * len(bases)


def core_scores(
    core: Tensor, bases: Sequence[Tensor], index: Tensor, kappa: Tensor | None = None
) -> Tensor:
    """The scores of tuples, ``[B]``. With ``kappa``, the core is first multiplied by its root."""
    mode = _group_mode(bases, index)
    if mode is None:
        return contract(core if kappa is None else kappa.sqrt() * core, gather(bases, index))
    return _GroupedScores.apply(core, kappa, index, mode, *bases)


def query_scores(core: Tensor, bases: Sequence[Tensor], index: Tensor, mode: int) -> Tensor:
    """The score of every node of one graph in each query, ``[B, n_mode]``."""
    needs_grad = torch.is_grad_enabled() and core.requires_grad
    group = None if needs_grad else _group_mode(bases, index, mode)
    if group is None:
        return contract(core, gather(bases, index, mode), mode) @ bases[mode].t()
    with torch.autocast(core.device.type, enabled=False):
        return _contract_grouped(core, bases, index, group, mode) @ bases[mode].t()
