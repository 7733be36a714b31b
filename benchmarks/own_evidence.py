"""What a user's own model adds to TOP(), and what its embeddings do when passed as features.

python -m benchmarks.own_evidence [trained] [dblp] [memorised] [places] [similar] [--development]
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from benchmarks.peers.gae import _train as gae
from benchmarks.peers.gnn import _light, _sage
from benchmarks.peers.tuning import Fitted
from benchmarks.problems import PROBLEMS, Case
from benchmarks.problems.measures import Completions
from benchmarks.results.methods import top
from tgp_top import TOP, split_tuples
from tgp_top.terms.extra.given import Trained

Training = Callable[[Case], Iterator[Fitted]]
#: Each peer under the settings and the rounds that its tuning chose for the results page.
PEERS: dict[str, tuple[Training, int]] = {
    "enzyme": (lambda case: _light(case, 3, 0.01, 5, 5), 8),
    "cora": (lambda case: gae(case, "product", 0.5, 32), 4),
    "networks": (lambda case: _light(case, 10, 0.003, 5, 5), 25),
}


def _after(rounds: int, training: Training, case: Case) -> Fitted:
    torch.manual_seed(case.seed)
    return next(islice(training(case), rounds - 1, None))


def _report(title: str, rows: list[dict[str, float]]) -> None:
    print(
        title, *(f"{k} {np.mean([x[k] for x in rows]):.3f}" for k in rows[0]), sep="; ", flush=True
    )


def _alone_and_both(case: Case, train: Callable[[Tensor], Fitted]) -> dict[str, float]:
    trained = []

    def kept(known: Tensor) -> Callable:
        trained.append(train(known))
        return lambda index, times, model=trained[-1]: model.score(index)

    both = TOP(symmetric=case.symmetric, seed=case.seed)
    given = {"node_types": case.node_types, "extra": {"gnn": Trained(kept)}}
    both.fit(case.graphs, case.train, case.val, case.mode, **given)
    models = {"GNN": trained[0], "TOP()": top(case), "both": both}
    return {name: case.quality(x) for name, x in models.items()} | {"trainings": len(trained)}


def _with_peer(name: str, splits: int, development: bool) -> None:
    training, rounds = PEERS[name]
    rows = []
    for seed in range(splits):
        case = PROBLEMS[name].case(seed, development=development)
        case = replace(case, metric="auc" if case.mode is None else "map")

        def train(known: Tensor, case: Case = case) -> Fitted:
            known = known[:, known[0] < known[1]] if case.symmetric else known
            return _after(rounds, training, replace(case, train=known))

        rows.append(_alone_and_both(case, train))
    _report(f"{name}, {case.metric}", rows)


def _ranking(graphs: dict, chance: Tensor, seed: int) -> Case:
    links = (torch.rand(chance.shape) < chance).nonzero().t()
    train, test = split_tuples(links, seed, ratios=(3, 1))
    return Case(
        graphs, (*graphs,), train, Completions(test, train), mode=1, seed=seed, metric="map"
    )


def _planted(seed: int) -> dict[str, float]:
    """A link needs near places, which only TOP is given, and a rule on features, which only the
    network is."""
    torch.manual_seed(seed)
    places, features = torch.rand(2, 500, 2), torch.randn(2, 500, 8)
    fits = (features[0] @ torch.randn(8, 8) @ features[1].t() / 3 - 3).sigmoid()
    graphs = {name: (-torch.cdist(x, x) / 0.2).exp() for name, x in zip("ab", places, strict=True)}
    case = _ranking(graphs, 0.6 * fits * (-((torch.cdist(*places) / 0.2) ** 2)).exp(), seed)

    def train(known: Tensor) -> Fitted:
        encoder = torch.nn.Linear(8, 8)
        optimizer = torch.optim.Adam(encoder.parameters(), 0.03)
        for _ in range(60):
            optimizer.zero_grad()
            logits = encoder(features[0, known[0]]) @ features[1].t()
            torch.nn.functional.cross_entropy(logits, known[1]).backward()
            optimizer.step()
        table = (encoder(features[0]) @ features[1].t()).detach()
        return Fitted(lambda index: table[tuple(index)], lambda index, _: table[index[0]])

    return _alone_and_both(case, train)


def trained(development: bool) -> None:
    _with_peer("enzyme", 5, development)
    _with_peer("cora", 3, development)
    _report("planted, map", [_planted(seed + 10 * development) for seed in range(3)])


def dblp(development: bool) -> None:
    _with_peer("networks", 1, development)


def _computed(case: Case) -> dict[str, list]:
    """For each mode, what a user might compute from the training links."""
    table = torch.zeros(case.sizes).index_put_((*case.train,), torch.tensor(1.0))
    left, values, right = torch.svd_lowrank(table, 64)
    found: dict[str, list] = {"SVD": [Data(x=each * values.sqrt()) for each in (left, right)]}
    peers = {"LightGCN": PEERS["enzyme"][0], "GraphSAGE": lambda x: _sage(x, 3, 0.03, 0.5, 5)}
    for name, training in peers.items():
        scores = _after(10, training, case).score_all(torch.arange(len(table)).expand(2, -1), 1)
        left, values, right = torch.svd_lowrank(scores, 64)  # of their dot products
        found[name] = [Data(x=each * values.sqrt()) for each in (left, right)]
    shared = table @ table.t(), table.t() @ table
    found["Jaccard"] = [x / (x.diag()[:, None] + x.diag() - x).clamp(min=1) for x in shared]
    return found


def memorised(development: bool) -> None:
    """With no validation tuples, which would settle the matter."""
    rows = []
    for seed in range(3):
        case = replace(
            PROBLEMS["enzyme"].case(seed, development=development), val=None, metric="map"
        )
        real = {name: case.graphs[name].similarity for name in case.node_types}
        ways = {"none": real}
        for way, parts in _computed(case).items():
            ways[way] = {name: [real[name], x] for name, x in zip(real, parts, strict=True)}
        rows.append({way: case.quality(top(replace(case, graphs=x))) for way, x in ways.items()})
    _report("enzyme, map, with what was computed from the links", rows)


def places(development: bool) -> None:
    rows = []
    for seed in range(3):
        torch.manual_seed(seed + 10 * development)
        points = torch.rand(500, 2), torch.rand(2000, 2)
        gaps = torch.cdist(*points)
        case = _ranking({"a": 500, "b": 2000}, 0.3 * (-((gaps / 0.06) ** 2)).exp(), seed)
        placed = replace(case, graphs={"a": Data(pos=points[0]), "b": Data(pos=points[1])})
        nearest = Fitted(None, lambda index, _, gaps=gaps: -gaps[index[0]])
        models = {"links": top(case), "distance": nearest, "with pos": top(placed)}
        rows.append({name: case.quality(model) for name, model in models.items()})
    _report("planted places, map", rows)


def similar(development: bool) -> None:
    size = 10**6
    links = torch.randint(size, (2, 3 * size), generator=torch.manual_seed(0))
    ids = {name: [f"{name}{n}" for n in range(size)] for name in ("user", "item")}
    model = TOP(route="filter", terms=[{"kernels": ["self", "all"]}])
    model.fit(dict.fromkeys(ids, size), links, ids=ids)
    seconds = []
    for node in range(size - 101, size):
        start = time.perf_counter()
        model.similar("item", f"item{node}")
        seconds.append(time.perf_counter() - start)
    print(f"similar: first {seconds[0]:.1f} s, then {1000 * np.median(seconds[1:]):.1f} ms")


if __name__ == "__main__":
    parts = {each.__name__: each for each in (trained, dblp, memorised, places, similar)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*parts], metavar="|".join(parts))
    parser.add_argument("--development", action="store_true", help="use no test tuple")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in args.parts:
        parts[name](args.development)
