import pytest
import torch
from torch_geometric.data import HeteroData

from tgp_top import SpectralGraphProduct, TOPLayer
from tgp_top.datasets import Synthetic


@pytest.fixture
def hetero():
    """A user's own data: a graph on each of two types, and links between them."""
    source, data = Synthetic((40, 30), 240)[0], HeteroData()
    for name, original in (("user", "a"), ("item", "b")):
        data[name].x = torch.randn(source[original].num_nodes, 4)
        data[name, "near", name].update(source[original, "similar", original].to_dict())
    data["user", "likes", "item"].edge_index = source.tuples
    return data


@pytest.fixture
def triples():
    """Three decomposed graphs, with their tuples."""
    return SpectralGraphProduct((6, 5, 4))(Synthetic((20, 16, 9), 150)[0])


@pytest.fixture(params=["dense", "cp", "tt"])
def layer(request, triples):
    """A layer with each core, whose scores are of size one."""
    layer = TOPLayer(triples, core=request.param, core_rank=3)
    for parameter in layer.parameters():
        torch.nn.init.normal_(parameter)
    return layer
