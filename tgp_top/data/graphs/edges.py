"""The edges that a PyG store holds, in any layout, with their weights, masks and times."""

import copy
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from tgp_top._host import on_host
from tgp_top._notices import warn
from tgp_top._pyg import BaseStorage, Data, HeteroData, TemporalData
from tgp_top.data.tuples.check import as_index
from tgp_top.data.tuples.sets import TupleSet
from tgp_top.typing import EdgeType

Store: TypeAlias = Data | BaseStorage
T = TypeVar("T")

#: The attributes that are taken for weights, in order.
WEIGHT_NAMES = ("edge_weight", "weight", "edge_attr")
_CHECKED_EDGES = 1000
_MATRICES = ("adj_t", "adj")


@dataclass
class Edges:
    """The edges of a PyG object, with any weights."""

    index: Tensor  # [2, E]
    weight: Tensor | None  # a row for each edge
    name: str = "edge_weight"  # where the weights were found

    @property
    def is_wide(self) -> bool:
        """Whether each edge has several numbers, which are features and no weight."""
        return self.weight is not None and self.weight.shape[1:] not in ((), (1,))


def has_edges(store: Store) -> bool:
    return any(name in store for name in ("edge_index", *_MATRICES))


def is_sparse_tensor(matrix: object) -> bool:
    """Whether this is torch_sparse's class, which is never imported."""
    return hasattr(matrix, "coo") and hasattr(matrix, "sparse_sizes")


def entries(matrix: Tensor) -> tuple[Edges, tuple[int, ...]]:
    """The entries of a tensor or a ``torch_sparse.SparseTensor``, row by row, and its shape."""
    if is_sparse_tensor(matrix):
        row, col, value = matrix.coo()  # type: ignore[attr-defined]
        return Edges(torch.stack([row, col]), value), tuple(matrix.sparse_sizes())  # type: ignore[attr-defined]
    coo = matrix.to_sparse_coo().coalesce()
    return Edges(coo.indices(), coo.values()), tuple(coo.shape[: coo.sparse_dim()])


def matrix_name(store: Store) -> str | None:
    """The attribute that holds the edges as a matrix, if there is no ``edge_index``."""
    return None if "edge_index" in store else next((n for n in _MATRICES if n in store), None)


def _holds_distances(store: Store) -> bool:
    """Whether ``edge_attr`` is what ``T.Distance`` makes of ``pos``."""
    if "pos" not in store or "edge_index" not in store:
        return False
    index = store["edge_index"][:, :_CHECKED_EDGES]
    given = torch.as_tensor(store["edge_attr"])[:_CHECKED_EDGES]
    if given.numel() != index.size(1) or index.size(1) < 3 or index.max() >= len(store["pos"]):
        return False
    gaps = torch.sub(*store["pos"][index].reshape(*index.shape, -1).float()).norm(dim=1)
    return bool(torch.stack([gaps, given.flatten().float()]).corrcoef()[0, 1] > 0.999)


def weight_name(store: Store) -> str | None:
    """The attribute that is taken for weights. A distance is none: far nodes would count most."""
    name = next((name for name in WEIGHT_NAMES if name in store), None)
    return None if name == "edge_attr" and _holds_distances(store) else name


def edges_in(store: Store, label: str) -> Edges:
    """From source to target, unchecked. Neither ``edge_label_index`` is read, nor an edge that a
    mask sets aside."""
    name = weight_name(store)
    weight = None if name is None else store[name]
    weight = weight if weight is None or isinstance(weight, Tensor) else torch.as_tensor(weight)
    matrix = matrix_name(store)
    if matrix is None:
        kept = training_edges(store)
        if kept is None:
            return Edges(store["edge_index"], weight, name or "")
        weight = weight[kept] if weight is not None and len(weight) == len(kept) else weight
        return Edges(store["edge_index"][:, kept], weight, name or "")
    held = entries(store[matrix])[0]
    index = held.index.flip(0) if matrix == "adj_t" else held.index
    values = held.weight
    if weight is None or (values is not None and name != "edge_weight" and (values != 1).any()):
        return Edges(index, values, matrix)
    # ToSparseTensor moves one attribute into the matrix, and sorts the others to match.
    edges = Edges(index, weight, name or "")
    if len(weight) == index.size(1) and not edges.is_wide:
        return edges
    warn(
        f"{label}: {name} does not hold one number for each entry of {matrix}, so it is not used. "
        "Coalesce the edges before ToSparseTensor, and name the weights in its attr="
    )
    return Edges(index, values, matrix)


def triples_in(store: Store, name: str, label: str) -> Tensor:
    """``[3, E]``: its edges, with the attribute that numbers their relations between the ends."""
    index = as_index(edges_in(store, label).index, 2, "edge_index")
    kinds = torch.as_tensor(store[name], device=index.device)
    kinds = kinds[:, 0] if kinds.shape[1:] == (1,) else kinds  # OGB gives them as a column.
    kinds = kinds if kinds.is_floating_point() else kinds.long()
    kept = training_edges(store)
    count = index.size(1) if kept is None else len(kept)
    if kinds.shape != (count,) or kinds.is_floating_point() or (kinds < 0).any():
        raise ValueError(
            f"relations={name!r} must hold a whole number from 0 for each of {count:,} "
            f"edges, got {kinds.dtype} of shape {list(kinds.shape)}"
        )
    return torch.stack([index[0], kinds if kept is None else kinds[kept], index[1]])


def is_reverse(data: HeteroData, edge_type: EdgeType) -> bool:
    """Whether an edge type is named as ``ToUndirected`` names the reverse of another."""
    source, name, target = edge_type
    return name.startswith("rev_") and (target, name[4:], source) in data.edge_types


def with_weights(graphs: T, name: str | None) -> T:
    """Shallow copies of any PyG objects among ``graphs``, weighted by the attribute ``name``.

    Edges that lack it have no weights. ``None`` names no attribute, and ``"auto"`` the usual ones.
    """
    if name == "auto":
        return graphs
    if not isinstance(name, str | None):
        raise TypeError(f"edge_weight must be the name of an edge attribute or None, got {name!r}")
    # One object given twice must stay one.
    done = dict[int, Data | HeteroData]()
    lists = dict[int, list]()

    def visit(item: object) -> object:
        if isinstance(item, Data | HeteroData):
            return done.setdefault(id(item), copy.copy(item))
        if isinstance(item, list | tuple):
            return lists.setdefault(id(item), [visit(part) for part in item])
        return {k: visit(v) for k, v in item.items()} if isinstance(item, Mapping) else item

    out = visit(graphs)
    stores = [store for data in done.values() for store in data.edge_stores if has_edges(store)]
    if name is not None and not any(name in store for store in stores):
        raise ValueError(f"edge_weight={name!r}, but no edges have an attribute of that name")
    for store in stores:
        index = edges_in(_without_weights(store), "").index
        store.edge_weight = (
            store[name] if name in store else torch.ones(index.size(1), device=index.device)
        )
    return cast(T, out)


def _without_weights(store: Store) -> Store:
    return BaseStorage({k: store[k] for k in ("edge_index", *_MATRICES) if k in store})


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
    names = edge_masks(store)
    if not names:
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


def as_edges(graphs: Any, columns: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """A ``TemporalData`` as a ``Data``, whose ``times`` are its ``t`` unless others are given. Its
    sources and destinations share one numbering, as they do in PyG."""
    if not isinstance(graphs, TemporalData):
        return graphs, dict(columns)
    parts = graphs.to_dict()
    lacking = [name for name in ("src", "dst", "t") if name not in parts]
    if lacking:
        raise ValueError(f"the TemporalData has no {lacking[0]}")
    index = torch.stack([parts.pop("src"), parts.pop("dst")])
    times = columns.get("times")
    size = int(index.max()) + 1 if index.numel() else 0
    parts |= {"edge_index": index, "num_nodes": max(size, len(parts.get("x", ())))}
    return Data(**parts), {**columns, "times": "t" if times is None else times}


def context_names(context: Any) -> list[str] | None:
    """Those in the keyword ``context``, unless it has the context itself."""
    names = [context] if isinstance(context, str) else context
    are_names = isinstance(names, list | tuple) and all(isinstance(x, str) for x in names)
    return [*names] if are_names else None


def as_records(context: Any) -> np.ndarray:
    """A field for each column of a frame, a mapping of columns, or an array ``[N, C]``."""
    import pandas as pd

    if getattr(getattr(context, "dtype", None), "names", None):
        return context
    context = context.to_pandas() if hasattr(context, "to_pandas") else context
    context = context.to_frame() if isinstance(context, pd.Series) else context
    columns = dict[str, Any]()
    for name, cells in context.items() if hasattr(context, "items") else [("context", context)]:
        cells = on_host(cells.detach().to_dense()) if isinstance(cells, Tensor) else cells
        cells = np.atleast_1d(cells)
        rows = cells.reshape(len(cells), math.prod(cells.shape[1:])).T
        columns |= {f"{name}[{k}]" if len(rows) > 1 else str(name): x for k, x in enumerate(rows)}
    return np.asarray(pd.DataFrame(columns).infer_objects().to_records(index=False))


def attributes_of(columns: Mapping[str, Any], get: Callable[[str, str], Any]) -> dict[str, Any]:
    """With the attribute in the place of each name. ``get`` takes the keyword and that name."""
    names = context_names(columns.get("context"))
    found = {
        k: get(k, x) if isinstance(x, str) and k != "context" else x for k, x in columns.items()
    }
    if names:
        found["context"] = as_records({name: get("context", name) for name in names})
    return found


def as_tuples(
    tuples: Any, columns: Mapping[str, Any], conventions: Mapping[str, Any] | None = None
) -> tuple[Any, dict[str, Any]]:
    """A ``TemporalData`` as an index, with the attributes that some columns name. After a fit with
    these ``conventions``, also with the attributes that the fit read, where those are wanted."""
    if not isinstance(tuples, TemporalData):
        return tuples, dict(columns)
    data, named = as_edges(tuples, columns)
    usual = (conventions or {}).get("edges", {})
    open_roles = {role for role, column in named.items() if column is None}
    if not {"labels", "values"} <= open_roles:
        open_roles -= {"labels", "values"}
    for role, name in (usual.get("columns") or {}).items():
        if named.get(role) is None and (role == "context" or (role in open_roles and name in data)):
            named[role] = name

    def get(keyword: str, name: str) -> Any:
        if name not in data:
            raise ValueError(
                f"{keyword}={name!r}, but the events have only {sorted(tuples.keys())}"
            )
        return data[name]

    index = data.edge_index
    if usual.get("relations") not in (None, "none"):
        relations = get("relations", usual["relations"])
        index = torch.stack([index[0], relations.flatten().to(index), index[1]])
    return index, attributes_of(named, get)
