"""More tuples and more nodes, with no new search."""

from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from torch_geometric.data import Data, HeteroData

from tests import studies
from tests.oracles import all_tuples, as_set
from tgp_top import TOP
from tgp_top.solvers import search

STUDY = studies.study(0, "coded")
DRUGS = {"edges": STUDY.edges, "features": STUDY.features}
LAST = STUDY.ids["drug"][-1]


def table(model):
    return model.score(all_tuples(model.sizes))


def fixed(**options):
    terms = [{"kernels": kernels} for kernels in (["graph", "graph"], ["links", "self"])]
    return TOP(terms=terms, reach=0.7, neighbors=4, **options)


def test_an_update_with_nothing_new_repeats_the_fit_without_a_search(model, monkeypatch, tmp_path):
    model.save(tmp_path / "m")
    monkeypatch.setattr(search, "improves", None)
    again = TOP.load(tmp_path / "m", mmap=True).update(model.known[:, :0])
    assert again.settings == model.settings
    torch.testing.assert_close(
        table(again), table(model), atol=0.02 * table(model).std(), rtol=0.01
    )


@pytest.mark.parametrize("head", [None, "linear"])
def test_an_update_with_the_graph_of_the_fit_changes_no_score(head):
    data, links = HeteroData(), (torch.rand(50, 30) < 0.3).nonzero().t()
    data["a"].x, data["b"].x = torch.randn(50, 2), torch.randn(30, 2)
    data["a", "to", "b"].edge_index = links
    model = TOP(head=head).fit(data)
    assert model.route == "spectral"
    torch.testing.assert_close(model.update(graphs=data).score(links), model.score(links))


def test_an_update_knows_the_new_tuples_and_leaves_the_model_as_it_was(model):
    before, (_, more) = table(model), model.top_tuples(20)
    kind = model._state.training.kind
    newer = model.update(more, **({} if kind == "tuples" else {kind: torch.ones(20)}))
    assert as_set(newer.known) == as_set(model.known) | as_set(more)
    assert table(model).equal(before) and not table(newer).equal(before)
    assert as_set(newer.top_tuples(20)[1]).isdisjoint(as_set(more))


@pytest.mark.parametrize("kind", DRUGS)
def test_new_tuples_and_nodes_give_the_fit_of_all_under_the_same_settings(kind):
    drugs, late = DRUGS[kind], STUDY.ids["protein"][-1]
    new = (drugs.target == LAST) if kind == "edges" else (drugs.index == LAST)
    pairs = STUDY.pairs.assign(n=range(1, len(STUDY.pairs) + 1))
    more = (pairs.drug == LAST) | (pairs.protein == late)
    old = {"drug": drugs[~new], "protein": STUDY.matrix.drop(index=late, columns=late)}
    news = {"drug": drugs[new].iloc[:, ::-1], "protein": STUDY.matrix.loc[[late]]}
    newer = fixed().fit(old, pairs[~more], weights="n").update(pairs[more], graphs=news)
    whole = fixed().fit({"drug": drugs, "protein": STUDY.matrix}, pairs, weights="n")
    assert newer.ids == whole.ids
    torch.testing.assert_close(table(newer), table(whole))


def test_a_later_row_of_a_known_tuple_is_read_under_the_threshold_of_the_fit():
    graphs, listed = {"drug": None, "protein": STUDY.matrix}, STUDY.listed.drop(columns="label")
    model = TOP(head="none").fit(graphs, listed, values="kd", threshold="<100")
    row = listed[listed.kd < 100][:1]
    newer = model.update(row.assign(kd=500))
    assert newer.known.equal(model.known) and newer.probability(row) < model.probability(row)
    with pytest.raises(ValueError, match="need labels too"):
        model.update(row[["drug", "protein"]])
    with pytest.raises(ValueError, match="cannot have values"):
        fixed().fit(graphs | {"drug": STUDY.edges}, STUDY.pairs).update(row, values="kd")


def test_a_symmetric_relation_stays_symmetric_as_its_graph_grows():
    small, large = nx.path_graph(6), nx.to_scipy_sparse_array(nx.path_graph(7))
    model = fixed(symmetric=(0, 1)).fit([small, small], [[0, 1], [2, 4]])
    newer = model.update([[6], [3]], graphs={"0": large})
    whole = fixed(symmetric=(0, 1)).fit([large, large], [[0, 1, 6], [2, 4, 3]])
    assert newer.ids is None and table(newer).equal(table(whole))
    with pytest.raises(ValueError, match="out of range"):
        model.update([[6], [3]])


def test_a_model_of_format_1_needs_its_graphs_once():
    model = TOP.load(Path(__file__).parents[1] / "release/d90f83a/filter.top")
    with pytest.raises(ValueError, match="format 1, which holds no graphs"):
        model.update(model.known)
    rings = {n: [nx.cycle_graph(ids), nx.path_graph(ids)] for n, ids in model.ids.items()}
    more = model.top_tuples(2)[1]
    newer = model.update(more[:, :1], graphs=rings).update(more[:, 1:])
    assert newer.known.size(1) == model.known.size(1) + 2 and newer.ids == model.ids


@pytest.mark.parametrize("kind", DRUGS)
def test_a_new_node_is_ranked_from_its_edges_or_features(kind, tmp_path):
    features = pd.DataFrame(np.eye(14) + 0.01, STUDY.features.index, [*"abcdefghijklmn"])
    graphs = {"drug": features if kind == "features" else STUDY.edges, "protein": STUDY.matrix}
    fixed().fit(graphs, STUDY.pairs).save(tmp_path / "m")
    model = TOP.load(tmp_path / "m")
    if kind == "features":
        frame = features.loc[["D003", "D003"]].set_axis(["x", "y"]).iloc[:, ::-1]
        arrays = {"features": features.to_numpy()[[3, 3]]}
    else:  # y is joined to x alone.
        frame, arrays = (
            pd.DataFrame({"from": ["x", "y"], "to": ["D003", "x"]}),
            {"edges": [[14, 15], [3, 14]]},
        )
    for larger in (
        model.add_nodes(frame, "drug"),
        model.add_nodes(mode=0, ids=["x", "y"], **arrays),
    ):
        assert larger.ids["drug"][-2:] == ["x", "y"]
        scores = larger.score_all([[3, 14, 15], [0, 0, 0]], 1)
        torch.testing.assert_close(scores[1:], scores[:1].expand(2, -1), atol=1e-4, rtol=1e-4)
        assert larger.update().score([[14], [model.known[1, model.known[0] == 3][0]]]) > 0


def test_features_are_kept_from_a_data_object_and_must_match():
    model = fixed().fit([Data(x=torch.eye(3) + 0.1), nx.path_graph(3)], [[0, 1], [0, 2]])
    assert model.add_nodes(mode=0, features=[[0, 1, 0]]).recommend([[3], [0]], 1, 1)[1].item() == 2
    with pytest.raises(ValueError, match="has 3 features, not 2"):
        model.add_nodes(mode=0, features=[[0, 1]])
    with pytest.raises(ValueError, match="fitted without features"):
        model.add_nodes(mode=1, features=[[0, 1, 0]])


def test_a_node_of_which_nothing_is_known_gets_popularity_and_a_note(model, tmp_path):
    with pytest.warns(UserWarning, match="cold.* popularity alone: 'x'"):
        model.add_nodes(mode="a", ids=["x"]).save(tmp_path / "m")
    larger = TOP.load(tmp_path / "m").add_nodes(torch.ones(1, 24), 1, ids=["y"])
    with pytest.warns(UserWarning, match="cold nodes of a.*'x'"):
        answers = larger.predict({"a": "x", "c": "c0"}, top=99)
    torch.testing.assert_close(larger.score(model.known), model.score(model.known))
    assert answers.score.tolist() == pytest.approx(larger.score(answers).tolist(), abs=1e-6)
    assert answers.score.nunique() > 3
    if model._state.training.kind == "tuples":
        counts = torch.bincount(model.known[1], minlength=25)
        assert (counts[[larger.ids["b"].index(text) for text in answers.b]].diff() <= 0).all()
        assert 30 not in larger.recommend(model.known[:, :20], 0, 3)[1]


def test_only_a_node_with_no_tuple_and_no_neighbour_is_cold():
    graph = nx.Graph([(0, 1)])
    graph.add_nodes_from([2, 3])
    model = fixed().fit({"user": graph, "item": nx.path_graph(3)}, [[0, 2], [1, 1]])
    with pytest.warns(UserWarning, match="popularity alone: '3'$"):
        model.predict({"user": range(4)})


def test_removed_tuples_leave_the_model_that_never_had_them():
    graphs, index = [nx.path_graph(9), nx.cycle_graph(7)], all_tuples([9, 7])[:, ::4]
    weights = torch.arange(1.0, 17)
    model = fixed().fit(graphs, index, weights=weights)
    fewer = model.update(remove=index[:, :3])
    assert fewer.known.equal(index[:, 3:]) and model.known.equal(index)
    torch.testing.assert_close(
        table(fewer), table(fixed().fit(graphs, index[:, 3:], weights=weights[3:]))
    )
    again = fewer.update(index[:, 3:4], weights=[4.0], remove=index[:, 3:4])
    torch.testing.assert_close(table(again), table(fewer))
    with pytest.warns(UserWarning, match="3 of 4 tuples are not in the model"):
        assert fewer.update(remove=index[:, :4]).known.equal(index[:, 4:])


def test_a_removed_link_goes_both_ways_round_and_by_its_ids():
    links = pd.DataFrame(nx.karate_club_graph().edges, columns=["a_1", "a_2"]).map("n{}".format)
    model = TOP(symmetric=(0, 1), head="none").fit({"a": None}, links)
    fewer = model.update(remove=links[:1].set_axis(["a_2", "a_1"], axis=1).assign(stars=[3.5]))
    assert fewer.known.size(1) == model.known.size(1) - 2
    assert fewer.predict({"a_1": "n0"}, top=1).a_2.tolist() == ["n1"]


def test_held_out_scores_after_an_update_for_whose_size_a_fit_would_take_other_kernels():
    pairs = [(f"u{u}", f"i{(u + k) % 12}") for u in range(200) for k in range(3)]
    pairs += [(f"u{u}", f"j{u}") for u in range(20, 150)]
    model = TOP(head="linear").fit({"user": None, "item": None}, pairs[:60]).update(pairs[60:])
    fresh = TOP(head="linear").fit({"user": None, "item": None}, pairs)
    assert model.settings["bank"]["kernels"] != fresh.settings["bank"]["kernels"]
    scores = model.held_out_scores()
    assert scores.shape == (len(pairs),) and scores.isfinite().all() and scores.std() > 0


def test_another_graph_is_no_later_state_of_the_fits():
    first, other = (Data(edge_index=torch.randint(50, (2, 200)), num_nodes=50) for _ in range(2))
    with pytest.raises(ValueError, match="no later state of the fit's graph"):
        TOP(head="none").fit(first).update(graphs=other)
