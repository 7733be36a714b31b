"""Labels, values and weights from files, and a model file that is kept current."""

import json
import os
from pathlib import Path

import pandas as pd
import pytest
import torch

from tests import studies
from tests.oracles import all_tuples
from tgp_top import TOP
from tgp_top.cli import fit_and_measure
from tgp_top.data.hold_outs import for_tuning

STUDY = studies.study(0, "coded")
MEASURED = STUDY.listed.drop(columns="label").rename(columns={"kd": "Kd (nM)"})
KD = ["--value", "Kd (nM)"]


@pytest.fixture
def fit(run, tmp_path, monkeypatch):
    """Fits the study with some tables replaced. The model is saved as `m`."""
    monkeypatch.chdir(tmp_path)

    def fit(*flags, tuples=STUDY.pairs, drugs=STUDY.edges, holdout=0):
        tuples.to_csv("t.csv", index=False)
        drugs.to_csv("d.csv", index=False)
        STUDY.matrix.to_csv("p.csv")
        graphs = ["--graph", "drug=d.csv", "--graph", "protein=p.csv"]
        return run("fit", *graphs, "--tuples", "t.csv", "--out", "m", "--holdout", holdout, *flags)

    return fit


def table(model=None):
    model = model or TOP.load("m")
    return model.score(all_tuples(model.sizes))


def test_a_threshold_gives_the_model_of_the_labels_and_later_files_follow_it(run, fit):
    result = fit(*KD, "--threshold", "<100", tuples=MEASURED, holdout=0.3)
    assert "true (<100) and" in result.err and result.out.split()[:3] == ["model", "auc", "aupr"]
    assert table().equal(table(TOP().fit({"drug": "d.csv", "protein": "p.csv"}, STUDY.listed)))
    assert run("predict", "m").rows[0] == ["drug", "protein", "score", "probability"]
    assert json.loads(run("evaluate", "m", "--tuples", "t.csv", "--json").out)["auc"] > 0.9
    scored = run("predict", "m", "--queries", "t.csv").rows[1:]
    assert [row[:2] for row in scored] == MEASURED[["drug", "protein"]].values.tolist()


def test_values_are_measured_in_their_units(run, fit):
    flags = ["--value", 3, "--columns", "drug=1", "protein=protein"]
    known, _ = fit(*flags, tuples=MEASURED, holdout=0.3).out.split("\n\n")
    header, ours, _ = (line.split() for line in known.splitlines())
    assert header == ["model", "rmse", "concordance"] and 20 < float(ours[1]) < 150
    assert "popularity" in run("evaluate", "m", "--tuples", "t.csv").out


@pytest.mark.parametrize(
    ("flags", "tuples", "edges", "weighted"),
    [
        ([], MEASURED, "weights in column 'weight'", False),
        (["--weight", "none"], MEASURED, "weights in column 'weight'", False),
        (["--weight", "none"], STUDY.pairs, "no weights", False),
        (["--weight", "weight"], STUDY.pairs, "weights in column 'weight'", False),
        (["--weight", "Kd (nM)", "--weight", "drug=none"], MEASURED, "no weights", True),
        (["--weight", "drug=distance:3"], STUDY.pairs, "as distances", False),
    ],
)
def test_where_a_weight_flag_goes(fit, monkeypatch, flags, tuples, edges, weighted):
    monkeypatch.setattr(fit_and_measure, "fit_and_save", lambda *_: None)
    result = fit(*flags, tuples=tuples)
    assert result.code == 0 and edges in result.err.split("\nprotein (")[0]
    assert ("weights in column 'Kd (nM)'" in result.err) == weighted
    assert ("warning: every row counts as true" in result.err) == (not flags)


@pytest.mark.parametrize(
    ("flags", "code", "cause"),
    [
        (["--label", "Kd (nM)"], 1, "pass --label COLUMN|none"),
        (["--weight", "absent"], 1, "no column 'absent'"),
        (["--weight", "protein=3"], 1, "--weight protein=cells|distance:cells"),
        (["--label", "a", "--value", "b"], 2, "not both"),
        (["--threshold", "100"], 2, "as '<100'"),
        (["--columns", "drug"], 2, "NAME=COLUMN"),
        (["--report", "m"], 2, "the same file"),
        (["--report", "t.csv"], 1, "one of the input files"),
    ],
)
def test_a_wrong_flag_is_named(fit, flags, code, cause):
    result = fit(*flags, tuples=MEASURED)
    assert (result.code, cause in result.err, os.path.exists("m")) == (code, True, False)


@pytest.mark.parametrize(("flags", "tuples"), [(KD, MEASURED), ([], STUDY.pairs)])
def test_a_large_fit_searches_only_once(fit, monkeypatch, flags, tuples):
    searched = []
    for route in ("regression", "spectral"):
        monkeypatch.setattr(
            f"tgp_top.terms.convex.{route}.for_tuning",
            lambda x: searched.append(x) or for_tuning(x),
        )
    monkeypatch.setattr(fit_and_measure, "FEWEST_TO_REUSE", 0)
    result = fit(*flags, "--split-by", "tuples", tuples=tuples, holdout=0.2)
    assert "with the same settings" in result.err
    assert len(searched) == 1 and TOP.load("m").known.size(1) == len(tuples)


def test_a_mode_with_one_node_is_not_ranked(fit):
    result = fit("--graph", "lab", tuples=STUDY.pairs.assign(lab="ours"), holdout=0.2)
    assert "lab has one node" in result.err and "nan" not in result.out and "lab" not in result.out


def test_update_adds_tuples_and_nodes_or_leaves_the_file_whole(run, fit, monkeypatch):
    fit(tuples=studies.headed(STUDY.pairs, "compound", "target"))
    before, old = Path("m").read_bytes(), TOP.load("m")
    Path("new.csv").write_text("source,target,weight\nD777,D003,0.9\n")
    Path("more.csv").write_text("target,compound\nhsa:0,D888\n")
    flags = ["update", "m", "--graph", "drug=new.csv", "--tuples", "more.csv"]

    def full(descriptor):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        assert run(*flags).err.endswith("error: m: no space left on device\n")
    assert run(*flags, "--missing", "error").code == 1 and run("update", "m").code == 2
    assert run(*flags, "--out", "other").code == 0 and Path("m").read_bytes() == before
    assert "Added 1 tuple and 2 nodes of drug" in run(*flags).err
    with pytest.warns(UserWarning, match="'D888'"):
        expected = old.update(pd.read_csv("more.csv"), graphs={"drug": pd.read_csv("new.csv")})
    torch.testing.assert_close(table(), table(expected))
    assert "cold" not in run("predict", "m", "--given", "drug=D777").err

    Path("new.csv").write_text("id,name\nD999,unheard of\n")
    assert run(*flags[:4]).code == 0
    assert "warning: cold nodes of drug" in run("predict", "m", "--given", "drug=D999").err


def test_candidates_and_exclude_come_from_files(run, fitted, tmp_path):
    asked = ["predict", fitted.model, "--given", "drug=drug0", "--top"]
    every = [row[1] for row in run(*asked, 99).rows[1:]]
    (tmp_path / "c").write_text("\n".join(every[-3:]), encoding="utf-8")
    (tmp_path / "x").write_text(f"drug,protein\ndrug0,{every[-3]}\ndrug99,Pé0\n", encoding="utf-8")
    for prefix in ("", "protein="):
        result = run(
            *asked, 1, "--candidates", f"{prefix}{tmp_path / 'c'}", "--exclude", tmp_path / "x"
        )
        assert [row[1] for row in result.rows[1:]] == [every[-2]]
    result = run(*asked, 99, "--exclude", tmp_path / "c")
    assert [row[1] for row in result.rows[1:]] == every[:-3]
