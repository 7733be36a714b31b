"""Related tables with times, weights and relations, and a single mode."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import roc_auc_score
from torch_geometric.data import HeteroData

from tgp_top import TOP, evaluate
from tgp_top.cli import main
from tgp_top.data import EdgeSet
from tgp_top.nn import TOPPredictor

NO_GRAPHS = {"user": None, "item": None}
START = pd.Timestamp("2024-01-01")


def pairs(count, seed, users=150, items=200):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "user": [f"u{x}" for x in rng.integers(users, size=count)],
            "item": [f"i{x}" for x in rng.integers(items, size=count)],
            "date": START + pd.to_timedelta(np.sort(rng.integers(10**7, size=count)), "s"),
        }
    )


def shifted(rows, seconds):
    return rows.assign(date=rows["date"] + pd.Timedelta(seconds, "s"))


BUYS = pairs(2400, 0)
TRAIN, TEST = BUYS[:2000], BUYS[2000:]
VIEWS = pd.concat([shifted(BUYS, -600), pairs(2400, 1)])


@cache
def with_views():
    return TOP().fit(NO_GRAPHS, TRAIN, times="date", related={"view": VIEWS})


def mrr(model):
    return evaluate(model.update(TEST), TEST, "item")["mrr"]


def test_a_dated_log_is_evidence_for_later_queries(tmp_path):
    with_views().save(tmp_path / "x")
    model = TOP.load(tmp_path / "x")
    assert mrr(model) > 0.8
    assert model.explain(TEST.iloc[0]).reasons[0].startswith("'view' for this pair raises")
    torch.testing.assert_close(TOPPredictor(model).eval()(TEST), model.score(TEST))


@pytest.mark.parametrize("lag", [0, 600])
@pytest.mark.filterwarnings("ignore:the related table")
def test_a_log_of_the_same_time_or_later_tells_nothing(lag):
    log = pd.concat([shifted(BUYS, lag), pairs(1000, 1)])
    assert mrr(TOP().fit(NO_GRAPHS, TRAIN, times="date", related={"review": log})) < 0.06


def test_what_is_no_table_or_comes_too_late_is_refused():
    with pytest.raises(TypeError, match="related takes data frames or files"):
        with_views().update(related={"view": torch.zeros(2, 5).long()})
    with pytest.raises(ValueError, match="brings its own"):
        TOPPredictor(with_views(), related={"view": VIEWS})


def test_an_update_brings_views_that_only_later_queries_see():
    model = with_views()
    view = pd.DataFrame({"user": ["u1"], "item": "i7", "date": START + pd.Timedelta(117, "D")})
    newer = model.update(related={"view": view})
    assert newer.predict({"user": "u1"}, 1)["item"][0] == "i7"
    torch.testing.assert_close(newer.score(BUYS[::9]), model.score(BUYS[::9]))
    with pytest.raises(ValueError, match="needs times, as dates"):
        model.update(related={"view": view[[*NO_GRAPHS]]})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("lag", "low", "high"), [(-600, 0.8, 1), (600, 0, 0.06)])
def test_the_edges_of_a_hetero_data_have_times_too(lag, low, high):
    def edges(rows):
        index = torch.tensor(np.stack([rows[x].str[1:].astype(int) for x in NO_GRAPHS]))
        return index, torch.tensor((rows["date"] - START).dt.total_seconds().to_numpy())

    data = HeteroData(user={"num_nodes": 150}, item={"num_nodes": 200})
    for name, rows in {
        "buys": TRAIN,
        "sees": pd.concat([shifted(BUYS, lag), pairs(999, 1)]),
    }.items():
        store = data["user", name, "item"]
        store.edge_index, store.time = edges(rows)
    model = TOP().fit(data, edge_type="buys", times="time")
    assert any("time as their times" in note for note in model.notes)
    index, times = edges(TEST)
    assert low < evaluate(model.update(index, times=times), index, 1, times=times)["mrr"] <= high


@pytest.mark.parametrize(
    ("name", "others", "is_used"),
    [("cart", 1200, True), ("cart", 0, False), ("links", 1200, False)],
)
def test_carts_are_evidence_and_a_copy_is_not(name, others, is_used, recwarn):
    table = pd.concat([BUYS if others else TRAIN, pairs(others, 1)])[[*NO_GRAPHS]]
    model = TOP().fit(NO_GRAPHS, TRAIN[[*NO_GRAPHS]], mode="item", related={name: table})
    auc = evaluate(model, TEST[[*NO_GRAPHS]], "item")["auc"]
    assert auc > 0.95 if is_used else auc < 0.56
    assert roc_auc_score(
        [1, 0] * 999,
        torch.stack(
            [model.held_out_scores()[:999], model.score(pairs(999, 5)[[*NO_GRAPHS]])], 1
        ).flatten(),
    ) < (1 if is_used else 0.56)


def test_a_table_may_have_a_relation_a_weight_and_other_columns():
    log = VIEWS.assign(
        behavior=["cart", "Cart."] * 1200 + ["view"] * 2400, quantity=2, price=1.5, note="x"
    )
    log = log[["date", "behavior", "item", "price", "user", "quantity", "note"]]
    model = TOP(head="linear").fit(NO_GRAPHS, TRAIN, times="date", related=log)
    cart, view = model._state.training.related.edge_sets
    assert (cart.name, view.name, *cart.ends) == ("cart", "view", "item", "user")
    assert cart.weight.tolist() == [2] * 2400 and cart.is_dated
    assert any("ignored" in note and "price" in note for note in model.notes)
    logins = log[["user", "date", "quantity"]]
    model = TOP(head="linear").fit(NO_GRAPHS, TRAIN[:300], times="date", related={"login": logins})
    assert "'login' for this user" in model.features(TRAIN[:1]).columns
    with pytest.raises(ValueError, match="two columns of ids"):
        TOP().fit(NO_GRAPHS, TRAIN, times="date", related=log.drop(columns="user").assign(a="b"))
    with pytest.raises(ValueError, match=r"related edges of item and user.*dates"):
        TOP().fit(NO_GRAPHS, TRAIN, times="date", related=log.assign(date=np.arange(4800)))


def test_the_header_of_the_fits_times_names_those_of_a_table_too():
    buys = BUYS[:600].drop(columns="date").assign(week=np.arange(600) // 10)
    model = TOP(head="linear").fit(NO_GRAPHS, buys, times="week", related={"view": buys[::2]})
    assert model._state.training.related.edge_sets[0].times.tolist() == [*buys["week"][::2]]


def test_no_column_of_amounts_is_lost_unsaid():
    amounts = np.linspace(1.5, 9, len(VIEWS))
    with pytest.warns(UserWarning, match="ignored the numbers in column 'price'"):
        TOP().fit(NO_GRAPHS, TRAIN[:99], times="date", related=VIEWS.assign(price=amounts))
    with pytest.raises(ValueError, match=r"row 0: '-0.5' in column 'amount' is no weight.*header"):
        TOP().fit(NO_GRAPHS, TRAIN, times="date", related=VIEWS.assign(amount=amounts - 2))
    with pytest.raises(ValueError, match=r"'\$5' in column 'amount'"):
        TOP().fit(NO_GRAPHS, TRAIN, times="date", related=VIEWS.assign(amount="$5"))
    accounts = VIEWS[["user", "date"]].assign(account=np.arange(len(VIEWS)) % 50)
    model = TOP(head="linear").fit(NO_GRAPHS, TRAIN[:99], times="date", related=accounts)
    assert model._state.training.related.edge_sets[0].ends == ("user", "account")


def test_a_knowledge_graph_stands_beside_the_tuples():
    """Each user buys one maker's items, and no two users buy the same."""
    rng = np.random.default_rng(0)
    item = np.arange(900)
    facts = pd.DataFrame(
        {
            "item": np.tile(item, 2),
            "relation": np.repeat(["made by", "sold in"], 900),
            "entity": np.r_[item // 6, rng.integers(150, size=900)],
        }
    )
    rows = pd.DataFrame({"user": item // 6, "item": item})
    model = TOP().fit(NO_GRAPHS, rows[item % 6 > 0], mode="item", related=facts)
    assert evaluate(model, rows[item % 6 == 0], "item")["mrr"] > 0.9
    assert "made by" in model.explain(rows.iloc[0]).reasons[0]


ONE = {"customer": None}


@cache
def customers():
    """A customer leaves after a month with few visits, or by the plan."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(np.indices((12, 200)).reshape(2, -1).T, columns=["month", "customer"])
    busy = rng.random(len(rows)) < 0.5
    visits = rows.loc[rows.index.repeat(rng.poisson(1 + 8 * busy))]
    visits = pd.DataFrame(
        {
            "customer": visits["customer"],
            "time": visits["month"] - rng.uniform(0.01, 1, len(visits)),
        }
    )
    return rows.assign(left=(~busy).astype(int)), visits


@pytest.mark.parametrize("role", ["labels", "values"])
def test_one_mode_is_described_by_its_dated_tables(role, tmp_path):
    rows, visits = customers()
    old, new = rows[rows["month"] < 9], rows[rows["month"] >= 9]
    how = {"node_types": ["customer"], role: "left", "times": "month", "related": {"visit": visits}}
    TOP().fit(ONE, old, **how).save(tmp_path / "x")
    model = TOP.load(tmp_path / "x").update(new)
    found = model.predict(new)
    assert [*found.columns][:3] == ["customer", "month", "score"]
    assert roc_auc_score(new["left"], found["score"]) > 0.93
    assert any("visit" in x for x in model.explain(new.iloc[0]).reasons)
    assert len(model.predict(top=3, repeats=True)) == 3
    assert (
        roc_auc_score(new["left"], TOPPredictor(ONE, tuples=old, **how).eval()(new).detach()) > 0.93
    )


def test_values_follow_a_table_that_goes_on_after_the_last_of_them():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(np.indices((17, 250)).reshape(2, -1).T, columns=["month", "customer"])
    counts = rng.poisson(rng.gamma(2, size=len(rows)))
    orders = rows.loc[rows.index.repeat(counts)]
    orders = orders.assign(month=orders["month"] - rng.uniform(0.01, 1, len(orders)))
    rows["spend"] = 10 * counts + rng.normal(size=len(rows))
    how = {"node_types": ["customer"], "values": "spend", "times": "month", "related": orders}
    model = TOP().fit(ONE, rows[rows["month"] < 14], **how)
    later = rows[rows["month"] == 16].reset_index(drop=True)
    found = model.predict(later[["customer", "month"]], interval=0.9)
    assert found["score"].mean() == pytest.approx(later["spend"].mean(), abs=2)
    assert later["spend"].between(found["low"], found["high"]).mean() > 0.75


@pytest.mark.parametrize("header", ["action", "status"])
def test_a_log_of_single_nodes_has_kinds_of_rows(header):
    rows = customers()[0]
    log = rows[["customer"]].assign(month=rows["month"] - 0.1)
    log[header] = np.where(rows["left"], "complaint", "praise")
    how = {"node_types": ["customer"], "labels": "left", "times": "month", "related": log}
    assert evaluate(TOP().fit(ONE, rows[:1600], **how), rows[1600:])["auc"] > 0.99


def test_a_query_with_no_time_comes_just_after_the_tables_end():
    rows, visits = customers()
    how = {"node_types": ["customer"], "labels": "left", "times": "month", "related": visits}
    chances = TOP().fit(ONE, rows[:-200], **how).predict({"customer": range(200)})["probability"]
    assert chances.mean() == pytest.approx(rows["left"][-200:].mean(), abs=0.06)
    assert roc_auc_score(rows["left"][-200:], chances) > 0.93


def test_an_update_takes_the_log_that_the_fit_took_and_an_empty_one():
    log = pd.concat([BUYS.assign(action="buy"), VIEWS.assign(action="view")])
    is_old = log["date"] < TEST["date"].min()
    model = TOP(head="linear").fit(NO_GRAPHS, TRAIN, times="date", related={"log": log[is_old]})
    with pytest.warns(UserWarning, match="used no rows of 'buy'"):
        model = model.update(related={"log": log[~is_old]}).update(related={"log": log[:0]})
    [views] = model._state.training.related.edge_sets
    assert len(views.times) == len(VIEWS)


@pytest.mark.parametrize(
    ("name", "is_step"),
    [("pageViews", True), ("add_to_cart", True), ("cartridge_orders", False), ("garbage", False)],
)
def test_only_a_whole_word_names_an_earlier_step(name, is_step):
    assert EdgeSet(name, ("user", "item"), torch.empty(2, 0)).is_earlier_step == is_step


def test_one_mode_takes_an_orders_table_with_further_columns():
    rows, visits = customers()
    place = np.arange(len(visits))
    orders = visits.assign(order_id=place, device=np.resize(["web", "app"], len(place)))
    orders = orders.assign(product=[f"p{x % 40}" for x in place], shipped=START)
    how = {"node_types": ["customer"], "labels": "left", "times": "month", "related": orders}
    with pytest.warns(UserWarning, match="took column 'product' for the partners"):
        model = TOP(head="linear").fit(ONE, rows[:600], **how)
    assert model._state.training.related.edge_sets[0].ends == ("customer", "product")
    with pytest.raises(ValueError, match="only a graph or features"):
        model.similar("customer", 1)
    with pytest.raises(ValueError, match=r"node_types=\['customer'\]"):
        TOP().fit(ONE, rows, labels="left", times="month")


def test_one_mode_learns_from_its_own_earlier_labels():
    rows = customers()[0]
    rows = rows.assign(left=(rows["customer"] % 3 == 0) ^ (rows.index % 11 == 0))
    model = TOP().fit(ONE, rows, node_types=["customer"], labels="left", times="month")
    chances = model.predict({"customer": [3, 4]})["probability"]
    assert chances[0] > 0.7 > 0.3 > chances[1]


@pytest.mark.parametrize("is_noise", [False, True])
def test_one_mode_without_times_is_described_by_what_nodes_share(is_noise):
    rng = np.random.default_rng(0)
    plans = pd.DataFrame({"customer": np.arange(900), "plan": rng.integers(30, size=900)})
    rows = plans[["customer"]].assign(
        left=rng.integers(2, size=900) if is_noise else plans["plan"] % 2
    )
    model = TOP().fit(ONE, rows[:600], node_types=["customer"], labels="left", related=plans)
    chances = model.probability(rows[600:])
    assert chances.std() < 0.1 if is_noise else roc_auc_score(rows["left"][600:], chances) > 0.95


def test_the_commands_take_them(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, rows in zip(("rows", "visits"), customers(), strict=True):
        rows.to_csv(f"{name}.csv", index=False)
    flags = "--graph customer --modes customer --label left --time month --related visits.csv"
    assert main(f"fit {flags} --tuples rows.csv --out m --report r.html".split()) == 0
    assert main(["update", "m", "--related", "visits.csv"]) == 0
    assert main(["explain", "m", "--given", "customer=3"]) == 0
    capsys.readouterr()
    assert main(["predict", "m", "--given", "customer=3"]) == 0
    assert capsys.readouterr().out.startswith("customer,score,probability\n3,")
