import pytest
import torch

from benchmarks import gnn
from tgp_top import split_tuples
from tgp_top.datasets import Yamanishi


@pytest.fixture(scope="module")
def data(real_data, tmp_path_factory):
    return Yamanishi(tmp_path_factory.mktemp("data"), "nr")[0]


def test_no_model_is_shown_a_held_out_link(data):
    train, _, _ = split_tuples(data.tuples)
    inputs = gnn.make_inputs(data, train)
    between = inputs.adjacency.to_dense()[: inputs.sizes[0], inputs.sizes[0] :]
    assert between.nonzero().t().equal(train.unique(dim=1))
    for spectra in (inputs.whole, inputs.leading):
        assert "tuples" not in spectra
        assert all(source == target for source, _, target in spectra.edge_types)


def test_the_comparison_runs_for_every_model(data):
    results = gnn.compare(data, splits=1, epochs=10)
    assert len(results) == 4
    assert (torch.cat(list(results.values()))[:, 1] > 0.6).all()
    assert all(title in gnn.table(results) for title in results)
