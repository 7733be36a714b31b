"""The one place where graphs, similarities and features are checked."""

from typing import cast

import networkx as nx
import numpy as np
import torch
from scipy.sparse import sparray, spmatrix
from torch import Tensor

from tgp_top._pyg import Data
from tgp_top.data.graphs.adjacency import Adjacency
from tgp_top.data.graphs.edges import (
    Store,
    edges_in,
    entries,
    has_edges,
    is_sparse_tensor,
    matrix_name,
)
from tgp_top.data.tuples.check import as_index
from tgp_top.typing import Graph, Matrix


def as_numbers(values: Matrix, label: str) -> Tensor:
    if isinstance(values, sparray | spmatrix):
        values = values.toarray()
    if is_sparse_tensor(values):
        values = cast(Tensor, values).to_dense()
    if not isinstance(values, Tensor):
        try:
            values = torch.from_numpy(np.array(values))
        except (TypeError, ValueError) as error:
            raise TypeError(f"{label}: expected numbers ({error})") from error
    if values.is_complex():
        raise TypeError(f"{label}: expected real numbers, got {values.dtype}")
    values = values.to_dense()
    keep = values.dtype in (torch.float32, torch.float64)
    return values.detach() if keep else values.detach().to(torch.get_default_dtype())


def _refuse_weight(label: str, source: int, target: int, value: float) -> ValueError:
    cause = "NaN" if value != value else "negative" if value < 0 else "infinite"
    return ValueError(
        f"{label}: the weight of edge ({source}, {target}) is {cause} ({value:g}); weights and "
        "similarities must be finite and nonnegative"
    )


def checked_adjacency(
    edge_index: Tensor, weight: Matrix | None, num_nodes: int, label: str
) -> Adjacency:
    if num_nodes < 1:
        raise ValueError(f"{label} has no nodes")
    if not isinstance(edge_index, Tensor) or edge_index.dim() != 2 or edge_index.size(0) != 2:
        got = list(edge_index.shape) if isinstance(edge_index, Tensor) else type(edge_index)
        raise ValueError(f"{label}: edge_index must be a tensor of shape [2, E], got {got}")
    if edge_index.is_floating_point() and edge_index.numel() > 0:
        raise TypeError(f"{label}: edge_index must hold integers, got {edge_index.dtype}")
    count = edge_index.size(1)
    edge_index = as_index(edge_index, 2, f"{label}: edge_index")
    outside = ((edge_index < 0) | (edge_index >= num_nodes)).any(0)
    if outside.any():
        raise ValueError(
            f"{label}: edge {tuple(edge_index[:, outside][:, 0].tolist())} is out of range; "
            f"the nodes are 0 to {num_nodes - 1}"
        )
    if weight is None:
        weight = torch.ones(count, device=edge_index.device)
    return Adjacency.from_edges(edge_index, checked_weights(edge_index, weight, label), num_nodes)


def checked_weights(edge_index: Tensor, weight: Matrix, label: str) -> Tensor:
    weight = as_numbers(weight, label)
    count = edge_index.size(1)
    if weight.shape not in ((count,), (count, 1)):
        raise ValueError(f"{label} has {count} edges, but weights of shape {list(weight.shape)}")
    weight = weight.reshape(count).to(edge_index.device)
    bad = ~(weight.isfinite() & (weight >= 0))
    if bad.any():
        source, target = edge_index[:, bad][:, 0].tolist()
        raise _refuse_weight(label, source, target, weight[bad][0].item())
    return weight


def store_adjacency(store: Store, num_nodes: int | None, label: str) -> Adjacency:
    """The graph in a ``Data``, or in one edge store of a ``HeteroData``."""
    name = matrix_name(store)
    if name:
        shape = entries(store[name])[1]
        _check_square(shape, label)
        num_nodes = shape[0]
    if num_nodes is None:
        raise ValueError(f"{label}: the number of nodes is not known; set num_nodes")
    if not has_edges(store):
        device = next((v.device for _, v in store.items() if isinstance(v, Tensor)), None)
        edge_index = torch.empty(2, 0, dtype=torch.long, device=device)
        return checked_adjacency(edge_index, None, num_nodes, label)
    edges = edges_in(store, label)
    if edges.is_wide and edges.weight is not None:
        raise ValueError(
            f"{label}: {edges.name} has {edges.weight.size(1)} columns, so the weight of an edge "
            "is not clear. Name the weights with edge_weight=, or pass edge_weight=None"
        )
    return checked_adjacency(edges.index, edges.weight, num_nodes, label)


def _check_square(shape: tuple[int, ...], label: str) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise ValueError(
            f"{label} must be a square matrix, got shape {list(shape)}. "
            "Pass node features as Data(x=features)"
        )


def _networkx_adjacency(graph: nx.Graph, label: str) -> Adjacency:
    nodes = list(graph)
    if set(nodes) == set(range(len(nodes))):
        nodes.sort()  # Tuples name such nodes by their labels, whatever order they came in.
    position = {node: i for i, node in enumerate(nodes)}
    edges = [
        (u, v, attrs.get("weight", attrs.get("edge_weight", 1.0)))
        for u, v, attrs in graph.edges(data=True)
    ]
    ends = torch.tensor([(position[u], position[v]) for u, v, _ in edges], dtype=torch.long)
    ends = ends.view(-1, 2).t()
    if not graph.is_directed():
        ends = ends.sort(0).values
    return checked_adjacency(ends, [weight for _, _, weight in edges], len(nodes), label)


def is_dense(graph: Graph) -> bool:
    return isinstance(graph, np.ndarray) or (
        isinstance(graph, Tensor) and graph.layout == torch.strided
    )


def to_adjacency(graph: Graph, label: str) -> Adjacency:
    """Checks a ``Data``, a networkx graph or a sparse matrix."""
    if isinstance(graph, Data):
        return store_adjacency(graph, graph.num_nodes, label)
    if isinstance(graph, nx.Graph):
        return _networkx_adjacency(graph, label)
    if isinstance(graph, sparray | spmatrix):
        _check_square(graph.shape, label)
        coo = graph.tocoo()
        edge_index = torch.from_numpy(np.stack([coo.row, coo.col]))
        return checked_adjacency(edge_index, coo.data, coo.shape[0], label)
    if is_sparse_tensor(graph) or (isinstance(graph, Tensor) and not is_dense(graph)):
        return store_adjacency(Data(adj=graph), None, label)
    raise TypeError(
        f"{label} must be a Data, a networkx graph or a square matrix, got {type(graph).__name__}"
    )


def to_weights(matrix: Matrix, label: str) -> Tensor:
    """Checks a dense matrix of similarities between any two sets of nodes."""
    matrix = as_numbers(matrix, label)
    if matrix.dim() != 2:
        raise ValueError(f"{label} must be a matrix, got shape {list(matrix.shape)}")
    bad = ~(matrix.isfinite() & (matrix >= 0))
    if bad.any():
        source, target = divmod(int(bad.flatten().byte().argmax()), matrix.size(1))
        raise _refuse_weight(label, source, target, matrix[source, target].item())
    return matrix


def to_similarity(matrix: Matrix, label: str) -> Tensor:
    """Checks a dense similarity, and averages its two directions."""
    matrix = as_numbers(matrix, label)
    _check_square(matrix.shape, label)
    return (to_weights(matrix, label) / 2).add_(matrix.t(), alpha=0.5)
