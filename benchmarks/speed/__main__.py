import argparse
import os

import torch

from benchmarks.speed import (
    calls,
    command,
    eigensolver,
    jobs,
    layer,
    queries,
    shortlists,
    solvers,
    tables,
    updating,
)

BENCHMARKS = {
    "peers": jobs.peers,
    "sizes": jobs.sizes,
    "across": jobs.across,
    "tables": tables.tables,
    "calls": calls.calls,
    "solver-enzyme": solvers.enzyme,
    "solver-networks": solvers.networks,
    "paper-size": solvers.paper_size,
    "eigen-128": eigensolver.few_vectors,
    "eigen-1300": eigensolver.many_vectors,
    "eigen-energy": eigensolver.by_energy,
    "eigen-memory": eigensolver.large_graph,
    "layer-growth": layer.growth,
    "layer-flops": layer.flop_rate,
    "command-enzyme": command.enzyme,
    "queries": queries.queries,
    "features": queries.features,
    "shortlists": shortlists.shortlists,
    "update": updating.update,
    "events": updating.events,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Measures speed and memory.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    parser.add_argument("--threads", type=int, help="for both sides; by default torch's number")
    args = parser.parse_args()
    names = args.names or list(BENCHMARKS)
    if args.threads:
        torch.set_num_threads(args.threads)
        os.environ["OMP_NUM_THREADS"] = str(args.threads)  # For the processes that are started.
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"unknown benchmark: {', '.join(sorted(unknown))}")
    for name in names:
        print(f"{name} ({torch.get_num_threads()} threads)", flush=True)
        for line in BENCHMARKS[name]():
            print(f"  {line}", flush=True)
