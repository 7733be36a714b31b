"""Read graphs and tuples from the tables that people keep them in."""

from typing import TYPE_CHECKING

from tgp_top._lazy import lazy

if TYPE_CHECKING:
    from tgp_top.io.graphs.graph_file import GraphFile, read_graph
    from tgp_top.io.messages import ReadError
    from tgp_top.io.tuples.tuple_file import TupleFile, read_tuples

__all__ = ["GraphFile", "ReadError", "TupleFile", "read_graph", "read_tuples"]

_HOMES = dict.fromkeys(["GraphFile", "read_graph"], "graphs.graph_file")
_HOMES |= dict.fromkeys(["TupleFile", "read_tuples"], "tuples.tuple_file")
__getattr__, __dir__ = lazy(__name__, _HOMES | {"ReadError": "messages"})
