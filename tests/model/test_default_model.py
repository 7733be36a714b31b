"""What the head adds, how it is chosen, and that its settings give it back."""

import json
import pickle
from unittest.mock import patch

import networkx as nx
import pytest
import torch

from tests.oracles import some_tuples
from tgp_top import TOP, _thresholds, evaluate, split_tuples
from tgp_top.terms.bank import BankEvidence
from tgp_top.terms.kernels import registry, side_graphs

NODES = {"graphs": {"n": 200}, "node_types": ["n", "n"]}


@pytest.fixture(scope="module")
def links():
    edges = torch.tensor(list(nx.powerlaw_cluster_graph(200, 4, 0.8, seed=0).edges)).t()
    return split_tuples(edges, ratios=(6, 1, 2))


def fit(links, **options):
    return TOP(symmetric=(0, 1), **options).fit(train_index=links[0], **NODES)


def test_the_head_beats_the_convex_fit_on_links(links):
    model, convex = fit(links), fit(links, head="none")
    new, old = (evaluate(m, links[2], 1, links[0]) for m in (model, convex))
    assert (model.settings["head"], convex.settings["head"]) == ("linear", "none")
    assert new["map"] > old["map"] and new["auc"] > old["auc"] + 0.02


@pytest.mark.parametrize("head", ["auto", "linear", "network", "none"])
def test_settings_give_the_same_model_under_any_seed_and_without_validation_tuples(links, head):
    model = TOP(5, head=head, symmetric=(0, 1)).fit(
        train_index=links[0], val_index=links[1], **NODES
    )
    again = fit(links, **json.loads(json.dumps(model.settings)))
    assert again.settings == model.settings and head in ("auto", model.settings["head"])
    scores = model.score(links[2])
    torch.testing.assert_close(
        again.score(links[2]), scores, atol=0.02 * scores.std() + 0.02, rtol=0
    )


def test_a_fit_follows_its_seed_and_leaves_the_global_one_alone(links):
    state = torch.get_rng_state()
    first, second, other = (fit(links, head="network", seed=s).score(links[2]) for s in (0, 0, 1))
    assert first.equal(second) and not first.equal(other) and torch.get_rng_state().equal(state)


def test_a_keyword_of_the_convex_fit_asks_for_that_fit_alone(links):
    assert "head" not in fit(links, route="spectral").settings
    assert fit(links, route="filter", head="linear").settings["route"] == "filter"
    assert fit(links, bank={"kernels": ["paths"], "prior": 10}).settings["bank"] == {
        "kernels": ["paths"],
        "prior": 10,
        "seed": 0,
    }


def test_few_tuples_keep_the_convex_fit():
    similarities, known = [torch.rand(20, 20), torch.rand(15, 15)], some_tuples((20, 15), 25)
    assert TOP().fit(similarities, known, mode=1).settings["head"] == "none"


def test_folds_are_added_only_while_they_could_lower_the_held_out_loss(links, monkeypatch):
    monkeypatch.setattr(_thresholds, "QUERIES", (60, 8000))
    monkeypatch.setattr(_thresholds, "EXCESS_SHARE", 1)
    counts = []
    for excess in (10, 0.02, 1e-9):
        monkeypatch.setattr(_thresholds, "EXCESS_LOSS", excess)
        with patch.object(
            BankEvidence, "build", autospec=True, side_effect=BankEvidence.build
        ) as spy:
            fit(links, head="linear")
        counts.append(spy.call_count - 1)  # One is the whole bank.
    assert counts[0] <= 2 < counts[1] <= counts[2] == _thresholds.FOLDS


def test_what_no_fold_changes_is_built_once():
    similarities, known = [torch.rand(20, 20), torch.rand(15, 15)], some_tuples((20, 15), 90)
    with patch.object(
        side_graphs, "similarity_graph", side_effect=side_graphs.similarity_graph
    ) as spy:
        TOP(head="linear").fit(similarities, known)
    assert spy.call_count == 2


def test_a_stored_model_keeps_its_kernels_when_the_defaults_change(links, monkeypatch, tmp_path):
    fit(links, head="linear").save(tmp_path / "model")
    expected = TOP.load(tmp_path / "model").update(links[1]).score(links[2])
    monkeypatch.setattr(registry.LazyWalk, "variants", ((2,),))
    monkeypatch.setattr(registry.Neighbors, "variants", ((1, 5, 9), (3, 5, 9)))
    assert TOP.load(tmp_path / "model").update(links[1]).score(links[2]).equal(expected)


@pytest.mark.parametrize("head", ["linear", "network", "none"])
def test_an_explanation_lists_terms_and_then_tuples_at_the_scale_of_the_score(links, head):
    model = fit(links, head=head)
    scores, index = model.top_tuples(3)
    for score, nodes in zip(scores.tolist(), index.t(), strict=True):
        why = pickle.loads(pickle.dumps(model.explain(nodes, k=5)))
        assert why.score == pytest.approx(score, abs=1e-3) and len(tuple(why)) == 4
        assert 0 < why.contributions[0] <= sum(x for x in why.terms.values() if x > 0)
        assert head != "none" or why.contributions.sum() <= 1.001 * score
        assert head == "none" or any("paths" in title for title in why.terms)


def test_progress_shows_an_estimate(links, capsys):
    fit(links, progress=True)
    assert "Fitting the head" in (err := capsys.readouterr().err) and " left" in err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"head": "tree"}, "head must be one of"),
        ({"bank": {"priors": 1}}, "each key of bank"),
        ({"bank": {"kernels": ["graph"]}}, "kernels must be one of shared"),
        ({"bank": {"prior": 0}}, "prior must be a positive"),
        ({"rank": 3, "head": "linear"}, "takes no head"),
        ({"head": "network"}, "needs at least 12 tuples"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(ValueError, match=message):
        TOP(**options).fit([5, 5], some_tuples((5, 5), 4))
