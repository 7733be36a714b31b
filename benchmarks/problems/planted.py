"""Heterogeneous graphs in which the links follow one path of edge types."""

import operator
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor
from torch_geometric.data import HeteroData

TARGET = ("drug", "treats", "disease")
_PATHS = {
    2: (("drug", "protein", "disease"), ("targets", "causes")),
    3: (("drug", "protein", "pathway", "disease"), ("targets", "acts in", "underlies")),
}
# The share of the path's pairs that are links, and the random links for each of those.
_KEPT, _NOISE = 0.5, 0.03


class Planted(NamedTuple):
    data: HeteroData  # with nine tenths of the links
    test: Tensor  # the other links, and as many pairs that are none
    labels: Tensor
    counts: Tensor  # of the planted paths between each of those pairs


def count_paths(data: HeteroData) -> Tensor:
    """The number of planted paths from each drug to each disease."""
    size, (types, names) = data["drug"].num_nodes, _PATHS[len(data.node_types) - 1]
    edges = (
        data[a, name, b].edge_index.numpy()
        for (a, b), name in zip(pairwise(types), names, strict=True)
    )
    steps = [csr_array((np.ones(x.shape[1]), tuple(x)), (size, size)) for x in edges]
    return torch.from_numpy(reduce(operator.matmul, steps).toarray())


def planted(steps: int, size: int = 1000, seed: int = 0) -> Planted:
    """Beside each edge type of the path runs a useless one, between the same types of node."""
    rng, (types, names), data = np.random.default_rng(seed), _PATHS[steps], HeteroData()
    for name in types:
        data[name].num_nodes = size
    for (source, target), name in zip(pairwise(types), names, strict=True):
        for relation in (f"is cited with {target}", name):
            edges = np.unique(rng.integers(size, size=(2, 3 * size)), axis=1)
            data[source, relation, target].edge_index = torch.from_numpy(edges)
    counts = count_paths(data).numpy()
    links = rng.random(counts.shape) < 1 - (1 - _KEPT) ** counts
    links |= rng.random(counts.shape) < _NOISE * links.mean()
    true, false = (rng.permutation(np.argwhere(x)).T for x in (links, ~links))
    held = true.shape[1] // 10
    data[TARGET].edge_index = torch.from_numpy(true[:, held:].copy())
    test = np.concatenate([true[:, :held], false[:, :held]], 1)
    labels = (torch.arange(2 * held) < held).float()
    return Planted(data, torch.from_numpy(test), labels, torch.from_numpy(counts[tuple(test)]))
