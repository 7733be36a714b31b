"""What the default model chooses, and on which tuples."""

import json

import networkx as nx
import pytest
import torch

from tests.oracles import all_tuples, as_set, some_tuples
from tgp_top import TOP, evaluate, split_tuples
from tgp_top.datasets import DBLP, Enzyme, Synthetic
from tgp_top.solvers.search import coordinate_search

ROUTES = pytest.mark.parametrize("route", ["spectral", "filter"])


@ROUTES
def test_settings_reproduce_the_model_and_validation_is_never_trained_on(route, data):
    train, val, test = split_tuples(data.tuples)
    model = TOP(route=route).fit(data, train, val)
    again = TOP(**json.loads(json.dumps(model.settings))).fit(data, train)
    assert again.settings == model.settings and as_set(model.known) == as_set(train)
    scores = model.score(test)
    torch.testing.assert_close(again.score(test), scores, atol=0.01 * scores.max(), rtol=0)


@ROUTES
def test_without_validation_tuples_the_model_is_refitted_on_all(route, data):
    model = TOP(route=route).fit(data, data.tuples)
    again = TOP(**model.settings).fit(data, data.tuples)
    assert again.score(data.tuples).equal(model.score(data.tuples))


@ROUTES
def test_a_keyword_fixes_its_choice(route):
    fixed = {"kappa": "exponential", "reach": 0.42, "neighbors": 5}
    model = TOP(route=route, **fixed).fit([torch.rand(20, 20), 15], some_tuples((20, 15), 60))
    assert {name: model.settings[name] for name in fixed} == fixed


@ROUTES
def test_it_finds_the_useful_graph_among_several(route):
    data = Synthetic((150, 120), 1500)[0]
    train, val, test = split_tuples(data.tuples)
    good = [nx.Graph(data[t, "similar", t].edge_index.t().tolist()) for t in "ab"]
    junk = [nx.random_regular_graph(6, len(graph), seed=0) for graph in good]
    both = [[bad, graph] for bad, graph in zip(junk, good, strict=True)]
    useless, mixed, useful = (
        evaluate(TOP(route=route).fit(graphs, train, val, 1), test, 1, train)["map"]
        for graphs in (junk, both, good)
    )
    assert mixed - useless > 0.6 * (useful - useless) > 0.03


@ROUTES
def test_types_without_a_graph_learn_from_the_links(route):
    a, b = cells = all_tuples((40, 40))
    train, val, test = split_tuples(cells[:, a % 4 == b % 4])
    assert evaluate(TOP(route=route).fit([40, 40], train, val, 1), test, 1, train)["auc"] > 0.9


@ROUTES
def test_the_order_of_the_nodes_and_of_the_graphs_does_not_matter(route):
    similarities = [(4 * torch.rand(n, n)).round() for n in (12, 9)]
    known, cells, order = some_tuples((12, 9), 11), all_tuples((12, 9)), torch.randperm(12)
    scores = TOP(route=route).fit(similarities, known).score(cells)

    def moved(index):
        return torch.stack([index[1], order.argsort()[index[0]]])

    other = TOP(route=route).fit([similarities[1], similarities[0][order][:, order]], moved(known))
    torch.testing.assert_close(other.score(moved(cells)), scores, atol=0.01 * scores.max(), rtol=0)


def test_a_search_follows_real_gains_but_not_noise_on_thirty_queries():
    grids = {name: range(9) for name in "xyz"}
    start, noise = dict.fromkeys("xyz", 4), torch.Generator().manual_seed(0)

    def attempt(settings, best):
        return -abs(settings["x"] - 1) + torch.randn(30, generator=noise) / 5, None

    results = [coordinate_search(start, grids, attempt)[0] for _ in range(50)]
    assert all(result["x"] == 1 for result in results)
    assert sum((result["y"], result["z"]) == (4, 4) for result in results) >= 45


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"route": "dense"}, "route must be one of"),
        ({"kappa": "tensor"}, "TOP.paper"),
        ({"reach": 1}, "at most 0.99"),
        ({"gamma": 0}, "positive"),
        ({"route": "filter", "loss": "softmax"}, "no route takes.*route, loss"),
        ({"blend": {"similarity": 1}}, "has no 'similarity'"),
        ({"blend": {"graph": -1}}, "nonnegative"),
        ({"blend": {"z": {"graph": 1}}}, "names the graph 'z'"),
        ({"terms": [{"kernels": ["graph"]}]}, "one from each"),
        ({"terms": []}, "at least one"),
        ({"symmetric": (0, 1)}, "one graph in both modes"),
    ],
)
def test_bad_settings(options, message, data):
    with pytest.raises(ValueError, match=message):
        TOP(**options).fit(data, data.tuples)


@pytest.mark.slow
@pytest.mark.parametrize("load", [Enzyme, lambda root: DBLP(root, "hci")], ids=["enzyme", "hci"])
def test_the_default_beats_the_published_model_on_real_data(load, real_data, tmp_path):
    data = load(tmp_path)[0]
    train, val, test = split_tuples(data.tuples)
    models = TOP().fit(data, train, val, 1), TOP.paper(gamma=1e-3).fit(data, train)
    ours, paper = (evaluate(model, test, 1, train) for model in models)
    assert ours["map"] > paper["map"] + 0.03 and ours["auc"] > paper["auc"] + 0.02


def test_the_papers_settings_give_its_model_too(data):
    model = TOP.paper(6, "tensor", neighbors=3).fit(data, data.tuples)
    again = TOP(**model.settings).fit(data, data.tuples)
    assert again.settings == model.settings
    assert again.score(data.tuples).equal(model.score(data.tuples))
