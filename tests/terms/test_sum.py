"""Sums of random products, by dense blocks and by compiled loops, against Kronecker products."""

import copy
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.chebyshev import chebval

from tests.oracles import all_tuples, kron, normalized, some_tuples, weighted_graph
from tgp_top import _thresholds
from tgp_top.data.graphs.convert import to_adjacency
from tgp_top.data.tuples.queries import Excluded, KnownTuples, Queries
from tgp_top.data.tuples.sets import Answers, mirror, ravel
from tgp_top.terms.interface import Column, features
from tgp_top.terms.kernels.operators import Series, Sparse
from tgp_top.terms.products import local
from tgp_top.terms.products.product import DenseTable, Product, Support
from tgp_top.terms.products.sum import ProductSum

SHAPES = [(9,), (9, 8), (7, 6, 5)]
problems = given(seed=st.integers(0, 999), sizes=st.sampled_from(SHAPES))


@contextmanager
def way(name):
    """Every feature that can goes that way. Batches are halved, and halved again."""
    cheap = -1 if name == "local" else np.inf
    free = {"ENTRY_WORK": 1e-9, "DENSE_SHARE": np.inf, "WORTH_COMPILING": (0, 1)}
    limits = patch.multiple(_thresholds, CHEAP_QUERY=cheap, **free)
    with limits, patch.object(local, "_MAX_ENTRIES", 2000):
        yield


def sparse(rng, shape):
    matrix = rng.normal(size=shape) * (rng.random(shape) < 0.3)
    entries = torch.tensor(np.array(matrix.nonzero()))
    return Sparse.of(*entries, torch.tensor(matrix[matrix != 0]).float(), shape), matrix


def operators(rng, size):
    """Some of each kind, with their matrices. Several start alike, and so share work."""
    (square, a), (wide, b), (tall, c) = (
        sparse(rng, s) for s in ((size, size), (size, 4), (4, size))
    )
    graph, series = weighted_graph(size, int(rng.integers(99))), rng.normal(size=3).tolist()
    values, basis = np.linalg.eigh(normalized(graph))
    smooth = Series(to_adjacency(graph, "graph").to(None, torch.float32).normalized(), series)
    diagonal, left, right = torch.rand(size), torch.randn(size, 2), torch.randn(2, size)
    return [
        (None, np.ones((size, size))),
        *[((), np.eye(size))] * 2,
        ((square,), a),
        ((square, square, square), a @ a @ a),
        ((square, diagonal, wide, tall), a * diagonal.numpy() @ b @ c),
        ((smooth,), basis * chebval(values, series) @ basis.T),
        ((left, right), (left @ right).numpy()),
        ((diagonal, left @ right, square), (diagonal[:, None] * left @ right).numpy() @ a),
    ]


def random_sum(seed, sizes, symmetric=None):
    """The sum, and what each known tuple adds to each feature of each cell, ``[F, cells, N]``."""
    rng, cells = np.random.default_rng(seed), all_tuples(sizes)
    torch.manual_seed(seed)
    known = mirror(some_tuples(sizes, sum(sizes) // 2, seed), symmetric).unique(dim=1)
    support = Support(known, known.sum(0).cos())
    offered, products = [operators(rng, n) for n in sizes], []
    expected = np.zeros((6, cells.size(1), known.size(1)))
    for feature in [*range(6), 0, 0, 0, 0, 1]:
        kinds = len(offered[0]) - 2 * (feature < 4)  # The first features have no dense factor.
        picks = [each[rng.integers(kinds)] for each in offered]
        weight, mode = float(rng.choice([1, -0.5])), int(rng.integers(2 * len(sizes)))
        gate = (mode, torch.rand(sizes[mode]).round()) if mode < len(sizes) else None
        products.append(Product(feature, support, tuple(o for o, _ in picks), weight, gate))
        part = kron([m for _, m in picks])[:, ravel(known, sizes)] * support.coefficients.numpy()
        expected[feature] += weight * part * (gate[1][cells[mode], None].numpy() if gate else 1)
    columns = [Column("", group=feature if feature in (0, 2, 5) else None) for feature in range(6)]
    return ProductSum(products, sizes, known, columns), known, expected


def close(found, expected):
    found = features([], found) if isinstance(found, list) else found
    np.testing.assert_allclose(found, expected, atol=1e-3, rtol=1e-3)


@problems
def test_fibres_along_every_mode_and_contributions(seed, sizes):
    terms, known, expected = random_sum(seed, sizes)
    cells = all_tuples(sizes)
    for mode in range(len(sizes)):
        fibres = features([], terms.at(Queries(cells, mode), None))
        close(
            fibres.expand(-1, -1, sizes[mode])[:, torch.arange(cells.size(1)), cells[mode]],
            expected.sum(2),
        )
    close(terms.contributions(cells[:, 5], known), expected[:, 5])


@pytest.mark.parametrize("name", ["blocks", "local"])
@problems
def test_cells(name, seed, sizes):
    terms, _, expected = random_sum(seed, sizes)
    cells = all_tuples(sizes)
    with way(name):
        for mode in range(len(sizes)):
            for places in (torch.randperm(cells.size(1)), torch.randint(cells.size(1), (4,))):
                close(terms.cells(Queries(cells[:, places]), mode), expected.sum(2)[:, places])
            assert bool(terms.costs(mode).way(1, 0.0).local) == (name == "local" and len(sizes) > 1)
        close(copy.deepcopy(terms).cells(Queries(cells)), expected.sum(2))


@given(seed=st.integers(0, 999))
def test_a_symmetrized_sum_is_the_mean_of_both_ways_round(seed):
    terms, known, expected = random_sum(seed, (6, 6, 5), (0, 1))
    table, expected = torch.rand(6, 6, 5), expected.sum(2).reshape(-1, 6, 6, 5)
    expected[2] += table.numpy()
    both = ProductSum([*terms.parts, DenseTable(2, table)], terms.sizes, known).symmetrized((0, 1))
    close(
        torch.stack(both.cells(Queries(all_tuples((6, 6, 5))))).view(-1, 6, 6, 5),
        (expected + expected.swapaxes(1, 2)) / 2,
    )


@pytest.mark.parametrize("name", ["blocks", "local"])
@problems
def test_a_shortlist_has_distinct_open_nodes_with_their_terms(name, seed, sizes):
    terms, known, expected = random_sum(seed, sizes)
    queries, mode = some_tuples(sizes, 7, seed), seed % len(sizes)
    allowed = torch.arange(sizes[mode]) % 4 > 0 if seed % 3 else None
    excluded, further = (
        Excluded(*Answers(known, mode).of(queries), allowed),
        torch.randint(-1, 5, (7, 2)),
    )
    asked = Queries(queries, mode, closed=excluded)
    with way(name):
        listed = terms.shortlist(asked, 4, KnownTuples(known), {2: 0.5})
        wanted = torch.cat([listed, further], 1)
        found = features([], terms.at(asked, wanted))
    for nodes, closed in zip(listed, excluded.mask(7, sizes[mode]), strict=True):
        nodes = nodes[nodes >= 0]
        assert len(nodes.unique()) == len(nodes) == min(4, (~closed).sum())
        assert not closed[nodes].any()
    cells = asked.completed(wanted).index[:, wanted.flatten() >= 0]
    close(found[:, wanted >= 0], expected.sum(2)[:, ravel(cells, sizes)])


def test_both_ways_list_the_same_nodes_first_by_evidence_and_then_by_popularity():
    rng, sizes = np.random.default_rng(0), (30, 60)
    known = torch.cat([some_tuples(sizes, 40), torch.tensor([[1, 2, 3, 4, 5, 6], [7] * 6])], 1)
    support, products = Support(known, torch.rand(46)), []
    for feature in range(2):
        matrix = rng.random((60, 60)) * (rng.random((60, 60)) < 0.05)
        step = Sparse.of(
            *torch.tensor(np.array(matrix.nonzero())),
            torch.tensor(matrix[matrix > 0]).float(),
            (60, 60),
        )
        products.append(Product(feature, support, ((), (step,))))
    queries, lists = torch.arange(30).repeat(2, 1), []
    excluded = Excluded(*Answers(known, 1).of(queries))
    for name in ("blocks", "local"):
        with way(name):
            terms = ProductSum(products, sizes, known, [Column("", group=x) for x in "ab"])
            asked = Queries(queries, 1, closed=excluded)
            lists.append(terms.shortlist(asked, 8, KnownTuples(known), {"b": 0.7}))
    reached = (sum(terms.at(asked, lists[1])) > 0).int()
    # Near ties may come either way round.
    assert (lists[0] == lists[1]).float().mean() > 0.95 and (reached.diff() <= 0).all()
    assert set(lists[1][reached.sum(1) == 0, 0].tolist()) == {7}


def test_factors_that_do_not_fit_together_are_refused_before_any_loop_reads_them():
    known, (wide, _) = some_tuples((9, 8), 9), sparse(np.random.default_rng(0), (8, 40))
    terms = ProductSum([Product(0, Support(known, torch.ones(9)), ((), (wide,)))], (9, 8), known)
    with way("local"), pytest.raises(ValueError, match="do not fit together"):
        terms.cells(Queries(known), 1)
