"""Compares a GNN alone with its three combinations with TOP, on Enzyme.

    python -m benchmarks.gnn

Every model has the same encoder, graphs, loss, optimiser and grid. Each split's setting and
epoch are chosen on its validation third, and its test third is scored once.
"""

import argparse
import copy
import itertools
import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor
from torch_geometric.data import HeteroData
from torch_geometric.nn import LGConv
from torch_geometric.nn.conv.gcn_conv import gcn_norm
from torch_geometric.utils import to_torch_csr_tensor

from tgp_top import SpectralGraphProduct, TOPLayer, evaluate, split_tuples
from tgp_top.datasets import Enzyme
from tgp_top.nn import TOPDecoder

CHANNELS, LAYERS, LEARNING_RATE, CHECK_EVERY = 64, 3, 0.05, 10
DECAYS = (5e-5, 1e-4, 2e-4)
# The weight in the softmax of a protein with no training link, which may just be unexplored.
UNEXPLORED = (1.0, 0.1)
# TOP's score is multiplied by GAIN, and its regulariser by STRENGTH times the layer's gamma.
GAIN, STRENGTH, REACH = 3.0, 0.1, 0.95


class Inputs(NamedTuple):
    """All that a model may see of a split."""

    adjacency: Tensor  # both neighbour graphs and the training links, normalised
    sizes: list[int]
    whole: HeteroData  # every eigenvector of the neighbour graphs
    leading: HeteroData  # those that hold 80% of the energy


class GNN(torch.nn.Module):
    """LightGCN with the inner-product decoder."""

    title = "GNN alone"

    def __init__(self, inputs: Inputs) -> None:
        super().__init__()
        self.adjacency, self.sizes = inputs.adjacency, tuple(inputs.sizes)
        self.embedding = torch.nn.Parameter(0.1 * torch.randn(sum(inputs.sizes), CHANNELS))
        self.conv = LGConv(normalize=False)

    def features(self) -> Tensor:
        return self.embedding

    def encode(self) -> list[Tensor]:
        layers = [self.features()]
        for _ in range(LAYERS):
            layers.append(self.conv(layers[-1], self.adjacency))
        return list(torch.stack(layers).mean(0).split(list(self.sizes)))

    def score_all(self, index: Tensor, mode: int) -> Tensor:
        z = self.encode()
        return z[1 - mode][index[1 - mode]] @ z[mode].t()

    def penalty(self, decay: float) -> Tensor:
        return decay * self.embedding.square().sum()


class Decoder(GNN):
    title = "TOP as the decoder"

    def __init__(self, inputs: Inputs) -> None:
        super().__init__(inputs)
        self.decoder = TOPDecoder(inputs.whole, "resolvent")

    def score_all(self, index: Tensor, mode: int) -> Tensor:
        return GAIN * self.decoder.score_all(self.encode(), index, mode)


class Sum(GNN):
    title = "TOP's score added"

    def __init__(self, inputs: Inputs) -> None:
        super().__init__(inputs)
        self.top = TOPLayer(inputs.whole, lambda x, y: 1 / ((1 - REACH * x) * (1 - REACH * y)))

    def score_all(self, index: Tensor, mode: int) -> Tensor:
        return super().score_all(index, mode) + GAIN * self.top.score_all(index, mode)

    def penalty(self, decay: float) -> Tensor:
        return super().penalty(decay) + STRENGTH * self.top.gamma * self.top.regularization()


class Features(GNN):
    title = "Eigenvectors as features"

    def __init__(self, inputs: Inputs) -> None:
        super().__init__(inputs)
        self.x = torch.block_diag(*inputs.leading.eigenvectors_dict.values())
        self.weight = torch.nn.Parameter(0.1 * torch.randn(self.x.size(1), CHANNELS))

    def features(self) -> Tensor:
        return self.embedding + self.x @ self.weight

    def penalty(self, decay: float) -> Tensor:
        return super().penalty(decay) + decay * self.weight.square().sum()


MODELS = (GNN, Decoder, Sum, Features)


def make_inputs(data: HeteroData, train: Tensor) -> Inputs:
    graphs = data.edge_type_subgraph([(name, "knn", name) for name in data.node_types])
    del graphs.tuples  # It lists the test links too.
    sizes = [store.num_nodes for store in graphs.node_stores]
    first, second = graphs.edge_stores
    links = torch.stack([train[0], train[1] + sizes[0]])
    edge_index = torch.cat(
        [first.edge_index, second.edge_index + sizes[0], links, links.flip(0)], 1
    )
    weight = torch.cat([first.edge_weight, second.edge_weight, torch.ones(2 * train.size(1))])
    edge_index, weight = gcn_norm(edge_index, weight, sum(sizes), add_self_loops=False)
    with warnings.catch_warnings(action="ignore"):  # torch calls its CSR tensors a beta.
        adjacency = to_torch_csr_tensor(edge_index, weight, sum(sizes))
    spectra = (SpectralGraphProduct(energy=energy)(graphs) for energy in (1.0, 0.8))
    return Inputs(adjacency, sizes, *spectra)


def tune(
    kind: type[GNN], inputs: Inputs, train: Tensor, val: Tensor, seed: int, epochs: int
) -> GNN:
    """The model at the setting and epoch with the best validation MAP plus AUC."""
    compounds, row = train[0].unique(return_inverse=True)
    best, best_state = -math.inf, {}
    for decay, unexplored in itertools.product(DECAYS, UNEXPLORED):
        torch.manual_seed(seed)
        model = kind(inputs)
        optimizer = torch.optim.Adam(model.parameters(), LEARNING_RATE)
        prior = torch.full((inputs.sizes[1],), unexplored).index_fill(0, train[1], 1).log()
        for epoch in range(1, epochs + 1):
            scores = model.score_all(compounds.expand(2, -1), 1) + prior
            loss = model.penalty(decay) - scores.log_softmax(1)[row, train[1]].mean()
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            if epoch % CHECK_EVERY == 0 or epoch == epochs:
                metrics = evaluate(model, val, 1, train, ks=())
                if metrics["map"] + metrics["auc"] > best:
                    best = metrics["map"] + metrics["auc"]
                    best_state = copy.deepcopy(model.state_dict())
    model.load_state_dict(best_state)
    return model


def compare(data: HeteroData, splits: int, epochs: int) -> dict[str, Tensor]:
    """Each model's test MAP and AUC, ``[splits, 2]``."""
    results: dict[str, list[list[float]]] = {kind.title: [] for kind in MODELS}
    for seed in range(splits):
        train, val, test = split_tuples(data.tuples, seed)
        inputs = make_inputs(data, train)
        for kind in MODELS:
            metrics = evaluate(tune(kind, inputs, train, val, seed, epochs), test, 1, train)
            results[kind.title].append([metrics["map"], metrics["auc"]])
    return {title: torch.tensor(rows) for title, rows in results.items()}


def table(results: dict[str, Tensor]) -> str:
    lines = ["| Model | MAP | AUC | Splits won on MAP | Splits won on AUC |", "| --- " * 5 + "|"]
    for title, rows in results.items():
        cells = [f"{x.mean():.3f} ± {x.std(correction=int(len(x) > 1)):.3f}" for x in rows.t()]
        wins = (rows > results[GNN.title]).sum(0).tolist()
        cells += ["" if title == GNN.title else f"{won} of {len(rows)}" for won in wins]
        lines.append(f"| {title} | {' | '.join(cells)} |")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description="A GNN alone and with TOP, on Enzyme.")
    parser.add_argument("--root", default="data", help="the folder for data sets")
    parser.add_argument("--splits", type=int, default=5)
    parser.add_argument("--epochs", type=int, default=100)
    args = parser.parse_args()
    print(table(compare(Enzyme(args.root)[0], args.splits, args.epochs)))


if __name__ == "__main__":
    main()
