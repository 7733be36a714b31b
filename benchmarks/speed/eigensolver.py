"""The eigensolver against scipy, LAPACK, PyG and torch, on the paper graph of ``networks``."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import torch
from scipy.sparse.linalg import eigsh
from torch_geometric.data import Data
from torch_geometric.transforms import AddLaplacianEigenvectorPE

from benchmarks.speed.measure import ROOT, in_new_process, random_graph, seconds
from tgp_top import SpectralGraphProduct
from tgp_top.data.graphs.convert import to_adjacency
from tgp_top.datasets import DBLP

TOL = 1e-3


def _paper_graph() -> tuple[Data, scipy.sparse.csr_array]:
    data = DBLP(ROOT, "networks")[0]
    graph = Data(**data["paper", "similar", "paper"], num_nodes=data["paper"].num_nodes)
    matrix = to_adjacency(graph, "papers").normalized()
    parts = matrix.weight.numpy(), matrix.col.int().numpy(), matrix.ptr.int().numpy()
    return graph, scipy.sparse.csr_array(parts)


def _compare(
    matrix: scipy.sparse.csr_array, solvers: dict[str, Callable[[], Any]], repeats: int
) -> Iterator[str]:
    """Each solver gives eigenvectors. The first is the one that the others are compared with."""
    times: list[float] = []
    for name, solve in solvers.items():
        found: list[Any] = []
        times.append(seconds(lambda: found.append(solve()), repeats))  # noqa: B023
        vectors = np.asarray(found[0])
        image = matrix @ vectors
        residual = np.linalg.norm(image - vectors * (image * vectors).sum(0), axis=0).max()
        yield f"{name}: {times[-1]:.2f} s, residual {residual:.0e}, {times[-1] / times[0]:.1f}x"


def few_vectors() -> Iterator[str]:
    (graph, matrix), rank = _paper_graph(), 128
    sparse = torch.sparse_csr_tensor(matrix.indptr, matrix.indices, matrix.data, matrix.shape)
    encoding = AddLaplacianEigenvectorPE(rank - 1, "pe", is_undirected=True, tol=TOL)
    solvers = {
        "ours": lambda: SpectralGraphProduct(rank)(graph).eigenvectors,
        "eigsh": lambda: eigsh(matrix, rank, which="LA", tol=TOL)[1],
        "AddLaplacianEigenvectorPE": lambda: encoding(graph).pe,
        "torch.lobpcg": lambda: torch.lobpcg(sparse, rank, tol=TOL / 50)[1],
    }
    return _compare(matrix, solvers, 5)


def many_vectors() -> Iterator[str]:
    (graph, matrix), rank = _paper_graph(), 1300
    top = [graph.num_nodes - rank, graph.num_nodes - 1]
    solvers = {
        "ours": lambda: SpectralGraphProduct(rank)(graph).eigenvectors,
        "LAPACK subset": lambda: scipy.linalg.eigh(matrix.toarray(), subset_by_index=top)[1],
        "eigsh": lambda: eigsh(matrix, rank, which="LA", tol=TOL)[1],
    }
    return _compare(matrix, solvers, 1)


def by_energy() -> Iterator[str]:
    graph, times = _paper_graph()[0], []
    for solver in ("auto", "dense"):
        transform, found = SpectralGraphProduct(energy=0.8, solver=solver), []
        times.append(seconds(lambda: found.append(transform(graph))))  # noqa: B023
        count = found[0].eigenvectors.size(1)
        yield f"solver={solver}: {count} vectors, {times[-1]:.1f} s, {times[-1] / times[0]:.1f}x"


def _decompose_large() -> float:
    graph = random_graph(200_000, 2_000_000)
    return seconds(lambda: SpectralGraphProduct(128)(graph))


def large_graph() -> Iterator[str]:
    elapsed, peak = in_new_process(_decompose_large)
    yield f"200,000 nodes at rank 128: {peak:.2f} GiB, {elapsed:.0f} s"
