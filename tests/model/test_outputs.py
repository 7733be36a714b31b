"""Named features, similar nodes, vectors, and a fitted model as a module."""

from functools import cache
from unittest.mock import patch

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.metrics.pairwise import cosine_similarity

from benchmarks.problems import PROBLEMS
from tests.logs import TYPES, loans
from tests.oracles import some_tuples, weighted_graph
from tgp_top import TOP
from tgp_top._draws import Draws
from tgp_top.cli import main
from tgp_top.data.tuples.sets import sample_unknown
from tgp_top.nn import TOPPredictor, features
from tgp_top.terms.extra.given import Function

close = torch.testing.assert_close
SIZES = (30, 24)
LINKS = some_tuples(SIZES, 150)
CELLS = some_tuples(SIZES, 40, seed=1)
POINTS = torch.rand(24, 2, generator=torch.manual_seed(0))
SIMILARITY = (-torch.cdist(POINTS, POINTS)).exp()
GRAPH = weighted_graph(30, 0, 0.1)
IDS = {"user": [f"u{n}" for n in range(30)], "item": [f"i{n}" for n in range(24)]}
WAYS = {
    "head": lambda: TOP(head="linear").fit({"user": GRAPH, "item": SIMILARITY}, LINKS, ids=IDS),
    "no head": lambda: TOP(head="none").fit([GRAPH, SIMILARITY], LINKS),
    "values": lambda: TOP().fit(SIZES, LINKS, values=1e6 + LINKS.sum(0).double() % 5),
    "labels": lambda: TOP().fit(SIZES, LINKS, labels=LINKS.sum(0) % 2),
    "times": lambda: TOP().fit(TYPES, loans(300), times="date"),
    "extra": lambda: TOP(head="linear").fit(
        SIZES, LINKS, extra={"own": Function(lambda x, _: x.t() % 2)}
    ),
}


@cache
def fitted(way):
    return WAYS[way]()


@pytest.mark.parametrize("way", WAYS)
def test_features_have_distinct_names_and_are_what_the_head_reads(way):
    model = fitted(way)
    found = model.features(CELLS)
    assert len(found) == 40 and found.columns.is_unique and all(found.columns)
    scorer = model._state.scorer.main
    terms = torch.tensor(found.to_numpy())
    scores = scorer.head(terms) if hasattr(scorer, "head") else terms[:, 0]
    close(model._scale.restore(scores), model.score(CELLS), atol=1e-3, rtol=1e-6)
    assert [*model.features(CELLS[:, :0]).columns] == [*found.columns]


def test_a_feature_is_what_its_name_says():
    found = fitted("head").features({"user": ["u3", "u4"], "item": ["i0", "i0"]})
    degrees = torch.bincount(LINKS[0])[3:5]
    np.testing.assert_allclose(found["degree in mode 0"], degrees.asinh(), rtol=1e-5)


@pytest.mark.parametrize("way", WAYS)
def test_a_fitted_model_becomes_a_module_with_no_second_fit(way):
    model = fitted(way)
    with patch.object(features, "fit_model", side_effect=AssertionError):
        top = TOPPredictor(model).eval()
    assert top.ids == model.ids
    assert len({*top.feature_names}) == top.num_features == top.features(CELLS).size(1)
    if way == "no head":  # Its score becomes a logit.
        assert np.corrcoef(top(CELLS).detach(), model.score(CELLS))[0, 1] > 0.9
    else:
        close(top(CELLS), model.score(CELLS).float(), atol=1e-3, rtol=1e-6)
    other = TOPPredictor(model).eval()
    other.load_state_dict(top.state_dict())
    close(other(CELLS), top(CELLS))
    times = "2023-06-01" if way == "times" else None
    top.train()(CELLS, times).sum().backward()
    assert top.head.weight.grad.abs().sum() > 0


def likeness():
    """Of users and of items."""
    table = np.zeros(SIZES)
    table[tuple(LINKS)] = 1
    edges = nx.to_numpy_array(GRAPH, range(30))
    users = cosine_similarity(table / table.sum(0) ** 0.25)
    users += cosine_similarity(edges + np.diag(edges.max(1)))
    items = cosine_similarity(table.T / table.sum(1).clip(1) ** 0.25) + SIMILARITY.numpy()
    return {"user": users / 2, "item": items / 2}


@pytest.mark.parametrize("name", IDS)
def test_similar_nodes_and_their_vectors_follow_the_formula(name):
    expected = pd.DataFrame(likeness()[name], IDS[name], IDS[name])
    found = fitted("head").similar(name, IDS[name][:4], top=3)
    assert [*found.columns] == [name, "similar", "score"]
    for own, rows in found.groupby(name):
        best = expected[own].drop(own).nlargest(3)
        assert [*rows.similar] == [*best.index]
        np.testing.assert_allclose(rows.score, best, atol=1e-5)
    vectors = fitted("head").embeddings(name)
    np.testing.assert_allclose(vectors @ vectors.T, expected, atol=1e-3)
    assert [*vectors.index] == IDS[name] and fitted("head").embeddings(name, 4).shape[1] == 4


def test_nodes_are_named_in_any_way_and_follow_an_update():
    model = fitted("head")
    assert model.similar("item", "i3").equals(model.similar(1, pd.Series([" i3"])))
    assert fitted("labels").similar(0, 3).equals(fitted("labels").similar(0, torch.tensor([3])))
    with pytest.raises(ValueError, match="i99"):
        model.similar("item", ["i99"])
    twin = pd.DataFrame({"user": "twin", "item": [IDS["item"][n] for n in LINKS[1, LINKS[0] == 5]]})
    assert model.update(twin).similar("user", "twin", 1).similar[0] == "u5"
    assert len(fitted("times").similar("book", "b3", 2)) == 2


def test_a_few_links_give_as_many_vectors_as_nodes():
    generator = torch.manual_seed(3)
    links = torch.stack([torch.randint(size, (30,), generator=generator) for size in (200, 70)])
    vectors = TOP().fit([200, 70], links).embeddings(0, dim=500)
    np.testing.assert_allclose((vectors**2).sum(axis=1)[links[0].numpy()], 1, atol=1e-3)


def test_the_command_prints_them(tmp_path, capsys):
    fitted("head").save(tmp_path / "model")
    asked = ["--given", "item=i3", "--given", "item=i4", "--top", "2"]
    assert main(["similar", str(tmp_path / "model"), *asked]) == 0
    header, *rows = (line.split(",") for line in capsys.readouterr().out.splitlines())
    expected = fitted("head").similar("item", ["i3", "i4"], 2)
    assert header == [*expected] and [row[1] for row in rows] == [*expected.similar]
    assert main(["similar", str(tmp_path / "model")]) != 0


@pytest.mark.slow
def test_trees_learn_no_artefact_from_the_features_of_training_mode(real_data):
    case = PROBLEMS["cora"].case(development=True)
    model = TOP(symmetric=(0, 1)).fit(case.graphs, case.train, node_types=case.node_types)
    top = TOPPredictor(model)
    false = sample_unknown(model.known, model.sizes, 20000, Draws(0))
    cells = torch.cat([case.train, false], 1)
    true = torch.arange(cells.size(1)) < case.train.size(1)
    trees = HistGradientBoostingClassifier(random_state=0).fit(top.features(cells), true)

    class Trees:
        def score(self, index):
            return torch.tensor(trees.decision_function(top.eval().features(index)))

    assert case.measure(Trees())["auc"] > case.measure(model)["auc"] - 0.01
