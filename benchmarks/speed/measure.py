"""Clocks, peak memory and generated inputs."""

import multiprocessing
import re
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch_geometric.data import Data

ROOT = "data"


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """The median time of some runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


class Stopwatch:
    """Runs from its creation, except while a solver's progress is being checked."""

    def __init__(self) -> None:
        self._start = time.perf_counter()

    def read(self) -> float:
        return time.perf_counter() - self._start

    @contextmanager
    def paused(self) -> Iterator[float]:
        elapsed = self.read()
        yield elapsed
        self._start = time.perf_counter() - elapsed


def _with_peak(work: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    result = work(*args)
    # `getrusage` would report the parent's peak if that was higher.
    [peak] = re.findall(r"VmHWM:\s+(\d+) kB", Path("/proc/self/status").read_text())
    return result, int(peak) / 2**20


def in_new_process(work: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """The result, and the peak GiB of a new process that computed it, imports included."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_with_peak, (work, *args))


def random_graph(num_nodes: int, entries: int, seed: int = 0) -> Data:
    """A graph with no locality and no clusters: the worst case for caches and eigensolvers."""
    generator = torch.Generator().manual_seed(seed)
    edge_index = torch.randint(num_nodes, (2, entries // 2), generator=generator)
    return Data(edge_index=edge_index, num_nodes=num_nodes)


def random_tuples(sizes: tuple[int, ...], count: int, seed: int = 0) -> torch.Tensor:
    generator = torch.Generator().manual_seed(seed)
    return torch.stack([torch.randint(size, (count,), generator=generator) for size in sizes])
