import numpy as np
import pytest
import scipy.linalg
import torch

from tests.oracles import as_data, normalized, weighted_graph
from tgp_top.data.graphs.convert import to_adjacency
from tgp_top.solvers import filters
from tgp_top.solvers.kappa import diffusion


@pytest.mark.parametrize("reach", [0.3, 0.9, 0.99])
@pytest.mark.parametrize("piece", [2**19, 100])
def test_a_filter_is_the_matrix_function(reach, piece, monkeypatch):
    monkeypatch.setattr(filters, "_PIECE_CELLS", piece)
    graph, eye = weighted_graph(23, 0, 0.15), np.eye(23)
    dense, sparse = normalized(graph), to_adjacency(as_data(graph), "graph").normalized()
    expected = {
        "resolvent": (1 - reach) * np.linalg.inv(eye - reach * dense),
        "exponential": scipy.linalg.expm((dense - eye) * reach / (1 - reach)),
    }
    for kappa, matrix in expected.items():
        series = filters.chebyshev_series(diffusion(kappa, reach), 1e-8)
        got = filters.apply_series(sparse, series, torch.tensor(eye))
        np.testing.assert_allclose(got, matrix, atol=1e-7)
