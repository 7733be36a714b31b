"""Clocks, peak memory and generated inputs."""

import multiprocessing
import os
import re
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
from torch_geometric.data import Data

from benchmarks.problems.planted import TARGET, planted
from benchmarks.problems.streams import shop
from tgp_top import TOP, _thresholds

ROOT = "data"


def _processor_time() -> float:
    children = os.times()
    return time.process_time() + children.children_user + children.children_system


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """The median time of some runs. On one thread, it leaves out any wait for a core."""
    times = []
    for _ in range(repeats):
        start, used = time.perf_counter(), _processor_time()
        work()
        times.append(min(time.perf_counter() - start, _processor_time() - used))
    return statistics.median(times)


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    results = []
    elapsed = seconds(lambda: results.append(work()))
    return results[0], elapsed


def compile_loops() -> None:
    """Has numba's cache filled, which happens once on a machine and is no part of a job."""
    tuples = random_tuples((3000, 3000), 30_000)
    with patch.multiple(_thresholds, CHEAP_QUERY=0, PAIRS_TO_COMPILE=0, ENTRY_WORK=1e-3):
        TOP(head="linear", bank={"kernels": ["slim"]}).fit([3000, 3000], tuples, mode=1)
        terms = [{"kernels": ["graph", name]} for name in ("graph", "edges")] * 2
        model = TOP(terms=[*terms, {"kernels": ["self", "graph"]}], reach=0.5)
        model.fit([random_graph(3000, 3000)] * 2, tuples).recommend(tuples[:, :9], 1)


def compile_all_loops() -> None:
    """Also those of paths, matchings and times. It would spoil a measure of peak memory."""
    compile_loops()
    TOP().fit(planted(2, 200).data, edge_type=TARGET)
    TOP().fit([random_graph(300, 3000), random_graph(300, 3000)], torch.arange(99).repeat(2, 1))
    events = shop(5000)
    TOP().fit(events.graphs, events.index, times=events.times)
    triples, types = random_tuples((3000, 4, 3000), 6000), ["entity", "relation", "entity"]
    for times in (None, torch.arange(6000) // 100):
        TOP().fit({"entity": 3000, "relation": 4}, triples, node_types=types, times=times)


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


def peak_gib() -> float:
    # `getrusage` would report the parent's peak if that was higher.
    [peak] = re.findall(r"VmHWM:\s+(\d+) kB", Path("/proc/self/status").read_text())
    return int(peak) / 2**20


def _with_peak(work: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    return work(*args), peak_gib()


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
