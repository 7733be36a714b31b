"""What else is known of a row."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import roc_auc_score
from torch_geometric.data import Data, TemporalData

from tgp_top import TOP, evaluate
from tgp_top.cli import main
from tgp_top.nn import TOPPredictor

NO_GRAPHS = {"user": None, "item": None}
CONTEXT = ["price", "channel"]


def clicks(count=4000, seed=0, users=40, items=30):
    """A click follows the price, and each user's own channel."""
    rng = np.random.default_rng(seed)
    user, item, channel = (rng.integers(n, size=count) for n in (users, items, 2))
    price = rng.normal(50, 10, count).round(2)
    logit = (50 - price) / 8 + np.where(channel == user % 2, 1.5, -1.5)
    return pd.DataFrame(
        {
            "user": [f"u{x}" for x in user],
            "item": [f"i{x}" for x in item],
            "price": price,
            "channel": np.array(["web", "app"])[channel],
            "clicked": (rng.logistic(size=count) < logit).astype(int),
            "day": count * seed + np.arange(count),
        }
    ), logit


@cache
def fitted(times="none"):
    return TOP().fit(NO_GRAPHS, clicks()[0], labels="clicked", context=CONTEXT, times=times)


@pytest.mark.parametrize("times", ["none", "day"])
def test_numbers_and_categories_count_alone_and_with_a_node(times, tmp_path):
    test, logit = clicks(seed=1)
    test = test.drop(columns="day")
    fitted(times).save(tmp_path / "x")
    model = TOP.load(tmp_path / "x")
    found = model.predict(test)
    best = roc_auc_score(test["clicked"], logit)
    assert roc_auc_score(test["clicked"], found["score"]) > best - 0.02
    assert (found["probability"] - 1 / (1 + np.exp(-logit))).abs().mean() < 0.1
    torch.testing.assert_close(model.score(test), fitted(times).score(test))
    assert evaluate(model, test)["auc"] == pytest.approx(best, abs=0.02)


@pytest.mark.parametrize("times", ["none", "day"])
def test_every_call_gives_a_cell_one_score(times):
    model = fitted(times)
    context = {"price": 30, "channel": "App"}
    best = model.predict({"user": "u1", **context}, 3, repeats=True)
    scores = torch.tensor(best["score"].to_numpy(), dtype=torch.float32)
    cells = best[[*NO_GRAPHS]]
    torch.testing.assert_close(model.score(cells, context=context), scores)
    torch.testing.assert_close(model.score(cells.assign(price=30, channel="app")), scores)
    every = model.score_all(["u1"], "item", context=context)
    torch.testing.assert_close(every.topk(3).values[0], scores)
    why = model.explain(cells.iloc[0], context=context)
    assert why.score == pytest.approx(float(scores[0]), abs=1e-4)
    assert "price raises the score" in why.reasons
    assert model.features(cells, context=context)["price"].iloc[0] == pytest.approx(-2, abs=0.1)
    top = TOPPredictor(model).eval()
    torch.testing.assert_close(top(cells, context=context), scores)
    compiled = torch.compile(top, backend="eager")
    torch.testing.assert_close(compiled(cells, context=context), scores)


@pytest.mark.parametrize("times", ["none", "day"])
def test_answers_repeat_their_context_and_can_be_explained(times):
    best = fitted(times).predict(
        {"user": "u1", "price": [30.1, 70], "channel": "app"}, 1, repeats=True
    )
    assert best[CONTEXT].to_numpy().tolist() == [[30.1, "app"], [70, "app"]]
    assert fitted(times).explain(best.iloc[1]).score == pytest.approx(best["score"][1], abs=1e-4)


def test_a_duration_is_a_number_also_in_a_file(tmp_path):
    rows = clicks(600)[0].drop(columns="day")
    waits = rows.assign(price=pd.to_timedelta(rows["price"], "D").dt.round("s"))
    waits.to_csv(tmp_path / "waits.csv", index=False)
    plain, timed = (
        TOP().fit(NO_GRAPHS, x, labels="clicked", context="price") for x in (rows, waits)
    )
    expected = plain.predict(rows)["score"]
    for table in (waits, tmp_path / "waits.csv"):
        np.testing.assert_allclose(timed.predict(table)["score"], expected, atol=0.02)


def test_codes_among_numbers_are_categories_and_free_text_is_pointed_out():
    rows = clicks(600)[0].drop(columns="day")
    rows = rows.assign(size=np.resize(["1", "2", "3+"], 600), clicked=np.resize([0, 0, 1], 600))
    model = TOP().fit(NO_GRAPHS, rows, labels="clicked", context="size")
    assert model.predict(rows[:3])["probability"].round().tolist() == [0, 0, 1]
    with pytest.warns(UserWarning, match="hardly recur"):
        TOP().fit(NO_GRAPHS, rows.assign(size=rows.index.map("a note {}x".format)), context="size")


def test_a_missing_context_is_an_error_and_a_gap_is_not():
    model = fitted()
    cell = {"user": "u1", "item": "i1"}
    calls = [
        lambda: model.predict(cell),
        lambda: model.predict({"user": "u1", "price": 3}),
        lambda: model.recommend(["u1"], "item"),
        lambda: model.score(model.known),
        lambda: model.top_tuples(),
        lambda: model.explain(cell),
        lambda: model.update(clicks(9)[0].drop(columns=[*CONTEXT, "day"])),
        lambda: TOPPredictor(model)(model.known),
    ]
    for call in calls:
        with pytest.raises(ValueError, match=r"context.*channel"):
            call()
    assert np.isfinite(model.predict(cell | {"price": np.nan, "channel": "post"})["score"][0])
    rows = clicks(200)[0].drop(columns="day")
    with pytest.warns(UserWarning, match="may hold amounts"):
        TOP().fit(NO_GRAPHS, rows.assign(price=rows["price"].map("${}".format)), context="price")
    with pytest.raises(ValueError, match="cannot be context too"):
        TOP().fit(NO_GRAPHS, clicks()[0], labels="clicked", context="clicked")
    with pytest.raises(ValueError, match="context needs a head"):
        TOP(head="none").fit(
            NO_GRAPHS, clicks()[0], labels="clicked", context="price", times="none"
        )


@pytest.mark.parametrize("times", ["none", "day"])
def test_an_update_adds_rows_and_takes_them_out(times):
    rows = clicks(seed=1, users=80)[0]
    rows = rows[rows["user"] == "u41"]
    asked = pd.DataFrame({"user": "u41", "item": "i1", "price": 50, "channel": ["web", "app"]})
    newer = fitted(times).update(rows)
    web, app = newer.score(asked)
    assert app > web + 1
    web, app = newer.update(remove=rows[[*NO_GRAPHS]]).score(asked)
    assert newer.score(asked).diff() > app - web + 1


@pytest.mark.parametrize("times", ["none", "day"])
@pytest.mark.parametrize("users", [5, 500])
def test_noise_is_not_learned(times, users):
    rows, test = (clicks(2000, seed, users)[0] for seed in (0, 1))
    rng = np.random.default_rng(2)
    rows = rows.assign(
        clicked=rng.integers(2, size=2000),
        channel=rng.integers(99, size=2000).astype(str).astype(object) + "x",
    )
    model = TOP().fit(NO_GRAPHS, rows, labels="clicked", context=CONTEXT, times=times)
    test = test[test["user"].isin(rows["user"])].assign(channel=rows["channel"])
    assert model.probability(test).std() < 0.05
    top = TOPPredictor(model).train()
    assert roc_auc_score(rows["clicked"], top(rows).detach()) < 0.56


@pytest.mark.parametrize("times", ["none", "day"])
def test_a_fit_is_carried_to_other_rows(times):
    rows, logit = clicks(seed=3)
    rows = rows.assign(user="other " + rows["user"])
    other = fitted(times).on(None, rows[:3000].drop(columns=["day"] * (times == "none")))
    assert np.corrcoef(other.score(rows[3000:].drop(columns="day")), logit[3000:])[0, 1] > 0.9


def test_a_query_sees_no_later_row():
    model = fitted("day")
    later = clicks(300, seed=20)[0]
    changed = later.assign(clicked=later["clicked"].where(later.index < 150, 1 - later["clicked"]))
    first, second = (model.update(x).score(later) for x in (later, changed))
    assert first[:151].equal(second[:151]) and not first.equal(second)


@pytest.mark.parametrize("times", ["none", "day"])
def test_true_tuples_are_ranked_in_their_context(times):
    rows = clicks(3000, users=300)[0]
    odd = rows["item"].str[1:].astype(int) % 2
    rows = rows.assign(channel=np.where(odd, "web", "app")).drop(columns=["clicked", "price"])
    model = TOP().fit(NO_GRAPHS, rows, context="channel", times=times)
    found = model.predict(pd.DataFrame({"user": "u1", "channel": ["app", "web"]}), 4)
    assert (found["item"].str[1:].astype(int) % 2).tolist() == [0] * 4 + [1] * 4


@pytest.mark.filterwarnings("error")
def test_edge_attributes_and_arrays_are_a_context():
    generator = torch.manual_seed(0)
    index = torch.randint(60, (2, 2000), generator=generator).unique(dim=1)
    msg = torch.randn(index.size(1), 3, generator=generator)
    y = 2 * msg[:, 1] + torch.randn(len(msg), generator=generator) / 10
    events = TemporalData(src=index[0], dst=index[1] + 60, t=torch.randperm(len(y)), msg=msg, y=y)
    data = Data(edge_index=index, edge_attr=msg, y=y, num_nodes=60)
    asked = torch.tensor([[0.0, 1, 0], [0, -1, 0]])
    models = [
        TOP().fit(events, values="y", context="msg"),
        TOP().fit(data, values="y", context="edge_attr"),
        TOP().fit([60, 60], index, values=y, context=msg),
        TOPPredictor(data, values="y", context="edge_attr").eval(),
    ]
    cells = torch.tensor([[1, 1], [61, 61]]), *[torch.tensor([[1, 1], [2, 2]])] * 3
    for model, cell in zip(models, cells, strict=True):
        assert model.score(cell, context=asked).tolist() == pytest.approx([2, -2], abs=0.4)
    assert (
        models[0]
        .score(cells[0], context=asked.to_sparse())
        .equal(models[0].score(cells[0], context=asked))
    )
    assert (models[0].score(events) - y).std() < 0.3
    later = TemporalData(**events.to_dict() | {"t": events.t + len(y), "y": -y})
    assert evaluate(models[0], later)["concordance"] < 0.1
    assert evaluate(models[0], later, labels=y > 0)["auc"] > 0.9
    assert models[0].update(later)._own_tuples.count == 2 * len(y)
    with pytest.raises(ValueError, match=r"shape \[B, 3\]"):
        models[0].score(cells[0], context=asked[:, :2])
    again = TOPPredictor(data, values="y", context="edge_attr", seed=1).eval()
    again.load_state_dict(models[3].state_dict())
    assert again(cells[1], context=asked).equal(models[3](cells[1], context=asked))


@pytest.mark.parametrize("time", ["none", "day"])
def test_the_commands_take_it(time, tmp_path, monkeypatch, capsys):
    def run(command):
        assert main(command.split()) == 0
        (tmp_path / "out.csv").write_text(capsys.readouterr().out)
        return "out.csv"

    monkeypatch.chdir(tmp_path)
    clicks(1500)[0].to_csv("rows.csv", index=False, sep=";", decimal=",")
    clicks(300, 9)[0].to_csv("more.csv", index=False)
    flags = f"--label clicked --time {time} --context price channel --report r.html"
    run(f"fit --graph user --graph item --tuples rows.csv {flags} --out m")
    assert pd.read_json(run("evaluate m --tuples more.csv --json"), typ="series")["auc"] > 0.8
    run("update m --tuples more.csv")
    answers = pd.read_csv(run("predict m --queries more.csv"))
    assert answers[CONTEXT].equals(clicks(300, 9)[0][CONTEXT])
    given = "m --given user=u1 --given item=i1 --given channel=app --given price=20"
    assert pd.read_csv(run(f"predict {given}"))["probability"][0] > 0.8
    run(f"explain {given}")
    assert len(pd.read_csv(run("predict m --given channel=app --given price=20 --top 3"))) == 3
    assert main(["predict", "m", "--given", "user=u1"]) == 1
