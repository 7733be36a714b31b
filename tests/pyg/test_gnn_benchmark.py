"""The examples that set TOP beside a GNN, shortened, and the table that is made from them."""

import sys

import pandas as pd
import pytest
import torch
from benchmarks.fields.measures import TopK

from benchmarks import gnn
from tgp_top import evaluate


@pytest.fixture(scope="module")
def root(real_data, tmp_path_factory):
    return str(tmp_path_factory.mktemp("data"))


def test_two_lines_improve_the_gcn(root):
    [row] = gnn.run("cora", 0, root, "--quick").itertuples()
    assert min(row.TOP, row.both) > max(0.85, row.GNN + 0.04)


def test_the_gnn_sees_only_training_tuples(root):
    names = gnn.example("gnn_tuples.py", "--root", root, "--quick")
    count = names["top"].sizes[0]
    assert names["adj"].to_dense()[:count, count:].nonzero().t().equal(names["train"].unique(dim=1))
    assert all(found["auc"] > 0.6 for found in names["results"].values())


def test_pygs_metrics_give_the_figures_of_evaluate(real_data):
    names = gnn.example("recommendation.py", "--quick")
    top, test, known, found = names["top"], names["test"], names["known"], names["results"]["TOP"]
    recall = evaluate(top, test, 1, known, ks=[20])["recall@20"]
    assert found["recall"] == pytest.approx(recall, abs=1e-4) and recall > 0.4
    with torch.no_grad():
        assert found == pytest.approx(TopK(test, known, 1, 20)(top), abs=1e-4)


def test_ogbs_evaluator_gives_the_share_above_the_twentieth_negative(real_data):
    names = gnn.example("ogb_ddi.py", "--quick")
    true, false = (names["top"](names["pairs"][part]) for part in ("test", "test_neg"))
    hits = (true > false.topk(20).values[-1]).float().mean().item()
    assert names["results"]["TOP"]["hits@20"] == pytest.approx(hits) and hits > 0.7


def test_the_page_shows_the_stored_runs_and_only_missing_ones_are_run(
    tmp_path, monkeypatch, capsys
):
    runs, asked = pd.read_csv(gnn.RUNS), []
    missing = (runs["data"] == "ddi") & (runs["seed"] == 2)
    runs[~missing].to_csv(tmp_path / "runs.csv", index=False)
    monkeypatch.setattr(gnn, "run", lambda *run: asked.append(run[:2]) or runs[missing])
    monkeypatch.setattr(sys, "argv", ["gnn", "--runs", str(tmp_path / "runs.csv")])
    gnn.main()
    assert asked == [("ddi", 2)] and len(pd.read_csv(tmp_path / "runs.csv")) == len(runs)
    assert capsys.readouterr().out in (gnn.ROOT / "docs" / "gnn.md").read_text("utf-8")
