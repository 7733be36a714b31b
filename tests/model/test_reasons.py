"""The reasons of `explain` are true, and matter to the score."""

import re
from functools import cache
from itertools import pairwise

import networkx as nx
import numpy as np
import pytest
import torch

from benchmarks.problems.planted import TARGET, planted
from benchmarks.problems.streams import shop
from tests.oracles import as_set
from tgp_top import TOP
from tgp_top.data.tuples.events import Clock
from tgp_top.data.tuples.queries import Queries
from tgp_top.model.reasons.link_paths import likeliest_paths

POINTS = torch.rand(2, 70, 2, generator=torch.Generator().manual_seed(0))
SIMILAR = [(-torch.cdist(x, x).square() / 0.02).exp() for x in POINTS]
GRAPHS = {"drug": SIMILAR[0], "protein": SIMILAR[1]}


@cache
def fitted(kind):
    """A model, and some of its best predictions. Each node has several unrelated interests."""
    torch.manual_seed(0)
    centres = torch.randint(70, (2, 60))
    table = SIMILAR[0][:, centres[0]] @ SIMILAR[1][centres[1]]
    cells = (torch.rand(70, 70) < 0.3).nonzero().t()
    if kind == "events":
        stream = shop(1500)
        model = TOP().fit(stream.graphs, stream.index, times=stream.times)
        queries = torch.arange(6).repeat(2, 1)
        queries[1] = model.recommend(queries, 1, 1)[1][:, 0]
        return model, queries
    if kind == "one graph":
        groups = torch.rand(200, 120) < 0.04
        links = ((groups.float() @ groups.float().t()) * torch.rand(200, 200) > 0.3).triu(1)
        model = TOP(symmetric=(0, 1)).fit({"n": 200}, links.nonzero().t(), node_types=["n", "n"])
    elif kind == "values":
        model = TOP().fit(GRAPHS, cells, values=table[tuple(cells)])
    elif kind == "labels":
        model = TOP().fit(GRAPHS, cells, labels=table[tuple(cells)] > 0.4)
    else:
        model = TOP(head=kind).fit(GRAPHS, (torch.rand(70, 70) < table / 2).nonzero().t())
    return model, model.top_tuples(60)[1][:, ::10]


KINDS = ["linear", "none", "values", "labels", "one graph", "events"]


@pytest.mark.parametrize("kind", KINDS)
def test_the_named_tuples_matter_far_more_than_others_of_the_same_nodes(kind):
    (model, cells), losses = fitted(kind), []
    for cell in cells.split(1, 1):
        why = model.explain(cell)
        assert 1 <= len(why.reasons) <= 5
        if count := why.named.size(1):
            own = model.known[:, (model.known == cell).any(0)]
            others = own[:, torch.randperm(own.size(1))[:count]]
            after = [float(model.update(remove=x).score(cell)) for x in (why.named, others)]
            losses.append([why.score - score for score in after])
    named, random = np.mean(losses, 0)
    assert len(losses) >= 5 and named > 2.5 * max(random, 0)


@pytest.mark.parametrize("kind", KINDS)
def test_the_two_views_come_from_one_table(kind):
    model, cells = fitted(kind)
    why = model.explain(cells[:, 0], k=4)
    table = why.breakdown
    np.testing.assert_allclose(table.iloc[:, :4].sum(), why.contributions, atol=1e-5)
    assert table.iloc[:, 4:].to_numpy().sum() == pytest.approx(why.remainder, abs=1e-4)
    assert [*table.index] == [*why.terms]
    if kind in ("linear", "none"):  # Each of their terms is a sum over known tuples.
        np.testing.assert_allclose(table["no single tuple"][:-1], 0, atol=1e-4)


def test_everything_else_is_the_heads_score_with_no_evidence():
    model, cells = fitted("linear")
    scorer, cell = model._state.scorer.main, cells[:, :1]
    terms = zip(scorer.inner.columns, scorer.inner.cells(Queries(cell)), strict=True)
    alone = scorer.head(torch.stack([x * 0 if column.title else x for column, x in terms], 1))
    assert model.explain(cell).terms["everything else"] == pytest.approx(float(alone), abs=1e-3)


def test_each_sentence_states_facts():
    (model, cells), checked = fitted("linear"), set()
    known = as_set(model.known)
    for cell in cells.t():
        why = model.explain(cell)
        links = [re.match(r"drug (\d+).* is linked to protein (\d+)", x) for x in why.reasons]
        assert {tuple(map(int, x.groups())) for x in links if x} == as_set(why.named) <= known
        clause = (
            r"(drug|protein) (\d+), which (?:resembles|has (\d+) links? in common with) \w+ (\d+)"
        )
        for name, other, count, own, level in re.findall(rf"{clause}(?: \((.+?)\))?", str(why)):
            mode, pair = [*GRAPHS].index(name), (int(other), int(own))
            partners = [{x[1 - mode] for x in known if x[mode] == node} for node in pair]
            expected = len(partners[0] & partners[1]) if count else float(SIMILAR[mode][pair])
            assert pair[1] == cell[mode] and float(count or level) == pytest.approx(expected, 0.05)
            checked.add(bool(count))
    assert checked == {True, False}


def test_a_low_value_is_explained_by_low_values():
    model, _ = fitted("values")
    scores = model.score_all(torch.arange(70).repeat(2, 1), 1)
    low, high = (divmod(int(pick()), 70) for pick in (scores.argmin, scores.argmax))
    named = [re.findall(r"the value (\S+) with", str(model.explain(x))) for x in (low, high)]
    assert max(map(float, named[0])) < float(scores.mean()) < min(map(float, named[1]))


def test_a_reason_at_a_time_names_only_earlier_events():
    (model, cells), stream = fitted("events"), shop(1500)
    for cell in cells.t():
        assert as_set(model.explain(cell, times=700).named) <= as_set(stream.index[:, :700])


def test_the_edges_of_a_typed_path_matter_more_than_others_of_the_drug():
    data, test, _, counts = planted(2, 200)
    model, losses = TOP().fit(data, edge_type=TARGET), []
    edges = data["targets"].edge_index
    for cell in test[:, counts == 1][:, :4].split(1, 1):
        why = model.explain(cell)
        named = edges[1] == int(re.search(r"targets protein (\d+)", why.reasons[0])[1])
        for marks in (named, ~named):
            gone, other = ((edges[0] == cell[0]) & marks).nonzero()[:1, 0], data.clone()
            other["targets"].edge_index = edges[:, ~torch.isin(torch.arange(len(named)), gone)]
            losses.append(why.score - float(model.update(graphs=other).score(cell)))
    assert np.mean(losses[::2]) > 3 * max(np.mean(losses[1::2]), 0.1)


@pytest.mark.parametrize("seed", range(5))
def test_the_likeliest_path_against_all_paths(seed):
    graph = nx.gnm_random_graph(9, 16, seed)
    found = likeliest_paths(np.array(graph.edges).T, 9, [0, 1], 5)
    graph.remove_edges_from([(0, 1)])
    chances = {
        tuple(path): np.prod(
            [0.5 / (graph.degree[a] * graph.degree[b]) ** 0.5 for a, b in pairwise(path)]
        )
        for path in nx.all_simple_paths(graph, 0, 1)
    }
    assert found == pytest.approx({path: chances[path] for path in found})
    assert max(found.values()) == pytest.approx(max(chances.values()))


def test_with_no_evidence_it_says_so():
    why = TOP().fit({"a": 4, "b": 4}, [[0, 1], [0, 1]]).explain([3, 3])
    assert why.named.size(1) == 0 and why.reasons[0].endswith("b 3 has 0 known links")


@pytest.mark.parametrize(
    ("times", "words"),
    [
        (np.array([1_700_000_001, 5, 7]), "at time 1700000001"),
        (np.array([0.1, 0.3, 7.5]), "at time 0.1"),
        (np.array(["2024-03-01", "2020-01-01", "2021-01-01"], "M8[us]"), "on 2024-03-01"),
        (np.array(["1969-03-01T10:05", "2020-01-01"], "M8[us]"), "on 1969-03-01 at 10:05:00"),
    ],
)
def test_a_time_is_worded_as_it_was_given(times, words):
    clock = Clock.of(times)
    assert clock.words(clock.read(times, len(times))[0]) == words


@pytest.mark.parametrize("kind", ["tuples", "labels", "values"])
@pytest.mark.parametrize("types", ["ddc", "dcd"])
def test_a_reason_for_a_symmetric_triple_is_a_sentence(types, kind):
    sizes, pair = {"d": 12, "c": 4}, (0, types.rindex("d"))
    index = torch.stack([torch.randint(sizes[name], (220,)) for name in types])
    ids = {name: [f"{name.upper()}{k}" for k in range(size)] for name, size in sizes.items()}
    columns = {} if kind == "tuples" else {kind: index.sum(0) % 2}
    model = TOP(head="linear", symmetric=pair, bank={"prior": 1})
    model.fit(sizes, index, node_types=[*types], ids=ids, **columns)
    reasons = [x for k in range(4) for x in model.explain(model.known[:, 9 * k]).reasons]
    assert reasons
    for reason in reasons:
        assert not re.search(r"[DC]\d+ [DC]\d+|\b(to|with)(,|$)", reason), reason
