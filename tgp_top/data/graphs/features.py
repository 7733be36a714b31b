"""Node features as unit rows. Sparse ones stay sparse, and on the host."""

from typing import Any, TypeAlias

import numpy as np
import torch
from scipy.sparse import csr_array, diags_array, issparse, vstack
from torch import Tensor
from torch.nn.functional import pad

from tgp_top._host import on_host
from tgp_top.data.graphs.convert import as_numbers
from tgp_top.data.graphs.edges import entries, is_sparse_tensor
from tgp_top.typing import Matrix

Features: TypeAlias = Tensor | csr_array


def unit_rows(matrix: csr_array) -> csr_array:
    lengths = np.sqrt(matrix.multiply(matrix).sum(1))
    return csr_array(diags_array(1 / lengths.clip(1e-30)) @ matrix)


def _as_sparse(x: Any) -> csr_array | None:
    if is_sparse_tensor(x) or (isinstance(x, Tensor) and x.layout != torch.strided):
        edges, shape = entries(x)
        values = torch.ones_like(edges.index[0]) if edges.weight is None else edges.weight
        x = csr_array((on_host(values), on_host(edges.index)), shape) if len(shape) == 2 else x
    return csr_array(x, dtype=float, copy=True) if issparse(x) and x.ndim == 2 else None


def to_unit_features(x: Matrix, label: str) -> Features:
    """Checks node features, and scales each row to unit length."""
    rows = _as_sparse(x)
    x = as_numbers(x, label) if rows is None else rows
    if len(x.shape) != 2 or 0 in x.shape:
        raise ValueError(f"{label}: x must have shape [nodes, features], got {list(x.shape)}")
    sums = (x * 0).sum(1)
    bad = np.isnan(on_host(sums) if isinstance(sums, Tensor) else sums)
    if bad.any():
        raise ValueError(f"{label}: node {bad.argmax()} has a NaN or infinite feature")
    if isinstance(x, Tensor):
        return torch.nn.functional.normalize(x, dim=1)
    return unit_rows(x).astype(np.float32)


def is_table(x: object) -> bool:
    """Node numbers are what a GNN is given for want of features."""
    shape = getattr(x, "shape", ())
    return x is not None and len(shape) != 1 and 0 not in shape


def as_array(x: Features) -> Any:
    """On the host, where dense and sparse rows take the same operations."""
    return on_host(x) if isinstance(x, Tensor) else x


def cosines(unit: Features, rows: Any = slice(None)) -> Tensor:
    """Of some rows with all, but never below zero."""
    if isinstance(unit, Tensor):
        return (unit[rows] @ unit.t()).clamp_(min=0)
    rows = on_host(rows) if isinstance(rows, Tensor) else rows
    return torch.from_numpy((unit[rows] @ unit.T).toarray()).clamp_(min=0)


def resized(x: Features, size: int) -> Features:
    """With further rows of zeros, or without some last ones."""
    if isinstance(x, Tensor):
        return pad(x, (0, 0, 0, size - len(x)))
    x = x.copy()
    x.resize(size, x.shape[1])
    return x


def with_rows(x: Features, nodes: Tensor, rows: Features) -> Features:
    """With other rows for some nodes. It stays as sparse or as dense as it is."""
    if isinstance(x, Tensor):
        return x.index_copy(0, nodes, as_numbers(rows, "features").to(x))
    order = np.arange(x.shape[0])
    order[on_host(nodes)] = len(order) + np.arange(len(nodes))
    return csr_array(vstack([x, csr_array(as_array(rows))], "csr"))[order]
