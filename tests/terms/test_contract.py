"""What all evidence promises, whatever its kind: one value for a cell from every call, no sight of
what is hidden, no regard for the order of the modes, and the same after saving."""

import runpy
from dataclasses import replace
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import pytest
import torch
from torch_geometric.data import Data

from tests.oracles import all_tuples, some_tuples, weighted_graph
from tgp_top import TOP, _thresholds
from tgp_top.data.checking import make_task
from tgp_top.data.graphs.related import EdgeSet, Related
from tgp_top.data.hold_outs import hold_out
from tgp_top.data.schema import convert
from tgp_top.data.tuples.queries import Queries
from tgp_top.model.fitting import plain_options
from tgp_top.model.storage.model_file import read_model, write_model
from tgp_top.terms import kinds
from tgp_top.terms.convex.evidence import exact_refit
from tgp_top.terms.convex.route import RouteOptions
from tgp_top.terms.interface import Evidence, Terms, Visible, features

EXAMPLE = str(Path(__file__).parents[2] / "examples" / "evidence.py")
NEXT_DOOR = runpy.run_path(EXAMPLE)["NextDoor"]
KINDS = [*kinds.EVIDENCE, NEXT_DOOR]
SIZES = {"a": 14, "b": 11, "c": 4, "r": 2, "d": 70, "e": 64}
CLOSE = {"atol": 2e-3, "rtol": 2e-3}


class Problem(NamedTuple):
    types: str
    outcome: str | None = None
    is_symmetric: bool = False
    is_related: bool = False
    is_timed: bool = False
    has_features: bool = False
    is_matching: bool = False
    has_context: bool = False


PROBLEMS = {
    "two types": Problem("ab", is_related=True),
    "values": Problem("ab", "values"),
    "context": Problem("ab", "labels", has_context=True),
    "one mode": Problem("d", "values", is_related=True),
    "symmetric": Problem("aa", is_symmetric=True),
    "three types, labels": Problem("abc", "labels"),
    "triples": Problem("ara"),
    "features": Problem("ab", has_features=True),
    "matching": Problem("de", is_matching=True),
    "timed pairs": Problem("ab", is_timed=True),
    "timed triples": Problem("ara", is_timed=True),
    "timed values": Problem("abc", "values", is_timed=True),
    "timed tables": Problem("ab", is_timed=True, is_related=True, has_context=True),
}
STATIC = [name for name, problem in PROBLEMS.items() if not problem.is_timed]
TIMED = [name for name in PROBLEMS if name not in STATIC]
SHOWN = 90


@pytest.fixture(scope="module", autouse=True)
def whole_trials():
    """A path's rule is tried on all tuples, since a sample of them depends on their order."""
    with (
        patch.multiple(_thresholds, RULE_TRIALS=1000, TRIAL_ENTRIES=(1e9, 1e9)),
        patch("tgp_top.terms.learned_features._CLEAR", 0.2),  # These tuples are noise.
    ):
        yield


def tuples_of(name, hidden=0):
    """The same first tuples, and then a further 12 that depend on ``hidden``."""
    problem = PROBLEMS[name]
    index = some_tuples([SIZES[x] for x in problem.types], 400)
    shown = SHOWN
    if problem.is_symmetric:
        index = index[:, index[0] < index[1]]
        shown = 40
    if problem.is_matching or len(index) == 1:
        index = torch.randperm(64, generator=torch.manual_seed(0)).repeat(len(index), 1)
        shown = 40
    start = shown + 12 * hidden
    return torch.cat([index[:, :shown], index[:, start : start + 12]], 1)


def task_of(name, hidden=0, order=None):
    problem = PROBLEMS[name]
    index = tuples_of(name, hidden)
    order = order or [*range(len(index))]
    columns = {problem.outcome: index.sum(0) % 2} if problem.outcome else {}
    if problem.is_timed:
        columns["times"] = np.arange(index.size(1))
    if problem.has_context:
        columns["context"] = np.stack([index.sum(0) % 3, index.sum(0) / 9], 1).astype(np.float32)
    related = None
    if problem.is_related:
        edges = [
            EdgeSet(f"has {x}", (x, "c"), some_tuples((SIZES[x], 4), 15)) for x in problem.types
        ]
        if problem.types == "ab":
            views = some_tuples((14, 11), 400)[:, 60:]
            times = np.arange(views.size(1)) if problem.is_timed else None
            edges.append(EdgeSet("view", ("a", "b"), views, times=times))
        related = Related(edges, {"c": 4})
    graphs = {x: SIZES[x] if x == "r" else weighted_graph(SIZES[x], 1) for x in problem.types}
    for name in graphs if problem.has_features else ():
        x = torch.rand(SIZES[name] - 2, 3, generator=torch.manual_seed(1))
        graphs[name] = Data(x=torch.cat([x, torch.eye(3)[:2]]).to_sparse())
    task = make_task(
        graphs,
        index[order],
        mode=order.index(len(order) - 1) if problem.is_timed else None,
        node_types=[problem.types[mode] for mode in order],
        symmetric=(0, 1) if problem.is_symmetric else None,
        columns=columns,
        related=related,
        matching=problem.is_matching,
    )
    return replace(task, context=[{"name": "a", "levels": []}, {"name": "b"}] * problem.has_context)


def visible_of(task):
    """Under fixed settings, since a search for them would draw other tuples in another order."""
    options = plain_options(task) if task.kind == "tuples" else RouteOptions(regressor="offsets")
    return Visible(task, exact_refit(options))


def planned(task):
    """All terms of a task, and what they saw."""
    folds = kinds.folds_of(task)
    visible = visible_of(folds.first)
    with patch.object(kinds, "EVIDENCE", KINDS), patch.object(_thresholds, "DENSE_TABLE", (0, 0)):
        bank = kinds.plan_bank(visible, folds.families(kinds.offered_families()))
    settings = {"regressor": "offsets"} if task.kind != "tuples" else plain_options(task).given()
    return folds.finished(folds.terms(bank, settings)), visible


@cache
def terms_of(name):
    return planned(task_of(name))[0]


def parts_of(terms):
    return [terms, *getattr(terms, "parts", ())]


def asked(terms, index, mode=0, times=None):
    """With times, at several moments of the stream, unless those are given."""
    if terms.past is None:
        return Queries(index, mode)
    if times is None:
        times = np.arange(index.size(1)) * 37 % 110
    return terms.past.queries(index, mode, times)


def table(terms, index, times=None):
    return features([], terms.cells(asked(terms, index, times=times))).float()


def test_the_problems_have_every_kind_of_evidence():
    found = {type(part) for name in STATIC for part in terms_of(name).evidence.parts}
    assert found == {*KINDS}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_cell_has_the_same_value_from_every_call(name):
    for terms in parts_of(terms_of(name)):
        index = some_tuples(terms.sizes, 24, seed=1)
        expected = table(terms, index)
        assert len(expected) == len(terms.columns)
        weights = torch.rand(len(expected), generator=torch.manual_seed(0))
        for mode, size in enumerate(terms.sizes):
            queries = asked(terms, index, mode)
            for rows in terms.batches(queries, 5):
                own = index[mode, rows, None]
                shape = (len(expected), len(rows), size)
                fibres = features([], terms.at(queries[rows], None)).expand(shape).float()
                found = fibres[:, torch.arange(len(rows)), own[:, 0]]
                torch.testing.assert_close(found, expected[:, rows], **CLOSE)
                nodes = torch.cat([own, own * 0 - 1, own * 0], 1)
                listed = features([], terms.at(queries[rows], nodes)).expand(*shape[:2], 3)
                torch.testing.assert_close(listed[:, :, 0].float(), expected[:, rows], **CLOSE)
                torch.testing.assert_close(listed[:, :, 2].float(), fibres[:, :, 0], **CLOSE)
                assert listed.isfinite().all()
                total = terms.apply(
                    lambda values, weights=weights: sum(map(torch.mul, values, weights)),
                    queries[rows],
                )
                summed = torch.tensordot(weights, fibres, 1)
                torch.testing.assert_close(total.expand_as(summed).float(), summed, **CLOSE)


@pytest.mark.parametrize("name", STATIC)
def test_a_fold_has_the_same_terms_whatever_it_hides(name):
    evidence = terms_of(name).evidence
    tables = []
    for hidden in range(2):
        task = task_of(name, hidden)
        whole = planned(task)[1]
        index = torch.cat([tuples_of(name, each)[:, -12:] for each in range(2)], 1)
        fold = replace(hold_out(task, index), unnamed=[])
        terms = evidence.build(whole.of_fold(replace(fold, units=(0.0, 1.0))))
        tables.append(table(terms, all_tuples(task.sizes)))
    assert tables[0].std(1).count_nonzero() > len(tables[0]) / 2
    torch.testing.assert_close(*tables, **CLOSE)


@pytest.mark.parametrize("name", TIMED)
def test_no_term_sees_an_event_at_or_after_its_time(name):
    evidence = terms_of(name).evidence
    first, second = (evidence.build(visible_of(task_of(name, hidden))) for hidden in range(2))
    index = all_tuples(first.sizes)
    now = np.full(index.size(1), SHOWN)
    assert table(first, index, now).equal(table(second, index, now))
    assert not table(first, index, now + 1).equal(table(second, index, now + 1))


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_order_of_the_modes_only_reorders_the_terms(name):
    terms = terms_of(name)
    order = [j for j in (1, 0, 2) if j < len(terms.sizes)]
    other = planned(task_of(name, order=order))[0]
    index = all_tuples(terms.sizes)
    gaps = torch.cdist(table(terms, index), table(other, index[order]), p=torch.inf)
    allowed = 0.01 + 0.01 * table(terms, index).abs().amax(1)
    missing = (gaps.amin(1) > allowed).nonzero()[:, 0]
    assert len(terms.columns) == len(other.columns)
    assert [terms.columns[place] for place in missing] == []


@pytest.mark.parametrize("name", PROBLEMS)
def test_terms_and_their_evidence_are_the_same_after_saving(name, tmp_path):
    terms = terms_of(name)
    stored = {"terms": Terms, "evidence": Evidence}
    tree = {"terms": terms, "evidence": terms.evidence}
    write_model({x: convert(tree[x], stored[x], loading=False) for x in tree}, tmp_path / "x")
    tree = read_model(tmp_path / "x", None)
    model = SimpleNamespace(extra={})
    loaded, evidence = (convert(tree[x], stored[x], loading=True, model=model) for x in stored)
    index = all_tuples(terms.sizes)
    assert [*loaded.columns] == [*terms.columns]
    assert table(loaded, index).equal(table(terms, index))
    rebuilt = evidence.build(visible_of(task_of(name)))
    torch.testing.assert_close(table(rebuilt, index), table(terms, index), **CLOSE)


def test_the_example_helps_and_is_explained_updated_and_stored(monkeypatch, tmp_path):
    monkeypatch.setattr(kinds, "EVIDENCE", [*kinds.EVIDENCE])
    names = runpy.run_path(EXAMPLE, run_name="__main__")
    assert names["after"]["auc"] > max(0.95, names["before"]["auc"] + 0.1)
    model = TOP().fit([300, 3000], names["train"], mode=1)
    assert "next door" in model.settings["bank"]["kernels"]
    model.save(tmp_path / "x")
    model = TOP.load(tmp_path / "x").update(torch.tensor([[0, 0], [999, 1001]]))
    assert next(iter(model.explain((0, 1000)).terms)) == "known tuples next door"
    assert model.recommend(torch.tensor([[0], [0]]), 1, 3)[1].eq(1000).any()
