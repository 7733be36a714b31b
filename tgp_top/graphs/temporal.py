"""The times that PyG objects hold."""

import warnings
from collections.abc import Mapping
from typing import Any

import torch

from tgp_top._pyg import Data, TemporalData
from tgp_top.graphs.edges import Store

_TIME_NAMES = ("time", "edge_time", "t", "timestamp", "timestamps")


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


def as_tuples(tuples: Any, columns: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """A ``TemporalData`` as an index, with the attributes that some columns name."""
    if not isinstance(tuples, TemporalData):
        return tuples, dict(columns)
    data, named = as_edges(tuples, columns)
    for keyword, name in named.items():
        if isinstance(name, str) and name not in data:
            raise ValueError(
                f"{keyword}={name!r}, but the events have only {sorted(tuples.keys())}"
            )
    return data.edge_index, {k: data[x] if isinstance(x, str) else x for k, x in named.items()}


def time_name(store: Store, count: int) -> str | None:
    """The attribute that seems to hold the times of so many edges."""
    found = (name for name in _TIME_NAMES if name in store)
    return next((name for name in found if getattr(store[name], "shape", ())[:1] == (count,)), None)


def warn_if_timed(store: Store, count: int) -> None:
    if (name := time_name(store, count)) is not None:
        warnings.warn(
            f"the edges have a {name}, which is passed over. To predict what happens next, pass "
            f'times="{name}"',
            stacklevel=5,
        )
