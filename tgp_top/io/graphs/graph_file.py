"""Read one graph from a file."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import scipy.sparse as sp

from tgp_top._checks import check_choice
from tgp_top.io.graphs.edge_list import is_edge_header, read_edges
from tgp_top.io.graphs.feature_encoding import RawFeatures, encoding_in, encoding_of, text_columns
from tgp_top.io.graphs.feature_table import encoded, has_features, read_features, read_nodes, tells
from tgp_top.io.graphs.kind_detection import CATALOGUE, EDGES_OR_FEATURES, detect_kind
from tgp_top.io.graphs.similarity_matrix import is_block, read_block, read_matrix
from tgp_top.io.graphs.tag_list import read_tags, tag_columns, widened
from tgp_top.io.graphs.weights import Weighting
from tgp_top.io.messages import ReadError, show
from tgp_top.io.options import GRAPH_KINDS, ColumnName, Conventions, GraphKind, Options, Source
from tgp_top.io.tables.cells import is_named
from tgp_top.io.tables.ids import sort_ids
from tgp_top.io.tables.reshaping import Text, from_lists, from_networkx
from tgp_top.io.tables.stored import Stored
from tgp_top.io.tables.table import Table, open_table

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
            `[n, n]` similarity matrix; or `[n, f]` features, with any gaps filled, any columns in
            different units standardised, and any categories as indicators. A table with only text
            has its sparse TF-IDF here.
        summary: One line on what was read.
        notes: Everything that was skipped, merged or assumed.

    Example:
        >>> read_graph("drugs.csv").summary
        'edge list, 2 nodes, 1 edge, no weights'
    """

    kind: str
    ids: list[str] = field(repr=False)
    values: sp.coo_array | sp.csr_array | np.ndarray = field(repr=False)
    summary: str
    notes: tuple[str, ...]
    # How the file was read. The name is that of a released argument.
    _habits: Conventions = field(default_factory=dict, repr=False)
    #: For a matrix that gives only some rows: their places in `ids`.
    _rows: np.ndarray | None = field(default=None, repr=False)
    _raw: RawFeatures | None = field(default=None, repr=False)  # the columns behind any features
    _text: sp.csr_array | None = field(default=None, repr=False)  # beside other features
    _triples: np.ndarray | None = field(default=None, repr=False)  # of edges with relations

    def _places(self, ids: Sequence[str]) -> np.ndarray:
        known = {name: number for number, name in enumerate(ids)}
        if len(known) < len(ids):
            raise ValueError("ids must not repeat")
        try:
            return np.array([known[name] for name in self.ids])
        except KeyError as error:
            raise ValueError(f"ids lacks {show(error.args[0])}, which is in the graph") from None

    def to_graph(self, ids: Sequence[str] | None = None) -> "Data | Tensor":
        """Return the graph in the form that `TOP.fit` takes.

        Args:
            ids: The nodes in the order wanted. They include all of the file's, and the others
                get no neighbours. By default, `self.ids`.
        """
        ids = self.ids if ids is None else ids
        place = self._places(ids)
        size = len(ids)
        if isinstance(self.values, sp.coo_array):
            ends = place[self.values.row], place[self.values.col]
            edges = sp.csr_array((self.values.data, ends), shape=(size, size))
            return edges.maximum(edges.T)
        if self.kind == "matrix":
            matrix = np.zeros((size, size))
            matrix[np.ix_(place, place)] = self.values
            return matrix

        import torch

        from tgp_top._pyg import Data

        def placed(table: Any) -> Data:
            x = sp.eye_array(size, format="csc")[:, place] @ table
            data = Data(x=x.tocsr() if sp.issparse(x) else torch.from_numpy(x), num_nodes=size)
            data._is_of_a_table = True  # Its own notes say what was done.
            return data

        data = placed(self.values)
        data._more = [] if self._text is None else [placed(self._text)]
        return data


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
    """Read an edge list, a square matrix, a feature table, or a list of tags or of nodes.

    Every option is detected if left out.

    Args:
        path: A data frame, or a file: delimited text, which may be gzipped, xlsx or Parquet.
        kind: `"edges"`, `"matrix"`, `"features"`, `"tags"`, `"nodes"`, or `"lists"` of
            neighbours.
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
    conventions: Sequence[Conventions] = (),
    others: Collection[str] = (),
) -> GraphFile:
    """`read_graph`, for the graph `name` beside some `others`.
    With a model's ids as `fitted`, a matrix may have rows for some nodes only. The
    `conventions` of that graph's files in the fit say how to treat distances and features."""
    if kind is not None:
        check_choice(kind, "kind", GRAPH_KINDS)

    def reshape(text: Text) -> Stored | None:
        edges = from_networkx(text) if kind in (None, "edges") else None
        return edges or (from_lists(text, [], bool(kind)) if kind in (None, "lists") else None)

    def is_header(cells: list[str]) -> bool:
        is_keyed = any(is_named(cells[0], key) for key in (name, "id")) and all(cells)
        return options.header is not False and (is_keyed or is_edge_header(cells))

    label = f"the graph {name!r}" if name else "the frame"
    table = open_table(source, options, is_header, label=label, reshape=reshape)
    own: dict[str, object] = {}
    is_long = any("long" in each for each in conventions)
    if kind in (None, "features") and (frame := widened(table, is_long)) is not None:
        table = replace(
            open_table(frame, Options(), is_header, label=table.path), notes=table.notes
        )
        kind = "features"
        own["long"] = True
    table.subject = name
    table.others = others
    if len(conventions) == 1 and "distance" in conventions[0]:
        weighting.follow(conventions[0]["distance"])
    if kind in (None, "matrix") and is_block(table, fitted):
        ids, rows, matrix, summary = read_block(table, weighting)
        file = GraphFile("matrix", ids, matrix, summary, (), _rows=rows)
    else:
        listed = table.stored is not None and table.stored.names is None
        earlier = next((x for x in conventions if _has_columns(table, x)), None)
        stated = "edges" if listed else kind or (earlier and earlier.get("kind", "features"))
        file = _read(table, stated or None, weighting)
        if file.kind == "features":
            earlier = earlier or next((x for x in conventions if x.get("header")), None)
            file = _with_features(table, file, earlier, bool(fitted or conventions))
    if file.kind == "features" and not (fitted or file.values.shape[1]):  # The fit had only names.
        file = replace(file, kind="nodes", values=sp.coo_array((len(file.ids),) * 2))
    if weighting.scale is not None:
        own["distance"] = weighting.scale
    return replace(file, notes=tuple(table.notes), _habits={**file._habits, **own})


def _has_columns(table: Table, conventions: Conventions) -> bool:
    """Whether its header names the columns from which a fit took features, or its ids and just
    some of those."""
    names = {*cast(list, conventions.get("header") or conventions.get("features") or [])}
    own = [table.first[column] for column in table.columns[table.hidden :]]
    is_part = "kind" not in conventions and len(own) > 1 and sum(x not in names for x in own) <= 1
    return bool(names) and (names <= {*table.first} or is_part)


def _read(table: Table, stated: str | None, weighting: Weighting) -> GraphFile:
    """Features are left as their columns."""
    kind = stated or detect_kind(table)
    none = np.empty((0, 0))
    named = None
    if kind == "tags":
        ids, raw, summary = read_tags(table, weighting, stated=bool(stated))
        conventions = {"kind": kind, "header": [table.first[c] for c in tag_columns(table)]}
        return GraphFile("features", ids, none, summary, (), conventions, _raw=raw)
    if kind == "matrix":
        return GraphFile(kind, *read_matrix(table, weighting), ())
    if kind in ("features", CATALOGUE):
        count = len(table.notes)
        is_sure = kind == "features" or has_features(table)
        with suppress(*() if is_sure else [ReadError]):  # A mere list of nodes may repeat one.
            ids, raw, summary = read_features(table)
            if kind == "features" or raw.numbers.size or any(map(tells, raw.words.values())):
                return GraphFile("features", ids, none, summary, (), _raw=raw)
            named = ids, raw
        del table.notes[count:]
    if kind in ("nodes", CATALOGUE):
        ids, summary = read_nodes(table)
        empty = sp.coo_array((len(ids), len(ids)))
        names = named[1] if named and named[0] == ids else None
        return GraphFile("nodes", ids, empty, summary, (), _raw=names)
    ids, edges, summary, triples = read_edges(
        table, weighting, may_be_features=kind == EDGES_OR_FEATURES
    )
    return GraphFile("edges", ids, edges, summary, (), _triples=triples)


def _with_features(
    table: Table, file: GraphFile, earlier: Conventions | None, is_later: bool
) -> GraphFile:
    raw = cast(RawFeatures, file._raw)
    if is_later:
        encoding = encoding_in(earlier or {})
    else:
        try:
            encoding = encoding_of(raw, all_words="kind" in file._habits)
        except ValueError as error:
            raise table.error(str(error)) from None
    values, *text = encoded(table, raw, encoding, is_new=not is_later)
    if values.shape[1] == 0 and not is_later:
        raise table.error(
            "there is no column of numbers, of categories or of text", table.head[-1].line, "kind"
        )
    header = [*dict.fromkeys(re.sub(r"\[\d+\]$", "", name) for name in raw.names)]
    header += [how["name"] for how in encoding["words"]]
    header += [*text_columns(encoding), *encoding.get("dates", ())]
    conventions = {
        "features": raw.names,
        "header": header,
        "encoding": encoding,
        **file._habits,
    }
    return replace(file, values=values, _habits=conventions, _text=text[0] if text else None)


def join_ids(parts: Sequence[GraphFile]) -> list[str]:
    """The nodes of several graphs over one node type."""
    return sort_ids(parts[0].ids if len(parts) == 1 else {i for part in parts for i in part.ids})
