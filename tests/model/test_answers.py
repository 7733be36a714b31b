"""Explanations, new nodes, the best tuples overall, and symmetric relations."""

import networkx as nx
import pytest
import torch

from tests.oracles import all_tuples, as_set, some_tuples
from tgp_top import TOP, evaluate, split_tuples
from tgp_top.datasets import Enzyme
from tgp_top.model import top_k


def test_the_listed_tuples_are_known_and_in_order(model):
    explanation = model.explain([3, 5, 1], k=4)
    assert explanation.score == pytest.approx(float(model.score(torch.tensor([[3], [5], [1]]))))
    assert explanation.index.shape == (3, 4) and as_set(explanation.index) <= as_set(model.known)
    assert (explanation.contributions.diff() <= 0).all()
    if model.route == "filter":  # Only known tuples carry weight there.
        assert abs(model.explain([3, 5, 1], k=10**6).remainder) < 1e-5 * explanation.score


def test_the_nearest_known_tuple_explains_most(recipe):
    known = torch.tensor([[2, 20, 12], [3, 25, 12]])
    model = recipe().fit([nx.path_graph(30), nx.path_graph(30)], known)
    assert model.explain(torch.tensor([[21], [25]]), k=1).index.tolist() == [[20], [25]]


def test_the_best_tuples_overall(model, monkeypatch):
    monkeypatch.setattr(top_k, "BLOCK_CELLS", 500)
    unknown = torch.tensor(sorted(as_set(all_tuples(model.sizes)) - as_set(model.known))).t()
    scores, index = model.top_tuples(7)
    torch.testing.assert_close(scores, model.score(unknown).topk(7).values)
    torch.testing.assert_close(scores, model.score(index))
    assert len(as_set(index) - as_set(model.known)) == 7


def test_a_new_node_like_one_node_has_that_node_stand_in_for_it(model, tmp_path):
    twin, cells = int(model.known[1, 0]), some_tuples(model.sizes, 9)
    larger = model.add_nodes(torch.eye(24)[[twin]], 1, ids=["x"])
    larger = larger.add_nodes(torch.eye(30)[model.known[0, :1]], 0, ids=["y"])
    assert (larger.sizes, model.sizes) == ((31, 25, 4), (30, 24, 4))
    assert larger.ids["b"] == [*model.ids["b"], "x"]
    torch.testing.assert_close(larger.score(cells), model.score(cells))

    old, new = model.known[:, :1], torch.tensor([[30], [24], [model.known[2, 0]]])
    larger.save(tmp_path / "model")
    assert TOP.load(tmp_path / "model").score(new).equal(larger.score(new))
    torch.testing.assert_close(larger.score_all(new, 1)[:, 24], larger.score(new))
    if model.settings.get("hold_out") == "nodes":  # It has a head for new nodes instead.
        return
    torch.testing.assert_close(larger.score(new), model.score(old))
    torch.testing.assert_close(larger.score_all(new, 2), model.score_all(old, 2))
    torch.testing.assert_close(larger.explain(new).contributions, model.explain(old).contributions)


@pytest.mark.parametrize(
    ("similarity", "ids", "message"),
    [
        (torch.ones(1, 5), ["x"], r"24 nodes of graph 1 \('b'\)"),
        (-torch.ones(1, 24), ["x"], "negative"),
        (torch.ones(1, 24), ["b0"], "a new id"),
        (torch.ones(1, 24), None, "a new id"),
    ],
)
def test_bad_new_nodes(model, similarity, ids, message):
    with pytest.raises(ValueError, match=message):
        model.add_nodes(similarity, 1, ids=ids)


@pytest.mark.slow
def test_new_compounds_reach_nine_tenths_of_a_refit(real_data, tmp_path):
    data = Enzyme(tmp_path)[0]
    order, kept = torch.randperm(445), 356
    compounds, proteins = data["compound"].similarity[order][:, order], data["protein"].similarity
    links = torch.stack([order.argsort()[data.tuples[0]], data.tuples[1]])
    train, test = split_tuples(links[:, links[0] < kept])[0], links[:, links[0] >= kept]
    fitted = TOP().fit([compounds[:kept, :kept], proteins], train, mode=1)
    models = (
        fitted.add_nodes(compounds[kept:, :kept], 0),
        TOP().fit([compounds, proteins], train, mode=1),
    )
    added, refit = (evaluate(model, test, 1)["map"] for model in models)
    assert added >= 0.9 * refit > 0.1


def test_a_symmetric_relation(recipe):
    graph, known = nx.cycle_graph(9), some_tuples((9, 9, 2), 30)
    model = recipe(symmetric=(0, 1)).fit([graph, graph, 2], known, mode=1)
    cells = all_tuples((9, 9, 2))
    table = model.score(cells).view(9, 9, 2)
    torch.testing.assert_close(table, table.transpose(0, 1))
    torch.testing.assert_close(model.score_all(cells, 0), model.score_all(cells[[1, 0, 2]], 1))
    assert as_set(model.known) == as_set(known) | as_set(known[[1, 0, 2]])
    _, best = model.top_tuples(1000)
    assert as_set(best) == {t for t in as_set(cells) - as_set(model.known) if t[0] <= t[1]}


def test_a_node_is_not_recommended_to_itself_unless_some_known_tuple_is_such(recipe):
    graph = nx.karate_club_graph()
    edges = torch.tensor(list(graph.edges)).t()
    model = recipe(symmetric=(0, 1)).fit([graph, graph], edges)
    assert (model.recommend(edges, 1, 34)[1] != edges[0, :, None]).all()
    assert (model.top_tuples(50)[1].diff(dim=0) > 0).all()
    model.fit([graph, graph], torch.cat([edges, torch.zeros(2, 1, dtype=torch.long)], 1))
    assert 5 in model.recommend(torch.tensor([[5], [0]]), 1, 34)[1]


@pytest.mark.parametrize("mode", [None, 1])
def test_under_the_softmax_the_known_tuples_explain_the_whole_score(mode, data):
    model = TOP(loss="softmax").fit(data, data.tuples, mode=mode)
    best, index = model.top_tuples(1)
    assert abs(model.explain(index, k=10**6).remainder) < 0.02 * best
