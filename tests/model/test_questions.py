"""A horizon, a session's or a cart's own rows, and ranges for values."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from torch_geometric.data import Data

from benchmarks.problems.streams import shop
from tgp_top import TOP
from tgp_top.baselines import Popularity
from tgp_top.cli import main
from tgp_top.nn import TOPPredictor

NO_GRAPHS = {"user": None, "item": None}
START = pd.Timestamp("2024-01-01")
# Each pair's events come at a steady rate a day.
RATES = np.random.default_rng(0).gamma(0.1, 0.3, (60, 80))


def named(user, item, **columns):
    ids = {"user": [f"u{x}" for x in user], "item": [f"i{x}" for x in item]}
    return pd.DataFrame(ids | columns)


def purchases(first, last):
    day, user, item = (
        np.random.default_rng(first).poisson(RATES, (last - first, 60, 80))
    ).nonzero()
    return named(user, item, date=START + pd.to_timedelta(first + day, "D"))


@cache
def weekly():
    return TOP().fit(NO_GRAPHS, purchases(0, 100), times="date", horizon="7D")


def error_of(model, days):
    """Between its probabilities and the true ones."""
    found = model.predict(named(*np.indices(RATES.shape).reshape(2, -1)), missing="skip")
    user, item = (found[x].str[1:].astype(int) for x in NO_GRAPHS)
    gaps = found["probability"] - (1 - np.exp(-days * RATES[user, item]))
    bins = gaps.groupby((10 * found["probability"]).astype(int)).sum()
    return max(bins.abs().sum() / len(gaps), gaps.abs().mean() / 4)


def test_a_horizon_gives_the_chance_of_an_event_within_it(tmp_path):
    assert error_of(weekly(), 7) < 0.02 < error_of(weekly(), 2)
    weekly().update(purchases(100, 120)).save(tmp_path / "x")
    assert error_of(TOP.load(tmp_path / "x"), 7) < 0.02
    daily = TOP().fit(NO_GRAPHS, purchases(0, 100), times="date", horizon=pd.Timedelta(days=1))
    assert error_of(daily, 1) < 0.01


@pytest.mark.parametrize("week", [np.timedelta64(7, "D"), "1 week", "168 hours"])
def test_a_horizon_is_any_duration(week):
    assert weekly()._state.past.clock.length(week) == 7 * 86_400e6


def test_a_horizon_goes_with_reasons_and_a_loop():
    best = weekly().predict({"user": "u3"}, 1)
    assert "was linked to" in weekly().explain(best.iloc[0]).reasons[0]
    rows = purchases(0, 30)
    top = TOPPredictor(NO_GRAPHS, tuples=rows, times="date", horizon="3D").eval()
    model = TOP().fit(NO_GRAPHS, rows, times="date", horizon="3D")
    torch.testing.assert_close(top(model.known), model.score(model.known))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"horizon": "60D"}, "too long for the data"),
        ({"horizon": 7}, "a duration such as"),
        ({"horizon": "-1D"}, "a duration such as"),
        ({"horizon": "1m"}, "shorter than the time between"),
        ({"horizon": "soon"}, "a duration such as"),
        ({"horizon": "7D", "times": "none"}, "needs times"),
        ({"horizon": "7D", "times": "day"}, "a number in their unit"),
        ({"horizon": "7D", "values": "day"}, "no labels or values"),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_a_horizon_that_does_not_fit_is_refused(given, message):
    rows = purchases(0, 100)[::20]
    with pytest.raises(ValueError, match=message):
        TOP().fit(
            NO_GRAPHS, rows.assign(day=rows["date"].dt.dayofyear), **{"times": "date"} | given
        )


@cache
def fitted(kind):
    stream = shop(3000)
    rows = named(*stream.index.tolist(), time=stream.times.numpy())
    if kind == "times":
        return TOP().fit(NO_GRAPHS, rows, times="time"), rows
    rows = rows.drop(columns="time") if kind == "plain" else rows.assign(stars=rows["time"] % 5)
    keywords = {} if kind == "plain" else {"times": "time", "values": "stars"}
    return TOP(head="linear").fit(NO_GRAPHS, rows, **keywords), rows


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["times", "plain", "timed values"])
def test_a_query_sees_its_own_rows_as_after_an_update_and_no_others(kind):
    model, rows = fitted(kind)
    users = ["u5", "new", "newer", "u7"]
    history = named([0] * 9, [1, 2, 3, 4, 1, 5, 3, "x", 1], time=3000 + np.arange(9), stars=1)
    history = history.assign(user=np.repeat(users[:3], 3))[rows.columns]
    before = model.predict({"user": "u5"})
    found = model.predict({"user": users}, 5, history=history)
    assert found["user"].tolist() == np.repeat(users, 5).tolist() and "ix" not in {
        *found["item"][:10]
    }
    for user, answers in found.groupby("user"):
        own = history[history["user"] == user]
        newer = model.update(own) if len(own) else model
        np.testing.assert_allclose(
            answers["score"], newer.predict(answers[[*NO_GRAPHS]])["score"], atol=0.05
        )
    assert model.predict({"user": "u5"}).equals(before)
    why = model.explain(found.iloc[5], history=history)
    assert why.score == pytest.approx(found["score"][5], abs=2e-3) and "new " in why.reasons[0]


def kits(are_orders):
    rng = np.random.default_rng(0)
    items = 3 * rng.integers(40, size=(600, 1)) + np.arange(3)
    users = np.arange(600) if are_orders else rng.integers(100, size=600)
    return named(users.repeat(3), items.ravel(), time=np.arange(600).repeat(3))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("are_orders", [False, True])
def test_a_basket_is_completed(are_orders):
    model = TOP().fit(NO_GRAPHS, kits(are_orders), times="time")
    users = np.arange(40) + 1000 * are_orders
    carts = named(users.repeat(2), (3 * np.arange(40)[:, None] + [0, 2]).ravel())
    queries = carts[["user"]][::2]
    ways = [(carts, None), (carts.assign(time=600), 600)]
    for history, time in [*ways, (carts.assign(time=600), None)][: 2 + are_orders]:
        found = model.predict(queries, 1, history=history, times=time)
        assert (found["item"] == [f"i{3 * n + 1}" for n in range(40)]).mean() >= 0.95


def test_a_predictor_takes_a_history_too():
    model = TOP().fit(NO_GRAPHS, kits(True), times="time")
    top = TOPPredictor(model).eval()
    cart = named(["x", "x"], [3, 4])
    asked = named(["x"] * 2, [5, 6])
    logits = top(asked, history=cart)
    assert logits[0] > logits[1] + 3 and logits.requires_grad and top.sizes == model.sizes
    np.testing.assert_allclose(
        logits.detach(), model.predict(asked, history=cart)["score"], atol=1e-4
    )
    cell = model.known[:, 0]
    assert model.explain(cell, history=cart).score == pytest.approx(model.explain(cell).score)


def test_each_session_of_a_batch_has_its_own_exclusions_and_strange_ids_are_named(recwarn):
    model = TOP().fit(NO_GRAPHS, purchases(0, 20).drop(columns="date"))
    carts = named(["a", "b"], [0, 1])
    best = model.predict({"user": ["ua", "ub"]}, 2, history=carts)
    found = model.predict({"user": ["ua", "ub"]}, 1, exclude=best[:1][[*NO_GRAPHS]], history=carts)
    assert found["item"].tolist() == best["item"][1:3].tolist() and not recwarn
    with pytest.warns(UserWarning, match="knows nothing of item 'ix'"):
        model.predict({"user": "ua"}, history=named("a", "x"))


def test_intervals_follow_the_values_of_another_graph():
    rng = np.random.default_rng(0)
    user, item = (rng.random((200, 60)) < 0.3).nonzero()
    rows = named(user, item, y=rng.normal(size=200)[user] + 0.4 * rng.normal(size=len(user)))
    other = rows[user >= 100].sample(frac=1, random_state=0).assign(y=lambda x: 10 * x["y"])
    model = TOP().fit(NO_GRAPHS, rows[user < 100], values="y").on(NO_GRAPHS, other[300:])
    found = model.predict(other[:300], interval=0.9)
    assert other["y"][:300].between(*found[["low", "high"]].to_numpy().T).mean() > 0.8


def test_history_is_refused_where_it_means_nothing():
    model, rows = fitted("times")
    with pytest.raises(ValueError, match="must name the node"):
        model.predict(history=rows[:3])
    with pytest.raises(ValueError, match="takes no history"):
        Popularity().fit([9, 9], torch.eye(2).long()).predict({"0": 1}, history=[[1], [1]])


@cache
def ratings():
    """New users are far harder to predict than new items."""
    generator = torch.manual_seed(0)
    users, items = torch.randn(2, 400, 4, generator=generator)
    index = torch.randint(400, (2, 16_000), generator=generator).unique(dim=1)
    index = index[:, torch.randperm(index.size(1), generator=generator)]
    own = 2 * torch.randn(400, generator=generator)
    values = (users[index[0]] * items[index[1]]).sum(1) + own[index[0]]
    return (
        [Data(x=users), Data(x=items)],
        index,
        values + torch.randn(len(values), generator=generator) / 2,
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("has_features", [True, False])
def test_intervals_cover_old_and_each_kind_of_new_nodes(has_features, tmp_path):
    graphs, index, values = ratings()
    kind = (index[0] < 100) + 2 * (index[1] < 100)
    trained = (kind == 0) & (torch.arange(len(values)) > 3000)
    TOP().fit(
        graphs if has_features else [400, 400], index[:, trained], values=values[trained]
    ).save(tmp_path / "x")
    model = TOP.load(tmp_path / "x")
    for level in (0.5, 0.9):
        found = model.predict(pd.DataFrame(index.t().numpy(), columns=["0", "1"]), interval=level)
        assert [*found.columns][2:] == ["score", "low", "high"]
        inside = torch.tensor(pd.Series(values).between(found["low"], found["high"]).to_numpy())
        for each in range(4):
            assert inside[(kind == each) & ~trained].float().mean() == pytest.approx(
                level, abs=0.07
            )


def test_an_interval_stays_on_the_scale_and_is_refused_without_values():
    model = fitted("timed values")[0]
    found = model.predict({"user": "u1"}, interval=0.99)
    assert found["low"].min() == 0 and found["high"].max() == 4
    with pytest.raises(ValueError, match="between 0 and 1"):
        model.predict({"user": "u1"}, interval=90)
    with pytest.raises(ValueError, match="a model of values"):
        fitted("times")[0].predict({"user": "u1"}, interval=0.9)


def test_the_commands_take_them(tmp_path, monkeypatch, capsys):
    def run(command):
        assert main(command.split()) == 0
        (tmp_path / "out.csv").write_text(capsys.readouterr().out)
        return "out.csv"

    monkeypatch.chdir(tmp_path)
    purchases(0, 40).to_csv("rows.csv", index=False)
    fit = "fit --graph user --graph item --tuples rows.csv --time date --horizon 7D --out m"
    assert main(fit.split()) == 0
    shares = re.search(r"([\d.]+)% came within the horizon, and ([\d.]+)%", capsys.readouterr().err)
    assert 30 < float(shares[1]) == pytest.approx(float(shares[2]), abs=6)
    assert pd.read_csv(run("predict m --given user=u1"))["probability"].between(0.2, 1).all()
    TOP().fit(NO_GRAPHS, kits(True), times="time").save("m")
    named(["x", "x"], [3, 4]).to_csv("cart.csv", index=False)
    assert (
        pd.read_csv(run("predict m --given user=ux --history cart.csv --top 1"))["item"][0] == "i5"
    )
    fitted("timed values")[0].save("m")
    found = pd.read_csv(run("predict m --given user=u1 --interval 0.9"))
    assert found["score"].between(found["low"], found["high"]).all()
