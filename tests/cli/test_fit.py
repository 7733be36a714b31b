import pytest
import torch

from tgp_top import TOP
from tgp_top.baselines import comparison


def test_fit_reports_the_files_and_measures_beside_popularity(fitted):
    for understood in ("edge list, 12 nodes, 18 edges", "matrix, 9 nodes", "27 tuples", "Saved"):
        assert understood in fitted.result.err
    header, *rows = (line.split() for line in fitted.result.out.splitlines())
    scores = {(row[0], row[1]): float(row[header.index("map")]) for row in rows}
    for name in ("drug", "protein"):
        assert scores[name, "TOP"] > scores[name, "popularity"]


def by_id(model, index):
    return {(model.ids["drug"][a], model.ids["protein"][b]) for a, b in index.t().tolist()}


def test_metrics_never_see_the_held_out_tuples_and_the_saved_model_sees_all(
    run, fitted, tmp_path, monkeypatch
):
    measure, measured = comparison.measure, []

    def spy(model, test, *args, **options):
        if isinstance(model, TOP):
            measured.append([by_id(model, index) for index in (model.known, test.index)])
        return measure(model, test, *args, **options)

    monkeypatch.setattr(comparison, "measure", spy)
    assert run("fit", *fitted.flags, "--out", tmp_path / "m", "--predict", "protein").code == 0
    model = TOP.load(tmp_path / "m")
    saved, [(known, test)] = by_id(model, model.known), measured
    assert len(saved) == len(fitted.pairs) and test and known.isdisjoint(test)
    # Any other hidden tuple has a node that no visible one has.
    seen = {text for pair in known for text in pair}
    assert known <= saved and test == {pair for pair in saved - known if seen >= {*pair}}


def test_the_row_order_of_the_files_does_not_change_the_scores(run, files, fitted, tmp_path):
    result = run("fit", *files(tmp_path, order=-1), "--out", tmp_path / "m", "--holdout", 0)
    assert (result.code, result.out) == (0, "")
    first, second = TOP.load(fitted.model), TOP.load(tmp_path / "m")
    assert first.ids == second.ids
    assert torch.equal(first.score_all(first.known, 1), second.score_all(first.known, 1))


def test_several_graphs_a_name_missing_ids_and_zero_labels_are_reported(run, files, tmp_path):
    flags = files(tmp_path)
    (tmp_path / "more.csv").write_text("id,x,y\ndrug0,1,0\ndrug1,1,0.1\nnovel,0,1\n")
    text = "drug0,Pé0,1\ndrug1,Pé1,1\ndrug2,Pé1,0\ndrug77,Pé77,1\n"
    (tmp_path / "pairs.csv").write_text(text, encoding="utf-8")
    result = run("fit", *flags, "--graph", f"drug={tmp_path / 'more.csv'}", "--out", tmp_path / "m")
    assert result.code == 0
    for part in ("13 nodes in all", "1 id missing from drug", "'drug7'", "3 true and 1 false"):
        assert part in result.err
    assert "too few tuples" in result.err
    assert TOP.load(tmp_path / "m").sizes == (14, 10)


def test_a_symmetric_relation_with_a_graphless_mode(run, files, tmp_path):
    graph, model = files(tmp_path)[:2], tmp_path / "m"
    rows = [f"drug{i},drug{i + 1},{'rash' if i < 3 else 'cough'}\n" for i in range(5)]
    (tmp_path / "t.csv").write_text("drug1,drug2,effect\n" + "".join(rows))
    flags = ["--graph", "effect", "--modes", "drug,drug,effect", "--symmetric", "drug"]
    assert run("fit", *graph, *flags, "--tuples", tmp_path / "t.csv", "--out", model).code == 0

    header, *overall = run("predict", model, "--top", 999).rows
    rash = run("predict", model, "--given", "effect=rash", "--top", 999).rows[1:]
    assert header == ["drug_1", "drug_2", "effect", "score"]
    scores = {frozenset(row[:2]): float(row[3]) for row in rash}
    expected = {frozenset(row[:2]): float(row[3]) for row in overall if row[2] == "rash"}
    assert len(scores) == len(rash)
    assert scores == pytest.approx(expected, abs=1e-5)
    one = run("predict", model, "--given", "drug=drug5", "--given", "drug_1=drug0").rows[1:]
    assert {tuple(row[:2]) for row in one} == {("drug0", "drug5")}


@pytest.mark.parametrize(
    ("out", "cause"),
    [("no/m", "No such file"), (".", "not an ordinary file"), ("pairs.csv", "one of the input")],
)
def test_an_unwritable_model_is_refused_before_any_work(run, fitted, out, cause):
    result = run("fit", *fitted.flags, "--out", fitted.folder / out)
    assert result.code == 1
    assert result.err.startswith("tgp-top: error: cannot write") and cause in result.err


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--graph", "drugs.csv"], "NAME=FILE"),
        (["--modes", "drug,gene"], "no graph 'gene'"),
        (["--modes", "drug,drug"], "leaves out the graph protein"),
        (["--symmetric", "drug"], "lists twice"),
        (["--predict", "gene"], "no graph 'gene'"),
        (["--header", "gene=yes"], "no input file"),
        (["--header", "maybe"], "yes, no"),
        (["--kind", "tuples=edges"], "does not apply"),
        (["--holdout", "1"], "below 1"),
        (["--seed", "-1"], "whole number"),
        (["--device", "abacus"], "--device abacus"),
    ],
)
def test_bad_flags_exit_with_2(run, fitted, tmp_path, flags, cause):
    result = run("fit", *fitted.flags, "--out", tmp_path / "m", *flags)
    assert (result.code, result.out) == (2, "")
    assert cause in result.err


def test_an_ambiguous_file_names_a_flag_that_settles_only_that_file(run, files, tmp_path):
    flags = [*files(tmp_path), "--out", tmp_path / "m", "--holdout", 0]
    (tmp_path / "drugs.csv").write_bytes("from,to\ndrug0,аспирин\n".encode("cp1251"))
    result = run("fit", *flags)
    assert result.code == 1
    assert "drugs.csv, line 2" in result.err and "--encoding drug=CODEPAGE" in result.err
    assert run("fit", *flags, "--encoding", "drug=cp1251").code == 0
    ids = TOP.load(tmp_path / "m").ids
    assert "аспирин" in ids["drug"] and "Pé0" in ids["protein"]
