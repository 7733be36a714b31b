"""Every form of tuples, of lists of ids and of graphs, in every call that takes one."""

from collections import deque
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse as sp
import torch
from torch_geometric import EdgeIndex
from torch_geometric.data import Data, HeteroData
from torch_geometric.metrics import LinkPredRecall

from tgp_top import TOP, evaluate
from tgp_top.datasets import Synthetic
from tgp_top.evaluation import evaluate_pyg, ogb_input
from tgp_top.io import read_tuples
from tgp_top.nn import TOPPredictor

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
QUICK = {"route": "spectral", "loss": "ridge", "gamma": 0.1, "reach": 0.5, "blend": {"graph": 1}}
BARE = QUICK | {"blend": {"links": 1}}


def saved(frame, folder):
    frame.to_csv(path := folder / "tuples.csv", index=False)
    return path


def numbered(frame, ids):
    return torch.tensor([[ids[name].index(str(x)) for x in frame[name]] for name in frame])


def rows_of(frame):
    return [*zip(*(frame[name].tolist() for name in frame), strict=True)]


#: From a frame, and the model's ids and a folder.
TUPLES = {
    "turned columns": lambda x, _: x[["item", "user"]],
    "file": lambda x, at: saved(x, at.folder),
    "arrow": lambda x, _: pa.table(x.to_dict("list")),
    "tuples": lambda x, _: rows_of(x),
    "lists": lambda x, _: x.to_numpy().tolist(),
    "array": lambda x, _: x.to_numpy(),
    "array of one type": lambda x, _: np.array(x.to_numpy().tolist()),
    "records": lambda x, _: x.to_records(index=False),
    "zip": lambda x, _: zip(x["user"], x["item"], strict=True),
    "generator": lambda x, _: (row for row in rows_of(x)),
    "map": lambda x, _: map(tuple, x.to_numpy()),
    "deque": lambda x, _: deque(rows_of(x)),
    "named tuples": lambda x, _: x[["item", "user"]].itertuples(index=False),
    "dicts": lambda x, _: x.to_dict("records"),
    "dict of lists": lambda x, _: x.to_dict("list"),
    "dict of series": lambda x, _: dict(x.items()),
    "dict of iterators": lambda x, _: {name: iter(x[name]) for name in x},
    "multi-index": lambda x, _: pd.MultiIndex.from_frame(x),
    "series of tuples": lambda x, _: pd.Series(rows_of(x)),
    "read": lambda x, at: read_tuples(x, at.ids),
    "index": lambda x, at: numbered(x, at.ids),
    "edge index": lambda x, at: EdgeIndex(numbered(x, at.ids)),
    "index as an array": lambda x, at: numbered(x, at.ids).numpy(),
    "index as lists": lambda x, at: numbered(x, at.ids).tolist(),
}


def table(model):
    return model.score_all(torch.arange(16).expand(2, -1), 1)


def lists(answer):
    return answer.to_dict("list") if hasattr(answer, "to_dict") else answer


#: Each call, and the rows of the study that it is given.
CALLS = {
    "fit": (lambda at, x: table(TOP(**QUICK).fit(at.graphs, x, ids=at.ids)), slice(40)),
    "validation": (
        lambda at, x: table(TOP(**QUICK).fit(at.graphs, at.train, x, ids=at.ids)),
        slice(40, 60),
    ),
    "update": (lambda at, x: table(at.model.update(x)), slice(40, 60)),
    "remove": (lambda at, x: table(at.model.update(remove=x)), slice(9)),
    "score": (lambda at, x: at.model.score(x), slice(40, 60)),
    "score_all": (lambda at, x: at.model.score_all(x, "item"), slice(40, 60)),
    "recommend": (lambda at, x: at.model.recommend(x, "item", 3), slice(40, 60)),
    "recommend without": (
        lambda at, x: at.model.recommend(at.frame, "item", 9, exclude=x),
        slice(40, 60),
    ),
    "predict": (lambda at, x: at.model.predict(x).to_dict("list"), slice(40, 60)),
    "predict without": (
        lambda at, x: at.model.predict(at.frame[["user"]], exclude=x).to_dict("list"),
        slice(40, 60),
    ),
    "explain": (lambda at, x: [*at.model.explain(x)], slice(50, 51)),
    "evaluate": (lambda at, x: evaluate(at.model, x, "item", at.train), slice(40, 60)),
    "evaluate without": (lambda at, x: evaluate(at.model, at.frame[40:], 1, x), slice(40)),
    "evaluate_pyg": (lambda at, x: evaluate_pyg(LinkPredRecall(3), at.model, x, 1), slice(40, 60)),
    "ogb_input": (lambda at, x: ogb_input(at.model, x, mode="item"), slice(40, 60)),
    "predictor": (lambda at, x: at.top(x), slice(40, 60)),
    "predictor's features": (lambda at, x: at.top.features(x), slice(40, 60)),
    "predictor's score_all": (lambda at, x: at.top.score_all(x, "item"), slice(40, 60)),
}


@pytest.fixture(scope="module")
def at(study, tmp_path_factory):
    graphs = {name: nx.to_pandas_edgelist(graph) for name, graph in study[0].items()}
    frame = study[1].sample(frac=1, random_state=0).reset_index(drop=True)
    model = TOP(**QUICK).fit(graphs, frame[:40])
    top = TOPPredictor(graphs, tuples=rows_of(frame[:40]), head="none").eval()
    found = SimpleNamespace(graphs=graphs, frame=frame, train=frame[:40], model=model, top=top)
    found.ids, found.folder = model.ids, tmp_path_factory.mktemp("forms")
    return found


@pytest.mark.parametrize("call", CALLS)
def test_every_call_takes_every_form_of_tuples(at, call):
    run, rows = CALLS[call]
    frame = at.frame[rows]
    frame = frame.iloc[np.lexsort(numbered(frame, at.ids).numpy()[::-1])]  # As a reader sorts.
    expected = run(at, frame)
    for name, form in TUPLES.items():
        if call == "validation" and "index" in name.split():
            continue  # Node numbers beside ids are those of the training part alone.
        got = run(at, form(frame, at))
        if call.startswith("predict") and isinstance(got, dict):
            assert got == expected, name
        else:
            torch.testing.assert_close(got, expected, msg=name)


def test_the_predictor_is_built_from_any_form(at):
    expected = at.top(at.frame)
    for name in ("arrow", "dict of lists", "array", "index"):
        tuples = TUPLES[name](at.train, at)
        top = TOPPredictor(at.graphs, tuples=tuples, ids=at.ids, head="none").eval()
        torch.testing.assert_close(top(at.frame), expected, msg=name)
        assert top.ids == at.ids and any("user: edge list" in note for note in top.notes)


IDS = {
    "tuple": tuple,
    "array": np.array,
    "series": lambda x: pd.Series(x, name="anything"),
    "index": pd.Index,
    "generator": lambda x: (each for each in x),
    "map": lambda x: map(lambda each: each, x),  # noqa: C417
    "keys": lambda x: dict.fromkeys(x).keys(),
    "arrow": pa.array,
    "chunked": lambda x: pa.chunked_array([x]),
}
LISTS = {
    "candidates": lambda at, x: at.model.predict(at.frame[["user"]], candidates=x),
    "named candidates": lambda at, x: at.model.predict(at.frame[["user"]], candidates={"item": x}),
    "exclude": lambda at, x: at.model.predict(at.frame[["user"]], exclude=x),
    "queries": lambda at, x: at.model.predict({"item": x}),
    "recommend among": lambda at, x: at.model.recommend(at.frame, "item", candidates=x)[1],
    "recommend without": lambda at, x: at.model.recommend(at.frame, "item", exclude=x)[1],
    "recommend for": lambda at, x: at.model.recommend({"item": x}, "user")[1],
}


@pytest.mark.parametrize("call", LISTS)
def test_every_call_takes_every_form_of_a_list_of_ids(at, call):
    items = at.frame["item"].unique()[:3].tolist()
    expected = LISTS[call](at, items)
    assert not expected.equals(LISTS[call](at, items[:1])) if hasattr(expected, "equals") else True
    for name, form in IDS.items():
        got = LISTS[call](at, form(items))
        assert np.array_equal(np.asarray(got), np.asarray(expected)), name


def test_listed_ids_are_the_only_answers_or_none_of_them(at):
    items = at.frame["item"].unique()[:3].tolist()
    nodes = {at.ids["item"].index(str(x)) for x in items}
    assert {*LISTS["recommend among"](at, items).flatten().tolist()} == {*nodes, -1}
    assert nodes.isdisjoint(LISTS["recommend without"](at, items).flatten().tolist())


def test_other_arguments_take_any_iterable():
    data, values = Synthetic((16, 12), 60)[0], torch.rand(60).tolist()
    ids = {"a": [f"a{n}" for n in range(16)], "b": [f"b{n}" for n in range(12)]}
    models = [
        TOP(head="none").fit(
            form([16, 12]),
            data.tuples,
            node_types=form("ab"),
            values=form(values),
            ids={name: form(x) for name, x in ids.items()},
        )
        for form in (list, iter)
    ]
    assert table(models[0]).equal(table(models[1])) and models[1].ids == ids
    with pytest.warns(UserWarning, match="was trained on 60 of these 60"):
        assert "hits@2" in evaluate(models[0], data.tuples, 1, ks=iter([2]))


def test_a_tensor_of_ids_in_a_query():
    model = TOP(**BARE).fit({"user": None, "item": None}, np.array([[1, 7], [2, 7], [2, 8]]))
    expected = model.predict({"user": [1, 2]})
    assert model.predict({"user": torch.tensor([1, 2])}).equals(expected)
    assert model.predict({"user": [*torch.tensor([1, 2])]}).equals(expected)
    assert model.predict({"user": torch.tensor(1)}).equals(expected[:1])


def test_numbers_that_may_be_ids_or_positions_get_a_warning():
    pairs = [(u + 3, i + 2) for u, i in Synthetic((30, 25), 300)[0].tuples.t().tolist()]
    model = TOP(**BARE).fit({"user": None, "item": None}, pairs)
    with pytest.warns(UserWarning, match="a row of node numbers for each graph, but may be 2 tu"):
        scores = model.score([(3, 12), (7, 20)])
    assert scores.equal(model.score(torch.tensor([[3, 12], [7, 20]])))
    with pytest.warns(UserWarning, match="may be ids"):
        model.explain([3, 12])
    with pytest.warns(UserWarning, match="may be ids"):
        model.recommend(torch.tensor([[0], [0]]), 1, candidates=[4, 5])
    only_ids = [(32, 12), (7, 26)]
    assert model.score(only_ids).tolist() == model.predict(only_ids)["score"].tolist()


def test_each_query_has_its_own_candidates(at):
    users, items = (at.frame[name].unique() for name in at.frame)
    lists = pd.DataFrame([(u, x) for k, u in enumerate(users[:6]) for x in np.roll(items, k)[:5]])
    lists.columns, asked = ["user", "item"], pd.DataFrame({"user": users[:7]})
    known = {*rows_of(at.train.astype(str))}
    scored = at.model.predict(lists)
    scored = scored[[row not in known for row in rows_of(scored[["user", "item"]])]]
    best = scored.sort_values("score", ascending=False)
    expected = pd.concat(best[best["user"] == str(user)][:2] for user in users[:7])
    for form in (lists, rows_of(lists), pa.table(lists)):
        pd.testing.assert_frame_equal(
            at.model.predict(asked, 2, form), expected.reset_index(drop=True)
        )
        scores, nodes = at.model.recommend(asked, "item", 2, form)
        assert [at.ids["item"][n] for n in nodes[nodes >= 0]] == expected["item"].tolist()
        assert nodes[6].tolist() == [-1, -1] and scores[6].isinf().all()
    assert at.model.predict(top=3, candidates=lists).equals(best[:3].reset_index(drop=True))
    rest = at.model.predict(top=2, candidates=lists, exclude=best[["user", "item"]][:1])
    assert rest.equals(best[1:3].reset_index(drop=True))


def test_a_series_is_matched_by_its_index(at):
    frame = at.frame.assign(y=np.random.default_rng(0).normal(size=60))
    shuffled, make = frame.sample(50, random_state=1), lambda: TOP(head="none")
    expected = table(make().fit(at.graphs, shuffled, values="y"))
    assert table(make().fit(at.graphs, shuffled[["user", "item"]], values=frame["y"])).equal(
        expected
    )
    with pytest.warns(UserWarning, match="values is a series .* by position"):
        model = make().fit(at.graphs, shuffled, values=shuffled["y"].set_axis(range(100, 150)))
    assert table(model).equal(expected)


def test_large_whole_numbers_beside_a_gap_stay_apart():
    users = [2**60 + n for n in range(40)]
    columns = {"user": [*users, None], "item": [n % 3 for n in range(41)]}
    with pytest.warns(UserWarning, match="left out 1 row"):
        model = TOP(**BARE).fit({"user": None, "item": None}, pa.table(columns))
    assert model.ids["user"] == [*map(str, users)]
    for floats in (np.array(users, float), np.arange(2**24, 2**24 + 40, dtype=np.float32)):
        with pytest.warns(UserWarning, match="rounded floats stand where ids belong"):
            TOP(**BARE).fit(
                {"user": None, "item": None},
                {"user": np.append(floats, floats[:1] * 0), "item": range(41)},
            )


def test_labels_of_one_and_minus_one_and_an_edge_index_of_one_column():
    links, signs = Synthetic((20, 20), 90)[0].tuples, torch.arange(90) % 2 * 2 - 1
    data = Data(edge_index=links, sign=signs, num_nodes=20)
    models = [TOP(head="none").fit(data, labels=x) for x in ("sign", signs > 0)]
    assert models[0].score(EdgeIndex(links[:, :1].clone())).equal(models[1].score(links[:, :1]))
    graph = Data(edge_index=EdgeIndex(links[:, :1].clone()), num_nodes=20)
    assert TOP(**BARE).fit([graph, 20], links).sizes == (20, 20)


def hetero(data):
    found = HeteroData()
    for name in "ab":
        found[name].x = torch.rand(data[name].num_nodes, 3)
        found[name, "near", name].edge_index = data[name, "similar", name].edge_index
        found[name, "near", name].closeness = data[name, "similar", name].edge_weight
    found["a", "likes", "b"].edge_index = data.tuples
    return found


def graph(data, name):
    store = data[name, "similar", name]
    return Data(
        edge_index=store.edge_index, closeness=store.edge_weight, num_nodes=data[name].num_nodes
    )


def matrix(data, name):
    return sp.coo_array((graph(data, name).closeness.numpy(), graph(data, name).edge_index.numpy()))


#: The graphs, and the other arguments of a fit.
GRAPHS = {
    "edge type": lambda d: (hetero(d), {"edge_type": ("a", "likes", "b")}),
    "edge type with weights": lambda d: (hetero(d), {"edge_weight": "closeness"}),
    "hetero": lambda d: (hetero(d), {"train_index": d.tuples}),
    "hetero with weights": lambda d: (
        hetero(d),
        {"train_index": d.tuples, "edge_weight": "closeness"},
    ),
    "data": lambda d: (graph(d, "a").update({"x": torch.rand(16, 3)}), {"values": "none"}),
    "data with its tuples": lambda d: (
        Data(x=torch.rand(16, 3), edge_index=graph(d, "a").edge_index),
        {"train_index": graph(d, "a").edge_index},
    ),
    "list": lambda d: (
        [graph(d, x) for x in "ab"],
        {"train_index": d.tuples, "edge_weight": "closeness"},
    ),
    "mapping": lambda d: (
        {"a": [matrix(d, "a"), Data(x=torch.rand(16, 3))], "b": 12},
        {"train_index": d.tuples},
    ),
    "networkx": lambda d: ([nx.Graph(matrix(d, x)) for x in "ab"], {"train_index": d.tuples}),
    "frames": lambda d: (
        [nx.to_pandas_edgelist(nx.Graph(matrix(d, x))) for x in "ab"],
        {"train_index": [*map(tuple, d.tuples.t().tolist())]},
    ),
}


@pytest.mark.parametrize("form", GRAPHS)
def test_an_update_reads_the_graphs_as_the_fit_did(form):
    graphs, others = GRAPHS[form](Synthetic((16, 12), 60)[0])
    model = TOP(head="none").fit(graphs, **others)
    torch.testing.assert_close(table(model.update(graphs=graphs)), table(model))
    if form in ("edge type", "data"):  # As in a file of format 2, which does not say how.
        del model._conventions["edges"]
        torch.testing.assert_close(table(model.update(graphs=graphs)), table(model))


@pytest.mark.parametrize("form", ["frame", "index"])
@pytest.mark.parametrize("count", [3, 5])
def test_a_weight_of_zero_takes_a_known_tuple_out(at, form, count):
    rows = pd.concat([at.train[:3], at.frame[40:42]])[:count]
    weights = [0, 0, 0, 1, 1][:count]
    if form == "frame":
        with pytest.warns(UserWarning, match="left out 3 tuples with the weight 0"):
            model = at.model.update(rows.assign(w=weights), weights="w")
    else:
        model = at.model.update(numbered(rows, at.ids), weights=weights)
    expected = at.model.update(rows[3:], remove=rows[:3])
    assert model.known.equal(expected.known) and model.known.size(1) == 34 + count
    torch.testing.assert_close(table(model), table(expected))
