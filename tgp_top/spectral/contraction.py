"""Products of a core ``[d_1, ..., d_J]`` with bases ``[n_j, d_j]``.

No routine forms a tuple's outer product. Work is matrix products, at most ``2 prod(d)``
flops a tuple, and does not depend on the number of nodes.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from tgp_top.tuples.check import can_read

_BLOCK_CELLS = 2**22
_SLICE_CELLS = 2**23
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
    step, parts = max(64, _BLOCK_CELLS // matrix.size(1)), []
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


def _groups(
    bases: Sequence[Tensor], index: Tensor, mode: int
) -> Iterator[tuple[Tensor, Tensor, Sequence[Tensor]]]:
    """A few groups at a time: their nodes' rows, room for their slices, and their tuples."""
    nodes, order = index[mode].sort(stable=True)
    nodes, counts = nodes.unique_consecutive(return_counts=True)
    members = order.split(counts.tolist())
    shape = torch.Size(basis.size(1) for j, basis in enumerate(bases) if j != mode)
    step = min(len(nodes), max(1, _SLICE_CELLS // shape.numel()))
    slices = bases[mode].new_empty(step, *shape)
    for start in range(0, len(nodes), step):
        rows = bases[mode][nodes[start : start + step]]
        yield rows, slices[: len(rows)], members[start : start + step]


def _without(
    bases: Sequence[Tensor], index: Tensor, mode: int, skip: int | None = None
) -> list[Tensor]:
    rows = gather(bases, index, skip)
    return rows[:mode] + rows[mode + 1 :]


def _contract_grouped(
    core: Tensor, bases: Sequence[Tensor], index: Tensor, mode: int, skip: int | None
) -> Tensor:
    matrix = core.movedim(mode, 0).reshape(core.size(mode), -1).contiguous()
    out = core.new_empty(index.size(1), *([] if skip is None else [core.size(skip)]))
    inner_skip = None if skip is None else skip - (skip > mode)
    for rows, slices, members in _groups(bases, index, mode):
        torch.mm(rows, matrix, out=slices.flatten(1))
        for piece, member in zip(slices, members, strict=True):
            out[member] = contract(piece, _without(bases, index[:, member], mode, skip), inner_skip)
    return out


def project(values: Tensor, bases: Sequence[Tensor], index: Tensor) -> Tensor:
    """The sparse tensor of ``values`` at ``index``, in the bases: the adjoint of scoring."""
    shape, mode = [basis.size(1) for basis in bases], _group_mode(bases, index)
    if mode is None:
        order = _widest_first(shape)
        rows = gather(bases, index)
        out = values.new_empty([shape[j] for j in order])
        _outer_sum(values, [rows[j] for j in order], out)
        return out.permute([order.index(j) for j in range(len(shape))])
    out = values.new_zeros(shape[mode], *shape[:mode], *shape[mode + 1 :])
    for node_rows, slices, members in _groups(bases, index, mode):
        for piece, member in zip(slices, members, strict=True):
            _outer_sum(values[member], _without(bases, index[:, member], mode), piece)
        out.flatten(1).addmm_(node_rows.t(), slices.flatten(1))
    return out.movedim(0, mode)


class _GroupedScores(torch.autograd.Function):
    """Keeps no slice of the core for the backward pass, which is one projection."""

    @staticmethod
    def forward(ctx: Any, core: Tensor, index: Tensor, mode: int, *bases: Tensor) -> Tensor:
        ctx.save_for_backward(index, *bases)
        with torch.autocast(core.device.type, enabled=False):
            return _contract_grouped(core, bases, index, mode, None)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        index, *bases = ctx.saved_tensors
        return project(grad, bases, index), None, None, *[None] * len(bases)


def tuple_scores(core: Tensor, bases: Sequence[Tensor], index: Tensor) -> Tensor:
    """The scores of tuples, ``[B]``."""
    mode = _group_mode(bases, index)
    if mode is None:
        return contract(core, gather(bases, index))
    return _GroupedScores.apply(core, index, mode, *bases)


def query_scores(core: Tensor, bases: Sequence[Tensor], index: Tensor, mode: int) -> Tensor:
    """The score of every node of one graph in each query, ``[B, n_mode]``."""
    needs_grad = torch.is_grad_enabled() and core.requires_grad
    group = None if needs_grad else _group_mode(bases, index, mode)
    if group is None:
        return contract(core, gather(bases, index, mode), mode) @ bases[mode].t()
    with torch.autocast(core.device.type, enabled=False):
        return _contract_grouped(core, bases, index, group, mode) @ bases[mode].t()
