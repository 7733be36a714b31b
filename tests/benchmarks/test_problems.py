import itertools
import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import somersd

from benchmarks.peers import rules
from benchmarks.problems import PROBLEMS, Case, measures, protocols
from benchmarks.problems.measures import Cells, FilteredRanks, NewBlocks, TopK
from benchmarks.problems.stream_measures import NextFacts
from tgp_top.datasets import Synthetic

TIMED = ("beauty", "beauty-input", "ml100k", "uci", "icews14")
NEW = ("enzyme-new", "davis-new")
ELSEWHERE = ("grail-fb237", "grail-wn18rr")  # Their tests are of other nodes.
TABLES = ("groceries", "tmall", "f1")
STATIC = [
    key
    for key in PROBLEMS
    if key not in TIMED + NEW + ELSEWHERE + TABLES and not key.startswith("planted")
]


class Table:
    def __init__(self, scores):
        self.scores = scores.float()

    def score(self, index):
        return self.scores[tuple(index)]

    def score_all(self, index, mode):
        given = [row for j, row in enumerate(index) if j != mode]
        return self.scores.movedim(mode, -1)[tuple(given)]


def as_set(index):
    return set(map(tuple, index.t().tolist()))


def random_parts(*sizes):
    draw = torch.rand(sizes)
    return (draw < 0.1).nonzero().t(), (draw > 0.7).nonzero().t()


@pytest.mark.parametrize("levels", [1, 4, 10**6])
def test_top_k_against_sorting(levels):
    model, (test, known) = Table(torch.randint(levels, (300, 30))), random_parts(300, 30)
    true, seen, recall, ndcg = as_set(test), as_set(known), [], []
    for user in test[0].unique().tolist():
        scores = model.scores[user].tolist()
        order = sorted((-scores[i], (user, i) in true) for i in range(30) if (user, i) not in seen)
        hits = [hit for _, hit in order]
        gain, ideal = (
            sum(hit / math.log2(place + 2) for place, hit in enumerate(ranking[:5]))
            for ranking in (hits, sorted(hits, reverse=True))
        )
        recall.append(sum(hits[:5]) / sum(hits))
        ndcg.append(gain / ideal)
    expected = {"recall": np.mean(recall), "ndcg": np.mean(ndcg)}
    assert TopK(test, known, 1, 5)(model) == pytest.approx(expected)


def test_filtered_ranks_against_counting():
    model, (test, known) = Table(torch.randint(9, (20, 3, 20))), random_parts(20, 3, 20)
    true, ranks = as_set(test) | as_set(known), []
    for triple, mode in itertools.product(as_set(test), (0, 2)):
        rivals = {(*triple[:mode], node, *triple[mode + 1 :]) for node in range(20)} - true
        ranks.append(1 + sum(int(model.scores[r] >= model.scores[triple]) for r in rivals))
    expected = {"mrr": np.mean(1 / np.array(ranks)), "hits@10": np.mean(np.array(ranks) <= 10)}
    assert FilteredRanks(test, known)(model) == pytest.approx(expected)


def test_cell_metrics_against_their_definitions():
    rng = np.random.default_rng(0)
    values = rng.integers(6, size=400)
    scores, truth = values + rng.integers(8, size=400), values > 3
    true, false = scores[truth, None], scores[~truth]
    assert measures.link_metrics(truth, scores) == pytest.approx(
        {
            "auc": np.mean((true > false) + (true == false) / 2),
            "aupr": np.mean([truth[scores >= score].mean() for score in true]),
            **{f"hits@{k}": np.mean((false >= true).sum(1) < k) for k in (20, 100)},
        }
    )
    concordance = (1 + somersd(values, scores).statistic) / 2
    assert measures.affinity_metrics(values, scores)["concordance"] == pytest.approx(concordance)


def test_a_nan_score_is_refused():
    with pytest.raises(ValueError, match="not finite"):
        TopK(*random_parts(9, 9), 1, 5)(Table(torch.full((9, 9), torch.nan)))


@pytest.mark.slow
@pytest.mark.parametrize("key", STATIC)
def test_no_test_tuple_reaches_training_or_development(key, real_data):
    case = PROBLEMS[key].case(0)
    inner = case.development

    def codes(index):
        if case.symmetric:
            index = torch.cat([index[:2].sort(0).values, index[2:]])
        return np.ravel_multi_index(tuple(index.numpy()), case.sizes)

    def within(part, whole):
        return pd.Index(codes(part)).isin(codes(whole))

    assert pd.Index(codes(case.train)).is_unique
    assert not within(case.measure.test, case.train).any()
    assert not within(inner.measure.test, inner.train).any()
    if key in ("ddi", "cora-hard", "decagon"):  # Some false tuples are in both parts.
        true = (x.measure.test[:, x.measure.truth == 1] for x in (inner, case))
        assert not within(*true).any()
    else:
        assert not within(inner.measure.test, case.measure.test).any()
    assert within(inner.train, case.train).all()
    if inner.train is not case.train:
        labelled = isinstance(inner.measure, Cells) and case.values is None
        held = inner.measure.test[:, inner.measure.truth == 1] if labelled else inner.measure.test
        assert within(held, case.train).all()
    if key == "tags":
        assert not as_set(case.train[:2]) & as_set(case.measure.test[:2])


@pytest.mark.parametrize("key", ["usair", "cora", "oneil"])
def test_a_split_follows_its_seed(key, real_data):
    first, again, other = (PROBLEMS[key].case(seed, development=True) for seed in (0, 0, 1))
    assert torch.equal(first.measure.test, again.measure.test)
    assert not torch.equal(first.train, other.train)


@pytest.mark.parametrize("key", TIMED)
def test_a_stream_is_tested_after_it_is_trained(key, real_data):
    case = PROBLEMS[key].case()
    for each in (case, case.development):
        if hasattr(each.measure, "times"):
            assert each.times.max() < each.measure.times.min()
        else:
            assert not as_set(each.measure.test) & as_set(each.train)
    assert case.development.times.max() <= case.times.max()


@pytest.mark.parametrize("key", NEW)
def test_new_nodes_have_no_training_tuple(key, real_data):
    case = PROBLEMS[key].case()
    assert case.development.sizes == tuple(case.measure.old)
    for each in (case, case.development):
        assert (each.train.amax(1) < torch.tensor(each.measure.old)).all()
        known = each.measure.truth[tuple(each.train)]
        assert known.all() if each.values is None else known.equal(each.values)


def test_new_blocks_are_the_cells_with_a_new_node():
    error = torch.zeros(5, 4)
    error[3:, :2], error[:3, 2:], error[3:, 2:], error[:3, :2] = 1, 2, 3, 99
    found = NewBlocks(torch.zeros(5, 4), (3, 2))(Table(error))
    assert [found[f"mse {x}"] for x in ("rows", "columns", "both")] == [1, 4, 9]


def test_latest_partners_and_the_ranks_of_later_facts_against_a_plain_loop():
    index = torch.stack([torch.randint(n, (300,)) for n in (8, 2, 8)])
    times, tested = torch.arange(300) // 10, torch.arange(100) >= 50
    case = Case({"e": 8, "r": 2}, ("e", "r", "e"), index[:, :200], None, times=times[:200])
    events, ranks = [*zip(map(tuple, index.t().tolist()), times.tolist(), strict=True)], []
    for (fact, now), mode in itertools.product(events[250:], (0, 2)):
        past = [x for x, time in events if time < now]

        def level(node, fact=fact, mode=mode, past=past, now=now):
            cell = (*fact[:mode], node, *fact[mode + 1 :])
            last = max((k for k, x in enumerate(past) if x == cell), default=-1)
            own = [k for k, x in enumerate(past) if x[mode] == node]
            return -2 if node != fact[mode] and (cell, now) in events else last, len(own), sum(own)

        ranks.append(1 + sum(level(node) > level(fact[mode]) for node in range(8)))
    found = NextFacts(index[:, 200:], times[200:], tested)(rules.latest_partners(case))
    assert found["mrr"] == pytest.approx(np.mean(1 / np.array(ranks)), abs=0.005)


def test_thirds_hide_the_links_and_their_fractions_are_nested():
    data = Synthetic((40, 30), 300)[0]
    data["a", "to", "b"].edge_index = data.tuples
    quarter, whole = (protocols.thirds(lambda: data, 3, percent)[0] for percent in (25, 100))
    assert "tuples" not in whole.graphs
    assert whole.graphs.edge_types == [("a", "similar", "a"), ("b", "similar", "b")]
    assert quarter.train.size(1) == 25 and as_set(quarter.train) < as_set(whole.train)
    assert quarter.measure.test.equal(whole.measure.test)
    assert len(as_set(whole.train) | as_set(whole.val) | as_set(whole.measure.test)) == 300
