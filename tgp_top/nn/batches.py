"""Sampled batches, whose nodes have numbers of their own."""

import torch
from torch import Tensor
from torch_geometric.data import Data, HeteroData

from tgp_top.data import find_edge_type, guard_index
from tgp_top.typing import EdgeType


def global_index(batch: Data | HeteroData, edge_type: EdgeType | None = None) -> Tensor:
    """A sampled batch's ``edge_label_index`` ``[2, B]``, in the numbers of the whole graph.

    A GNN takes the batch's own numbers, and this package's modules take these.

    Args:
        batch: From a ``LinkNeighborLoader``, or any subgraph whose nodes have an ``n_id``.
        edge_type: The edge type of a ``HeteroData``, if several have an ``edge_label_index``.
    """
    stores = batch.edge_items() if isinstance(batch, HeteroData) else [(("", "", ""), batch)]
    labelled = [key for key, store in stores if "edge_label_index" in store]
    if not labelled:
        raise ValueError(
            "the batch has no edge_label_index. Other numbers, such as those of triplet "
            "sampling, become global as batch.n_id[batch.src_index]"
        )
    if isinstance(batch, HeteroData):
        source, _, target = edge_type = find_edge_type(batch, edge_type, labelled)
        links = batch[edge_type]
        ends = [batch[source], batch[target]]
        names = [source, target]
    elif edge_type is None:
        links = batch
        ends = [batch, batch]
        names = None
    else:
        raise ValueError(f"edge_type needs a HeteroData, got {type(batch).__name__}")
    if not all("n_id" in end for end in ends):
        raise ValueError(
            "the batch has no n_id, so its nodes' global numbers are not known. PyG's loaders "
            "add it; before subgraph, set n_id = torch.arange(num_nodes) on each node type"
        )
    index = guard_index(links.edge_label_index, [len(end.n_id) for end in ends], names)
    return torch.stack([end.n_id[row] for end, row in zip(ends, index, strict=True)])
