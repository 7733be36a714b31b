"""Nodes that have a graph or features, and no tuple. Each type's last fifth is new."""

from functools import cache

import numpy as np
import pytest
import torch
from sklearn.metrics import roc_auc_score
from torch_geometric.data import Data

from benchmarks.problems.sources import enzyme_table
from tests.oracles import some_tuples
from tgp_top import TOP, evaluate, split_tuples
from tgp_top.data.checking import make_task
from tgp_top.data.tuples.sets import unravel
from tgp_top.model.new_nodes import _chance_of_rare
from tgp_top.nn import TOPPredictor

SIZES, OLD = (100, 80), (80, 64)
CELLS = unravel(torch.arange(SIZES[0] * SIZES[1]), SIZES)
PATTERN = (CELLS[0] >= OLD[0]) + 2 * (CELLS[1] >= OLD[1])
GENERATOR = torch.Generator().manual_seed(7)
POINTS = [torch.rand(size, 2, generator=GENERATOR) for size in SIZES]
CHANCE = (-(torch.cdist(*POINTS) / 0.25).square()).exp().flatten()
TRUE = torch.rand(len(CHANCE), generator=GENERATOR) < CHANCE
#: The cells of old nodes that a fit is told about.
LISTED = (PATTERN == 0) & (torch.rand(len(CHANCE), generator=GENERATOR) < 0.8)
VALUES = CHANCE + 0.05 * torch.randn(len(CHANCE), generator=GENERATOR)
KINDS = ["tuples", "ranking", "labels", "values"]


def similarity(points):
    return (-torch.cdist(points, points) / 0.3).exp()


def edges(points):
    near = torch.cdist(points, points).fill_diagonal_(1) < 0.2
    return near.nonzero().t()


def sides(form, sizes=SIZES):
    points = [x[:size] for x, size in zip(POINTS, sizes, strict=True)]
    if form == "similarity":
        return [*map(similarity, points)]
    return [Data(edge_index=edges(x), num_nodes=len(x)) for x in points]


def given(kind):
    if kind in ("tuples", "ranking"):
        return {"train_index": CELLS[:, LISTED & TRUE], "mode": 1 if kind == "ranking" else None}
    return {"train_index": CELLS[:, LISTED], kind: (TRUE if kind == "labels" else VALUES)[LISTED]}


@cache
def fitted(kind, form="similarity", sizes=SIZES):
    return TOP(head="linear").fit(sides(form, sizes), **given(kind))


def with_added(model, form):
    for mode, (points, size) in enumerate(zip(POINTS, OLD, strict=True)):
        if form == "similarity":
            model = model.add_nodes(similarity(points)[size:, :size], mode)
        else:
            pairs = edges(points)
            model = model.add_nodes(mode=mode, edges=pairs[:, pairs[0] >= size])
    return model


def auc(scores, kept):
    return roc_auc_score(TRUE[kept], scores[kept])


@pytest.mark.slow
@pytest.mark.parametrize("form", ["similarity", "graph"])
@pytest.mark.parametrize("kind", KINDS)
def test_new_nodes_are_ranked_as_well_whichever_way_they_came(kind, form):
    small = fitted(kind, form, OLD)
    models = [fitted(kind, form), with_added(small, form), small.update(graphs=sides(form))]
    for pattern in (1, 2, 3):
        found = [auc(model.score(CELLS), pattern == PATTERN) for model in models]
        assert min(found) > auc(CHANCE, pattern == PATTERN) - 0.06
        assert max(found) - min(found) < 0.02


@pytest.mark.parametrize("form", ["similarity", "graph"])
def test_added_nodes_change_no_score_not_even_of_a_new_node(form):
    model = fitted("tuples", form)
    if form == "graph":
        larger = model.add_nodes(mode=0, edges=torch.tensor([[100, 100, 101], [99, 3, 100]]))
    else:
        larger = model.add_nodes(2 * torch.rand(2, 100, generator=torch.manual_seed(0)), 0)
    torch.testing.assert_close(larger.score(CELLS), model.score(CELLS))
    assert larger.score_all(torch.tensor([[101], [0]]), 1).std() > 0.1
    with pytest.raises(ValueError, match="no added nodes"):
        larger.held_out_scores()


@pytest.mark.parametrize("kind", ["tuples", "ranking"])
def test_old_and_new_nodes_compare_within_one_ranking(kind):
    scores = fitted(kind).score(CELLS)
    old, new = (PATTERN == 0) & ~(LISTED & TRUE), PATTERN == 2
    for right, wrong in ((old, new), (new, old)):
        kept = (right & TRUE) | (wrong & ~TRUE)
        assert auc(scores, kept) > auc(CHANCE, kept) - 0.08


def test_probabilities_and_values_hold_for_new_nodes():
    chances, values = fitted("labels").probability(CELLS), fitted("values").score(CELLS)
    for low, high in ((0, 0.1), (0.1, 0.5), (0.5, 1)):
        kept = (PATTERN > 0) & (chances > low) & (chances <= high)
        assert abs(chances[kept].mean() - TRUE[kept].float().mean()) < 0.07
    for pattern in (1, 2, 3):
        assert (values - VALUES)[pattern == PATTERN].square().mean() < 0.25 * VALUES.var()


@pytest.mark.parametrize("kind", ["tuples", "labels"])
def test_a_cell_has_one_score_whichever_call_asks(kind, tmp_path):
    model = with_added(fitted(kind, "graph", OLD), "graph")
    model.save(tmp_path / "model")
    table, queries = model.score(CELLS).view(SIZES), torch.arange(80).repeat(2, 1)
    assert TOP.load(tmp_path / "model").score(CELLS).equal(table.flatten())
    torch.testing.assert_close(model.score_all(queries, 0), table.t(), atol=1e-4, rtol=1e-4)
    scores, nodes = model.recommend(queries, 0, 3)
    torch.testing.assert_close(scores, table.t().gather(1, nodes), atol=1e-4, rtol=1e-4)
    best = 80 + int(table[80:, 70].argmax())
    found = model.explain([best, 70], k=3)
    assert found.score == pytest.approx(float(table[best, 70]), abs=1e-4)
    assert (POINTS[0][found.index[0]] - POINTS[0][best]).norm(dim=1).max() < 0.4
    assert (found.contributions > 0).all()


def test_a_predictor_gives_the_same_logits_and_its_state_dict_keeps_them():
    known = CELLS[:, LISTED & TRUE]
    top, other = (
        TOPPredictor(sides("similarity"), tuples=known, head="linear", seed=seed).eval()
        for seed in (0, 1)
    )
    torch.testing.assert_close(top(CELLS), fitted("tuples").score(CELLS), atol=1e-4, rtol=1e-4)
    other.load_state_dict(top.state_dict())
    torch.testing.assert_close(other(CELLS), top(CELLS), atol=1e-2, rtol=1e-2)
    plain = TOPPredictor(sides("similarity"), tuples=known, head="linear", hold_out="tuples")
    assert (top.settings["hold_out"], plain.settings["hold_out"]) == ("nodes", "tuples")
    new = CELLS[:, PATTERN > 0]
    torch.testing.assert_close(top.train()(new), other(new), atol=1e-4, rtol=1e-4)


def test_the_settings_repeat_both_heads():
    model = fitted("tuples")
    again = TOP(**model.settings).fit(sides("similarity"), **given("tuples"))
    assert model.settings["hold_out"] == "nodes"
    torch.testing.assert_close(again.score(CELLS), model.score(CELLS), atol=1e-2, rtol=1e-2)


def test_three_modes_of_which_one_has_no_graph():
    true = CELLS[:, TRUE]
    tuples = torch.cat([true, (POINTS[0][true[0], :1].t() * 3).long()])
    model = TOP(head="linear").fit([*sides("graph"), 3], tuples[:, LISTED[TRUE]])
    cells = torch.cat([CELLS, (POINTS[0][CELLS[0], :1].t() * 3).long()])
    assert min(auc(model.score(cells), pattern == PATTERN) for pattern in (1, 2, 3)) > 0.85
    larger = model.add_nodes(torch.eye(3)[:1], 2).add_nodes(mode=0, edges=[[100], [5]])
    twins = larger.score(torch.tensor([[100, 100], [70, 70], [0, 3]]))
    assert twins[0] == pytest.approx(twins[1])


@pytest.mark.parametrize("symmetric", [(0, 1), None])
def test_links_of_new_nodes_within_one_graph(symmetric):
    points, generator = POINTS[0], torch.Generator().manual_seed(0)
    linked = (torch.cdist(points, points) < 0.2) & (torch.rand(100, 100, generator=generator) < 0.7)
    linked = linked.triu(1) | linked.triu(1).t() if symmetric else linked.fill_diagonal_(False)
    graph = similarity(points)
    model = TOP(head="linear", symmetric=symmetric).fit([graph] * 2, linked[:80, :80].nonzero().t())
    table = model.score_all(torch.arange(100).repeat(2, 1), 1)
    for block in (np.s_[80:, :80], np.s_[:80, 80:], np.s_[80:, 80:]):
        assert roc_auc_score(linked[block].flatten(), table[block].flatten()) > 0.88
    assert not symmetric or torch.allclose(table, table.t(), atol=1e-4)


def test_nothing_leaks_from_the_held_out_nodes():
    """On random labels, the head for new nodes must stay unsure."""
    cells = some_tuples(OLD, 2000)
    labels = torch.rand(2000, generator=torch.Generator().manual_seed(1)) < 0.5
    model = TOP(hold_out="nodes").fit(sides("similarity"), cells, labels=labels)
    assert (model.probability(CELLS[:, PATTERN > 0]) - 0.5).abs().mean() < 0.03


def test_new_nodes_are_learned_only_where_something_describes_them():
    known = CELLS[:, LISTED & TRUE]
    assert TOP(head="linear").fit([*SIZES], known).settings["hold_out"] == "tuples"
    model = TOP(head="linear", hold_out="tuples").fit(sides("graph"), known)
    assert model._state.scorer is model._state.scorer.main
    with pytest.raises(ValueError, match="needs a node type that has a graph or features"):
        TOP(hold_out="nodes").fit([*SIZES], known)


@pytest.mark.parametrize("hold_out", ["node", [], ["tuples", "pairs"], ["auto"], 3])
def test_a_bad_hold_out_is_named(hold_out):
    with pytest.raises((ValueError, TypeError), match="hold_out"):
        TOP(hold_out=hold_out)


@pytest.mark.parametrize("asked", ["old", "new"])
def test_validation_tuples_keep_a_head_for_new_nodes_that_they_do_not_speak_against(asked):
    val = TRUE & (PATTERN == 0) & ~LISTED if asked == "old" else TRUE & (PATTERN == 1)
    model = TOP(head="linear").fit(sides("similarity"), **given("ranking"), val_index=CELLS[:, val])
    assert model.settings["hold_out"] == "nodes"
    assert model.known.equal(CELLS[:, LISTED & TRUE])


@pytest.mark.slow
def test_nodes_that_lack_links_by_chance_cost_no_accuracy(real_data):
    graphs, table = enzyme_table()
    gaps = []
    for seed in range(3):
        train, test = split_tuples(table.nonzero().t(), ratios=(1, 1), seed=seed)
        mixed, alone = (TOP(hold_out=x).fit(graphs, train, mode=1) for x in (None, "tuples"))
        if mixed.settings["head"] != "none":  # On some splits it adds too little to stay.
            assert mixed.settings["hold_out"] == "nodes"
            gaps.append(evaluate(alone, test, 1)["map"] - evaluate(mixed, test, 1)["map"])
    assert len(gaps) >= 2 and np.mean(gaps) < 0.005


def test_a_node_without_tuples_is_rare_as_far_as_other_nodes_have_few():
    """By Chao's estimate, 12 nodes with one tuple and 5 with two leave 12 * 11 / 12 with none."""
    nodes = torch.cat([torch.arange(17), torch.arange(5)])
    index = torch.stack([nodes, torch.arange(22)])
    for none, share in ((11, 1), (44, 1 / 4)):
        task = make_task([17 + none, 22], index)
        assert _chance_of_rare(task, task.nodes[0]) == pytest.approx(0.8 * share)
