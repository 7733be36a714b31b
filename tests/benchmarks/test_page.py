import re

import pandas as pd
import pytest
from benchmarks.accuracy.methods import DEFAULT, PEERS
from benchmarks.accuracy.plan import planned
from benchmarks.accuracy.published import with_published
from benchmarks.accuracy.summary import fractions_table, kappas_table, select
from benchmarks.accuracy.verdicts import duel

FIGURES = """figure,dataset,metric,method,train_pct,value
5,Enzyme,MAP,NN,12.5,0.11
6,DBLP,Hits@5,TOP,100,0.22
4,DBLP,AUC,TOP-Flat,100,0.33
"""


@pytest.fixture
def runs():
    """Made-up results, in which the default model is second to TuckER, and only on MAP."""
    table = pd.DataFrame(planned())
    level = table.method.map({DEFAULT: 0.6, "TuckER": 0.7}).fillna(0.2) + table.split / 100
    auc = table.method.map({DEFAULT: 0.95}).fillna(0.8)
    return table.assign(map=level, auc=auc, seconds=1.0, **{"hits@5": 0.5})


@pytest.fixture
def figures(tmp_path, monkeypatch):
    (tmp_path / "paper_figures.csv").write_text(FIGURES)
    monkeypatch.setenv("TGP_TOP_DATA", str(tmp_path))


def test_a_duel_is_with_the_rival_of_the_best_mean(runs):
    match = duel(runs, "enzyme", "map", PEERS)
    assert match.rival == "TuckER"
    assert list(match.ours - match.theirs) == pytest.approx([-0.1] * 5)


def test_a_missing_split_gives_no_duel(runs):
    runs = runs[(runs.method != "ALS") | (runs.split != 4)]
    assert duel(runs, "enzyme", "auc", PEERS) is None


def test_published_values_meet_ours_and_outlast_their_file(runs, figures, tmp_path, monkeypatch):
    earlier = tmp_path / "fractions.csv"
    table = with_published(fractions_table(runs), earlier)
    assert table.dropna(subset="published")[
        ["problem", "method", "percent", "metric", "published"]
    ].values.tolist() == [
        ["enzyme", "NearestNeighbor", 12.5, "map", 0.11],
        ["networks", "TOP.paper()", 100, "hits@5", 0.22],
    ]
    kappas = with_published(kappas_table(runs), tmp_path / "kappas.csv")
    assert select(kappas, problem="networks", kappa="flat", metric="auc").published.item() == 0.33
    table.to_csv(earlier, index=False)
    monkeypatch.delenv("TGP_TOP_DATA")
    pd.testing.assert_frame_equal(with_published(fractions_table(runs), earlier), table)


def test_the_page_states_losses_and_links_to_files_that_exist(runs, figures, tmp_path):
    pytest.importorskip("matplotlib")
    from benchmarks.accuracy.page import write_page

    (tmp_path / "results").mkdir()
    write_page(runs[(runs.problem != "nr") | (runs.method != "TF")], tmp_path)
    text = (tmp_path / "results.md").read_text("utf-8")
    assert "0.100 **behind** TuckER (0/5)" in text
    assert "| `TOP()` | 0.620 ± 0.016 | **0.950** ± 0.000 |" in text
    assert "| TF | not run |" in text
    linked = set(re.findall(r"\(results/(.+?)\)", text))
    assert linked - {path.name for path in (tmp_path / "results").iterdir()} == {"runs.csv"}
