"""Recommends for every node on a Dask cluster. Each worker maps the one model file.

python examples/cluster/batch_prediction.py [SCHEDULER_ADDRESS FOLDER]

Without arguments it starts two local workers. On a real cluster, FOLDER is one that all share.
"""

import hashlib
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from dask.distributed import Client, LocalCluster, get_worker

from tgp_top import TOP
from tgp_top.datasets import Synthetic


def checksum(path: str) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def recommend(path: str, key: str, first: int, last: int) -> torch.Tensor:
    """`key` is the file's checksum, since workers and Dask's results outlive a model at a path."""
    worker = get_worker()
    if getattr(worker, "model_key", None) != key:  # Once in each process.
        worker.model, worker.model_key = TOP.load(path, mmap=True), key
    queries = torch.arange(first, last).repeat(2, 1)
    return worker.model.recommend(queries, mode=1, k=5)[1]


def answer_all(client: Client, path: str, size: int) -> torch.Tensor:
    key, starts = checksum(path), range(0, size, 64)
    parts = [client.submit(recommend, path, key, a, min(a + 64, size)) for a in starts]
    return torch.cat(client.gather(parts))


def main(client: Client, folder: str) -> None:
    data, path = Synthetic((300, 200), 900)[0], str(Path(folder, "model.top"))
    for tuples in (data.tuples[:, ::2], data.tuples):  # The second model replaces the first.
        model = TOP(route="filter").fit(data, tuples, mode=1)
        model.save(path)
        nodes = answer_all(client, path, model.sizes[0])
    here = model.recommend(torch.arange(len(nodes)).repeat(2, 1), mode=1, k=5)[1]
    print(f"{len(nodes)} queries, agreement with one process {(nodes == here).float().mean():.3f}")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        with Client(sys.argv[1]) as client:
            main(client, sys.argv[2])
    else:
        local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
        with (
            TemporaryDirectory() as folder,
            LocalCluster(n_workers=2, **local) as cluster,
            Client(cluster) as client,
        ):
            main(client, folder)
