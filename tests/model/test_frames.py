"""Ids in, ids out."""

import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone
from torch_geometric.data import Data

from tests import studies
from tests.oracles import all_tuples
from tests.test_docs import snippets
from tgp_top import TOP, baselines, evaluate
from tgp_top.io import read_graph, read_tuples

STUDY = studies.study(0, "coded")
GRAPHS = {"drug": STUDY.edges, "protein": STUDY.matrix}


def quick(kind="tuples", **options):
    return (
        TOP(route="filter", reach=0.7, neighbors=3, **options)
        if kind == "tuples"
        else TOP(head="none", gamma=1)
    )


@pytest.fixture(scope="module")
def named():
    return TOP(head="none").fit(GRAPHS, studies.headed(STUDY.pairs, "compound", "target"))


@pytest.fixture(scope="module")
def labelled():
    return quick("labels").fit(GRAPHS, STUDY.listed)


def table(model):
    return model.score(all_tuples(model.sizes))


def rows(frame):
    return list(zip(frame.drug, frame.protein, strict=True))


TUPLES = {"tuples": studies.PAIRS, "labels": studies.LABELS, "values": studies.VALUES}


@given(st.integers(0, 999), st.sampled_from([*studies.STYLES]), st.data())
@settings(max_examples=40)
def test_a_study_in_any_form_gives_the_model_of_its_tensors(tmp_path_factory, seed, style, data):
    study, folder = studies.study(seed, style), tmp_path_factory.mktemp("study")
    kind, by_edges = data.draw(st.sampled_from([*TUPLES])), data.draw(st.booleans())
    matrices = {name: form for name, form in studies.MATRICES.items() if "diagonal" not in name}
    (drugs, _), (proteins, _), (tuples, keywords) = (
        studies.source(forms[data.draw(st.sampled_from([*forms]))](study), folder / str(number))
        for number, forms in enumerate(
            [studies.EDGES if by_edges else studies.FEATURES, matrices, TUPLES[kind]]
        )
    )
    with warnings.catch_warnings(action="ignore"):
        model = quick(kind).fit({"drug": drugs, "protein": proteins}, tuples, **keywords)

    ids = {name: sorted(sorted(each), key=len) for name, each in study.ids.items()}
    listed = study.pairs if kind == "tuples" else study.listed
    index = [[ids[name].index(text) for text in listed[name]] for name in ids]
    graph = nx.to_scipy_sparse_array(studies.networkx(study.edges), ids["drug"])
    features = Data(x=torch.tensor(study.features.loc[ids["drug"]].to_numpy()))
    graphs = [
        graph if by_edges else features,
        study.matrix.loc[ids["protein"], ids["protein"]].to_numpy(),
    ]
    columns = {"labels": {kind: study.listed.label}, "values": {kind: study.listed.kd}}
    assert model.ids == ids
    torch.testing.assert_close(
        table(model), table(quick(kind).fit(graphs, index, **columns.get(kind, {})))
    )


def test_a_query_gets_the_best_unknown_tuples(named):
    answers = named.predict({"drug": "D003"}, top=3)
    scores, nodes = named.recommend([[3], [0]], 1, 3)
    assert list(answers.columns) == ["drug", "protein", "score"]
    assert rows(answers) == [("D003", named.ids["protein"][node]) for node in nodes[0]]
    assert answers.score.tolist() == scores[0].tolist()
    for same in (
        {"compound": "D003"},
        pd.DataFrame({"compound": ["D003"] * 2}),
        ["D003"],
        {"drug": ["D003"]},
    ):
        pd.testing.assert_frame_equal(named.predict(same, top=3), answers)
    assert named.predict(top=4).score.tolist() == named.top_tuples(4)[0].tolist()
    assert "drug: edge list" in named.notes[0] and "drug in column 'compound'" in named.notes[-1]


def test_rows_keep_their_order_whatever_they_leave_open(labelled):
    queries = pd.DataFrame(
        {"protein": ["hsa:7", None, "hsa:0", "hsa:7"], "drug": ["D005", "D001", None, "D005"]}
    )
    answers = labelled.predict(queries, top=2)
    assert list(answers.columns) == ["drug", "protein", "score", "probability"]
    assert rows(answers)[::5] == [("D005", "hsa:7")] * 2
    assert list(answers.drug[1:3]) == ["D001"] * 2 and list(answers.protein[3:5]) == ["hsa:0"] * 2
    assert answers.probability.tolist() == pytest.approx(labelled.probability(answers).tolist())
    assert rows(labelled.predict(STUDY.listed)) == rows(STUDY.listed)
    assert len(labelled.predict(queries[:0])) == 0
    renamed = STUDY.listed.rename(columns={"protein": "gene"})
    assert rows(labelled.predict(renamed)) == rows(STUDY.listed)
    assert rows(labelled.predict(queries.iloc[1].to_dict(), top=2)) == rows(answers)[1:3]


@pytest.mark.parametrize("query", [{"drug": "D000"}, {}], ids=["one open", "two open"])
def test_candidates_and_exclude_apply_before_the_top_is_taken(named, query):
    every = named.predict(query, top=999)
    allowed, barred = list(every.protein.unique()[-4:]), every[::2]
    expected = every[every.protein.isin(allowed) & (every.index % 2 == 1)]
    forms = [{"protein": allowed}, pd.DataFrame({"target": allowed})]
    for candidates in forms + [allowed, pd.Series(allowed), set(allowed)] * bool(query):
        for exclude in (barred, rows(barred)):
            assert rows(named.predict(query, 2, candidates, exclude)) == rows(expected)[:2]
    without = named.predict(query, 2, exclude={"protein": [every.protein[0]]})
    assert rows(without) == rows(every[every.protein != every.protein[0]])[:2]
    assert named.predict(query, candidates={"protein": []}).empty


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda m: m.predict({"drug": "D3"}), "the nearest is 'D003'"),
        (lambda m: m.predict({"gene": "D003"}), "no graph 'gene', only drug, protein"),
        (lambda m: m.predict(pd.DataFrame({"drug": ["D001", "D3"]})), "row 1: 'D3'"),
        (
            lambda m: m.predict({"drug": "D001"}, candidates=["hsa:0", "hsa:1"]),
            "'hsa:1' is not an id",
        ),
        (lambda m: m.predict(candidates=["hsa:0"]), "must name its graph"),
        (
            lambda m: m.add_nodes(STUDY.matrix[:1].set_axis(["x"]), 1, ids=["y"]),
            "not among ids: 'x'",
        ),
        (lambda m: m.explain({"drug": "D001"}), "a whole tuple"),
        (lambda m: TOP().fit(GRAPHS, [[0], [0]]), "has ids, but the tuples have node numbers"),
        (lambda m: TOP().fit(GRAPHS, STUDY.pairs, weights=[1, 2]), "one for each row"),
        (lambda m: TOP().fit(GRAPHS, STUDY.listed, threshold="<1e9", values="kd"), "none is false"),
        (lambda m: TOP().fit([2, 2], pd.DataFrame([[0, 1], [2, 1]])), "'2' is not an id of 0"),
        (lambda m: baselines.Popularity().fit(GRAPHS, STUDY.listed), "takes no labels"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*missing from")
def test_a_mistake_is_named(named, call, cause):
    with pytest.raises(ValueError, match=cause):
        call(named)


def test_the_model_keeps_its_headers_and_refuses_one_that_it_cannot_place(tmp_path):
    triples = pd.DataFrame({"head": [*"abca"], "relation": [*"xxyy"], "tail": [*"bcab"]})
    types = ["entity", "relation", "entity"]
    quick().fit(dict.fromkeys(types), triples, node_types=types).save(tmp_path / "m")
    model = TOP.load(tmp_path / "m")
    assert set(model.predict(triples[["tail", "relation"]][:1]).entity_2) == {"b"}
    with pytest.raises(ValueError, match="do not tell which graph"):
        model.predict(pd.DataFrame({"object": ["b"], "relation": ["x"]}))

    model = quick().fit(
        {"who": None, "film": None}, pd.DataFrame({"userId": [1, 2, 3], "movieId": [2, 1, 2]})
    )
    assert set(model.predict(pd.DataFrame({"movieId": [1]})).film) == {"1"}
    with pytest.raises(ValueError, match="do not tell which graph"):
        model.predict(pd.DataFrame({"item": [1]}))


def test_explain_and_evaluate_take_ids(named, labelled):
    why = named.explain([3, 1], k=2)
    row = named.predict({"drug": "D003", "protein": "hsa:7"})
    for same in ({"protein": "hsa:7", "drug": "D003"}, ("D003", "hsa:7"), row, row.iloc[0]):
        assert named.explain(same, k=2).contributions.equal(why.contributions)
    assert rows(why.to_frame()) == [
        (named.ids["drug"][a], named.ids["protein"][b]) for a, b in why.index.t()
    ]

    test, known = (
        read_tuples(part, named.ids).index for part in (STUDY.listed[:20], STUDY.pairs[20:])
    )
    by_id = evaluate(named, STUDY.listed[:20], "protein", STUDY.pairs[20:])
    assert by_id == evaluate(named, test, 1, known)
    file = read_tuples(STUDY.listed, named.ids)
    assert evaluate(labelled, STUDY.listed) == evaluate(labelled, file.listed_index, **file.columns)
    assert evaluate(labelled, STUDY.listed, values="kd").keys() == {"rmse", "concordance"}


def test_columns_may_be_arrays_and_validation_takes_the_same_column():
    train, val = STUDY.listed[:35].drop(columns="label"), STUDY.listed[35:].drop(columns="label")
    by_name = TOP(head="none").fit(GRAPHS, train, val, "protein", values="kd", weights="kd")
    arrays = {"values": train.kd, "weights": torch.tensor(train.kd.values), "val_values": [*val.kd]}
    by_array = TOP(head="none").fit(GRAPHS, train.iloc[:, :2], val.iloc[:, :2], 1, **arrays)
    assert by_name.known.size(1) == 35 and table(by_name).equal(table(by_array))
    with pytest.warns(UserWarning, match=r"column 'kd'.* values=, with threshold="):
        quick().fit(GRAPHS, train)


def test_a_frame_of_tuples_goes_with_graphs_of_any_kind(data):
    frame = pd.DataFrame(
        {n: np.array(data.ids[n])[row.numpy()] for n, row in zip("abc", data.tuples, strict=True)}
    )
    expected = table(quick().fit(data, data.tuples))
    assert table(quick().fit(data, frame[["c", "a", "b"]])).equal(expected)
    numbers = pd.DataFrame(data.tuples.t().numpy(), columns=[*"abc"])
    assert table(
        quick().fit(data, numbers, ids={n: range(len(x)) for n, x in data.ids.items()})
    ).equal(expected)
    files = {name: read_graph(frame) for name, frame in GRAPHS.items()}
    tuples = read_tuples(STUDY.pairs, {name: file.ids for name, file in files.items()})
    assert table(quick().fit(files, tuples)).equal(table(quick().fit(GRAPHS, rows(STUDY.pairs))))


def test_the_manuals_page_runs():
    exec("\n".join(snippets("docs/frames.md")), names := {})
    assert rows(names["larger"].predict({"drug": "naproxen"}, 1)) == [("naproxen", "PTGS1")]
    assert "naproxen" in names["newer"].ids["drug"] and names["metrics"]["hits@5"] == 1


def test_networkx_labels_become_ids():
    words, shifted = nx.path_graph("cab"), nx.path_graph([1, 2, 3])
    with pytest.warns(UserWarning, match="0 means the node labelled 1"):
        model = quick().fit({"a": words, "b": shifted, "c": 2}, [[0, 1], [0, 2], [0, 1]])
    assert model.ids == {"a": [*"cab"], "b": [*"123"], "c": [*"01"]}
    assert model.add_nodes(np.ones((1, 3)), "b").ids["b"] == [*"1234"]
    assert quick().fit([nx.path_graph(3), 2], [[0], [0]]).ids is None
    with warnings.catch_warnings(action="error"):
        model = quick().fit({"a": words, "b": shifted}, pd.DataFrame({"a": ["c"], "b": [3]}))
    assert model.known.t().tolist() == [[model.ids["a"].index("c"), model.ids["b"].index("3")]]


@pytest.mark.parametrize(
    "model",
    [
        TOP(3, reach=0.5, bank={"prior": 2}),
        TOP.paper(4, seed=3, tol=0.1),
        baselines.TF(seed=3),
        baselines.Popularity(seed=3),
    ],
)
def test_scikit_learn_can_clone_a_model_and_set_its_parameters(model):
    twin = clone(model)
    assert twin is not model and twin.get_params() == model.get_params()
    assert twin.set_params(seed=5) is twin
    assert twin.get_params() == model.get_params() | {"seed": 5} and model.seed == 3
    with pytest.raises(ValueError, match="got 'sead'"):
        twin.set_params(sead=1)
