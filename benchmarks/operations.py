"""Counts what a GPU would be asked to do, as graphs grow. It runs on a CPU.

python -m benchmarks.operations
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple
from unittest.mock import patch

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch_geometric.data import Data

from tgp_top import TOPLayer, _host
from tgp_top.datasets import Synthetic
from tgp_top.nn import TOPPredictor

Work = Callable[[], object]


class Counts(NamedTuple):
    launches: int  # operations that are no mere views
    waits: int  # values or shapes that the host must read, and copies to it


def count(work: Work) -> Counts:
    found = [0, 0]

    class Operations(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            name, tags = func.overloadpacket.__name__, func.tags
            waits = (
                torch.Tag.dynamic_output_shape in tags or torch.Tag.data_dependent_output in tags
            )
            if name.startswith("index") and isinstance(args[1], list):  # Only a mask waits.
                waits = any(x is not None and x.dtype == torch.bool for x in args[1])
            found[0] += not func.is_view
            found[1] += (waits or "unique" in name) and not (kwargs or {}).get("output_size")
            return func(*args, **kwargs or {})

    class Copies(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            found[1] += getattr(func, "__name__", "") in ("tolist", "cpu", "numpy")
            return func(*args, **kwargs or {})

    with Operations(), Copies():
        work()
    return Counts(*found)


@contextmanager
def as_on_cuda() -> Iterator[None]:
    """Takes the branches that CUDA takes: its block sizes, and no reading of an index."""
    original, cuda = _host.block_cells, torch.device("cuda")
    stand_ins = {
        "block_cells": lambda cells, _: original(cells, cuda),
        "can_read": lambda _: False,
    }
    with ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            for key in (
                stand_ins.keys() & vars(module).keys() if name.startswith("tgp_top.") else ()
            ):
                stack.enter_context(patch.object(module, key, stand_ins[key]))
        yield


def _step(module: torch.nn.Module) -> Work:
    """On new tuples each time, as with fresh negatives."""
    return lambda: (
        module(torch.stack([torch.randint(n, [256]) for n in module.sizes])).sum().backward()
    )


def layer_step(nodes: int) -> Work:
    graph = Data(eigenvectors=torch.randn(nodes, 16), eigenvalues=torch.rand(1, 16))
    return _step(TOPLayer([graph, graph]))


def predictor_step(nodes: int) -> Work:
    data = Synthetic((nodes, 10), 2 * nodes)[0]
    return _step(TOPPredictor(data, tuples=data.tuples, head="none"))


#: Each kind of work, with the sizes at which it is counted.
CASES = {
    "A training step of `TOPLayer`": (layer_step, (1000, 1_000_000)),
    "A training step of `TOPPredictor`, from its table": (predictor_step, (100, 1000)),
}


def measure(build: Callable[[int], Work], nodes: int) -> Counts:
    """Of the second call, since the first may fill caches."""
    with as_on_cuda():
        (work := build(nodes))()
        return count(work)


if __name__ == "__main__":
    print("| Work | Nodes | Operations | Waits |\n| --- | --- | --- | --- |")
    for title, (build, sizes) in CASES.items():
        columns = [sizes, *zip(*(measure(build, size) for size in sizes), strict=True)]
        print(f"| {title} |", *(" / ".join(f"{x:,}" for x in c) + " |" for c in columns))
