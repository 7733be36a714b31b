"""Any sequence of changes to a model ends where one step to the same tuples and graphs does."""

import functools
import tempfile
import warnings
from pathlib import Path

import pandas as pd
import pytest
import torch
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule, run_state_machine_as_test

from tgp_top import TOP
from tgp_top.datasets import Synthetic

DATA = Synthetic((14, 10), 50)[0]
PAIRS = [(f"u{u}", f"i{i}") for u, i in DATA.tuples.t().tolist()]
EDGES = [(f"u{u}", f"u{v}") for u, v in DATA["a", "similar", "a"].edge_index.t().tolist()]
ITEMS = sorted({item for _, item in PAIRS} | {"a new one", "another"})
KINDS = {"tuples": [], "values": ["values"], "times": ["times"]}


def frame(rows, kind):
    """From rows of two ids and a number, which is a value, a time or nothing."""
    table = pd.DataFrame(rows, columns=["user", "item", "number"])
    return table if KINDS[kind] else table[["user", "item"]]


def edges(pairs):
    return {"user": pd.DataFrame(pairs, columns=["source", "target"])}


@functools.cache
def fitted(kind):
    rows = [(*pair, (7 * k) % 50) for k, pair in enumerate(PAIRS)]
    model = TOP(head="linear", bank={"prior": 10, "kernels": ["hops", "shared"]})
    named = dict.fromkeys(KINDS[kind], "number")
    return model.fit(edges(EDGES) | {"item": None}, frame(rows, kind), **named), rows


class Changes(RuleBasedStateMachine):
    def __init__(self, kind):
        super().__init__()
        self.kind, (self.first, rows) = kind, fitted(kind)
        self.model, self.rows, self.edges = self.first, [*rows], []
        self.users = [*self.first.ids["user"]]

    @rule(
        rows=st.lists(
            st.tuples(st.integers(0, 99), st.integers(0, 99), st.integers(0, 70)),
            min_size=1,
            max_size=4,
        )
    )
    def update(self, rows):
        rows = [
            *{
                (self.users[u % len(self.users)], ITEMS[i % len(ITEMS)]): x for u, i, x in rows
            }.items()
        ]
        rows = [(*pair, number) for pair, number in rows]
        self.model, self.rows = self.model.update(frame(rows, self.kind)), self.rows + rows
        self.compare()

    @rule(places=st.sets(st.integers(0, 30), min_size=1, max_size=3))
    def remove(self, places):
        gone = {self.rows[-k][:2] for k in places}
        self.model = self.model.update(remove=sorted(gone))
        self.rows = [row for row in self.rows if row[:2] not in gone]
        self.compare()

    @rule(neighbours=st.sets(st.integers(0, 99), min_size=1, max_size=2))
    def add_nodes(self, neighbours):
        new = [(f"u{len(self.users)}", self.users[k % len(self.users)]) for k in neighbours]
        before = self.scores(self.model)
        self.model = self.model.add_nodes(edges(new)["user"], "user")
        if self.kind != "times":  # It refits nothing, so no other score moves.
            torch.testing.assert_close(self.scores(self.model), before)
        self.users, self.edges = [*self.users, new[0][0]], self.edges + new

    @rule()
    def save_and_load(self):
        with tempfile.TemporaryDirectory() as folder:
            self.model.save(path := Path(folder, "model"))
            before, self.model = self.scores(self.model), TOP.load(path)
        assert self.scores(self.model).equal(before)

    def scores(self, model):
        return model.score_all({"user": self.users}, "item")

    def compare(self):
        # New nodes are numbered as they come, and stay when their tuples go.
        items = [pd.DataFrame({"id": [x]}) for x in self.model.ids["item"][self.first.sizes[1] :]]
        graphs = {"item": items} | (edges(self.edges) if self.edges else {})
        news = {"remove": PAIRS, "graphs": graphs}
        if self.kind == "times":  # Removing every event at once is refused.
            kept = {row[:2] for row in fitted("times")[1] if row in self.rows}
            news["remove"] = [pair for pair in PAIRS if pair not in kept] or None
            rows = [*self.rows]
            for row in (row for row in fitted("times")[1] if row[:2] in kept):
                rows.remove(row)
        else:
            rows = self.rows
        once = self.first.update(frame(rows, self.kind), **news)
        assert once.ids == self.model.ids and once.known.equal(self.model.known)
        torch.testing.assert_close(self.scores(self.model), self.scores(once), rtol=1e-3, atol=1e-3)


@pytest.mark.usefixtures("few_folds")
@pytest.mark.parametrize("kind", KINDS)
def test_a_sequence_of_changes_equals_one_step(kind):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        few = settings(max_examples=8, stateful_step_count=8, phases=[Phase.generate])
        run_state_machine_as_test(lambda: Changes(kind), settings=few)
