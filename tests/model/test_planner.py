"""Local work, tables and shortlists, each against dense blocks."""

import copy
import math
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import patch

import networkx as nx
import pytest
import torch
from torch_geometric.data import Data

from benchmarks.speed.queries import problem
from tests.oracles import some_tuples
from tgp_top import TOP, _thresholds, evaluate, split_tuples
from tgp_top.data.tuples.queries import Queries
from tgp_top.datasets import Synthetic
from tgp_top.model import planner
from tgp_top.terms.convex import term_selection
from tgp_top.terms.kernels.registry import kernels_of
from tgp_top.terms.products.blocks import Block

NAMES = ("graph", "links", "edges", "self", "all")


def every_kernel(modes):
    """Terms of either sign, with every kernel and gate in every mode."""
    generator = torch.Generator().manual_seed(modes)
    picks = torch.randint(5, (30, modes), generator=generator).tolist()
    picks += [[3 if j == mode else 4 for j in range(modes)] for mode in range(modes)] * (modes + 1)
    weights = (torch.rand(len(picks), generator=generator) - 0.2).tolist()
    gates = [None, *range(modes)]
    return [
        {"kernels": [NAMES[k] for k in pick], "unexplored": gates[i % len(gates)], "weight": weight}
        for i, (pick, weight) in enumerate(zip(picks, weights, strict=True))
    ]


def ring(size):
    return nx.watts_strogatz_graph(size, 4, 0.1, seed=size)


def build(name):
    sizes = {"one": (60,), "three": (50, 40, 6), "symmetric": (60, 60)}.get(name, (70, 60))
    graphs = [ring(n) for n in sizes]
    known, options = some_tuples(sizes, 20 if name == "one" else 150), {}
    if name.endswith("symmetric"):
        graphs, known, options = graphs[-1:] * 2, known % 60, {"symmetric": (0, 1)}
    if name.startswith("head"):
        kernels = ["shared", "filter", "band", "neighbors", "hops", "paths", "walk", "adjacent"]
        options |= {"head": "linear", "bank": {"kernels": kernels, "prior": 1}}
    elif name == "ridge":
        options |= {"loss": "ridge"}
    else:
        options |= {"terms": every_kernel(len(sizes))}
    return TOP(route="filter", reach=0.6, **options).fit(graphs, known)


@pytest.fixture(
    scope="module", params=["one", "two", "three", "symmetric", "ridge", "head", "head-symmetric"]
)
def fitted(request):
    return build(request.param)


def anew(model):
    model = copy.deepcopy(model)  # A copy has chosen no way yet.
    model._planned = None
    return model


@pytest.fixture
def always_local(monkeypatch):
    free = {"CHEAP_QUERY": -1, "WHOLE_CELLS": 0, "WHOLE_SHORTLISTS": 0, "ENTRY_WORK": 1e-9}
    for name, value in (free | {"FEWEST_NODES_TO_SELECT_LOCALLY": 0, "DENSE_SHARE": 1}).items():
        monkeypatch.setattr(_thresholds, name, value)


def queries(model, count=40):
    return torch.stack([torch.randint(n, (count,)) for n in model.sizes])


def best(model, index, mode, k, candidates=None, exclude=None):
    """From the whole table, one query at a time."""
    scores = anew(model)._unknown_scores(index, mode)
    for query, row in zip(index.t(), scores, strict=True):
        for node in range(len(row)):
            query = query.clone()
            query[mode] = node
            ways = [query.tolist(), query.flip(0).tolist()][: 1 + bool(model.symmetric)]
            listed = exclude is not None and any(way in exclude.t().tolist() for way in ways)
            if listed or (candidates is not None and node not in candidates):
                row[node] = -math.inf
    return scores.topk(k).values, scores


def from_fibres(model, index):
    return anew(model).score_all(index, 0).gather(1, index[0, :, None])[:, 0]


def test_local_pair_scores_are_those_of_blocks(fitted, always_local):
    model, index = anew(fitted), queries(fitted)
    assert model._planner.scorer.cost(0, 1).entries or len(model.sizes) == 1
    torch.testing.assert_close(model.score(index), from_fibres(model, index), atol=2e-4, rtol=1e-4)


@pytest.mark.parametrize("restricted", [False, True])
def test_a_shortlist_of_all_nodes_gives_the_best_of_the_whole_table(
    fitted, always_local, monkeypatch, restricted
):
    monkeypatch.setattr(planner.Planner, "shortlist_length", lambda *_: size)
    model, index = anew(fitted), queries(fitted, 12)
    for mode, size in enumerate(model.sizes):
        limits = {}
        if restricted:
            exclude = index.clone()
            exclude[mode] = model.recommend(index, mode, 1, range(0, size, 2))[1][:, 0].clamp(min=0)
            limits = {"candidates": range(0, size, 2), "exclude": exclude}
        expected, table = best(model, index, mode, 5, **limits)
        scores, nodes = model.recommend(index, mode, 5, **limits, tolerance=1e-12)
        assert len(model.sizes) == 1 or not model._planner.is_exhaustive(
            Queries(index, mode), 5, 1e-12
        )
        torch.testing.assert_close(scores, expected, atol=2e-4, rtol=1e-4)
        found = table.gather(1, nodes.clamp(min=0)).where(nodes >= 0, -math.inf)
        torch.testing.assert_close(found, expected, atol=2e-4, rtol=1e-4)
        assert (model.recommend(index, mode, 2, [], tolerance=1e-12)[1] == -1).all()


def test_candidates_and_exclusions_come_before_the_top_k(model):
    index, candidates = model.known[:, :6], [0, 3, 5, 11]
    exclude = index.clone()
    exclude[1] = 3
    scores, nodes = model.recommend(index, 1, 4, candidates, exclude)
    torch.testing.assert_close(scores, best(model, index, 1, 4, candidates, exclude)[0])
    assert set(nodes.flatten().tolist()) <= {0, 5, 11, -1} and (nodes[:, 3] == -1).all()
    assert (model.recommend(index, 1, 2, [])[1] == -1).all()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"candidates": [99]}, "candidates is out of range: it holds node 99"),
        ({"candidates": [[1]]}, "candidates must be a list of nodes"),
        ({"tolerance": -1}, "tolerance must be at least 0"),
        ({"tolerance": math.nan}, "tolerance must be at least 0"),
    ],
)
def test_bad_limits_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        TOP().fit([3, 3], [[0], [1]]).recommend([[0], [0]], 1, **keywords)


def test_a_list_too_long_for_memory_is_refused_with_its_size():
    with pytest.raises(MemoryError, match=r"needs about 22,351\.7 GiB"):
        TOP().fit([3, 3], [[0], [1]]).recommend([[0], [0]], 1, 10**12)


def test_a_table_is_made_once_for_a_request_that_needs_most_of_it(fitted, monkeypatch):
    model, index = anew(fitted), queries(fitted, 3000)
    expected, rows = model.score(index), model.score_all(index[:, :5], 0)
    assert model._planner.table is None
    monkeypatch.setattr(_thresholds, "TABLE_WORK", 0)
    monkeypatch.setattr(_thresholds, "HEAD_WORK", 0)
    torch.testing.assert_close(model.score(index), expected, atol=1e-4, rtol=1e-4)
    for name in ("cells", "at"):  # Only the table is left to answer.
        monkeypatch.setattr(model._planner.scorer, name, None)
    torch.testing.assert_close(model.score(index[:, :9]), expected[:9], atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(model.score_all(index[:, :5], 0), rows, atol=1e-4, rtol=1e-4)


def test_a_head_on_a_shortlist_gives_true_scores_and_most_of_the_best(monkeypatch):
    data = Synthetic((300, 300), 900)[0]
    model = TOP(route="filter", head="linear").fit(data, data.tuples)
    index = model.known[:, ::20]
    exact = model.recommend(index, 1, 3, tolerance=0)[0]
    monkeypatch.setattr(_thresholds, "WHOLE_CELLS", 0)
    monkeypatch.setattr(_thresholds, "SHORTLIST", 10)
    scores, nodes = model.recommend(index, 1, 3)
    assert not model._planner.is_exhaustive(Queries(index, 1), 3, None)
    torch.testing.assert_close(scores, model._unknown_scores(index, 1).gather(1, nodes))
    assert (scores[:, 0] >= exact[:, 2] - 1e-5).float().mean() > 0.7


@pytest.fixture(scope="module")
def large():
    terms = [{"kernels": ["graph", "graph"]}, {"kernels": ["edges", "edges"], "weight": 20}]
    return TOP(terms=terms, reach=0.7).fit(*problem("random", 60_000))


def test_large_graphs_are_answered_locally_with_nearly_the_exact_top_ten(large):
    index = queries(large)
    scores, nodes = large.recommend(index, 1)
    assert 0 < large._planner.scorer.cost(1, 210, _thresholds.TOLERANCE).entries < 60_000
    table = large._unknown_scores(index, 1)
    exact = table.topk(10).values
    torch.testing.assert_close(large.recommend(index, 1, tolerance=0)[0], exact)
    assert (table.gather(1, nodes) >= exact[:, -1:] * (1 - 1e-5)).float().mean() >= 0.95
    assert ((scores - table.gather(1, nodes)).abs() <= 0.05 * exact[:, :1]).all()


@pytest.fixture(scope="module")
def headed():
    return TOP(head="linear").fit(*problem("power-law", 30_000))


def test_a_large_default_model_has_a_head_and_one_score_for_each_cell(headed):
    index = headed.known[:, ::1500]
    scores, nodes = headed.recommend(index, 1)
    assert headed._planner.scorer.cost(1, 210).entries
    table, cells = headed._unknown_scores(index, 1), torch.stack([index[0], nodes[:, 0]])
    torch.testing.assert_close(scores, table.gather(1, nodes), atol=1e-3, rtol=1e-3)
    torch.testing.assert_close(scores[:, 0], headed.score(cells), atol=1e-3, rtol=1e-3)
    assert (scores >= table.topk(10).values[:, -1:] - 1e-3).float().mean() > 0.85


@pytest.mark.parametrize("stand_ins", [False, True])
def test_shortlists_serve_after_nodes_are_added(headed, stand_ins, monkeypatch):
    monkeypatch.setattr(_thresholds, "CHEAP_QUERY", 0)
    if stand_ins:
        headed = anew(headed)
        headed._state.scorer = headed._state.scorer.main
    known, size = headed.known[:, ::1500], headed.sizes[0]
    best = headed.recommend(known, 1, 1)[1][:, 0]
    new = torch.arange(size, size + len(best))
    model = headed.add_nodes(mode=0, edges=torch.stack([new, known[0]]))
    model = model.add_nodes(mode=1, edges=torch.stack([new, best]))
    index = torch.cat([known, new.repeat(2, 1)], 1)
    table = model._unknown_scores(index, 1)
    with patch.object(Block, "fibres", side_effect=AssertionError):
        scores, nodes = model.recommend(index, 1, 5)
        named = model.recommend(index, 1, 2, [size, size + 1])[1]
    torch.testing.assert_close(scores, table.gather(1, nodes), atol=1e-3, rtol=1e-3)
    assert (scores >= table.topk(5).values[:, -1:] - 1e-3).float().mean() > 0.85
    assert (nodes >= size).sum() >= 0.8 * (table.topk(5).indices >= size).sum() >= stand_ins
    assert (named.sort(1).values == new[:2]).all()


def test_threads_share_a_mapped_model_from_its_first_query(large, tmp_path):
    large.save(tmp_path / "model")
    model, index = TOP.load(tmp_path / "model", mmap=True), queries(large, 600)
    (tmp_path / "model").unlink()
    with ThreadPoolExecutor(4) as pool:
        parts = list(pool.map(lambda part: model.recommend(part, 1)[1], index.split(50, 1)))
    assert torch.equal(torch.cat(parts), large.recommend(index, 1)[1])
    assert torch.equal(copy.deepcopy(model).recommend(index, 1)[1], torch.cat(parts))


@pytest.mark.parametrize("name", ["two", "three"])
def test_terms_are_chosen_from_the_same_sums_locally(name, always_local, monkeypatch):
    monkeypatch.setattr(_thresholds, "TOLERANCE", 0.0)
    scorer = build(name)._state.scorer.base
    kernels = [kernels_of(source, "filter") for source in scorer.sources]
    sizes = [source.num_nodes for source in scorer.sources]
    known = set(map(tuple, scorer.known.t().tolist()))
    val = torch.tensor(
        [t for t in some_tuples(sizes, 20, 5).t().tolist() if tuple(t) not in known]
    ).t()
    for mode in range(len(sizes)):
        given = kernels, sizes, scorer.known, scorer.coefficients, val, mode
        found, expected = term_selection._local_features(*given), term_selection._features(*given)
        torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)


def test_a_fit_that_chooses_its_terms_locally_ranks_as_well(always_local, monkeypatch):
    data = Synthetic((60, 50), 900)[0]
    train, val, test = split_tuples(data.tuples)
    dense = TOP(route="filter").fit(data, train, val, 1)
    monkeypatch.setattr(term_selection, "_dense_count", lambda task: 1)
    local = TOP(route="filter").fit(data, train, val, 1)
    assert evaluate(local, test, 1)["auc"] > evaluate(dense, test, 1)["auc"] - 0.01


@pytest.mark.parametrize("route", ["spectral", "filter"])
def test_a_directed_relation_pairs_a_node_with_itself_only_if_a_known_tuple_does(route):
    graph, known = nx.cycle_graph(8), [[0, 1, 2], [1, 2, 3]]
    index = torch.arange(8).repeat(2, 1)
    model = TOP(route=route).fit([graph, graph], known)
    assert not (model.recommend(index, 1, 8)[1] == index[0, :, None]).any()
    assert (model.top_tuples(64)[1].diff(dim=0) != 0).all()
    model.fit([graph, graph], [[0, 1, 2], [1, 2, 2]])
    assert (model.recommend(index, 1, 8)[1] == index[0, :, None]).any()


@pytest.mark.parametrize("options", [{}, {"head": "none"}])
def test_a_node_with_no_tuple_and_no_edge_gets_the_popular_answers(options):
    user = torch.arange(60).repeat_interleave(30)
    item = user % 4 * 1000 + (torch.rand(len(user)) ** 3 * 1000).long() + 200
    known = torch.stack([user, item]).unique(dim=1)
    model = TOP(**options).fit([61, 4200], known, mode=1)
    counts = torch.bincount(known[1], minlength=4200)
    scores, [nodes] = model.recommend([[60], [0]], 1, 4)
    assert counts[nodes].sort(descending=True).values.equal(counts.topk(4).values)
    torch.testing.assert_close(scores[0], model.score(torch.stack([nodes * 0 + 60, nodes])))
    limits = {"candidates": nodes[:3], "exclude": [[60], [int(nodes[0])]]}
    assert model.recommend([[60], [0]], 1, 3, **limits)[1].tolist() == [[*nodes[1:3], -1]]


@pytest.mark.parametrize(
    "huge", [10**11, Data(edge_index=torch.tensor([[0], [1]]), num_nodes=10**11)]
)
def test_a_fit_too_large_for_memory_is_refused_with_its_size(huge):
    with pytest.raises(MemoryError, match=r"100,000,000,000 .* needs about [\d,.]+ GiB"):
        TOP().fit([huge, 3], [[0], [1]])


def test_the_tolerance_falls_until_the_answers_stand(monkeypatch):
    monkeypatch.setattr(_thresholds, "TOLERANCE", 0.01)
    model = TOP(terms=[{"kernels": ["graph", "graph"]}], reach=0.7).fit(*problem("banded", 40_000))
    index = model.known[:, ::1000]
    table = model._unknown_scores(index, 1)
    tenth = table.topk(10).values[:, -1:] * (1 - 1e-5)
    rough, chosen = (
        (table.gather(1, model.recommend(index, 1, tolerance=tolerance)[1]) >= tenth).float().mean()
        for tolerance in (0.01, None)
    )
    assert rough < chosen and chosen > 0.93 and 0 < model._planner.tolerance(1, None) < 0.01


def test_the_cost_of_the_terms_for_new_nodes_is_counted_on_new_nodes(headed):
    scorer = headed._state.scorer
    assert scorer.has_new(scorer.for_new.inner.parts[1].costs(1).trials, 1).all()
