"""Inputs and surroundings that are unusual but right."""

import inspect

import networkx as nx
import numpy as np
import pytest
import scipy.sparse
import torch
from torch_geometric.data import Data

from tests.oracles import some_tuples, weighted_graph
from tgp_top import TOP, SpectralGraphProduct, split_tuples

KNOWN = some_tuples((12, 9), 10)
MATRIX = nx.to_numpy_array(weighted_graph(12, 0))
RING = nx.cycle_graph(9)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array, nx.from_numpy_array])
@pytest.mark.parametrize("unit", [1e-60, 1e60])
def test_weights_beyond_single_precision(recipe, form, unit):
    scores = [recipe().fit([form(MATRIX * u), 9], KNOWN).score(KNOWN) for u in (1, unit)]
    torch.testing.assert_close(*scores, atol=0.02, rtol=0.02)


@pytest.mark.parametrize("options", [{"route": "filter"}, {"head": "linear", "bank": {"prior": 9}}])
def test_a_stored_model_in_double_precision_serves_every_call(options, tmp_path):
    known = some_tuples((12, 9), 40)
    torch.set_default_dtype(torch.float64)
    try:  # Releases fitted in the default dtype.
        model = inspect.unwrap(TOP.fit)(TOP(**options), [MATRIX, RING], known)
    finally:
        torch.set_default_dtype(torch.float32)
    model.save(tmp_path / "model")
    expected, model = model.score(KNOWN), TOP.load(tmp_path / "model")
    larger = model.add_nodes(scipy.sparse.csr_array(np.ones((1, 12))), 0)
    torch.testing.assert_close(larger.score(KNOWN), expected)
    assert larger.explain([12, 0]).contributions.dtype == torch.float64
    again = model.update(known[:, :1]).score(KNOWN)
    torch.testing.assert_close(again, expected.float(), rtol=0.01, atol=0.01)
    assert model.held_out_scores().isfinite().all()


def test_numpy_values_serve_as_arguments(tmp_path):
    assert split_tuples(KNOWN.numpy(), np.int64(1))[0].equal(split_tuples(KNOWN, 1)[0])
    term = {"kernels": np.array(["graph", "graph"]), "unexplored": np.int64(0)}
    for model in (TOP.paper(np.array([3, 4]), tol=np.float32(1e-3)), TOP(terms=[term])):
        ids = {0: torch.arange(12), 1: np.arange(9)}
        model.fit({0: MATRIX, 1: RING}, KNOWN, mode=np.int64(1), node_types=[0, 1], ids=ids)
        model.add_nodes(np.ones((2, 9)), 1, ids=np.array(["x", "y"])).save(tmp_path / "model")
        assert TOP.load(tmp_path / "model").ids["1"] == [*"012345678xy"]
        assert model.ids["0"][:2] == ["0", "1"]


def test_networkx_weights_under_pygs_name():
    graph = nx.from_numpy_array(MATRIX, edge_attr="edge_weight")
    forms = graph, scipy.sparse.csr_array(MATRIX)
    torch.testing.assert_close(*(TOP().fit([g, RING], KNOWN).score(KNOWN) for g in forms))


def test_likely_mistakes_are_pointed_out():
    with pytest.warns(UserWarning, match=r"graph 0 has x but no edges.*SimilarityGraph"):
        SpectralGraphProduct(3)(Data(x=torch.rand(12, 3)))
    with pytest.warns(UserWarning, match="kappa is 0 everywhere"):
        TOP.paper(kappa="tensor").fit([12, RING], KNOWN)
    with pytest.raises(ValueError, match="Transpose"):
        split_tuples(some_tuples((12, 9), 30).t())
    with pytest.raises(TypeError, match="ids must map"):
        TOP().fit([12, 9], KNOWN, ids=[range(12), range(9)])
