"""Protocols without times, each as the papers of its field have it."""

import random
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from numpy.random import Generator, default_rng
from torch import Tensor
from torch_geometric.data import Data, HeteroData
from torch_geometric.transforms import RandomLinkSplit
from torch_geometric.utils import to_undirected

from benchmarks.problems import measures, sources
from benchmarks.problems.case import Case, Cases
from benchmarks.problems.measures import Cells, Completions, FilteredRanks, NewBlocks, TopK
from benchmarks.problems.planted import TARGET, planted
from benchmarks.problems.sources import Graphs
from tgp_top import split_tuples

# The most queries or triples on which settings are chosen, where all would be slow.
_DEVELOPMENT_USERS, _DEVELOPMENT_QUERIES = 2000, 1000
_OLD_SHARE = 0.8
_HARD_NEGATIVES = 250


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


def network(name: str, seed: int) -> Cases:
    (nodes, edges), rng = sources.network(name), default_rng(seed)
    return _link_cases(nodes, *_hold_links(nodes, edges, edges, rng), rng)


def cora(seed: int) -> Cases:
    rng = default_rng(seed)
    data, seed, state = sources.cora(), int(rng.integers(2**31)), random.getstate()
    # PyG draws from the global states of both torch and Python.
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        random.seed(seed)
        train, _, test = RandomLinkSplit(0.05, 0.1, is_undirected=True, split_labels=True)(data)
    random.setstate(state)
    measure = _labelled(test.pos_edge_label_index, test.neg_edge_label_index)
    return _link_cases(Data(x=data.x), train.pos_edge_label_index, measure, rng)


def _hard_negatives(case: Case) -> Tensor:
    """``[2, 2, P, 250]``: at each end of each test link, the non-links that rank highest under any
    of resource allocation, personalised PageRank and the cosine (HeaRT; Li et al., 2023)."""
    x = torch.nn.functional.normalize(case.graphs["node"].x)
    links = case.measure.test[:, case.measure.truth == 1]
    graph = torch.zeros(len(x), len(x)).index_put_(tuple(to_undirected(case.train)), torch.ones(1))
    step = graph / graph.sum(1, keepdim=True).clamp(min=1)
    heuristics = graph @ step, (torch.eye(len(x)) - 0.85 * step).inverse(), x @ x.t()
    closed = (
        (graph + torch.eye(len(x)))
        .bool()
        .index_put_(tuple(to_undirected(links)), torch.tensor(True))
    )
    places = [
        (-scores.masked_fill(closed, -1))
        .argsort(stable=True)
        .argsort()
        .masked_fill(scores < 1e-9, len(x))
        for scores in heuristics
    ]
    best = torch.stack(places).amin(0).masked_fill(closed, len(x) + 1).argsort(stable=True)
    others = best[links, :_HARD_NEGATIVES]
    return torch.stack([links[:, :, None].expand_as(others), others])


def cora_hard(seed: int) -> Cases:
    def hardened(case: Case) -> Case:
        true = case.measure.test[:, case.measure.truth == 1]
        false = _hard_negatives(case).permute(0, 2, 1, 3).flatten(1)
        return replace(case, measure=replace(_labelled(true, false), compare=measures.own_ranks))

    case, inner = cora(seed)
    return hardened(case), hardened(inner)


def recommendation(read: Callable[[], tuple[Graphs, Tensor, Tensor]], k: int, seed: int) -> Cases:
    (graphs, train, test), rng = read(), default_rng(seed)
    case = Case(graphs, ("user", "item"), train, TopK(test, train, 1, k), mode=1)
    held = _hold_out(train.size(1), 0.2, rng)
    users = torch.from_numpy(rng.permutation(np.unique(train[0, held]))[:_DEVELOPMENT_USERS])
    kept = train[:, ~held]
    held &= torch.isin(train[0], users)
    return case, replace(case, train=kept, measure=TopK(train[:, held], kept, 1, k))


def tags(seed: int) -> Cases:
    (graphs, tuples), rng = sources.tags(), default_rng(seed)

    def split(index: Tensor) -> Case:
        posts, post = (index[0] * graphs["artist"] + index[1]).unique(return_inverse=True)
        held = _hold_out(len(posts), 0.1, rng)[post]
        measure = TopK(index[:, held], index[:, :0], 2, 5)
        return Case(graphs, ("user", "artist", "tag"), index[:, ~held], measure, mode=2)

    case = split(tuples)
    return case, split(case.train)


def fdataset(seed: int) -> Cases:
    (graphs, table), rng = sources.fdataset(), default_rng(seed)
    ones, zeros = table.nonzero().t(), (table == 0).nonzero().t()
    cases = []
    for _ in range(2):
        true, false = (_hold_out(part.size(1), 0.1, rng) for part in (ones, zeros))
        measure = replace(_labelled(ones[:, true], zeros[:, false]), compare=measures.areas)
        ones, zeros = ones[:, ~true], zeros[:, ~false]
        cases.append(Case(graphs, ("drug", "disease"), ones, measure))
    return cases[0], cases[1]


def davis(seed: int) -> Cases:
    graphs, table, folds, test = sources.davis()

    def cells(places: list[int]) -> tuple[Tensor, Tensor]:
        flat = torch.tensor(places)
        return torch.stack(torch.unravel_index(flat, table.shape)), table.flatten()[flat]

    train, values = cells([place for fold in folds[:4] for place in fold])
    measure = Cells(*cells(test), measures.affinity_metrics)
    case = Case(graphs, ("drug", "protein"), train, measure, values)
    return case, replace(case, measure=Cells(*cells(folds[4]), measures.affinity_metrics))


def oneil(seed: int) -> Cases:
    (graphs, tuples, synergy), rng = sources.oneil(), default_rng(seed)

    def split(index: Tensor, values: Tensor, share: float) -> Case:
        held = _hold_out(len(values), share, rng)
        measure = Cells(index[:, held], values[held], measures.synergy_metrics)
        types = ("drug", "drug", "cell line")
        return Case(graphs, types, index[:, ~held], measure, values[~held], (0, 1))

    case = split(tuples, synergy, 0.2)
    return case, split(case.train, case.values, 0.1)


def decagon(seed: int) -> Cases:
    """Each held-out tuple meets a false one that has another drug in one place."""
    (graphs, tuples), rng = sources.decagon(), default_rng(seed)
    drugs = graphs["drug"]
    table = torch.eye(drugs, dtype=torch.bool)[:, :, None].repeat(1, 1, graphs["effect"])
    table[tuple(tuples)] = table[tuples[1], tuples[0], tuples[2]] = True

    def split(index: Tensor) -> Case:
        held = _hold_out(index.size(1), 0.1, rng)
        false = index[:, held]
        side = torch.from_numpy(rng.integers(2, size=false.size(1)))
        while len(left := table[tuple(false)].nonzero()[:, 0]):
            false[side[left], left] = torch.from_numpy(rng.integers(drugs, size=len(left)))
        measure = replace(_labelled(index[:, held], false), compare=measures.areas)
        return Case(graphs, ("drug", "drug", "effect"), index[:, ~held], measure, symmetric=(0, 1))

    case = split(tuples)
    return case, split(case.train)


def ratings(seed: int) -> Cases:
    graphs, (train, stars) = {"user": 943, "film": 1682}, sources.ml100k("base")
    measure = Cells(*sources.ml100k("test"), measures.rating_metrics)
    case = Case(graphs, ("user", "film"), train, measure, stars)
    held = _hold_out(len(stars), 0.1, default_rng(seed))
    measure = replace(measure, test=train[:, held], truth=stars[held])
    return case, replace(case, train=train[:, ~held], values=stars[~held], measure=measure)


def ddi(seed: int) -> Cases:
    nodes, pairs = sources.ddi()
    test, valid = (_labelled(pairs[part], pairs[f"{part}_neg"]) for part in ("test", "valid"))
    case = _link_case(nodes, pairs["train"], test)
    return replace(case, val=pairs["valid"]), replace(case, measure=valid)


def knowledge_graph(archive: str, seed: int) -> Cases:
    graphs, train, valid, test = sources.triples(archive)
    known = torch.cat([train, valid], 1)
    case = Case(graphs, ("entity", "relation", "entity"), train, FilteredRanks(test, known))
    # The test triples count as wrong answers here, so this MRR is below the test's.
    inner = FilteredRanks(valid[:, :_DEVELOPMENT_QUERIES], known)
    return replace(case, val=valid), replace(case, measure=inner)


def planted_path(steps: int, seed: int) -> Cases:
    """Its development case is another graph."""

    def case(seed: int) -> Case:
        data, test, labels, _ = planted(steps, seed=seed)
        measure = Cells(test, labels, measures.areas)
        return Case(data, TARGET[::2], data[TARGET].edge_index, measure, edge_type=TARGET)

    return case(seed), case(seed + 100)


def thirds(read: Callable[[], HeteroData], seed: int, percent: float = 100) -> Cases:
    """The paper's protocol. The training third is cut to ``percent`` of its tuples."""
    graphs = read().clone()
    train, val, test = split_tuples(graphs.tuples, seed)
    # The split leaves tuples in random order, so a prefix is a random sample.
    train = train[:, : round(train.size(1) * percent / 100)]
    del graphs.tuples
    for edge_type in graphs.edge_types:
        if edge_type[0] != edge_type[2]:
            del graphs[edge_type]
    case = Case(graphs, tuple(graphs.node_types), train, Completions(test, train), mode=1)
    inner = Completions(val, train, _DEVELOPMENT_QUERIES)
    return replace(case, val=val), replace(case, measure=inner)


def new_nodes(read: Callable[[], tuple[Graphs, Tensor]], seed: int) -> Cases:
    """A random fifth of a table's rows and of its columns keep their similarities only."""
    graphs, table = read()
    generator = torch.Generator().manual_seed(seed)
    orders = [torch.randperm(size, generator=generator) for size in table.shape]
    cases = []
    for _ in range(2):
        shown = {
            k: x[order][:, order] for (k, x), order in zip(graphs.items(), orders, strict=True)
        }
        truth = table[orders[0]][:, orders[1]]
        orders = [order[: round(_OLD_SHARE * len(order))] for order in orders]
        old = table[orders[0]][:, orders[1]]
        values = old.flatten() if old.is_floating_point() else None
        train = (old if values is None else old.isfinite()).nonzero().t()
        measure = NewBlocks(truth, old.shape)
        cases.append(Case(shown, tuple(graphs), train, measure, values, new_nodes=True))
    return cases[0], cases[1]
