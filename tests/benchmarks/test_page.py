import re

import pandas as pd
import pytest

from benchmarks.problems import PROBLEMS
from benchmarks.problems.sources import ROOT
from benchmarks.results import page, paper, tables
from benchmarks.results.methods import DEFAULT
from benchmarks.results.plan import planned
from benchmarks.results.runs import Store
from benchmarks.results.summary import Summary

FIGURES = """figure,dataset,metric,method,train_pct,value
5,Enzyme,MAP,NN,12.5,0.11
6,DBLP,Hits@5,TOP,100,0.22
4,DBLP,AUC,TOP-Flat,100,0.33
"""


@pytest.fixture
def results():
    """Made-up ones, in which the default model has a higher figure than all but TuckER."""

    def result(run):
        level = {DEFAULT: 0.6, "TuckER": 0.7}.get(run.method, 0.2) + run.seed / 100
        times = {"seconds": 4.0, "once": 4.0 if run.method == DEFAULT else 1.0, "answering": 0.0}
        return dict.fromkeys(PROBLEMS[run.problem].metrics, level) | times

    return {run: result(run) for run in planned()}


def test_losses_are_listed_and_a_lower_error_wins(results):
    text = tables.standing(Summary(results))
    assert "Enzyme (MAP, by 0.100)" in text and "(MSE, by 0.400)" in text
    assert "Davis (Concordance, by 0.317)" in text and "Concordance, by 0.400" not in text


def test_a_method_that_misses_a_split_is_not_compared(results):
    del results["enzyme", "TuckER", 4, 100]
    text = tables.job_tables(summary := Summary(results), "drugs")
    assert "| Enzyme | MAP | **0.620** ±0.016 | 0.220 " in text
    assert "| Nuclear receptors | MAP | 0.620 ±0.016 | **0.720** TuckER |" in text
    assert summary.best_peer("enzyme") != "TuckER" == summary.best_peer("nr")


def test_published_values_meet_ours_and_outlast_their_file(results, tmp_path, monkeypatch):
    (tmp_path / "paper_figures.csv").write_text(FIGURES)
    monkeypatch.setenv("TGP_TOP_DATA", str(tmp_path))
    table = paper.comparison(Summary(results), earlier := tmp_path / "paper.csv")
    assert table.dropna().drop(columns=["here", "kappa"]).values.tolist() == [
        ["enzyme", "NearestNeighbor", 12.5, "map", 0.11],
        ["networks", "TOP.paper(kappa=flat)", 100, "auc", 0.33],
        ["networks", "TOP.paper()", 100, "hits@5", 0.22],
    ]
    table.to_csv(earlier, index=False)
    monkeypatch.delenv("TGP_TOP_DATA")
    pd.testing.assert_frame_equal(paper.comparison(Summary(results), earlier), table)


@pytest.mark.slow
def test_the_page_links_to_the_files_that_are_written(results, tmp_path):
    (folder := tmp_path / "docs" / "results").mkdir(parents=True)
    page.write_page(results, tmp_path)
    linked = set(
        re.findall(r"\(results/(.+?)\)", (folder.parent / "results.md").read_text("utf-8"))
    )
    assert "all.csv" in linked and linked <= {path.name for path in folder.iterdir()}


def test_the_manual_shows_the_stored_runs_and_those_are_the_plan():
    results = Store((folder := ROOT / "docs" / "results") / "runs.jsonl").results()
    assert set(results) == set(planned())
    summary = Summary(results)
    assert page.page_text(summary, folder) == (ROOT / "docs" / "results.md").read_text("utf-8")
    assert tables.headline(summary) in (ROOT / "README.md").read_text("utf-8")
