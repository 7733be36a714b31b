"""Sparse vectors against dense matrices."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.chebyshev import chebval
from scipy.sparse import csr_array

from tests.oracles import normalized, weighted_graph
from tgp_top.data.graphs.adjacency import Adjacency
from tgp_top.data.graphs.convert import to_adjacency
from tgp_top.terms.kernels.operators import Polynomial, Series, Sparse
from tgp_top.terms.vectors import Step, Vectors, Workspace


def vectors(matrix):
    rows = csr_array(matrix.astype(np.float32))
    return Vectors(rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data)


def dense(block, size):
    return csr_array((block.value, block.node, block.ptr), (len(block.ptr) - 1, size)).toarray()


def function_of(matrix, series):
    values, basis = np.linalg.eigh(matrix)
    return basis * chebval(values, series) @ basis.T


@given(st.integers(0, 999), st.integers(1, 6))
def test_each_kind_of_factor_is_its_matrix(seed, degree):
    rng, graph = np.random.default_rng(seed), weighted_graph(12, seed, 0.25)
    series, diagonal = rng.normal(size=degree).tolist(), torch.rand(12)
    wide, block = (
        rng.random(shape) * (rng.random(shape) < 0.2) / 4 for shape in ((12, 17), (5, 12))
    )
    sparse = Sparse.of(
        *torch.tensor(np.array(wide.nonzero())), torch.tensor(wide[wide > 0]).float(), (12, 17)
    )
    adjacency = to_adjacency(graph, "graph").to(None, torch.float32).normalized()
    space = Workspace(29)
    for factor, matrix in (
        (diagonal, np.diag(diagonal)),
        (sparse, wide),
        (Series(adjacency, series), function_of(normalized(graph), series)),
        (Polynomial(sparse, series), function_of(2 * wide @ wide.T - np.eye(12), series)),
    ):
        found = space.step(vectors(block), Step(factor, False), 0.0)
        np.testing.assert_allclose(dense(found, matrix.shape[1]), block @ matrix, atol=2e-5)
        back = space.step(found, Step(factor, True), 0.0)
        np.testing.assert_allclose(dense(back, 12), block @ matrix @ matrix.T, atol=1e-4)


def test_a_hub_passes_on_its_first_step_and_a_far_query_does_not_wake_it():
    leaves = torch.arange(1, 5001)
    star = Adjacency.from_edges(torch.stack([leaves * 0, leaves]), torch.ones(5000), 5001)
    step, space = Step(Series(star.normalized(), [1, 0.5, 0.1]), False), Workspace(5001)
    found = space.step(vectors(np.eye(2, 5001)), step, 1e-2)
    assert np.diff(found.ptr).tolist() == [5001, 2]


def test_a_column_outside_the_graph_is_an_error_and_no_write():
    graph = Adjacency(torch.tensor([0, 1, 1]), torch.tensor([10**9]), torch.ones(1))
    with pytest.raises(ValueError, match="damaged"):
        Workspace(2).step(vectors(np.eye(2)), Step(Series(graph, [0, 1]), False), 0.0)


def test_a_series_starts_from_a_few_nodes_and_not_from_slightly_fewer_wide_vectors():
    nodes = torch.arange(5000)
    ring = Adjacency.from_edges(torch.stack([nodes, nodes.roll(1)]), torch.ones(5000), 5000)
    step, units = Step(Series(ring.normalized(), [1.0] * 8), False), Vectors.units(np.arange(60))
    wide = vectors(np.tile(np.arange(5000) % 20 == 0, (59, 1)))
    assert step.cost(units, 0.0) < step.cost(wide, 0.0) / 10
