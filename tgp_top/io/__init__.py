"""Read graphs and tuples from the tables that people keep them in."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tgp_top.io.errors import ReadError
    from tgp_top.io.graph import GraphFile, read_graph
    from tgp_top.io.tuples import TupleFile, read_tuples

__all__ = ["GraphFile", "ReadError", "TupleFile", "read_graph", "read_tuples"]

# Names load on first use, so that importing this package does not load pandas.
_HOMES = {
    "GraphFile": "graph",
    "ReadError": "errors",
    "TupleFile": "tuples",
    "read_graph": "graph",
    "read_tuples": "tuples",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
