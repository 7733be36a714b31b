import itertools
import math
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd
import pytest
import torch
from benchmarks.fields import measures
from benchmarks.fields.__main__ import main
from benchmarks.fields.measures import Cells, FilteredRanks, TopK
from benchmarks.fields.methods import DEFAULT, METHODS, PEERS
from benchmarks.fields.page import field_table
from benchmarks.fields.peers import kge, ridge, tuning
from benchmarks.fields.problems import PROBLEMS, Case
from benchmarks.fields.runs import METRICS, Store, planned
from scipy.stats import somersd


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
            "hits@100": np.mean((false >= true).sum(1) < 100),
        }
    )
    concordance = (1 + somersd(values, scores).statistic) / 2
    assert measures.affinity_metrics(values, scores)["concordance"] == pytest.approx(concordance)


def test_a_nan_score_is_refused():
    with pytest.raises(ValueError, match="not finite"):
        TopK(*random_parts(9, 9), 1, 5)(Table(torch.full((9, 9), torch.nan)))


@pytest.mark.parametrize("key", PROBLEMS)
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
    assert not within(inner.measure.test, case.measure.test).any()
    assert within(inner.train, case.train).all()
    if key != "davis":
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


@pytest.mark.parametrize("complete", [True, False])
def test_kronecker_ridge_against_the_explicit_product(complete):
    table = torch.randn(3, 4, 2).double()
    kernels = [root @ root.t() for root in (torch.randn(n, n).double() for n in table.shape)]
    seen = torch.rand(table.shape) < (2 if complete else 0.6)
    whole, flat = reduce(torch.kron, kernels), seen.flatten()
    dual = torch.linalg.solve(whole[flat][:, flat] + torch.eye(int(flat.sum())), table[seen])
    fitted = ridge.solve(kernels, table, None if complete else seen.nonzero().t(), 1.0)
    assert torch.allclose(fitted.flatten(), whole[:, flat] @ dual, atol=5e-3)


def toy(method):
    """Two groups of nodes, linked within each."""
    pairs = torch.tensor([(i, j) for i in range(24) for j in range(i) if (i - j) % 2 == 0]).t()
    train, test = pairs[:, torch.randperm(132)].split(110, 1)
    if method == "ALS":
        return Case({"a": 24}, ("a", "a"), train, TopK(test, train, 1, 5), metric="recall")
    if method == "TuckER":
        train, test = (torch.stack([part[0], part.sum(0) % 7, part[1]]) for part in (train, test))
        measure = FilteredRanks(test, train)
        return Case({"a": 24, "r": 7}, ("a", "r", "a"), train, measure, metric="mrr")
    cells = torch.cat([test, torch.stack([test[0], test[1] + 1])], 1)
    measure = Cells(cells, torch.arange(44) < 22, measures.areas)
    return Case({"node": 24}, ("node", "node"), train, measure, symmetric=(0, 1))


@pytest.mark.parametrize("method", sorted(set(PEERS.values())))
def test_a_peer_is_seeded_and_never_measures_the_test_part(method, monkeypatch):
    pytest.importorskip({"ALS": "implicit", "TuckER": "pykeen"}.get(method, "torch"))
    monkeypatch.setattr(tuning, "BUDGET", 1)
    monkeypatch.setattr(tuning, "_MAX_ROUNDS", 2)
    monkeypatch.setattr(kge, "_EPOCHS_A_ROUND", 1)
    inner = toy(method)
    case = replace(inner, measure=None, development=inner)
    assert inner.measure(METHODS[method](case)) == inner.measure(METHODS[method](case))


def test_tuning_climbs_within_its_budget_and_refits_for_the_best_rounds():
    def train(case, x):
        for done in itertools.count(1):
            yield tuning.Fitted(score=(case, x - abs(done - 3)))

    inner = replace(toy("GAE"), measure=lambda model: {"auc": model.score[1]})
    case = replace(inner, measure=None, development=inner)
    model = tuning.tuned(train, case, {"x": 0}, {"x": range(99)})
    assert model.score[0] is case
    assert model.settings == {"x": 5, "rounds": 3, "tried": 6, "development": 5}


def test_the_command_resumes_redoes_and_builds_the_page(tmp_path, monkeypatch):
    case, fitted = toy("GAE"), []

    def method(case):
        fitted.append(case.seed)
        if len(fitted) == 2:
            raise KeyboardInterrupt
        return Table(torch.zeros(24, 24))

    problem = replace(PROBLEMS["usair"], protocol=lambda rng: (case, case))
    monkeypatch.setitem(PROBLEMS, "usair", problem)
    monkeypatch.setitem(METHODS, DEFAULT, method)
    arguments = ["--problems", "usair", "--methods", DEFAULT]
    with pytest.raises(KeyboardInterrupt):
        main(arguments, tmp_path)
    main(arguments, tmp_path)
    assert fitted == [0, 1, 1, 2]
    main([*arguments, "--redo", DEFAULT], tmp_path)
    assert fitted[4:] == [0, 1, 2]
    assert list(Store(tmp_path / "fields" / "runs.csv").table().auc) == [0.5] * 3
    page = (tmp_path / "fields.md").read_text("utf-8")
    assert (
        "| 0.500 ± 0.000 | not run (GAE) | 0.966† (SEAL, second-hand) |  | loses by 0.466 |" in page
    )
    assert (tmp_path / "fields" / "fields.png").read_bytes().startswith(b"\x89PNG")


def test_a_lower_error_wins_and_missing_splits_are_shown():
    table = pd.DataFrame(planned(PROBLEMS, METHODS)).query("seed < 2")
    level = np.where(table.method == DEFAULT, 0.2, 0.3)
    text = field_table(table.assign(**dict.fromkeys(METRICS, level), seconds=1.0), "values")
    concordance, mse, aupr, _ = text.splitlines()[2:]
    assert "loses by 0.100 | loses by 0.717" in concordance
    assert "wins by 0.100 | loses by 0.016" in mse
    assert "(2 of 3 splits)" in aupr and "| none |" in aupr
