from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.oracles import as_set, some_tuples
from tgp_top import TOP, split_tuples
from tgp_top.data.checking import make_task
from tgp_top.data.hold_outs import Pairs, folds
from tgp_top.data.tuples.sets import TupleSet

SEEDS = st.integers(0, 1000)


def pairs_of(index, modes=(0, 2)):
    return {frozenset(pair) for pair in index[list(modes)].t().tolist()}


def triples(seed=0):
    """Most pairs of entities are joined by two relations, one each way."""
    first = some_tuples((40, 2, 40), 300, seed)
    return torch.cat([first, torch.stack([first[2], first[1] + 2, first[0]])[:, :250]], 1)


@given(seed=SEEDS, mode=st.sampled_from([0, 1, 2, (0, 2)]))
def test_each_part_of_a_split_by_nodes_is_new_to_those_before(seed, mode):
    index, modes = triples(seed), [mode] if isinstance(mode, int) else list(mode)
    parts = split_tuples(index, seed, ratios=(2, 1, 1), by="nodes", mode=mode)
    assert sum(part.size(1) for part in parts) == len(as_set(torch.cat(parts, 1)))
    assert as_set(torch.cat(parts, 1)) == as_set(index)
    for count in (1, 2):
        seen = torch.cat(parts[:count], 1)[modes]
        assert (~torch.isin(parts[count][modes], seen)).any(0).all()
    if len(modes) == 1:
        assert len(parts[0][mode].unique()) == round(len(index[mode].unique()) / 2)


def test_a_node_of_a_symmetric_relation_leaves_both_modes():
    train, test = split_tuples(triples(), ratios=(4, 1), by="nodes", symmetric=(0, 2))
    assert len(train[[0, 2]].unique()) == 32 < len(test[[0, 2]].unique())


@given(seed=SEEDS)
def test_a_split_by_pairs_keeps_all_between_two_nodes_together(seed):
    index = triples(seed)
    train, test = split_tuples(index, seed, ratios=(4, 1), by="pairs")
    assert as_set(train) | as_set(test) == as_set(index)
    assert pairs_of(train).isdisjoint(pairs_of(test))
    assert len(pairs_of(train)) == round(0.8 * len(pairs_of(index)))
    again = split_tuples(index.flip(1), seed, ratios=(4, 1), by="pairs", mode=(2, 0))
    assert again[1].equal(test)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"by": "edges"}, "by must be"),
        ({"mode": 0}, "mode needs by="),
        ({"by": "nodes", "mode": 3}, "mode"),
        ({"by": "nodes", "mode": []}, "needs a mode"),
        ({"by": "pairs", "mode": 1}, "two different modes"),
        ({"by": "pairs", "mode": (0, 1), "symmetric": (0, 2)}, "both of the symmetric modes"),
    ],
)
def test_a_bad_split_is_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        split_tuples(triples(), **keywords)


def task_of(index, val=None):
    graphs = {"entity": torch.rand(40, 40, generator=torch.manual_seed(0)), "relation": 4}
    return make_task(graphs, index, val, node_types=["entity", "relation", "entity"])


@pytest.mark.parametrize("name", ["tuples", "pairs", "nodes"])
def test_folds_hide_every_tuple_and_all_that_goes_with_it(name):
    task, hidden = task_of(triples()), []
    for fold in folds(replace(task, hold_out=name)):
        assert as_set(fold.train) == as_set(task.train) - as_set(fold.val)
        if name == "pairs":
            assert pairs_of(fold.train).isdisjoint(pairs_of(fold.val))
        if name == "nodes":
            assert len(fold.train[[0, 2]].unique()) == 32
            assert (~torch.isin(fold.val[[0, 2]], fold.train[[0, 2]])).any(0).all()
        hidden.append(fold.val)
    assert as_set(torch.cat(hidden, 1)) == as_set(task.train)


@pytest.mark.parametrize("by", ["tuples", "pairs"])
def test_validation_tuples_choose_the_hold_out(by):
    train, val = split_tuples(triples(), ratios=(4, 1), by=by)
    assert Pairs.describes(task_of(train, val)) == (by == "pairs")
    graphs, types = {"e": 40, "r": 4}, ["e", "r", "e"]
    model = TOP(head="linear").fit(graphs, train, val, node_types=types)
    assert model.settings["hold_out"] == by
    assert as_set(model.known) == as_set(train)
    # Only a head that saw a tuple beside its inverse can have learned to trust that.
    inverses = torch.stack([train[2], (train[1] + 2) % 4, train[0]])
    inverses = inverses[:, TupleSet(train).find(inverses) < 0]
    lead = model.score(inverses).mean() - model.score(some_tuples((40, 4, 40), 500, 9)).mean()
    assert lead > 2 if by == "tuples" else lead < 0


def test_one_pair_is_too_few_to_hold_out():
    tuples = torch.tensor([[0] * 20, range(20), [1] * 20])
    with pytest.raises(ValueError, match="more than one pair"):
        TOP(hold_out="pairs").fit({"e": 5, "r": 20}, tuples, node_types=["e", "r", "e"])
