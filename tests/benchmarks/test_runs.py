import pytest
import torch
from benchmarks.accuracy.decompositions import reused_decompositions
from benchmarks.accuracy.methods import METHODS
from benchmarks.accuracy.plan import Run, gamma_source, planned
from benchmarks.accuracy.problems import Problem
from benchmarks.accuracy.store import Store

from tgp_top import SpectralGraphProduct
from tgp_top.datasets import Synthetic

RUNS = [Run("enzyme", "TF", split, percent) for split in (0, 1) for percent in (12.5, 100.0)]


def row(run):
    return {"map": run.split / 4, "auc": 0.5, "hits@5": 1, "seconds": 2, "settings": '{"a": 1}'}


def test_an_interrupted_benchmark_resumes(tmp_path):
    measured = []

    def measure(run):
        measured.append(run)
        if len(measured) == 3:
            raise KeyboardInterrupt
        return row(run)

    with pytest.raises(KeyboardInterrupt):
        Store(tmp_path / "resumed.csv").complete(RUNS, measure)
    Store(tmp_path / "resumed.csv").complete(RUNS, measure)
    assert measured == RUNS[:3] + RUNS[2:]
    Store(tmp_path / "whole.csv").complete(RUNS[::-1], row)
    assert (tmp_path / "resumed.csv").read_text() == (tmp_path / "whole.csv").read_text()


def test_only_forgotten_runs_are_redone(tmp_path):
    store = Store(tmp_path / "runs.csv")
    store.complete(RUNS, row)
    store.forget(RUNS[1:3])
    assert store.missing(RUNS) == RUNS[1:3]


def test_every_method_is_planned():
    assert {run.method for run in planned()} == set(METHODS)


def test_gamma_is_only_taken_from_an_earlier_run_on_the_same_split():
    runs = planned()
    pairs = [(run, source) for run in runs if (source := gamma_source(run))]
    assert {run.problem for run, _ in pairs} == {"networks"}
    for run, source in pairs:
        assert (source.problem, source.split) == (run.problem, run.split)
        assert runs.index(source) < runs.index(run)
        assert gamma_source(source) is None


def synthetic(root):
    data = Synthetic((40, 30), 300)[0]
    data["a", "to", "b"].edge_index = data.tuples
    return [data]


def as_set(index):
    return set(map(tuple, index.t().tolist()))


def test_a_method_is_given_no_link():
    graphs = Problem("", synthetic, 1).graphs()
    assert "tuples" not in graphs
    assert graphs.edge_types == [("a", "similar", "a"), ("b", "similar", "b")]


def test_fractions_are_nested_and_share_their_test_tuples():
    quarter, whole = (Problem("", synthetic, 1).split(3, percent) for percent in (25, 100))
    assert (quarter.train.size(1), whole.train.size(1)) == (25, 100)
    assert as_set(quarter.train) < as_set(whole.train)
    assert quarter.test.equal(whole.test)
    assert len(set().union(*map(as_set, whole))) == 300


def test_cold_nodes_have_test_tuples_only():
    train, val, test = Problem("", synthetic, 1, cold=True).split(0)
    cold = set(test[0].tolist())
    assert 0 < len(cold) <= 8
    assert not cold & {*train[0].tolist(), *val[0].tolist()}
    assert as_set(test) == {pair for pair in as_set(synthetic(None)[0].tuples) if pair[0] in cold}


def test_a_decomposition_is_reused_only_for_the_same_request(tmp_path):
    data = Synthetic((40, 30), 10)[0]
    expected = SpectralGraphProduct(5)(data)["a"].eigenvectors
    with reused_decompositions(tmp_path, min_nodes=35) as saved:
        SpectralGraphProduct(5)(data)
        SpectralGraphProduct(6)(data)
        SpectralGraphProduct(5)(Synthetic((40, 30), 10, seed=1)[0])
        assert not saved
        torch.testing.assert_close(SpectralGraphProduct(5)(data)["a"].eigenvectors, expected)
        assert len(saved) == 1
