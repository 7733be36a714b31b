"""PyG's classes, which import PyG only when called. That import takes longer than many a fit."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING

__all__ = ["BaseStorage", "Data", "HeteroData", "TemporalData"]

_HOMES = dict.fromkeys(__all__, "torch_geometric.data") | {
    "BaseStorage": "torch_geometric.data.storage"
}


class _Deferred(type):
    """Stands for a PyG class, and imports PyG only when one is made."""

    def __instancecheck__(cls, value: object) -> bool:
        real = getattr(sys.modules.get(_HOMES[cls.__name__]), cls.__name__, None)
        return real is not None and isinstance(value, real)

    def __call__(cls, *args: object, **keywords: object) -> object:
        return getattr(import_module(_HOMES[cls.__name__]), cls.__name__)(*args, **keywords)


if TYPE_CHECKING:
    from torch_geometric.data import Data, HeteroData, TemporalData
    from torch_geometric.data.storage import BaseStorage
else:
    BaseStorage, Data, HeteroData, TemporalData = (_Deferred(name, (), {}) for name in __all__)
