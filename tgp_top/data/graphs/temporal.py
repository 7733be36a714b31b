"""The times that PyG objects hold."""

from collections.abc import Mapping
from typing import Any

import torch

from tgp_top._pyg import Data, TemporalData


def as_edges(graphs: Any, columns: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """A ``TemporalData`` as a ``Data``, whose ``times`` are its ``t`` unless others are given. Its
    sources and destinations share one numbering, as they do in PyG."""
    if not isinstance(graphs, TemporalData):
        return graphs, dict(columns)
    parts = graphs.to_dict()
    if lacking := [name for name in ("src", "dst", "t") if name not in parts]:
        raise ValueError(f"the TemporalData has no {lacking[0]}")
    index, times = torch.stack([parts.pop("src"), parts.pop("dst")]), columns.get("times")
    size = int(index.max()) + 1 if index.numel() else 0
    parts |= {"edge_index": index, "num_nodes": max(size, len(parts.get("x", ())))}
    return Data(**parts), {**columns, "times": "t" if times is None else times}


def as_tuples(
    tuples: Any, columns: Mapping[str, Any], conventions: Mapping[str, Any] | None = None
) -> tuple[Any, dict[str, Any]]:
    """A ``TemporalData`` as an index, with the attributes that some columns name. After a fit with
    these ``conventions`` to edges with relations, it has those too."""
    if not isinstance(tuples, TemporalData):
        return tuples, dict(columns)
    data, named = as_edges(tuples, columns)
    relations = (conventions or {}).get("edges", {}).get("relations")
    relations = None if relations == "none" else relations
    for keyword, name in (named | {"relations": relations}).items():
        if isinstance(name, str) and name not in data:
            raise ValueError(
                f"{keyword}={name!r}, but the events have only {sorted(tuples.keys())}"
            )
    index = data.edge_index
    if relations is not None:
        index = torch.stack([index[0], data[relations].flatten().to(index), index[1]])
    return index, {k: data[x] if isinstance(x, str) else x for k, x in named.items()}
