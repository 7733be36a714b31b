"""Decomposing each large graph once, while charging its time to every fit that needs it."""

import hashlib
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import torch

from tgp_top._files import atomic_write
from tgp_top.data.graphs.adjacency import Adjacency
from tgp_top.solvers import eigensolver, filters, truncation

_MIN_NODES = 2000


def _key(graph: Adjacency, options: tuple[Any, ...]) -> str:
    digest = hashlib.sha256(repr(options).encode())
    for tensor in (graph.ptr, graph.col, graph.weight):
        digest.update(tensor.numpy().tobytes())
    # A change to the solver must show in the results, and in the times.
    for module in (eigensolver, truncation, filters):
        digest.update(Path(str(module.__file__)).read_bytes())
    return digest.hexdigest()[:16]


@contextmanager
def reused_decompositions(folder: Path, min_nodes: int = _MIN_NODES) -> Iterator[list[float]]:
    """Keeps eigensystems in a folder. Yields the CPU seconds that each reuse has saved."""
    saved: list[float] = []

    solve = truncation.eigensystem

    def decompose(graph: Adjacency, *options: Any) -> truncation.Eigensystem:
        if graph.num_nodes < min_nodes:
            return solve(graph, *options)
        start, path = time.process_time(), folder / f"{_key(graph, options)}.pt"
        if path.exists():
            values, vectors, seconds = torch.load(path, weights_only=True)
            saved.append(seconds - (time.process_time() - start))
            return truncation.Eigensystem(values, vectors)
        system = solve(graph, *options)
        folder.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as file:
            torch.save((*system, time.process_time() - start), file)
        return system

    with mock.patch.object(truncation, "eigensystem", decompose):
        yield saved
