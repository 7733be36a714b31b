"""The layer in a user's own training loop."""

from unittest.mock import patch

import pytest
import torch
import torch.nn.functional as F
import torch_geometric.transforms as T
from torch_geometric import EdgeIndex
from torch_geometric.loader import DataLoader

from tgp_top import TOP, SpectralGraphProduct, TOPLayer, evaluate, split_tuples
from tgp_top.datasets import Synthetic
from tgp_top.nn import ranking_loss
from tgp_top.solvers.truncation import eigensystem

LINK = ("user", "likes", "item")
LOSSES = {
    "logistic": F.binary_cross_entropy_with_logits,
    "squared": F.mse_loss,
    "margin": lambda s, y: F.margin_ranking_loss(s[y == 1], s[y == 0], y[y == 1], margin=1),
    "ranking": lambda s, y: ranking_loss(s[y == 1], s[y == 0]),
}


def step(optimizer, loss):
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()


def as_set(index):
    return set(map(tuple, index.t().tolist()))


@pytest.mark.parametrize("loss", LOSSES)
def test_trains_on_edge_label_index_under_any_loss(hetero, loss):
    split = T.RandomLinkSplit(0, 0.3, edge_types=LINK)
    train, _, test = T.Compose([SpectralGraphProduct(10), split])(hetero)
    layer = TOPLayer(train)
    optimizer = torch.optim.Adam(layer.parameters(), 0.05)
    for _ in range(40):
        step(optimizer, LOSSES[loss](layer(train[LINK].edge_label_index), train[LINK].edge_label))
    score, label = layer(test[LINK].edge_label_index), test[LINK].edge_label
    assert (score[label == 1, None] > score[label == 0]).float().mean() > 0.75


def test_takes_pygs_edge_index_class_and_int32(hetero):
    layer = TOPLayer(SpectralGraphProduct(5)(hetero), core="cp")
    index = hetero[LINK].edge_index
    for other in (EdgeIndex(index.contiguous(), sparse_size=(40, 30)), index.int()):
        assert layer(other).equal(layer(index))
        assert layer.score_all(other, 0).equal(layer.score_all(index, 0))
        assert layer.loss(other).isfinite()
        assert evaluate(layer, other, 1) == evaluate(layer, index, 1)
        assert split_tuples(other)[0].equal(split_tuples(index)[0])


@pytest.mark.parametrize("loader", [DataLoader, torch.utils.data.DataLoader])
def test_trains_from_a_loader_of_tuples(loader):
    data = SpectralGraphProduct(12)(Synthetic()[0])
    train, _, test = split_tuples(data.tuples)
    layer = TOPLayer(data)
    optimizer = torch.optim.Adam(layer.parameters(), 0.05)
    for _ in range(8):
        for batch in loader(train.t(), batch_size=64, shuffle=True):
            step(optimizer, layer.loss(batch.t(), known=train))
    assert evaluate(layer, test, 1, train)["auc"] > 0.8


def test_a_graph_in_two_modes_is_decomposed_and_stored_once():
    data = Synthetic((20, 9), 30)[0]
    drugs, effects = (data.node_type_subgraph([name]).to_homogeneous() for name in "ab")
    types, index = ["a", "a", "b"], torch.tensor([[0, 1], [2, 3], [4, 5]])
    target = "tgp_top.solvers.truncation.eigensystem"
    for build in [
        lambda: TOPLayer(SpectralGraphProduct(4)([drugs, drugs, effects])),
        lambda: TOPLayer(SpectralGraphProduct(4, node_types=types)(data), node_types=types),
    ]:
        with patch(target, wraps=eigensystem) as counted:
            layer = build()
        assert counted.call_count == 2
        assert layer.sizes == (20, 20, 9)
        assert sum("eigenvectors" in name for name in layer.state_dict()) == 2
    with patch(target, wraps=eigensystem) as counted:
        TOP.paper(rank=4).fit(data, index, node_types=types)
    assert counted.call_count == 2


def test_a_symmetric_relation_from_split_to_scores():
    data, types = Synthetic((20, 6), 30)[0], ["a", "a", "b"]
    tuples = torch.stack([torch.randint(size, (200,)) for size in (20, 20, 6)])
    parts = split_tuples(torch.cat([tuples, tuples[[1, 0, 2]]], 1), symmetric=(0, 1))
    assert all(as_set(part) == as_set(part[[1, 0, 2]]) for part in parts)
    assert sum(len(as_set(part)) for part in parts) == len(as_set(torch.cat(parts, 1)))

    train = parts[0][:, parts[0][0] <= parts[0][1]]
    layer = TOPLayer(SpectralGraphProduct(6)(data), node_types=types, symmetric=(0, 1))
    step(torch.optim.Adam(layer.parameters(), 0.1), layer.loss(train))
    models = (TOP(symmetric=(0, 1)), TOP.paper(6, symmetric=(0, 1)))
    for score in (layer, *(model.fit(data, train, node_types=types).score for model in models)):
        assert score(tuples).std() > 0
        torch.testing.assert_close(score(tuples), score(tuples[[1, 0, 2]]))
