"""`TOP` and `TOPPredictor` with times."""

import copy
from functools import cache
from itertools import permutations
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import torch
from torch_geometric.data import Data, HeteroData, TemporalData

from benchmarks.problems.streams import shop
from tests.oracles import some_tuples
from tgp_top import TOP, evaluate, split_tuples
from tgp_top import _thresholds as thresholds
from tgp_top.model.head import learning
from tgp_top.nn import TOPPredictor
from tgp_top.terms.events.timeline import Timeline

close = torch.testing.assert_close


def ring(count):
    nodes = torch.arange(count)
    return Data(edge_index=torch.stack([nodes, nodes.roll(1)]), num_nodes=count)


#: The graphs, the node types, the kind of outcome, and any symmetric modes.
SHAPES = {
    "pairs": ({"u": ring(12), "i": 15}, "ui", None, None),
    "within, labels": ({"n": 14}, "nn", "labels", None),
    "symmetric": ({"n": 14}, "nn", None, (0, 1)),
    "three modes, values": ({"u": 8, "i": ring(9), "c": 4}, "uic", "values", None),
    "triples": ({"e": 14, "r": 2}, "ere", None, None),
}


def events(name, count, seed, start=0):
    (graphs, types, kind, _), random = SHAPES[name], np.random.default_rng(seed)
    sizes = [getattr(graphs[x], "num_nodes", graphs[x]) for x in types]
    columns = {"times": start + random.integers(count // 2, size=count)}
    columns |= {kind: random.integers(2, size=count)} if kind else {}
    return torch.from_numpy(random.integers(sizes, size=(count, len(sizes))).T), columns


def fit(name, index, columns):
    """Under a weak prior, so that every term moves the score even of random events."""
    graphs, types, _, symmetric = SHAPES[name]
    model = TOP(head="linear", bank={"prior": 1}, symmetric=symmetric)
    return model.fit(graphs, index, node_types=[*types], **columns)


@cache
def fitted(name):
    return fit(name, *events(name, 100, 0))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", SHAPES)
def test_no_score_depends_on_an_event_at_or_after_its_time(name, seed):
    model, (index, columns) = fitted(name), events(name, 100, 0)
    now = int(np.random.default_rng(seed).integers(10, 45))
    queries, asked = events(name, 20, 7)[0], now - np.arange(20) % 8
    more, later = events(name, 150, seed + 1, now)
    more[0, :3] = model.sizes[0]  # a new node
    gone = np.flatnonzero(columns["times"] >= now)[::2]
    changed = model.update(remove=index[:, gone], times=columns["times"][gone]).update(
        more, **later
    )
    assert changed.score(queries, times=asked).equal(model.score(queries, times=asked))
    before, after = (
        x.recommend(queries, 1, 1, times=asked, candidates=[0, 1]) for x in (model, changed)
    )
    close(before, after)
    assert not changed.score(queries, times=now + 1).allclose(model.score(queries, times=now + 1))


@pytest.mark.parametrize("name", SHAPES)
def test_every_call_gives_a_cell_one_score_and_so_does_a_file(name, tmp_path):
    more, later = events(name, 30, 1, 45)
    model, (queries, _) = fitted(name).update(more, **later), events(name, 6, 2)
    model.save(tmp_path / "model")
    loaded, times = TOP.load(tmp_path / "model"), np.array([-1, 30, 30, 48, 55, 900])
    scores = model.score(queries, times=times)
    assert loaded.score(queries, times=times).equal(scores) and loaded.known.equal(model.known)
    close(model.score(queries)[-1], scores[-1])
    for mode, row in enumerate(queries):
        table = model.score_all(queries, mode, times=times)
        close(table.gather(1, row[:, None])[:, 0], scores, atol=1e-4, rtol=1e-4)
    why = model.explain(queries[:, 3], times=48)
    assert why.score == pytest.approx(float(scores[3]), abs=1e-4)
    assert 1 <= len(why.reasons) <= 5
    if model.symmetric:
        assert model.score(queries.flip(0), times=times).equal(scores)


def test_scores_do_not_depend_on_the_unit_the_origin_or_the_order_of_rows():
    (index, columns), (queries, _) = events("pairs", 100, 0), events("pairs", 9, 1)
    asked, order = np.arange(20, 56, 4), np.random.default_rng(0).permutation(100)
    expected = fitted("pairs").score(queries, times=asked)
    for convert in (
        lambda t: t / 7 - 1234.5,
        lambda t: 1_700_000_000_000_000_001 + 3 * t,
        lambda t: pd.Timestamp("2024-03-01", tz="UTC") + pd.to_timedelta(t, "h"),
    ):
        model = fit("pairs", index[:, order], {"times": convert(columns["times"][order])})
        close(model.score(queries, times=convert(asked)), expected, atol=1e-3, rtol=0)


@pytest.fixture(scope="module")
def sequels():
    """Events in which an item is often followed by one other, and a model of the first 700."""
    stream = shop(900)
    past = stream.graphs, stream.index[:, :700]
    return stream, TOP().fit(*past, times=stream.times[:700])


def test_it_learns_what_follows_what_and_keeps_up(sequels):
    stream, model = sequels
    later, times = stream.index[:, 700:], stream.times[700:]
    updated = model.update(later, times=times)
    stale, fresh = (evaluate(x, later, 1, times=times)["hits@1"] for x in (model, updated))
    assert fresh > 0.4 and fresh > stale + 0.1
    again = TOP(**model.settings).fit(
        stream.graphs, stream.index[:, :700], times=stream.times[:700]
    )
    assert again.score(later).equal(model.score(later))


@pytest.mark.slow
def test_the_order_of_the_modes_does_not_decide_the_accuracy():
    stream = shop(1500)
    days = torch.randint(4, (1500,), generator=torch.manual_seed(0))
    rows = {"user": stream.index[0], "item": stream.index[1], "day": days}
    past, future = stream.times[:1100], stream.times[1100:]
    hits = []
    for names in (*permutations(["user", "item"]), *permutations(rows)):
        index = torch.stack([rows[name] for name in names])
        sizes = {name: int(rows[name].max()) + 1 for name in names}
        for mode in (None, "item"):
            model = TOP().fit(sizes, index[:, :1100], mode=mode, times=past)
            model = model.update(index[:, 1100:], times=future)
            hits.append(evaluate(model, index[:, 1100:], "item", times=future)["hits@1"])
    assert min(hits) > max(0.4, max(hits) - 0.04)


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_baskets_that_are_met_only_once_are_not_what_is_predicted(order):
    baskets = torch.arange(450) // 3
    index = torch.stack([baskets, (baskets + 3 * (torch.arange(450) % 3)) % 20])
    sizes = [[150, 20][mode] for mode in order]
    model = TOP(head="linear").fit(sizes, index[order], times=baskets)
    assert model._own_tuples.answer == order.index(1)


def test_added_nodes_change_no_score_at_any_time():
    model, (index, columns) = fitted("pairs"), events("pairs", 40, 3)
    larger = model.add_nodes(mode="u", edges=torch.tensor([[12, 12], [0, 5]]))
    for times in (columns["times"], None):
        close(larger.score(index, times=times), model.score(index, times=times))
    assert larger.score_all(torch.tensor([[12], [0]]), 1).std() > 0


@pytest.mark.parametrize("name", SHAPES)
def test_any_tuple_is_explained_at_any_time(name):
    model, (index, _) = fitted(name), events(name, 100, 0)
    for cell, time in zip(index[:, :6].t(), (0, 10, 25, 40, 99, None), strict=True):
        why = model.explain(cell, times=time)
        score = float(model.score(cell[:, None], times=time))
        assert [why.score, sum(why.terms.values())] == pytest.approx([score] * 2, abs=1e-3)


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_the_best_tuples_are_searched_along_the_mode_that_events_answer(order):
    stream = shop(400)
    sizes = (stream.index.amax(1) + 1)[order].tolist()
    model = TOP(head="linear").fit(sizes, stream.index[order], mode=order[1], times=stream.times)
    with patch.object(Timeline, "at", autospec=True, side_effect=Timeline.at) as spy:
        scores, tuples = model.top_tuples(5)
    assert {call.args[1].mode for call in spy.call_args_list} == {order[1]}
    close(model.score(tuples), scores)


def test_a_network_keeps_few_of_the_rows_that_are_drawn_for_triples():
    """All of them would take gigabytes for a few thousand events."""
    index = some_tuples((300, 3, 300), 500)
    supply = learning.RowSupply
    with (
        patch.object(thresholds, "FEWEST_FOR_TRIAL", 0),
        patch.object(supply, "thinned", autospec=True, side_effect=supply.thinned) as thinned,
        patch.object(learning, "fit_network", side_effect=learning.fit_network) as trained,
    ):
        TOP(head="network").fit({"e": 300, "r": 3}, index, node_types=[*"ere"], times=range(500))
    drawn = sum(len(call.args[1]) for call in thinned.call_args_list if call.args[0].linear)
    assert len(trained.call_args.args[1].rows) < drawn / 2


def test_the_strongest_reason_is_the_event_that_leads_to_the_answer(sequels):
    stream, model = sequels
    users = torch.arange(40).expand(2, -1)
    scores, best = model.recommend(users, 1, 1)
    user = int(scores.argmax())
    why = model.explain([user, int(best[user])])
    last = stream.index[1, :700][stream.index[0, :700] == user][-1]
    assert why.reasons[0].startswith(f"user {user} was linked to item {last} ")
    assert best[user] == last or f"followed by item {int(best[user])} in" in why.reasons[0]
    without = model.update(remove=why.index[:, :1])
    assert without.score(torch.tensor([[user], [int(best[user])]])) < why.score - 1


def test_a_shortlist_has_the_best_answers_with_their_scores(sequels, monkeypatch):
    stream, model = sequels
    queries, times = stream.index[:, 600:700:5], stream.times[600:700:5]
    for mode in (0, 1):
        table = model.score_all(queries, mode, times=times)
        with monkeypatch.context() as patch:
            patch.setattr(thresholds, "SHORTLIST", 8)
            patch.setattr(thresholds, "WHOLE_SHORTLISTS", 1)
            scores, nodes = model.recommend(queries, mode, 2, times=times)
        close(scores, table.gather(1, nodes), atol=1e-4, rtol=1e-4)
    assert (nodes[:, 0] == table.argmax(1)).float().mean() >= 0.9


def test_known_tuples_come_again_only_if_training_tuples_did(sequels):
    index = torch.randperm(180, generator=torch.Generator().manual_seed(0))[:60]
    index = torch.stack([index // 15, index % 15])
    once, query = fit("pairs", index, {"times": np.arange(60)}), index[:, 30:31]

    def listed(model, **keywords):
        return {*model.recommend(query, 1, 99, **keywords)[1][0].tolist()} - {-1}

    own = index[0] == query[0]
    assert listed(once) == {*range(15)} - {*index[1, own].tolist()}
    assert listed(once, times=30) == {*range(15)} - {*index[1, :30][own[:30]].tolist()}
    assert listed(once, repeats=True) == listed(fitted("pairs")) == {*range(15)}
    assert len(listed(fitted("pairs"), repeats=False)) < 15
    static = TOP().fit([12, 15], index)
    assert listed(static, repeats=True) == {*range(15)} and listed(static) == listed(once)


def test_new_items_are_ranked_by_their_features_and_other_relations():
    random = np.random.default_rng(0)
    user = random.integers(40, size=400)
    item = np.arange(400) // 20 * 4 + user % 4  # The latest of the user's own kind.
    data = HeteroData(
        {"user": {"num_nodes": 40}, "item": {"num_nodes": 84}, "tag": {"num_nodes": 4}}
    )
    data["user", "buys", "item"].edge_index = torch.tensor(np.stack([user, item]))
    data["user", "buys", "item"].time = torch.arange(400)
    data["item", "has", "tag"].edge_index = torch.stack([torch.arange(84), torch.arange(84) % 4])
    users, kinds = torch.arange(40).expand(2, -1), torch.arange(40) % 4
    model = TOP().fit(data, edge_type="buys", times="time")
    assert "typed" in model.settings["bank"]["kernels"]
    assert model.score_all(users, 1)[:, 80:].argmax(1).equal(kinds)
    graphs = [40, Data(x=torch.eye(4).repeat(20, 1))]
    model = TOP().fit(graphs, np.stack([user, item]), times=np.arange(400))
    model = model.add_nodes(mode=1, features=torch.eye(4))
    assert (model.score_all(users, 1)[:, 80:].argmax(1) == kinds).float().mean() >= 0.9


def test_values_that_drift_are_followed():
    random = np.random.default_rng(0)
    index, times = random.integers([20, 5], size=(600, 2)).T, np.arange(600)
    values = 3 * np.sin(times / 60 + index[1])
    model = TOP().fit([20, 5], index[:, :450], values=values[:450], times=times[:450])
    later = {"values": values[450:], "times": times[450:]}
    model = model.update(index[:, 450:], **later)
    assert evaluate(model, torch.tensor(index[:, 450:]), **later)["rmse"] < 0.3 * values.std()


def test_pyg_objects_and_frames_give_the_model_of_their_tensors():
    index, columns = events("within, labels", 100, 0)
    (times, labels), model = map(torch.tensor, columns.values()), fitted("within, labels")
    frame = pd.DataFrame({"n_1": index[0], "n_2": index[1], "y": labels, "when": times})
    temporal = TemporalData(*index, t=times, y=labels, msg=torch.zeros(100, 3))
    data = Data(edge_index=index, num_nodes=14, time=times, y=labels)
    expected = model.score(index, times=times)
    for given, keywords, asked in (
        ([temporal], {}, temporal),
        ([{"n": 14}, frame], {"times": "when"}, frame),
        ([data], {"times": "time"}, temporal),
    ):
        other = TOP(head="linear", bank={"prior": 1}).fit(*given, labels="y", **keywords)
        close(other.score(asked), expected)
    later = Data(edge_index=index.repeat(1, 2), num_nodes=14, y=labels.repeat(2))
    later.time, temporal.t = torch.cat([times, times + 60]), times + 60
    close(other.update(graphs=later).score(index), other.update(temporal, labels="y").score(index))
    assert model.probability(index, times=times).allclose(model._measures(expected)["probability"])


def test_edges_both_ways_round_are_symmetric_only_at_the_same_times():
    index, columns = events("symmetric", 30, 0)
    times, both = torch.tensor(columns["times"]), torch.cat([index, index.flip(0)], 1)
    for delay, symmetric in ((0, (0, 1)), (99, None)):
        data = Data(edge_index=both, num_nodes=14, time=torch.cat([times, times + delay]))
        assert TOP().fit(data, times="time").symmetric == symmetric


def test_a_time_that_is_passed_over_gets_a_warning():
    index, columns = events("symmetric", 11, 0)
    with pytest.warns(UserWarning, match='pass times="time"'):
        TOP().fit(Data(edge_index=index, num_nodes=14, time=torch.tensor(columns["times"])))


def test_frames_take_their_times_along_and_later_ids_move_no_score():
    index, columns = events("pairs", 60, 0)
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(columns["times"], "D")
    frame = pd.DataFrame({"u": index[0], "i": index[1], "day": days})
    model = TOP(bank={"prior": 1}).fit({"u": None, "i": None}, frame, times="day")
    asked = pd.DataFrame({"u": [3, 3], "day": ["2024-01-10", "2024-01-20"]})
    each = [model.predict({"u": 3}, 1, times=day) for day in asked.day]
    pd.testing.assert_frame_equal(model.predict(asked, 1), pd.concat(each, ignore_index=True))
    more = pd.DataFrame({"u": ["z", "a"], "i": 3, "day": ["2024-02-01", "2024-02-02"]})
    assert model.update(more).ids["u"][-2:] == ["z", "a"]
    twice = frame[frame.duplicated(["u", "i"], keep=False)][:1]
    assert model.update(remove=twice).known.equal(model.known)
    assert model.update(remove=twice[["u", "i"]]).known.size(1) == model.known.size(1) - 1


@pytest.mark.parametrize(
    "call,message",
    [
        (lambda x, t: TOP().fit([12, 15], x, times=[*t[:7], None, *t[8:]]), "row 7 is missing"),
        (lambda x, t: TOP().fit([12, 15], x, times=t[1:]), r"shape \[100\]"),
        (lambda x, t: TOP().fit([12, 15], x, times=t * 0), "all the times are the same"),
        (lambda x, t: TOP().fit([12, 15], x[:, :5], times=t[:5]), "at least 12 events"),
        (lambda x, t: TOP(head="none").fit([12, 15], x, times=t), "times need a head"),
        (lambda x, t: TOP.paper().fit([12, 15], x, times=t), "times need a head"),
        (lambda x, t: TOP(hold_out="pairs").fit([12, 15], x, times=t), "not go with times"),
        (lambda x, t: TOP(hold_out="time").fit([12, 15], x), "needs times"),
        (lambda x, t: TOP().fit([12, 15], x[:, :5]).score(x, times=t), "without times"),
        (lambda x, t: TOP().fit([12, 15], x[:, :5]).update(x, times=t), "without times"),
        (lambda x, t: fitted("pairs").update(x), "need times too"),
        (lambda x, t: fitted("pairs").update(x, times=t, values=t), "cannot have values"),
        (lambda x, t: fitted("pairs").update(x + 10**9, times=t), "out of range"),
        (lambda x, t: fitted("pairs").update(remove=x), "would leave nothing"),
        (
            lambda x, t: fitted("pairs").score(x, times="2024-03-31"),
            "as numbers, but these are dates",
        ),
        (lambda x, t: fitted("pairs").held_out_scores(), "not for a model with times"),
        (lambda x, t: split_tuples(x, by="time"), "go together"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(call, message):
    index, columns = events("pairs", 100, 0)
    with pytest.raises(ValueError, match=message):
        call(index, columns["times"])


def test_a_split_by_time_keeps_repeats_and_parts_no_time():
    index, times = torch.tensor([[5, 1, 1, 2, 3, 1], [0, 1, 1, 2, 3, 1]]), [9, 1, 2, 5, 5, 7]
    parts = split_tuples(index, ratios=(0.6, 0.4), by="time", times=times)
    assert [part[0].tolist() for part in parts] == [[1, 1, 2, 3], [1, 5]]


@pytest.mark.parametrize("name", ["pairs", "triples"])
def test_the_predictor_has_the_estimators_scores_and_its_state_dict_loads(name):
    (index, columns), (graphs, types, *_) = events(name, 100, 0), SHAPES[name]
    given = {"tuples": index, "node_types": [*types], "head": "linear", **columns}
    top, times = TOPPredictor(graphs, bank={"prior": 1}, **given), torch.tensor(columns["times"])
    more, later = events(name, 20, 1, 40)
    top.append(more, **later)
    model = fitted(name).update(more, **later)
    close(top(index, times), model.score(index, times=times))
    close(
        top.score_all(index[:, :20], 1, times[:20]),
        model.score_all(index[:, :20], 1, times=times[:20]),
    )
    with pytest.raises(ValueError, match="links need their times"):
        top(index)
    top(index, times).sum().backward()
    torch.optim.SGD(top.parameters(), 0.01).step()
    other = TOPPredictor(graphs, bank={"kernels": []}, **given)
    other.append(more, **later)
    other.load_state_dict(top.state_dict())
    close(copy.deepcopy(other).eval()(index), top.eval()(index))
    assert not top(index).allclose(model.score(index))


@pytest.fixture(scope="module")
def once():
    """A model in which no pair comes twice, and the later events."""
    cells = np.random.default_rng(0).permutation(20 * 15)[:160]
    frame = (
        pd.DataFrame({"u": cells // 15, "i": cells % 15}).map("n{}".format).assign(day=range(160))
    )
    model = TOP(head="linear", bank={"prior": 1})
    return model.fit({"u": None, "i": None}, frame[:120], times="day").update(frame[120:]), frame[
        120:
    ]


def test_evaluate_ranks_the_candidates_of_predict(once):
    model, later = once
    lists = [model.predict({"u": u, "day": day}, 15).i.tolist() for u, _, day in later.to_numpy()]
    ranks = np.array([1 + x.index(i) for x, i in zip(lists, later.i, strict=True)])
    assert evaluate(model, later, "i")["mrr"] == pytest.approx((1 / ranks).mean())
    with pytest.warns(match="known holds most of the test tuples"):
        assert evaluate(model, later, "i", model.known)["mrr"] > (1 / ranks).mean()


def test_an_answer_keeps_the_time_of_its_query_for_explain(once):
    found = once[0].predict(pd.DataFrame({"u": ["n1", "n2", "n1"], "day": [90, 50, 70]}), 2)
    assert found.day.tolist() == [90, 90, 50, 50, 70, 70]
    unnamed = fitted("pairs").predict({"u": 1}, 2, times=20)
    for model, table in ((once[0], found), (fitted("pairs"), unnamed)):
        assert model.explain(table.iloc[1]).score == pytest.approx(table.score[1], abs=1e-4)
        assert model.score(table).tolist() == pytest.approx(table.score.tolist(), abs=1e-4)


@pytest.mark.filterwarnings("error")
def test_events_that_are_appended_twice_get_a_warning(once):
    model, later = once
    model.update(later.assign(day=later.day - 1))
    with pytest.warns(match="already has most of these events"):
        model.update(later)


@pytest.mark.slow
@pytest.mark.parametrize("time", [40, 40.5, torch.tensor(40)], ids=str)
def test_a_compiled_predictor_takes_a_time_as_eager_mode_does(time):
    index, columns = events("pairs", 100, 0)
    top = TOPPredictor([12, 15], tuples=index, head="linear", **columns)
    torch.compiler.reset()
    close(torch.compile(top, fullgraph=True, backend="aot_eager")(index, time), top(index, time))
