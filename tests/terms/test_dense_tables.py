"""The terms of dense tables of three modes."""

from unittest.mock import patch

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.oracles import all_tuples, some_tuples
from tgp_top import TOP, _thresholds, evaluate
from tgp_top.data.graphs.related import contained_kinds
from tgp_top.data.tuples.queries import Queries
from tgp_top.terms import tensor_factors
from tgp_top.terms.products.blocks import AlongFibre
from tgp_top.terms.products.product import Product, Support
from tgp_top.terms.products.sum import ProductSum

SIZES = (5, 6, 4)


@given(seed=st.integers(0, 999), along=st.integers(0, 2), is_sum=st.booleans())
def test_a_product_along_fibres_is_the_tables_product_with_the_matrix(seed, along, is_sum):
    torch.manual_seed(seed)
    index = some_tuples(SIZES, 40, seed=seed)
    support = Support(index, torch.randn(40))
    table = np.zeros(SIZES)
    table[tuple(index)] = support.coefficients
    matrix = torch.ones(2 * [SIZES[along]]) if is_sum else torch.randn(2 * [SIZES[along]])
    expected = 0.5 * np.moveaxis(np.tensordot(matrix, table, (1, along)), 0, along)
    operators = [(), (), ()]
    operators[along] = None if is_sum else (matrix,)
    with patch.object(_thresholds, "LARGE_TABLE", 0):
        terms = ProductSum([Product(0, support, tuple(operators), 0.5)], SIZES, index)
        assert isinstance(terms._tables[0], AlongFibre)
    [cells] = terms.cells(Queries(all_tuples(SIZES)))
    [fibres] = terms.at(Queries(all_tuples((5, 6, 1)), 2), None)
    for found in (cells, fibres.expand(30, 4)):
        np.testing.assert_allclose(found.reshape(SIZES), expected, atol=1e-4)


def test_a_table_of_low_rank_is_recovered():
    torch.manual_seed(0)
    table = torch.einsum("ar,br,cr->abc", *(torch.randn(size, 2) for size in SIZES))
    with patch.multiple(tensor_factors, _RIDGE=1e-4, _SWEEPS=200):
        factors = tensor_factors.factorized(Support(all_tuples(SIZES), table.flatten()), SIZES, 3)
    assert (torch.einsum("ar,br,cr->abc", *factors) - table).norm() < 0.02 * table.norm()


@pytest.mark.parametrize("is_large", [False, True])
def test_a_dense_table_gets_its_own_terms_and_no_paths(is_large, monkeypatch, tmp_path):
    monkeypatch.setattr(_thresholds, "LARGE_TABLE", 0 if is_large else 10**6)
    torch.manual_seed(0)
    nodes, kinds = torch.randn(50, 3), torch.randn(12, 3)
    index = (torch.einsum("ar,br,cr->acb", nodes, nodes.roll(1, 1), kinds) > 1.2).nonzero().t()
    index = index[:, torch.randperm(index.size(1))]
    test, train = index[:, :200], index[:, 200:]
    model = TOP().fit({"node": 50, "kind": 12}, train, node_types=["node", "kind", "node"])
    kernels = {*model.settings["bank"]["kernels"]}
    assert kernels == {"regression"} if is_large else "factors" in kernels
    assert "typed" not in kernels and evaluate(model, test, 2)["auc"] > 0.97
    model.save(tmp_path / "model")
    torch.testing.assert_close(TOP.load(tmp_path / "model").score(test), model.score(test))
    assert model.update(test).explain(test[:, 0]).reasons


@given(seed=st.integers(0, 999))
def test_a_long_relation_is_a_copy_only_if_another_has_every_edge(seed):
    pairs = np.random.default_rng(seed).permutation(2000)
    edges = [pairs[:600], pairs[:500], pairs[1:601]]
    source, target = divmod(np.concatenate(edges), 50)
    assert contained_kinds(source, np.arange(3).repeat([*map(len, edges)]), target) == [(1, 0)]
