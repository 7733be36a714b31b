from dataclasses import replace

import pytest
import torch

from benchmarks.peers.tuning import Fitted
from benchmarks.problems import PROBLEMS, Case
from benchmarks.results import page, runs
from benchmarks.results.__main__ import main
from benchmarks.results.decompositions import reused_decompositions
from benchmarks.results.methods import DEFAULT, METHODS
from benchmarks.results.plan import Run, options_of, planned
from tgp_top import SpectralGraphProduct
from tgp_top.datasets import Synthetic


def test_the_command_resumes_and_redoes(tmp_path, monkeypatch):
    case, fitted, written = Case({}, (), None, lambda model: {"auc": model.score}), [], []

    def method(case):
        fitted.append(case.seed)
        if len(fitted) == 2:
            raise KeyboardInterrupt
        return Fitted(score=len(fitted))

    problem = replace(PROBLEMS["usair"], protocol=lambda seed: (case, case))
    monkeypatch.setitem(PROBLEMS, "usair", problem)
    monkeypatch.setitem(METHODS, DEFAULT, method)
    monkeypatch.setattr(runs, "warm_up", lambda: None)
    monkeypatch.setattr(page, "write_page", lambda results, _: written.append(results))
    arguments = ["--problems", "usair", "--methods", DEFAULT]
    with pytest.raises(KeyboardInterrupt):
        main(arguments, tmp_path)
    main(arguments, tmp_path)
    main([*arguments, "--redo"], tmp_path)
    assert fitted == [0, 1, 1, 2, 0, 1, 2]
    assert [[x["auc"] for x in each.values()] for each in written] == [[1, 3, 4], [5, 6, 7]]


def test_every_method_is_planned():
    assert {run.method for run in planned()} == set(METHODS)


def test_a_budget_follows_only_from_an_earlier_run_on_the_same_split():
    order, result = planned(), {"seconds": 2, "settings": {"gamma": 1}}
    for run in order:
        asked = []
        options_of(run, lambda source, asked=asked: asked.append(source) or result)
        for source in asked:
            assert (source.problem, source.seed) == (run.problem, run.seed)
            assert order.index(source) < order.index(run)
    assert options_of(Run("uci", "TGN", 0), lambda _: result) == {"seconds": 20}
    assert options_of(Run("networks", "LTKM", 0, 25), lambda _: result) == {"gamma": 4}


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
