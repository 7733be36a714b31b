"""Ridge regression under a Kronecker product of one kernel a mode."""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator, cg
from torch import Tensor
from torch_geometric.data import Data

from benchmarks.peers.tuning import Fitted, tuned
from benchmarks.problems import Case

#: Added to each kernel, so that the product also holds the effects of single nodes.
_CONSTANT = 0.1


def _gaussian(rows: Tensor) -> Tensor:
    distances = torch.cdist(rows, rows).square()
    return (-distances / distances.mean()).exp()


def _given(entry: Any, power: int) -> Tensor:
    if isinstance(entry, int):
        return torch.eye(entry, dtype=torch.double)
    if isinstance(entry, Data):
        return _gaussian(entry.x.double())
    values, vectors = torch.linalg.eigh(((entry + entry.t()).double() / 2) ** power)
    return vectors * values.clamp(min=0) @ vectors.t()


def _product(matrices: Sequence[Tensor], table: Tensor) -> Tensor:
    for matrix in matrices:
        table = torch.tensordot(table, matrix, ([0], [1]))
    return table


def solve(kernels: Sequence[Tensor], table: Tensor, index: Tensor | None, ridge: float) -> Tensor:
    """The dual weight of every cell, from the cells ``index`` or else from all."""
    if index is None:
        values, vectors = zip(*map(torch.linalg.eigh, kernels), strict=True)
        spectrum = reduce(lambda left, right: left[..., None] * right, values)
        core = _product([basis.t() for basis in vectors], table)
        return _product(vectors, core / (spectrum + ridge))
    cells, count = tuple(index), index.size(1)

    def placed(dual: np.ndarray) -> Tensor:
        return torch.zeros_like(table).index_put(cells, torch.from_numpy(dual))

    def times_kernel(dual: np.ndarray) -> np.ndarray:
        return _product(kernels, placed(dual))[cells].numpy() + ridge * dual

    system = LinearOperator((count, count), times_kernel, dtype=float)
    return placed(cg(system, table[cells].numpy(), rtol=1e-4)[0])


def _train(case: Case, ridge: float, profile: float = 0, power: int = 1) -> Iterator[Fitted]:
    # New nodes are the last ones. They are left out of the fit, and reached through the kernels.
    index = case.train
    old = (index.amax(1) + 1).tolist() if case.new_nodes else case.sizes
    table, mean = torch.zeros(old, dtype=torch.double), 0.0
    if case.values is not None:
        mean = float(case.values.mean())
    table[tuple(index)] = 1.0 if case.values is None else case.values.double() - mean
    if (pair := case.symmetric) is not None:
        table = table + table.transpose(*pair)
        mirrored = index.clone()
        mirrored[list(pair)] = index[list(pair[::-1])]
        index = torch.cat([index, mirrored], 1)
    kernels = []
    for j, name in enumerate(case.node_types):
        kernel = _given(case.graphs[name], power)[:, : old[j]]
        if profile:  # A node's slice of the training table (van Laarhoven et al., 2011).
            kernel = kernel.lerp(_gaussian(table.movedim(j, 0).flatten(1)), profile)
        kernels.append(kernel + _CONSTANT)
    complete = case.values is None or index.size(1) == table.numel()
    square = [kernel[: kernel.size(1)] for kernel in kernels]
    fitted = mean + _product(kernels, solve(square, table, None if complete else index, ridge))
    yield Fitted(lambda cells: fitted[tuple(cells)], lambda queries, _: fitted[queries[0]])


def kronecker_ridge(case: Case) -> Fitted:
    start, ladders = {"ridge": 0.3}, {"ridge": (0.01, 0.03, 0.1, 0.3, 1, 3, 10)}
    if case.new_nodes:  # They have no profile, and gain from a sharper similarity.
        return tuned(_train, case, start | {"power": 2}, ladders | {"power": (1, 2, 4)})
    profiles = {"profile": (0, 0.2, 0.5, 0.8, 0.95)}
    return tuned(_train, case, start | {"profile": 0.5}, ladders | profiles)
