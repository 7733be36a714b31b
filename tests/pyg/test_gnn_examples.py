"""The examples that set TOP beside a GNN, shortened."""

import runpy
import sys
from pathlib import Path
from unittest.mock import patch

import pytest
import torch

from benchmarks.problems.measures import TopK
from tgp_top import evaluate


def example(script, *options):
    """The names that an example leaves behind."""
    with patch.object(sys, "argv", [script, *options]):
        path = Path(__file__).parents[2] / "examples" / script
        return runpy.run_path(str(path), run_name="__main__")


@pytest.fixture(scope="module")
def root(real_data, tmp_path_factory):
    return str(tmp_path_factory.mktemp("data"))


def test_two_lines_improve_the_gcn(root):
    plain, both = (
        example(f"link_prediction{end}.py", "--root", root, "--quick")["result"]
        for end in ("", "_top")
    )
    assert both > max(0.85, plain + 0.04)


def test_the_gnn_sees_only_training_tuples(root):
    names = example("gnn_tuples.py", "--root", root, "--quick")
    count = names["top"].sizes[0]
    assert names["adj"].to_dense()[:count, count:].nonzero().t().equal(names["train"].unique(dim=1))
    assert all(found["auc"] > 0.6 for found in names["results"].values())


def test_pygs_metrics_give_the_figures_of_evaluate(real_data):
    names = example("recommendation.py", "--quick")
    top, test, known, found = names["top"], names["test"], names["known"], names["results"]["TOP"]
    recall = evaluate(top, test, 1, known, ks=[20])["recall@20"]
    assert found["recall"] == pytest.approx(recall, abs=1e-4) and recall > 0.4
    with torch.no_grad():
        assert found == pytest.approx(TopK(test, known, 1, 20)(top), abs=1e-4)


def test_ogbs_evaluator_gives_the_share_above_the_twentieth_negative(real_data):
    names = example("ogb_ddi.py", "--quick")
    true, false = (names["top"](names["pairs"][part]) for part in ("test", "test_neg"))
    hits = (true > false.topk(20).values[-1]).float().mean().item()
    assert names["results"]["TOP"]["hits@20"] == pytest.approx(hits) and hits > 0.7
