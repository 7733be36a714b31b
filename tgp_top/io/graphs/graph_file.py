"""Read one graph from a file."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from tgp_top._checks import check_choice
from tgp_top.io.graphs.edge_list import is_edge_header, read_edges
from tgp_top.io.graphs.feature_table import read_features, read_nodes
from tgp_top.io.graphs.kind_detection import EDGES_OR_FEATURES, detect_kind
from tgp_top.io.graphs.similarity_matrix import is_block, read_block, read_matrix
from tgp_top.io.graphs.weights import Weighting
from tgp_top.io.messages import show
from tgp_top.io.options import GRAPH_KINDS, ColumnName, GraphKind, Habits, Options
from tgp_top.io.sources import Source
from tgp_top.io.tables.ids import sort_ids
from tgp_top.io.tables.reshaping import Text, from_lists, from_networkx
from tgp_top.io.tables.stored import Stored
from tgp_top.io.tables.table import open_table

if TYPE_CHECKING:
    from torch import Tensor
    from torch_geometric.data import Data


@dataclass(frozen=True, eq=False)
class GraphFile:
    """What `read_graph` found.

    Attributes:
        kind: `"edges"`, `"matrix"`, `"features"`, or `"nodes"` for a list with no graph.
        ids: The nodes' ids, in an order that does not depend on the file's.
        values: A sparse `[n, n]` array with each edge once, in the upper triangle; a dense
            `[n, n]` similarity matrix; or `[n, f]` features.
        summary: One line on what was read.
        notes: Everything that was skipped, merged or assumed.

    Example:
        >>> read_graph("drugs.csv").summary
        'edge list, 2 nodes, 1 edge, no weights'
    """

    kind: str
    ids: list[str] = field(repr=False)
    values: sp.coo_array | np.ndarray = field(repr=False)
    summary: str
    notes: tuple[str, ...]
    _habits: Habits = field(default_factory=dict, repr=False)
    #: For a matrix that gives only some rows: their places in `ids`.
    _rows: np.ndarray | None = field(default=None, repr=False)

    def to_graph(self, ids: Sequence[str] | None = None) -> "Data | Tensor":
        """Return the graph in the form that `TOP.fit` takes.

        Args:
            ids: The nodes in the order wanted. They include all of the file's, and the others
                get no neighbours. By default, `self.ids`.
        """
        ids = self.ids if ids is None else ids
        known = {name: number for number, name in enumerate(ids)}
        if len(known) < len(ids):
            raise ValueError("ids must not repeat")
        try:
            place = np.array([known[name] for name in self.ids])
        except KeyError as error:
            raise ValueError(f"ids lacks {show(error.args[0])}, which is in the graph") from None
        size = len(ids)
        if not isinstance(self.values, np.ndarray):
            ends = place[self.values.row], place[self.values.col]
            edges = sp.csr_array((self.values.data, ends), shape=(size, size))
            return edges.maximum(edges.T)
        if self.kind == "matrix":
            matrix = np.zeros((size, size))
            matrix[np.ix_(place, place)] = self.values
            return matrix

        import torch

        from tgp_top._pyg import Data

        features = np.zeros((size, self.values.shape[1]))
        features[place] = self.values
        return Data(x=torch.from_numpy(features), num_nodes=size)


def read_graph(
    path: Source,
    *,
    kind: GraphKind | None = None,
    weights: ColumnName | None = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip_rows: int | None = None,
    sheet: str | None = None,
) -> GraphFile:
    """Read an edge list, a square matrix, a feature table or a list of nodes.

    Every option is detected if left out.

    Args:
        path: A data frame, or a file: delimited text, which may be gzipped, xlsx or Parquet.
        kind: `"edges"`, `"matrix"`, `"features"`, `"nodes"`, or `"lists"` of neighbours.
        weights: The column of an edge list's weights, `"none"`, or `"cells"` for a matrix. After
            `"distance:"`, the smaller numbers are the closer nodes.
        header: Whether the first row names the columns.
        delimiter: `"comma"`, `"tab"`, `"semicolon"`, `"pipe"`, `"space"` or `"colons"`, or that
            text.
        decimal: `"point"` or `"comma"`, or that character. The other may then group thousands.
        encoding: The encoding of text that has no byte-order mark, such as `"cp1251"`.
        skip_rows: The number of lines above the table.
        sheet: The name of a workbook's sheet.

    Raises:
        ReadError: If the file is unreadable, faulty, ambiguous or too large.
    """
    options = Options(header, delimiter, decimal, encoding, skip_rows, sheet)
    return graph_of(path, options, kind, Weighting(weights))


def graph_of(
    source: Source,
    options: Options,
    kind: str | None,
    weighting: Weighting,
    name: str = "",
    fitted: Collection[str] = (),
) -> GraphFile:
    """`read_graph`. With a model's ids as `fitted`, a matrix may have rows for some nodes only."""
    if kind is not None:
        check_choice(kind, "kind", GRAPH_KINDS)

    def reshape(text: Text) -> Stored | None:
        edges = from_networkx(text) if kind in (None, "edges") else None
        return edges or (from_lists(text, [], bool(kind)) if kind in (None, "lists") else None)

    def is_header(cells: list[str]) -> bool:
        return options.header is not False and is_edge_header(cells)

    label = f"the graph {name!r}" if name else "the frame"
    table = open_table(source, options, is_header, label=label, reshape=reshape)
    table.subject = name
    habits, rows = dict[str, object](), None
    if kind in (None, "matrix") and is_block(table, fitted):
        found = "matrix"
        ids, rows, values, summary = read_block(table, weighting)
    else:
        listed = table.stored is not None and table.stored.names is None
        found = "edges" if listed else kind or detect_kind(table)
        if found == "matrix":
            ids, values, summary = read_matrix(table, weighting)
        elif found == "features":
            ids, values, summary, habits["features"] = read_features(table)
        elif found == "nodes":
            ids, summary = read_nodes(table)
            values = sp.coo_array((len(ids), len(ids)))
        else:
            either, found = found == EDGES_OR_FEATURES, "edges"
            ids, values, summary = read_edges(table, weighting, may_be_features=either)
    if weighting.scale is not None:
        habits["distance"] = weighting.scale
    return GraphFile(found, ids, values, summary, tuple(table.notes), habits, rows)


def join_ids(parts: Sequence[GraphFile]) -> list[str]:
    """The nodes of several graphs over one node type."""
    return sort_ids(parts[0].ids if len(parts) == 1 else {i for part in parts for i in part.ids})
