"""The walks and the search for rules, against a plain list of all paths."""

from collections import defaultdict
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import Ridge

from tgp_top import _thresholds as thresholds
from tgp_top.data.tuples.queries import Queries
from tgp_top.terms.paths.rules import Question, Rules, RuleSearch, learn_rules
from tgp_top.terms.paths.traits import regress_traits
from tgp_top.terms.paths.typed_graph import TypedGraph
from tgp_top.terms.paths.walks import TERMS, Walks

SIZE, RELATIONS = 9, 2


def random_graph(seed, size=SIZE, count=22):
    rng = np.random.default_rng(seed)
    edges = np.unique(rng.integers([[size], [RELATIONS], [size]], size=(3, count)), axis=1)
    weights = torch.from_numpy(rng.uniform(0.2, 1, edges.shape[1])).float()
    return TypedGraph(torch.from_numpy(edges), weights, size, RELATIONS)


def steps_of(graph, hidden=()):
    """The chance of each step, by its node and kind."""
    steps = defaultdict(dict)
    for (u, r, v), weight in zip(graph.edges.t().tolist(), graph.weights.tolist(), strict=True):
        if u != v and (u, r, v) not in hidden:
            steps[u, 2 * r][v] = steps[v, 2 * r + 1][u] = weight
    return {
        key: {v: x / sum(ends.values()) for v, x in ends.items()} for key, ends in steps.items()
    }


def masses(steps, start, rule):
    """The chances there and back of all paths that never step straight back, by their last node."""
    paths, found = [([None, start], np.ones(2))], defaultdict(float)
    for kind in rule:
        paths = [
            ([*nodes, v], mass * [chance, steps[v, kind ^ 1][nodes[-1]]])
            for nodes, mass in paths
            for v, chance in steps.get((nodes[-1], kind), {}).items()
            if v != nodes[-2]
        ]
    for nodes, mass in paths:
        found[nodes[-1]] += mass
    return found


def random_walks(seed, graph, traits=None):
    rng = np.random.default_rng(seed)
    rules = sorted({(*rng.integers(4, size=rng.integers(1, 5)).tolist(),) for _ in range(25)})
    steps = torch.tensor([[*rule, -1, -1, -1][:4] for rule in rules], dtype=torch.int32)
    relations = torch.from_numpy(rng.integers(RELATIONS, size=len(rules)))
    weights = torch.from_numpy(rng.uniform(0.1, 1, (len(rules), 2, 3))).float()
    found = Rules(relations, steps, weights, weights[:, 0, 0], 100.0, 0.0)
    sizes = [graph.num_nodes, graph.num_relations, graph.num_nodes]
    return rules, Walks(graph, found, traits, [0, 2, 1], [0, 0, 0], sizes)


def table(walks, mode):
    """``[T, head, relation, tail]``, from queries along one mode."""
    shape = [walks.sizes[j] if j != mode else 1 for j in range(3)]
    queries = torch.tensor([*product(*map(range, shape))]).t()
    terms = torch.stack([*walks.at(Queries(queries, mode), None)]).mT
    return terms.view(*terms.shape[:2], *shape[:mode], *shape[mode + 1 :]).movedim(1, 1 + mode)


@settings(max_examples=15)
@given(seed=st.integers(0, 10_000))
def test_the_terms_are_those_of_all_paths_from_either_end(seed):
    rules, walks = random_walks(seed, graph := random_graph(seed))
    expected, steps = np.zeros((2, len(TERMS), SIZE, RELATIONS, SIZE)), steps_of(graph)
    for (k, rule), head in product(enumerate(rules), range(SIZE)):
        weight, relation = walks.rules.weights[k].numpy(), walks.rules.relations[k]
        for tail, mass in masses(steps, head, rule).items():
            cell, alone = expected[:, :, head, relation, tail], weight[:, 2] * mass**0.5
            cell[:, 0] += weight[:, 0] * mass
            cell[:, 1] += weight[:, 1] * mass**0.5
            cell[:, 2] = np.maximum(cell[:, 2], alone)
            cell[:, 2 + min(len(rule), 3)] += alone
    assert expected.any()
    for mode in range(3):
        np.testing.assert_allclose(table(walks, mode).view(expected.shape), expected, atol=1e-5)


@settings(max_examples=15)
@given(seed=st.integers(0, 10_000), length=st.integers(2, 5))
def test_the_search_finds_every_rule_between_two_nodes_without_their_edge(seed, length):
    graph = random_graph(seed)
    head, relation, tail = edge = next((*e,) for e in graph.edges.t().tolist() if e[0] != e[2])
    steps, hidden = steps_of(graph, [edge]), np.arange(4) == 2 * relation
    rules, (there, back), _ = RuleSearch(graph, length).hits(
        np.array([[head], [tail]]), hidden, 1e9
    )
    found = {(*x[x >= 0].tolist(),): (there[0, k], back[0, k]) for k, x in enumerate(rules)}
    every = (rule for count in range(length) for rule in product(range(4), repeat=count + 1))
    expected = {rule: x[tail] for rule in every if tail in (x := masses(steps, head, rule))}
    assert found.keys() == expected.keys()
    for rule in (rule for rule in found if len(rule) < 3):  # No other returns to either end.
        assert found[rule] == pytest.approx(expected[rule], rel=1e-4)


@settings(max_examples=10)
@given(seed=st.integers(0, 10_000))
def test_a_traced_path_exists_and_each_joining_rule_has_one(seed):
    rules, walks = random_walks(seed, graph := random_graph(seed))
    steps, own = steps_of(graph), (walks.rules.relations == 1).tolist()
    for tail in range(SIZE):
        paths = walks.paths(torch.tensor([0, 1, tail]))
        joining = {
            r for r, kept in zip(rules, own, strict=True) if kept and tail in masses(steps, 0, r)
        }
        assert {(*path.kinds,) for path in paths} == joining
        for nodes, kinds, *_ in paths:
            assert (nodes[0], nodes[-1]) == (0, tail)
            assert all(
                v in steps[u, kind] for u, kind, v in zip(nodes, kinds, nodes[1:], strict=False)
            )
            assert all(u != w for u, w in zip(nodes, nodes[2:], strict=False))


def test_traits_are_ridge_regressions_on_the_traits_that_go_with_them():
    graph = random_graph(0, 12, 70)
    walks = random_walks(0, graph, regress_traits(graph, torch.device("cpu")))[1]
    has = np.zeros((12, 4, 12))  # A node, and a trait of it.
    for (node, kind), ends in steps_of(graph).items():
        has[node, kind, [*ends]] = 1
    has = has.reshape(12, -1) * (has.sum(0).flatten() > 1)
    predicted = np.zeros_like(has)
    for trait in has.any(0).nonzero()[0]:
        near = (has[:, trait] @ has > 0) & (np.arange(48) != trait)
        ridge = Ridge(40, fit_intercept=False).fit(has[:, near], has[:, trait])
        predicted[:, trait] = ridge.predict(has[:, near])
    predicted = predicted.reshape(12, 4, 12)
    for mode in (0, 2):
        terms = table(walks, mode)
        np.testing.assert_allclose(terms[len(TERMS) - 1], predicted[:, ::2], atol=5e-3)
        np.testing.assert_allclose(terms[-1], predicted[:, 1::2].transpose(), atol=5e-3)
    assert predicted.max() > 0.2


def chain_graph(rng, size, share):
    """Relation 2 is that share of the pairs that 0 and then 1 join."""
    first, second = (rng.integers(size, size=(2, 2 * size)) for _ in range(2))
    pairs = np.array([(a, c) for a, b in first.T for d, c in second.T if b == d and a != c]).T
    parts = first, second, pairs[:, rng.random(pairs.shape[1]) < share]
    edges = np.concatenate([np.insert(x, 1, r, 0) for r, x in enumerate(parts)], 1)
    return TypedGraph(torch.from_numpy(edges), torch.ones(edges.shape[1]), size, 3), parts[2]


@pytest.mark.parametrize("share", [0.3, 0.8])
def test_a_planted_rule_leads_and_its_precision_is_measured(share):
    graph, known = chain_graph(np.random.default_rng(0), 300, share)
    rules = learn_rules(graph, [Question(known, 4, np.arange(6) == 4)], torch.device("cpu"))
    best = int(rules.weights[:, :, 1].sum(1).argmax())
    assert [kind for kind in rules.steps[best].tolist() if kind >= 0] == [0, 2]
    assert abs(rules.precision[best] - share) < 0.1


def test_relations_with_the_same_edges_are_walked_once():
    pairs = torch.randperm(40, generator=torch.Generator().manual_seed(0)).view(2, 20)
    parts = [(0, pairs), (1, pairs.flip(0)), (2, pairs), (2, pairs.flip(0))]
    edges = torch.cat([torch.stack([x[0], x[0] * 0 + r, x[1]]) for r, x in parts], 1)
    graph = TypedGraph(edges, torch.ones(80), 40, 3)
    assert graph.alias.tolist() == [0, 1, 1, 0, 4, 4] and len(graph.groups.target) == 80


def test_no_walk_enters_or_leaves_a_hub(monkeypatch):
    monkeypatch.setattr(thresholds, "HUB_EDGES", 5)
    leaves = torch.arange(2, 12)  # Six of node 0, and four of node 1.
    graph = TypedGraph(torch.stack([leaves, leaves * 0, leaves // 8]), torch.ones(10), 12, 1)
    rules = Rules(leaves[:1] * 0, torch.tensor([[0, 1]]), torch.ones(1, 2, 3), torch.ones(1), 1, 0)
    walks = Walks(graph, rules, None, [0, 1], [0, 0, 0], [12, 12])
    for mode in (0, 1):
        reached = walks.reach(torch.tensor([[2, 8], [2, 8]]), mode)
        assert reached.ptr.tolist() == [0, 0, 3] and reached.node.tolist() == [9, 10, 11]


@pytest.mark.parametrize("part", ["edges", "steps", "relations", "traits", "sizes"])
def test_a_damaged_model_never_reaches_the_loops(part):
    graph = random_graph(0, 12, 70)
    walks = random_walks(0, graph, regress_traits(graph, torch.device("cpu")))[1]
    damage = {
        "edges": {"graph": replace(graph, edges=graph.edges + 5)},
        "steps": {"rules": replace(walks.rules, steps=walks.rules.steps + 4)},
        "relations": {"rules": replace(walks.rules, relations=walks.rules.relations + 2)},
        "traits": {"graph": random_graph(1)},
        "sizes": {"sizes": [2, 2, 2]},
    }
    with pytest.raises(ValueError, match="damaged"):
        replace(walks, **damage[part]).reach(torch.zeros(3, 1, dtype=torch.long), 2)
