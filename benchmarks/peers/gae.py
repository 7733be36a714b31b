"""PyG's graph autoencoder (Kipf and Welling, 2016) with a GCN of two layers."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor, nn
from torch_geometric.data import Data
from torch_geometric.nn import GAE, GCNConv
from torch_geometric.utils import to_undirected

from benchmarks.peers.tuning import Fitted, tuned
from benchmarks.problems import Case

_EPOCHS_A_ROUND = 10


class _Encoder(nn.Module):
    """Without features the input is the identity, so the first layer learns a vector a node."""

    def __init__(self, x: Tensor, width: int) -> None:
        super().__init__()
        self.x = x
        self.first, self.second = GCNConv(x.size(1), 2 * width), GCNConv(2 * width, width)

    def forward(self, pairs: Tensor) -> Tensor:
        edges = to_undirected(pairs)
        return self.second(self.first(self.x, edges).relu(), edges)


class _Network(nn.Module):
    """A decoder that, unlike an inner product, can learn that unlike nodes attract."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(2 * width, width), nn.ReLU(), nn.Linear(width, 1))

    def forward(self, z: Tensor, pairs: Tensor, sigmoid: bool = True) -> Tensor:
        left, right = (z.index_select(0, nodes) for nodes in pairs)
        logits = self.layers(torch.cat([left * right, left + right], 1))[:, 0]
        return logits.sigmoid() if sigmoid else logits


def _train(case: Case, decoder: str, dropped: float, width: int) -> Iterator[Fitted]:
    graph, nodes = case.graphs["node"], case.sizes[0]
    x = graph.x if isinstance(graph, Data) else torch.eye(nodes)
    model = GAE(_Encoder(x.to_sparse(), width), _Network(width) if decoder == "network" else None)
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    while True:
        for _ in range(_EPOCHS_A_ROUND):
            optimizer.zero_grad()
            # Hiding edges from the encoder teaches it to predict links that it has not seen.
            z = model.encode(case.train[:, torch.rand(case.train.size(1)) >= dropped])
            model.recon_loss(z, case.train, torch.randint_like(case.train, nodes)).backward()
            optimizer.step()
        with torch.no_grad():
            z = model.encode(case.train)
        yield Fitted(score=partial(model.decode, z, sigmoid=False))


def gae(case: Case) -> Fitted:
    ladders = {"decoder": ("product", "network"), "dropped": (0, 0.5, 0.8), "width": (16, 32, 64)}
    return tuned(_train, case, {"decoder": "product", "dropped": 0.5, "width": 32}, ladders)
