"""Nodes that only hidden rows name, chains of relations, and masks."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch_geometric.data import Data, HeteroData

from tests.oracles import as_set
from tgp_top import TOP, evaluate
from tgp_top.data.checking import make_task
from tgp_top.data.graphs.related import EdgeSet, copying_chains, without_paths
from tgp_top.data.hold_outs import askable, folds
from tgp_top.nn import TOPPredictor

SHOP = {"user": None, "item": None}


def random_pairs(count, sizes, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).integers(sizes, size=(count, 2)).T)


def purchases(count, sizes, seed=0):
    rows = pd.DataFrame(random_pairs(count, sizes, seed).T.numpy(), columns=[*SHOP])
    return rows.astype(str).drop_duplicates(ignore_index=True)


@given(seed=st.integers(0, 99), spare=st.sampled_from([0, 200]))
def test_a_fold_asks_of_a_node_without_tuples_only_if_the_fit_has_such_nodes(seed, spare):
    users, items = random_pairs(200, [10, 300], seed)
    items = items.unique(return_inverse=True)[1]
    task = make_task([10, int(items.max()) + 1 + spare], torch.stack([users, items]))
    fold = next(folds(task))
    seen = set(fold.train[1].tolist())
    expected = {pair for pair in as_set(fold.val) if spare or pair[1] in seen}
    assert as_set(askable(fold).index) == expected


def test_a_head_does_not_learn_to_prefer_items_without_tuples():
    index = random_pairs(2500, [200, 3000])
    index[1] = index[1].unique(return_inverse=True)[1]
    model = TOP(head="linear").fit([200, int(index[1].max()) + 1], index)
    emptied = model.update(remove=index[:, index[1] < 50])
    scores = emptied.score_all(torch.arange(200).expand(2, -1), 1)
    assert scores[:, :50].mean() < scores[:, 50:].mean() + 0.3


def test_ids_that_only_validation_rows_have_are_not_learned_to_be_answers():
    rows = purchases(2500, [200, 3000])
    model = TOP(head="linear").fit(SHOP, rows[:2000], rows[2000:])
    only_later = rows["item"][~rows["item"].isin(rows["item"][:2000])]
    best = model.predict({"user": rows["user"].unique()}, top=5)
    assert best["item"].isin(only_later).mean() < 0.4


@pytest.mark.parametrize("options", [{}, {"head": "linear"}, {"route": "filter"}], ids=str)
def test_an_item_whose_rows_were_removed_is_offered_only_on_request(options, tmp_path):
    rows = purchases(500, [40, 30])
    gone = rows[rows["item"] == "7"]
    TOP(**options).fit(SHOP, rows).update(remove=gone).save(tmp_path / "model.top")
    model, users = TOP.load(tmp_path / "model.top"), {"user": rows["user"].unique()}
    assert "7" not in set(model.predict(users, top=30)["item"])
    assert set(model.predict(users, top=1, candidates=["7"])["item"]) == {"7"}
    assert "7" in set(model.update(gone[:1]).predict(users, top=30)["item"])


def joined(steps):
    """The pairs that some path along the steps joins."""
    pairs = as_set(steps[0].index)
    for step in steps[1:]:
        pairs = {(a, d) for (a, b), (c, d) in product(pairs, as_set(step.index)) if b == c}
    return pairs


@given(seed=st.integers(0, 999), types=st.sampled_from(["uoi", "uobi"]))
def test_no_path_of_a_copying_chain_joins_a_hidden_pair(seed, types):
    steps = [
        EdgeSet("", types[k : k + 2], random_pairs(14, [12, 12], seed + k))
        for k in range(len(types) - 1)
    ]
    links = torch.tensor([*sorted(joined(steps)), (12, 12)]).t()
    chains = copying_chains(steps, "ui", links)
    left = joined(without_paths(steps, chains, "ui", links[:, ::3]))
    assert len(chains) == bool(joined(steps))
    assert left <= as_set(links) - as_set(links[:, ::3])


def test_edge_types_that_repeat_the_links_in_two_steps_leave_with_a_fold():
    links = random_pairs(800, [70, 60]).unique(dim=1)
    orders = torch.arange(links.size(1))
    data = HeteroData({"user": {"num_nodes": 70}, "item": {"num_nodes": 60}})
    data["order"].num_nodes = len(orders)
    data["user", "buys", "item"].edge_index = links
    data["user", "places", "order"].edge_index = torch.stack([links[0], orders])
    data["order", "lists", "item"].edge_index = torch.stack([orders, links[1]])
    model = TOP(head="linear").fit(data, edge_type="buys")
    others = model.score(torch.tensor(sorted({*product(range(70), range(60))} - as_set(links))).t())
    assert (model.held_out_scores()[:, None] > others).float().mean() < 0.58


def test_a_chain_that_also_joins_other_pairs_is_evidence_for_them():
    random = np.random.default_rng(0)
    people = pd.DataFrame({"person": range(300), "city": random.integers(60, size=300)})
    people["country"] = people["city"] % 15
    related = [people[["person", "city"]], people[["city", "country"]].drop_duplicates()]
    pairs = people[["person", "country"]]
    model = TOP().fit({"person": None, "country": None}, pairs[:220], related=related)
    assert evaluate(model, pairs[220:], "country")["hits@1"] > 0.9


PART = torch.arange(300) % 5
MASKS = {
    "all three": {"train_mask": PART > 1, "val_mask": PART == 0, "test_mask": PART == 1},
    "training alone": {"train_mask": PART > 1},
    "all but training": {"val_mask": PART == 0, "test_mask": PART == 1},
    "named for edges": {"train_edge_mask": (PART > 1).byte()},
}
EDGES = torch.tensor([divmod(x, 40) for x in range(0, 1500, 5)]).t()


@pytest.mark.parametrize("masks", MASKS)
def test_edges_under_a_mask_are_not_trained_on(masks):
    data = HeteroData({"user": {"num_nodes": 40}, "item": {"num_nodes": 40}})
    data["user", "rates", "item"].update({"edge_index": EDGES, "y": PART.sin(), **MASKS[masks]})
    model = TOP(head="linear").fit(data, values="y")
    expected = TOP(head="linear").fit([40, 40], EDGES[:, PART > 1], values=PART[PART > 1].sin())
    assert model.score(EDGES).equal(expected.score(EDGES))

    triples = Data(edge_index=EDGES, edge_type=PART % 2, num_nodes=40, **MASKS[masks])
    known = TOP(head="linear").fit(triples, relations="edge_type").known
    assert as_set(known[::2]) == as_set(EDGES[:, PART > 1])


def test_a_masked_edge_leaves_in_both_directions_and_from_a_predictor():
    pairs = torch.triu_indices(40, 40, 1)[:, ::4]
    tested = torch.arange(2 * pairs.size(1)) < 30
    data = Data(edge_index=torch.cat([pairs, pairs.flip(0)], 1), test_mask=tested, num_nodes=40)
    left = as_set(pairs[:, 30:]) | as_set(pairs[:, 30:].flip(0))
    assert as_set(TOP(head="none").fit(data).known) == left
    assert as_set(TOPPredictor(data, head="linear")._own_tuples.index) == left


def test_a_mask_of_nodes_takes_no_edge():
    data = Data(edge_index=EDGES, train_mask=torch.arange(40) < 9, num_nodes=40)
    assert as_set(TOP(head="none").fit(data).known) >= as_set(EDGES)
