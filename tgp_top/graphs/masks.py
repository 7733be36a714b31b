"""The edges that a PyG store sets aside for validation or for a test."""

import re
from typing import Any

import torch
from torch import Tensor

from tgp_top.tuples import TupleSet

_MASK = re.compile(r"(?:edge_)?(train|val|valid|test)(?:_edge)?_mask")


def edge_masks(store: Any) -> list[str]:
    """The attributes that split its edges, and not its nodes."""
    if "edge_index" not in store:
        return []
    shape = store["edge_index"].shape[1:]
    names = [name for name in store.keys() if _MASK.fullmatch(name)]  # noqa: SIM118
    names = [name for name in names if getattr(store[name], "shape", None) == shape]
    return [name for name in names if "edge" in name or store.is_edge_attr(name)]


def training_edges(store: Any) -> Tensor | None:
    """Marks the edges that may be trained on, if some mask says so."""
    if not (names := edge_masks(store)):
        return None
    index = store["edge_index"].long()
    kept = torch.ones(index.size(1), dtype=torch.bool, device=index.device)
    for name in names:
        mask = torch.as_tensor(store[name]).to(kept)
        kept &= mask if "train" in name else ~mask
    # In an undirected graph, an edge's other direction would give it away.
    edges = TupleSet(index)
    mirrors = edges.find(index.flip(0))
    if len(edges) == len(kept) and (mirrors >= 0).all():
        kept = kept & kept[edges.inverse.argsort()[mirrors]]
    return kept
