"""Knowledge graphs beside PyG's embeddings, and planted paths beside their count.

python -m benchmarks.typed [--threads N] [--no-peers] [wn18rr fb15k237 planted]
"""

import argparse
import time

import torch
from sklearn.metrics import roc_auc_score

from benchmarks.fields import sources
from benchmarks.fields.measures import FilteredRanks
from benchmarks.fields.runs import resident_bytes
from benchmarks.peers.triples import ComplEx, RotatE, train_for
from benchmarks.planted import TARGET, planted
from tgp_top import TOP

ARCHIVES = {"wn18rr": "wn18rr/WN18RR.tar.gz", "fb15k237": "fb15k237/FB15k-237.tar.gz"}
_TYPES = ["entity", "relation", "entity"]
_PEER_TIME, _CHECKED_TRIPLES, _SEEDS, _BATCH = 10, 1000, 3, 256


def _row(*cells: object) -> None:
    shown = (f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(shown), "|", flush=True)


def knowledge_graph(name: str, peers: bool) -> None:
    graphs, train, valid, test = sources.triples(ARCHIVES[name])
    known = torch.cat([train, valid], 1)
    measure = FilteredRanks(test, known)
    with resident_bytes() as samples:
        start, used = time.perf_counter(), time.process_time()
        model = TOP().fit(graphs, train, valid, node_types=_TYPES)
        seconds, used = time.perf_counter() - start, time.process_time() - used
    start = time.perf_counter()
    figures = measure(model).values()
    shared = time.perf_counter() - start
    for mode in (0, 2) if not peers else ():  # As a plain loop would, which repeats queries.
        for batch in test.split(_BATCH, 1):
            model.score_all(batch, mode)
    ranking = f"{shared:.0f}" + f" ({time.perf_counter() - start - shared:.0f})" * (not peers)
    _row(name, "`TOP()`", *figures, round(seconds), ranking, f"{max(samples) / 2**30:.1f} GiB")
    check = FilteredRanks(valid[:, :_CHECKED_TRIPLES], known)
    for cls in (ComplEx, RotatE) if peers else ():
        given = [*graphs.values()], train, lambda x: check(x)["mrr"], _PEER_TIME * used
        peer, start = train_for(cls, *given), time.perf_counter()
        figures = measure(peer).values()
        ranking = f"{time.perf_counter() - start:.0f}"
        _row(name, cls.__name__, *figures, round(_PEER_TIME * used), ranking, peer.settings)


def planted_paths() -> None:
    for steps in (2, 3):
        runs = []
        for seed in range(_SEEDS):
            data, test, labels, counts = planted(steps, seed=seed)
            start = time.perf_counter()
            model = TOP().fit(data, edge_type=TARGET)
            seconds = time.perf_counter() - start
            areas = [roc_auc_score(labels, scores) for scores in (model.score(test), counts)]
            runs.append([*areas, seconds])
        *areas, seconds = torch.tensor(runs).mean(0).tolist()
        _row(f"{steps} edge types", *areas, f"{seconds:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.typed", description=__doc__)
    parser.add_argument("names", nargs="*", default=[*ARCHIVES, "planted"])
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--no-peers", action="store_true")
    args = parser.parse_args()
    torch.set_num_threads(args.threads)
    for name in args.names:
        planted_paths() if name == "planted" else knowledge_graph(name, not args.no_peers)
