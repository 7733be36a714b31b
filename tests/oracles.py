"""Plain, slow versions of the maths, in numpy and networkx, and small inputs for them."""

import itertools
from functools import reduce

import networkx as nx
import numpy as np
import torch
from torch_geometric.data import Data


def as_data(graph, dtype=torch.float64):
    """A networkx graph with nodes 0 to n - 1, with each edge listed one way only."""
    edges = list(graph.edges(data="weight", default=1.0))
    return Data(
        edge_index=torch.tensor([e[:2] for e in edges], dtype=torch.long).view(-1, 2).t(),
        edge_weight=torch.tensor([e[2] for e in edges], dtype=dtype),
        num_nodes=len(graph),
    )


def weighted_graph(size, seed, density=0.5):
    graph, rng = nx.gnp_random_graph(size, density, seed), np.random.default_rng(seed)
    for edge in graph.edges:
        graph.edges[edge]["weight"] = rng.uniform(0.1, 2)
    return graph


def normalized(graph):
    """D^-1/2 A D^-1/2, from networkx's Laplacian."""
    nodes = sorted(graph)
    linked = np.diag([float(graph.degree(node) > 0) for node in nodes])
    return linked - nx.normalized_laplacian_matrix(graph, nodes).toarray()


def kron(matrices):
    return reduce(np.kron, matrices)


def all_tuples(sizes):
    return torch.tensor(list(itertools.product(*map(range, sizes)))).t()


def some_tuples(sizes, count, seed=0):
    cells = all_tuples(sizes)
    return cells[:, np.random.default_rng(seed).permutation(cells.size(1))[:count]]


def as_set(index):
    return set(map(tuple, index.t().tolist()))


def double_sum(scores, known):
    """The paper's loss, pair by pair."""
    mask = torch.zeros(scores.shape, dtype=torch.bool)
    mask[tuple(known)] = True
    return (1 - scores[mask][:, None] + scores[~mask]).clamp(min=0).square().mean()


def expand(core, bases):
    """The score tensor, through the Kronecker product of the bases."""
    product = reduce(torch.kron, [basis.contiguous() for basis in bases])
    return (product @ core.reshape(-1)).view([len(basis) for basis in bases])
