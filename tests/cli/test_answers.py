"""`predict`, `evaluate` and `explain` on one saved model."""

import json
import sys

import pytest
import torch

from tgp_top import TOP, evaluate
from tgp_top.baselines import Popularity
from tgp_top.cli import main


def test_one_query_lists_the_unknown_tuples_with_the_models_scores(run, fitted):
    result = run("predict", fitted.model, "--given", "drug=drug0", "--top", 10**12)
    header, *rows = result.rows
    assert (result.code, header) == (0, ["drug", "protein", "score"])
    unknown = {name for name in fitted.proteins if ("drug0", name) not in fitted.pairs}
    assert {row[1] for row in rows} == unknown and rows[0][1] == "Pé0"
    model = TOP.load(fitted.model)
    nodes = [[model.ids["drug"].index(a), model.ids["protein"].index(b)] for a, b, _ in rows]
    scores = [float(row[2]) for row in rows]
    assert scores == sorted(scores, reverse=True)
    assert scores == pytest.approx(model.score(torch.tensor(nodes).t()).tolist(), abs=1e-5)


def test_a_whole_tuple_gets_its_score(run, fitted):
    result = run("predict", fitted.model, "--given", "protein=Pé1", "--given", "drug=drug0")
    assert [row[:2] for row in result.rows[1:]] == [["drug0", "Pé1"]]
    assert "already known" in result.err


@pytest.mark.parametrize(
    ("text", "flags"),
    [("protein\nPé4\nPé0\nPé4\n", []), ("Pé4\nPé0\n", []), ("Pé4\nPé0\n", ["--predict", "drug"])],
)
def test_a_file_of_queries_answers_each_in_its_order(run, fitted, tmp_path, text, flags):
    (tmp_path / "q").write_text(text, encoding="utf-8")
    result = run("predict", fitted.model, "--queries", tmp_path / "q", "--top", 1, *flags)
    singly = [
        run("predict", fitted.model, "--given", f"protein={p}").rows[1] for p in ("Pé4", "Pé0")
    ]
    assert [row[1] for row in result.rows[1:]] == ["Pé4", "Pé0"]
    scores = [float(row[2]) for row in result.rows[1:]]
    assert scores == pytest.approx([float(row[2]) for row in singly], abs=1e-5)
    assert "2 queries" in result.err


def test_an_unknown_query_is_an_error_unless_it_may_be_skipped(run, fitted, tmp_path):
    (tmp_path / "q").write_text("drug\ndrug1\ndurg10\n")
    result = run("predict", fitted.model, "--queries", tmp_path / "q")
    assert (result.code, result.out) == (1, "")
    assert "line 3: 'durg10' is not an id of drug; the nearest is 'drug10'" in result.err
    result = run("predict", fitted.model, "--queries", tmp_path / "q", "--missing", "skip")
    assert {row[0] for row in result.rows[1:]} == {"drug1"} and "left out 1 row" in result.err


def test_the_best_tuples_are_unknown_and_read_back_with_formulas_as_text(run, fitted, tmp_path):
    result = run("predict", fitted.model, "--top", 1000)
    pairs = {(drug.removeprefix("'"), protein) for drug, protein, _ in result.rows[1:]}
    assert len(pairs) == 12 * 9 - len(fitted.pairs) and not pairs & set(fitted.pairs)
    assert "\n'=2+2," in result.out and "\n=" not in result.out
    (tmp_path / "t").write_text(result.out, encoding="utf-8")
    flags = ["--tuples", tmp_path / "t", "--predict", "drug", "--missing", "error", "--json"]
    back = run("evaluate", fitted.model, *flags)
    assert f"{len(pairs)} tuples" in back.err and "trained on" not in back.err
    assert json.loads(back.out)["auc"] is None  # no candidate is wrong
    typed = [run("predict", fitted.model, "--given", f"drug={d}").out for d in ("=2+2", "'=2+2")]
    assert typed[0] == typed[1] != ""


def test_evaluate_prints_the_evaluators_metrics_and_warns_of_overlap(run, fitted, tmp_path):
    (tmp_path / "t").write_text("drug0,Pé0\ndrug0,Pé1\ndrug5,Pé8\nnovel,Pé1\n", encoding="utf-8")
    flags = ["evaluate", fitted.model, "--tuples", tmp_path / "t", "--predict", "protein"]
    result = run(*flags, "--json")
    model = TOP.load(fitted.model)
    test = torch.tensor([[model.ids["drug"].index(f"drug{i}") for i in (0, 0, 5)], [0, 1, 8]])
    expected = evaluate(model, test, 1, model.known)
    assert json.loads(result.out) == pytest.approx(expected)
    assert "trained on 1 of these 3 tuples" in result.err and "left out 1 tuple" in result.err
    _, ours, baseline = (line.split() for line in run(*flags).out.splitlines())
    assert (ours[:2], baseline[0]) == (["TOP", f"{expected['map']:.3f}"], "popularity")


def test_explain_gives_a_program_the_known_tuples_as_csv(run, fitted):
    given = ["--given", "drug=drug0", "--given", "protein=Pé0"]
    header, *known, remainder, score = run("explain", fitted.model, *given, "--top", 3).rows
    assert header == ["part", "drug", "protein", "contribution"]
    assert [tuple(row[1:3]) in fitted.pairs for row in known] == [True] * 3
    assert remainder[0] == "remainder"
    assert score[1:] == run("predict", fitted.model, *given).rows[1]


def test_on_a_terminal_explain_gives_only_reasons_unless_asked(fitted, capsys, monkeypatch):
    call = ["explain", str(fitted.model), "--given", "drug=drug0", "--given", "protein=Pé0"]
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert main(call) == 0
    out, err = capsys.readouterr()
    assert out == "" and "is linked to Pé" in err and len(err.splitlines()) <= 6
    assert main([*call, "--breakdown"]) == 0
    out, err = capsys.readouterr()
    assert out.startswith("part,drug,protein") and "everything else" in err


def test_predict_says_when_nothing_is_left(run, tmp_path):
    model = TOP().fit(
        {"a": 2, "b": 2}, torch.tensor([[0, 0, 1, 1], [0, 1, 0, 1]]), values=[1, 2, 3, 5]
    )
    with pytest.warns(UserWarning, match="nothing is left to predict.*repeats=True"):
        assert model.predict({"a": "0"}).empty
    model.save(tmp_path / "m")
    assert "pass --repeats" in run("predict", tmp_path / "m").err
    again = run("predict", tmp_path / "m", "--repeats")
    assert len(again.rows) == 5 and "nothing is left" not in again.err


def test_a_model_fitted_without_ids_answers_with_node_numbers(run, tmp_path):
    TOP().fit({"a": 3, "b": 2}, torch.tensor([[0, 1], [0, 1]])).save(tmp_path / "m")
    assert [row[:2] for row in run("predict", tmp_path / "m", "--given", "a=1").rows] == [
        ["a", "b"],
        ["1", "0"],
    ]


@pytest.mark.parametrize(
    ("argv", "code", "cause"),
    [
        (["predict", "--given", "drug=Drug3"], 1, "the nearest is 'drug3'"),
        (["predict", "--given", "gene=x"], 2, "only drug, protein"),
        (["predict", "--given", "drug3"], 2, "NAME=ID"),
        (["predict", "--given", "drug=drug3", "--given", "drug=drug4"], 2, "too often"),
        (["predict", "--top", "0"], 2, "whole number"),
        (["predict", "--predict", "drug"], 2, "goes with --queries"),
        (["explain", "--given", "drug=drug3"], 2, "add --given protein=ID"),
        (["evaluate", "--tuples", "absent.csv", "--predict", "drug"], 1, "no such file"),
    ],
)
def test_a_mistake_is_named_on_stderr(run, fitted, argv, code, cause):
    result = run(argv[0], fitted.model, *argv[1:])
    assert (result.code, result.out) == (code, "")
    assert cause in result.err


def test_a_bad_model_file_is_named(run, fitted, tmp_path):
    (tmp_path / "cut").write_bytes(fitted.model.read_bytes()[:-9])
    Popularity().fit([2, 2], torch.tensor([[0], [0]])).save(tmp_path / "other")
    for path in (*tmp_path.iterdir(), tmp_path / "absent", tmp_path, fitted.folder / "pairs.csv"):
        result = run("predict", path)
        assert (result.code, result.out) == (1, "")
        assert str(path) in result.err


def test_a_table_of_candidates_gives_each_query_its_own(run, fitted, tmp_path):
    (tmp_path / "own").write_text("protein,drug\nPé7,drug0\nPé8,drug0\nPé0,drug9\n", "utf-8")
    (tmp_path / "asked").write_text("drug\ndrug9\ndrug0\ndrug1\n")
    flags = "--queries", tmp_path / "asked", "--candidates", tmp_path / "own"
    rows = [row[:2] for row in run("predict", fitted.model, *flags).rows[1:]]
    assert rows[0] == ["drug9", "Pé0"] and sorted(rows[1:]) == [["drug0", "Pé7"], ["drug0", "Pé8"]]


def test_values_far_from_zero_are_printed_with_their_digits(run, tmp_path):
    rows = (f"u{u},i{i},{1_700_000_001 + u % 5}\n" for u in range(10) for i in range(6) if u != i)
    (tmp_path / "pairs").write_text("user,item,y\n" + "".join(rows))
    flags = "--graph", "user", "--graph", "item", "--tuples", tmp_path / "pairs", "--value", "y"
    assert run("fit", *flags, "--holdout", 0, "--out", tmp_path / "model").code == 0
    [row] = run("predict", tmp_path / "model", "--given", "user=u2").rows[1:]
    assert abs(float(row[2]) - 1_700_000_003) < 0.5


def test_pairs_that_come_both_ways_are_pointed_out_once_with_the_flag(run, tmp_path):
    pairs = [(f"n{n}", f"n{(n + step) % 20}") for n in range(20) for step in (1, 3)]
    (tmp_path / "pairs").write_text("".join(f"{a},{b}\n{b},{a}\n" for a, b in pairs))
    flags = "--graph", "node", "--modes", "node,node", "--tuples", tmp_path / "pairs"
    said = run("fit", *flags, "--out", tmp_path / "model").err
    assert said.count("--symmetric NAME") == 1 and "symmetric=" not in said
