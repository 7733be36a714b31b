"""Schemas, which list what is stored of an object under names that outlive its class's own."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from types import NoneType, UnionType
from typing import Any, ClassVar, Self, TypeAlias

import torch
from numpy import ndarray
from scipy.sparse import csr_array
from torch import Tensor

from tgp_top._times import DATES
from tgp_top.data.graphs.adjacency import Adjacency
from tgp_top.data.graphs.node_sets import Clues, NodeSet
from tgp_top.data.graphs.related import EdgeSet, Related
from tgp_top.data.tuples.events import Events

#: A type for a plain value or tensor, ``[schema]`` for a list, ``{str: schema}`` for a mapping,
#: or a tuple of alternatives. An ``ndarray`` is stored as a tensor.
Schema: TypeAlias = (
    "type | UnionType | Record | list[Schema] | dict[type, Schema] | tuple[Schema, ...]"
)


@dataclass(frozen=True)
class Record:
    """An instance of ``cls``, which takes the stored fields as keywords. Unless it is one of some
    alternatives, that may be a function."""

    cls: Any
    fields: Mapping[str, Schema]
    #: The attribute of each field that the class calls something else.
    renamed: Mapping[str, str] = field(default_factory=dict)
    #: Whether it is stored as a list, in the order of the fields.
    as_list: bool = False
    #: Attributes of the model, stored with it, that the class takes as well.
    shared: tuple[str, ...] = ()
    #: The fields that a file may lack. The class has their defaults.
    optional: tuple[str, ...] = ()


class Stored:
    """A class that lists its own stored fields. As a schema it stands for any of its subclasses,
    which is stored with its name as ``kind``."""

    name: ClassVar[str]
    stored: ClassVar[Mapping[str, Schema]] = {}
    shared: ClassVar[tuple[str, ...]] = ()  # as in `Record`
    optional: ClassVar[tuple[str, ...]] = ()  # likewise

    @classmethod
    def from_stored(cls, **fields: Any) -> Self:
        return cls(**fields)

    @classmethod
    def kinds(cls) -> dict[str, Any]:
        found = {cls.name: cls} if "name" in vars(cls) else {}
        for subclass in cls.__subclasses__():
            found |= subclass.kinds()
        return found


def _describes(schema: Schema, value: object, loading: bool) -> bool:
    """Stored records are told apart by the names of their fields."""
    if isinstance(schema, Record) and loading:
        return isinstance(value, dict) and value.keys() == schema.fields.keys()
    if isinstance(schema, Record):
        return isinstance(schema.cls, type) and isinstance(value, schema.cls)
    return isinstance(schema, type | UnionType) and isinstance(value, schema)


def convert(value: Any, schema: Schema, *, loading: bool, model: object = None) -> Any:
    """An object as a tree of plain values and tensors or, when loading, the reverse.

    Raises:
        TypeError, KeyError: The value does not follow the schema.
    """
    inner = partial(convert, loading=loading, model=model)
    if isinstance(schema, tuple):
        schema = next((s for s in schema if _describes(s, value, loading)), schema[-1])
    if isinstance(schema, type) and issubclass(schema, Stored):
        cls = schema.kinds()[value["kind"] if loading else value.name]
        found = inner(
            value, Record(cls.from_stored, cls.stored, shared=cls.shared, optional=cls.optional)
        )
        return found if loading else {"kind": cls.name, **found}
    if schema is ndarray and loading and isinstance(value, Tensor):
        return value.cpu().numpy()
    if schema is ndarray and isinstance(value, ndarray):
        return torch.from_numpy(value.copy())
    if isinstance(schema, dict) and isinstance(value, dict):
        return {key: inner(item, schema[str]) for key, item in value.items()}
    if isinstance(schema, list) and isinstance(value, list | tuple):
        return [inner(item, schema[0]) for item in value]
    if isinstance(schema, Record):
        if loading and schema.as_list:
            value = dict(zip(schema.fields, value, strict=False))
        parts = {name: getattr(model, name) for name in schema.shared if loading}
        for name, own_schema in schema.fields.items():
            if loading and name not in value and name in schema.optional:
                continue
            own = schema.renamed.get(name, name)
            part = value[name] if loading else getattr(value, own)
            parts[own if loading else name] = inner(part, own_schema)
        return schema.cls(**parts) if loading else [*parts.values()] if schema.as_list else parts
    if isinstance(schema, list | tuple | dict) or not isinstance(value, schema):
        raise TypeError(f"expected {schema}, got {type(value).__name__}")
    return value


def _compressed(data: ndarray, indices: ndarray, indptr: ndarray, shape: list[int]) -> csr_array:
    """scipy's loops check no bounds."""
    matrix = csr_array((data, indices, indptr), (*shape,))
    matrix.check_format()
    return matrix


ADJACENCY = Record(Adjacency, {"ptr": Tensor, "col": Tensor, "weight": Tensor})
PAIR: Schema = (NoneType, [int])
CSR = Record(_compressed, {**dict.fromkeys(("data", "indices", "indptr"), ndarray), "shape": [int]})
FEATURES: Schema = (Tensor, CSR)
NODE_SET = Record(
    NodeSet,
    {
        "name": str,
        "num_nodes": int,
        "graphs": [ADJACENCY],
        "similarities": [Tensor],
        "from_features": [int],
        "features": [FEATURES],
        "clues": Record(Clues, {"texts": [str], "triples": Tensor | None}),
        "batch": Tensor | None,
    },
    optional=("features", "clues", "batch"),
)
EVENTS = Record(
    Events,
    dict.fromkeys(("index", "times", "weights", "targets", "context"), ndarray),
    optional=("context",),
)


def _edges(time_numbers: ndarray | None = None, is_dated: bool = False, **fields: Any) -> EdgeSet:
    times = time_numbers.view(DATES) if is_dated and time_numbers is not None else time_numbers
    edges = EdgeSet(**fields, times=times)
    if times is not None and times.shape != edges.index.shape[1:]:
        raise TypeError("its times do not fit its edges")
    return edges


EDGES = Record(
    _edges,
    {
        "name": str,
        "ends": [str],
        "index": Tensor,
        "weight": Tensor | None,
        "times": (NoneType, ndarray),
        "dated": bool,
    },
    {"times": "time_numbers", "dated": "is_dated"},
    optional=("times", "dated"),
)
RELATED = Record(Related, {"edge_sets": [EDGES], "sizes": {str: int}, "ids": dict})
