"""Time `read_graph` against a bare `pandas.read_csv` on random edge lists.

python -m benchmarks.reading [--edges 1000000 10000000]
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from tgp_top.io import read_graph

EDGES_PER_NODE = 10
BLOCK = 500_000
LAYOUTS = {
    "whole numbers": ("source,target", "{0},{1}"),
    "whole numbers, weights": ("source,target,weight", "{0},{1},{2:.4f}"),
    "names, weights": ("source,target,weight", "gene{0},gene{1},{2:.4f}"),
}


def write_edges(path: Path, edges: int, header: str, row: str) -> None:
    rng = np.random.default_rng(0)
    with path.open("w") as file:
        print(header, file=file)
        for start in range(0, edges, BLOCK):
            size = min(BLOCK, edges - start)
            source, target = rng.integers(edges // EDGES_PER_NODE, size=(2, size)).tolist()
            print("\n".join(map(row.format, source, target, rng.random(size).tolist())), file=file)


def best_seconds(path: Path, repeats: int) -> tuple[float, float]:
    """The readers take turns, so that a busy spell of the machine slows both."""
    seconds = np.empty((repeats, 2))
    for repeat in range(repeats):
        for number, read in enumerate((pd.read_csv, read_graph)):
            start = time.process_time()
            read(path)
            seconds[repeat, number] = time.process_time() - start
    theirs, ours = seconds.min(axis=0)
    return theirs, ours


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--edges", type=int, nargs="+", default=[1_000_000, 10_000_000])
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    print("| Edges | Ids | `pandas.read_csv` | `read_graph` | Ratio |")
    print("| ---: | --- | ---: | ---: | ---: |")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "edges.csv"
        for edges in args.edges:
            for name, (header, row) in LAYOUTS.items():
                write_edges(path, edges, header, row)
                theirs, ours = best_seconds(path, args.repeats)
                times = f"{theirs:.2f} s | {ours:.2f} s | {theirs / ours:.2f}"
                print(f"| {edges:,} | {name} | {times} |", flush=True)


if __name__ == "__main__":
    main()
