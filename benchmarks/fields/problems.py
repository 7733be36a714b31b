"""The problems, each split as the papers of its field split it."""

import random
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch_geometric.data import Data
from torch_geometric.transforms import RandomLinkSplit

from benchmarks.fields import measures, sources
from benchmarks.fields.measures import Cells, FilteredRanks, Metrics, Model, TopK
from benchmarks.fields.sources import Graphs

_DEVELOPMENT_USERS = 2000


@dataclass(frozen=True)
class Case:
    """One split. A model may see everything here but ``measure``, which holds the test part."""

    graphs: Graphs
    node_types: tuple[str, ...]
    #: ``[J, N]``. A tuple of a symmetric relation is listed one way round.
    train: Tensor
    measure: Callable[[Model], Metrics]
    values: Tensor | None = None
    symmetric: tuple[int, int] | None = None
    #: The ranked mode; ``None`` where given tuples are scored or both directions are ranked.
    mode: int | None = None
    seed: int = 0
    #: The figure of ``measure`` by which to choose settings; higher is better.
    metric: str = "auc"
    #: The same protocol inside ``train``, to choose settings on; ``None`` in that case itself.
    development: "Case | None" = None

    @property
    def sizes(self) -> tuple[int, ...]:
        entries = (self.graphs[name] for name in self.node_types)
        return tuple(
            e if isinstance(e, int) else e.num_nodes if isinstance(e, Data) else len(e)
            for e in entries
        )


#: A protocol gives the case, and the one inside its training part.
Cases = tuple[Case, Case]


def _hold_out(count: int, share: float, rng: Generator) -> Tensor:
    """A mask of that share of ``count`` places."""
    return torch.from_numpy(rng.permutation(count) < round(share * count))


def _labelled(true: Tensor, false: Tensor) -> Cells:
    truth = torch.cat([torch.ones(true.size(1)), torch.zeros(false.size(1))])
    return Cells(torch.cat([true, false], 1), truth, measures.link_metrics)


def _link_case(graph: int | Data, train: Tensor, measure: Cells) -> Case:
    return Case({"node": graph}, ("node", "node"), train, measure, symmetric=(0, 1))


def _hold_links(nodes: int, edges: Tensor, taken: Tensor, rng: Generator) -> tuple[Tensor, Cells]:
    """Holds out a tenth of the edges, and draws as many pairs that are not ``taken``."""
    held = _hold_out(edges.size(1), 0.1, rng)
    seen = {frozenset(pair) for pair in taken.t().tolist()}
    false, count = [], int(held.sum())
    while len(false) < count:
        pair = frozenset(rng.integers(nodes, size=2).tolist())
        if len(pair) == 2 and pair not in seen:
            seen.add(pair)
            false.append(sorted(pair))
    return edges[:, ~held], _labelled(edges[:, held], torch.tensor(false).t())


def _link_cases(graph: int | Data, train: Tensor, measure: Cells, rng: Generator) -> Cases:
    case = _link_case(graph, train, measure)
    inner = _hold_links(case.sizes[0], train, torch.cat([train, measure.test], 1), rng)
    return case, _link_case(graph, *inner)


def _network(name: str, rng: Generator) -> Cases:
    nodes, edges = sources.network(name)
    return _link_cases(nodes, *_hold_links(nodes, edges, edges, rng), rng)


def _cora(rng: Generator) -> Cases:
    data, seed, state = sources.cora(), int(rng.integers(2**31)), random.getstate()
    # PyG draws from the global states of both torch and Python.
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        random.seed(seed)
        train, _, test = RandomLinkSplit(0.05, 0.1, is_undirected=True, split_labels=True)(data)
    random.setstate(state)
    measure = _labelled(test.pos_edge_label_index, test.neg_edge_label_index)
    return _link_cases(Data(x=data.x), train.pos_edge_label_index, measure, rng)


def _recommendation(
    read: Callable[[], tuple[Graphs, Tensor, Tensor]], k: int, rng: Generator
) -> Cases:
    graphs, train, test = read()
    case = Case(graphs, ("user", "item"), train, TopK(test, train, 1, k), mode=1)
    held = _hold_out(train.size(1), 0.2, rng)
    users = torch.from_numpy(rng.permutation(np.unique(train[0, held]))[:_DEVELOPMENT_USERS])
    kept = train[:, ~held]
    held &= torch.isin(train[0], users)
    return case, replace(case, train=kept, measure=TopK(train[:, held], kept, 1, k))


def _tags(rng: Generator) -> Cases:
    graphs, tuples = sources.tags()

    def split(index: Tensor) -> Case:
        posts, post = (index[0] * graphs["artist"] + index[1]).unique(return_inverse=True)
        held = _hold_out(len(posts), 0.1, rng)[post]
        measure = TopK(index[:, held], index[:, :0], 2, 5)
        return Case(graphs, ("user", "artist", "tag"), index[:, ~held], measure, mode=2)

    case = split(tuples)
    return case, split(case.train)


def _fdataset(rng: Generator) -> Cases:
    graphs, table = sources.fdataset()
    ones, zeros = table.nonzero().t(), (table == 0).nonzero().t()
    cases = []
    for _ in range(2):
        true, false = (_hold_out(part.size(1), 0.1, rng) for part in (ones, zeros))
        measure = replace(_labelled(ones[:, true], zeros[:, false]), compare=measures.areas)
        ones, zeros = ones[:, ~true], zeros[:, ~false]
        cases.append(Case(graphs, ("drug", "disease"), ones, measure))
    return cases[0], cases[1]


def _davis(rng: Generator) -> Cases:
    graphs, table, folds, test = sources.davis()

    def cells(places: list[int]) -> tuple[Tensor, Tensor]:
        flat = torch.tensor(places)
        return torch.stack(torch.unravel_index(flat, table.shape)), table.flatten()[flat]

    train, values = cells([place for fold in folds[:4] for place in fold])
    measure = Cells(*cells(test), measures.affinity_metrics)
    case = Case(graphs, ("drug", "protein"), train, measure, values)
    return case, replace(case, measure=Cells(*cells(folds[4]), measures.affinity_metrics))


def _oneil(rng: Generator) -> Cases:
    graphs, tuples, synergy = sources.oneil()

    def split(index: Tensor, values: Tensor, share: float) -> Case:
        held = _hold_out(len(values), share, rng)
        measure = Cells(index[:, held], values[held], measures.synergy_metrics)
        types = ("drug", "drug", "cell line")
        return Case(graphs, types, index[:, ~held], measure, values[~held], (0, 1))

    case = split(tuples, synergy, 0.2)
    return case, split(case.train, case.values, 0.1)


def _umls(rng: Generator) -> Cases:
    graphs, train, valid, test = sources.triples("umls/umls.tar.gz")
    known = torch.cat([train, valid], 1)
    case = Case(graphs, ("entity", "relation", "entity"), train, FilteredRanks(test, known))
    held = _hold_out(train.size(1), 0.1, rng)
    # The test triples count as wrong answers here, so this MRR is far below the test's.
    return case, replace(case, train=train[:, ~held], measure=FilteredRanks(train[:, held], known))


@dataclass(frozen=True)
class Problem:
    title: str
    field: str
    protocol: Callable[[Generator], Cases]
    #: The metrics to show. Settings are chosen by the first.
    metrics: tuple[str, ...]
    seeds: tuple[int, ...] = (0, 1, 2)

    def case(self, seed: int = 0, development: bool = False) -> Case:
        case, inner = self.protocol(np.random.default_rng(seed))
        shared = {"seed": seed, "metric": self.metrics[0]}
        inner = replace(inner, **shared)
        return inner if development else replace(case, **shared, development=inner)


_RANKING = ("recall", "ndcg")
PROBLEMS = {
    **{
        name.lower(): Problem(name, "links", partial(_network, name), ("auc",))
        for name in ("USAir", "Celegans", "Power", "Router")
    },
    "cora": Problem("Cora", "links", _cora, ("auc", "hits@100")),
    **{
        key: Problem(title, "recommendation", partial(_recommendation, read, k), _RANKING, (0,))
        for key, title, read, k in (
            ("ml1m", "MovieLens-1M", sources.ml1m, 20),
            ("lastfm", "Last.fm", sources.lastfm, 10),
            ("gowalla", "Gowalla", sources.gowalla, 20),
        )
    },
    "fdataset": Problem("Fdataset", "repositioning", _fdataset, ("aupr", "auc")),
    "davis": Problem("Davis", "values", _davis, ("concordance", "mse"), (0,)),
    "oneil": Problem("O'Neil", "values", _oneil, ("aupr", "auc")),
    "umls": Problem("UMLS", "triples", _umls, ("mrr",), (0,)),
    "tags": Problem("Last.fm tags", "triples", _tags, _RANKING),
}
