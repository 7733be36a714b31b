"""The checks that every index passes."""

import operator
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from tgp_top.typing import Index


def graph_label(mode: int, names: Sequence[str] | None = None) -> str:
    if names is None or names[mode] == str(mode):
        return f"graph {mode}"
    return f"graph {mode} ({names[mode]!r})"


def as_index(index: Index, num_modes: int | None = None, what: str = "index") -> Tensor:
    """Returns tuples as a long tensor of shape ``[J, B]``."""
    if not isinstance(index, Tensor):
        try:
            index = torch.from_numpy(np.array(index))
        except (TypeError, ValueError) as error:
            raise TypeError(f"{what} must be an integer tensor of shape [J, B]") from error
    if index.dim() != 2 or index.size(0) == 0 or num_modes not in (None, index.size(0)):
        raise ValueError(
            f"{what} must have shape [{num_modes or 'J'}, B], with a row for each graph and a "
            f"column for each tuple; got {list(index.shape)}"
        )
    whole = not (index.is_floating_point() or index.is_complex() or index.dtype == torch.bool)
    if not whole and index.numel() > 0:
        raise TypeError(f"{what} must hold integer node numbers, got {index.dtype}")
    return (index.as_tensor() if hasattr(index, "as_tensor") else index).long()  # An EdgeIndex.


def check_index(
    index: Index,
    sizes: Sequence[int],
    names: Sequence[str] | None = None,
    *,
    skip: int | None = None,
    what: str = "index",
) -> Tensor:
    """As :func:`as_index`, and every node outside row ``skip`` lies in its graph."""
    index = as_index(index, len(sizes), what)
    if index.size(1) == 0:
        return index
    extremes = torch.stack([index.amin(1), index.amax(1)], 1).tolist()
    for mode, ((low, high), size) in enumerate(zip(extremes, sizes, strict=True)):
        if mode != skip and (low < 0 or high >= size):
            raise ValueError(
                f"{what} is out of range: it holds node {low if low < 0 else high} of "
                f"{graph_label(mode, names)}, whose nodes are 0 to {size - 1}"
            )
    return index


def sizes_with(index: Tensor, sizes: Sequence[int], node_types: Sequence[str]) -> list[int]:
    """With room in each node type for the nodes of some tuples. A few tuples bring only a few
    nodes, so a far larger number is a mistake, for which there is no room."""
    room = dict(zip(node_types, sizes, strict=True))
    for name, size, row in zip(node_types, sizes, index, strict=True):
        if len(row) and (top := int(row.max())) < 4 * (size + index.numel()):
            room[name] = max(room[name], top + 1)
    return [room[name] for name in node_types]


def can_read(tensor: Tensor) -> bool:
    """Whether Python can read a tensor's values with no wait on a device and no graph break."""
    return not torch.compiler.is_compiling() and tensor.device.type not in ("cuda", "meta")


def guard_index(
    index: Index, sizes: Sequence[int], names: Sequence[str] | None = None, skip: int | None = None
) -> Tensor:
    """:func:`check_index` for hot paths: on CUDA and when compiled, the device asserts."""
    index = as_index(index, len(sizes))
    if can_read(index):
        return check_index(index, sizes, names, skip=skip)
    for mode, size in enumerate(sizes):
        if mode != skip:
            inside = ((index[mode] >= 0) & (index[mode] < size)).all()
            torch._assert_async(inside, f"index is out of range for {graph_label(mode, names)}")
    return index


def check_mode(mode: int, num_modes: int) -> int:
    if not hasattr(mode, "__index__") or not 0 <= mode < num_modes:
        raise ValueError(
            f"mode must be the position of a graph, 0 to {num_modes - 1}; got {mode!r}"
        )
    return operator.index(mode)


def check_symmetric(symmetric: Sequence[int] | None, num_modes: int) -> tuple[int, int] | None:
    """Returns the two modes in which a relation is symmetric, in order."""
    if symmetric is None:
        return None
    if not isinstance(symmetric, Sequence) or len(symmetric) != 2 or symmetric[0] == symmetric[1]:
        raise ValueError(f"symmetric must be two different modes, as (0, 1); got {symmetric!r}")
    first, second = sorted(check_mode(mode, num_modes) for mode in symmetric)
    return first, second
