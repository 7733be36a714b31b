"""A bank's features against dense Kronecker products, and its rows against the cells."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.oracles import all_tuples, as_set, kron, some_tuples, weighted_graph
from tgp_top import _thresholds
from tgp_top._draws import Draws
from tgp_top.data.checking import make_task
from tgp_top.data.hold_outs import hold_out
from tgp_top.data.tuples.queries import Queries
from tgp_top.data.tuples.sets import ravel
from tgp_top.terms.convex.choice import fit_route
from tgp_top.terms.convex.route import RouteOptions
from tgp_top.terms.folds import FoldRows, Rows
from tgp_top.terms.interface import Visible, features
from tgp_top.terms.kernels.operators import multiply
from tgp_top.terms.kinds import plan_bank
from tgp_top.terms.products.layout import FAMILIES

SHAPES = {
    "one mode": ((20,), "a", None),
    "two types": ((20, 17), "ab", None),
    "directed": ((17, 17), "aa", None),
    "symmetric": ((17, 17), "aa", (0, 1)),
    "three types": ((6, 5, 4), "abc", None),
    "triples": ((6, 3, 6), "aba", None),
    "symmetric triples": ((6, 6, 3), "aac", (0, 1)),
}


def planned(shape, kind="tuples", mode=None):
    sizes, types, symmetric = SHAPES[shape]
    graphs = {
        t: [weighted_graph(n, n), torch.rand(n, n)] for t, n in zip(types, sizes, strict=True)
    }
    tuples = some_tuples(sizes, 3 * sum(sizes) // (2 if len(sizes) > 1 else 4))
    columns = {} if kind == "tuples" else {kind: tuples.sum(0) % 2}
    task = make_task(graphs, tuples, None, mode, list(types), symmetric, 0, None, columns)
    fit = fit_route(
        task, RouteOptions(route="filter") if kind == "tuples" else RouteOptions(), False
    )
    return task, fit, plan_bank(Visible(task, fit.refit), FAMILIES)


def terms_at(terms, cells, mode):
    fibres = features([], terms.at(Queries(cells, mode), None))
    return fibres.expand(-1, cells.size(1), -1)[:, torch.arange(cells.size(1)), cells[mode]]


def dense_term(bank, term):
    named = {"self": np.eye, "all": lambda n: np.ones((n, n))}
    kernels = [
        named[name](n) if name in named else multiply(bank.operators[name], torch.eye(n)).numpy()
        for name, n in zip(term.kernels, bank.sizes, strict=True)
    ]
    support = bank.supports[term.support]
    return kron(kernels)[:, ravel(support.index, bank.sizes)] @ support.coefficients.numpy()


@pytest.mark.parametrize("kind", ["tuples", "labels", "values"])
@pytest.mark.parametrize("shape", SHAPES)
def test_each_term_is_its_kronecker_product_along_every_mode(shape, kind):
    task, _, whole = planned(shape, kind)
    bank = whole.parts[1]
    cells = all_tuples(task.sizes)
    expected = np.stack([dense_term(bank, term) for term in bank.layout.terms])
    for mode in range(len(task.sizes)):
        np.testing.assert_allclose(terms_at(bank, cells, mode), expected, atol=1e-3, rtol=1e-3)
    parts = bank.contributions(cells[:, 7], task.train)
    for term, part, total in zip(bank.layout.terms, parts, expected[:, 7], strict=True):
        assert term.support == "diagonal" or float(part.sum()) == pytest.approx(total, abs=1e-3)


@pytest.mark.parametrize("shape", ["symmetric", "symmetric triples"])
def test_a_tuple_and_its_mirror_image_have_the_same_features(shape):
    task, _, bank = planned(shape)
    cells = all_tuples(task.sizes)
    table = features(bank.columns, terms_at(bank, cells, 0)).view(-1, *task.sizes)
    torch.testing.assert_close(table, table.transpose(1, 2), atol=1e-3, rtol=1e-3)


def test_the_drawn_cells_stand_for_all_unknown_ones_and_no_fold_sees_its_tuples(monkeypatch):
    monkeypatch.setattr(_thresholds, "NEGATIVES", {"pairs": (8, 4, 5)})
    monkeypatch.setattr(_thresholds, "MOST_ANSWERS", 1)
    task, fit, whole = planned("two types")
    fold = replace(hold_out(task, task.train[:, ::7]), unnamed=[])
    bank = whole.evidence.build(Visible(fold, fit.refit))
    assert as_set(bank.parts[1].supports["known"].index).isdisjoint(as_set(fold.val))
    totals = []
    for seed in range(40):
        source = FoldRows(fold, bank, 0, Draws(seed))
        rows = Rows.join([*source.take(4), *source.take(99)])
        totals.append([float(rows.weights[rows.targets == label].sum()) for label in (0, 1)])
    unknown = 20 * 17 - task.train.size(1)
    np.testing.assert_allclose(np.mean(totals, 0), [unknown, fold.val.size(1)], rtol=0.03)


def test_a_term_that_would_make_queries_slow_is_left_out_with_its_mirror_image(monkeypatch):
    whole = planned("symmetric")[2].parts[1].layout
    monkeypatch.setattr(_thresholds, "TERM_WORK", 700)
    bank = planned("symmetric")[2].parts[1].layout
    assert 5 < len(bank.terms) < len(whole.terms) and len(bank.recipes) < len(whole.recipes)
    terms = {(t.support, *t.kernels) for t in bank.terms if t.support != "diagonal"}
    assert terms == {(support, b, a) for support, a, b in terms}
