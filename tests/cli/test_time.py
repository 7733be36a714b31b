"""The commands with --time."""

import json

import numpy as np
import pandas as pd
import pytest


def write_events(path, count, seed, first_day=0):
    random = np.random.default_rng(seed)
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(
        first_day + random.integers(90, size=count), "D"
    )
    nodes = {"user": random.integers(40, size=count), "item": random.integers(25, size=count)}
    frame = pd.DataFrame({name: [f"{name}{x}" for x in row] for name, row in nodes.items()})
    frame.assign(day=days.strftime("%d/%m/%Y")).to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def timed(run, tmp_path_factory):
    """A fit to random events."""
    folder = tmp_path_factory.mktemp("timed")
    flags = "--graph", "user", "--graph", "item", "--time", "day", "--report", folder / "fit.html"
    events = write_events(folder / "events.csv", 700, 0)
    return folder / "m", run(
        "fit", *flags, "--tuples", events, "--holdout", 0.4, "--out", folder / "m"
    )


def test_on_random_events_the_reported_auc_is_near_a_half(timed):
    model, result = timed
    assert result.code == 0 and "events, with the latest 2" in result.err
    header, own, *rules = (line.split() for line in result.out.splitlines())
    assert own[:2] == ["item", "TOP"] and abs(float(own[header.index("auc")]) - 0.5) < 0.05
    assert len(rules) == 3 and "latest partners" in (model.parent / "fit.html").read_text()


def test_a_query_has_the_time_of_its_row_or_of_the_flag(timed, run, tmp_path):
    model, path = timed[0], tmp_path / "queries.csv"
    path.write_text("user,day\nuser3,02/02/2024\nuser3,01/03/2024\n")
    rows = run("predict", model, "--queries", path, "--top", 1).rows[1:]
    for row, day in zip(rows, ("2024-02-02", "2024-03-01"), strict=True):
        [alone] = run("predict", model, "--given", "user=user3", "--at", day, "--top", 1).rows[1:]
        assert alone[:2] == row[:2] and float(alone[2]) == pytest.approx(float(row[2]), abs=1e-5)
    counts = [
        len(run("predict", model, "--given", "user=user3", "--top", 99, *flags).rows)
        for flags in ([], ["--no-repeats"])
    ]
    assert counts[0] == 26 > counts[1]
    assert "'soon' is no date" in run("predict", model, "--at", "soon").err


def test_events_are_evaluated_added_and_removed(timed, run, tmp_path):
    model, later, out = timed[0], write_events(tmp_path / "later.csv", 60, 1, 90), tmp_path / "m"
    result = run("evaluate", model, "--tuples", later, "--predict", "item", "--json")
    assert abs(json.loads(result.out)["auc"] - 0.5) < 0.12 and "warning" not in result.err
    assert "Added 60 events" in run("update", model, "--tuples", later, "--out", out).err
    again = run("evaluate", out, "--tuples", later, "--predict", "item", "--json")
    assert json.loads(again.out) == pytest.approx(json.loads(result.out))
    before, after = (run("predict", x, "--given", "user=user3").out for x in (model, out))
    assert "Removed 60 events" in run("update", out, "--remove", later).err
    assert run("predict", out, "--given", "user=user3").out == before != after


def test_pairs_are_removed_from_a_model_without_times(fitted, run, tmp_path):
    (tmp_path / "gone.csv").write_text("drug,protein\n{},{}\n".format(*fitted.pairs[0]), "utf-8")
    result = run("update", fitted.model, "--remove", tmp_path / "gone.csv", "--out", tmp_path / "m")
    assert result.code == 0 and "Removed 1 tuple" in result.err
    best = run("predict", tmp_path / "m", "--given", f"drug={fitted.pairs[0][0]}", "--top", 2)
    assert fitted.pairs[0][1] in [row[1] for row in best.rows]
    assert run("predict", fitted.model, "--at", "5").code == 2


def test_appended_events_are_not_trained_on_and_a_flags_date_is_read_as_the_fits(
    timed, run, tmp_path
):
    later, model = write_events(tmp_path / "later.csv", 40, 1, 90), tmp_path / "m"
    run("update", timed[0], "--tuples", later, "--out", model)
    new, old = (
        run("evaluate", model, "--tuples", x) for x in (later, timed[0].parent / "events.csv")
    )
    assert new.code == 0 and "overstate" not in new.err and "700 of these 700" in old.err
    asked = "predict", model, "--given", "user=user3", "--at"
    assert run(*asked, "01/02/2024").rows == run(*asked, "2024-02-01").rows != []
