"""What a model keeps of each node type, and how more nodes, edges and features join it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tgp_top._notices import warn
from tgp_top.data import (
    Adjacency,
    NodeSet,
    cosines,
    nearest,
    pair_keys,
    to_unit_features,
    with_rows,
)

if TYPE_CHECKING:
    from tgp_top.io import GraphFile

_NEIGHBORS = 10  # that a row of similarities gives a sparse graph
_BLOCK_CELLS = 2**22


class Piece(NamedTuple):
    """Something new about a type's nodes."""

    kind: str  # "edges", "matrix" or "features"
    nodes: Tensor  # [2, E] for edges, and otherwise [r]
    values: Any  # weights [E], similarities [r, n] with NaN for no number, or features [r, f]
    number: int = 0  # which of the type's graphs of that kind it belongs to


@dataclass(eq=False)
class Side:
    """A node set, which more can join."""

    nodes: NodeSet

    def padded(self, size: int) -> "Side":
        """With further nodes, which have no neighbours."""
        return self if size == self.nodes.num_nodes else Side(self.nodes.padded(size))

    def with_features(self, piece: Piece) -> "Side":
        name = self.nodes.name
        features = list(self.nodes.features)
        if piece.number >= len(features):
            raise ValueError(
                f"{name} was fitted without features, or they were left out, so it takes none"
            )
        old = features[piece.number]
        unit = to_unit_features(piece.values, "features")
        if unit.shape[1] != old.shape[1]:
            raise ValueError(f"{name} has {old.shape[1]} features, not {unit.shape[1]}")
        features[piece.number] = with_rows(old, piece.nodes, unit)
        return Side(replace(self.nodes, features=features))

    def rows(self, piece: Piece, nodes: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """What a piece says of some nodes' likeness to all, a block at a time. NaN is nothing."""
        size = self.nodes.num_nodes
        for part in nodes.split(max(1, _BLOCK_CELLS // size)):
            if piece.kind == "features":
                yield part, cosines(self.nodes.features[piece.number], part).to(part.device)
                continue
            place = part.new_full((size,), -1).index_put_(
                (part,), torch.arange(len(part), device=part.device)
            )
            block = piece.values.new_full((len(part), size), torch.nan)
            if piece.kind == "edges":
                for ends in (piece.nodes, piece.nodes.flip(0)):
                    kept = place[ends[0]] >= 0
                    block[place[ends[0, kept]], ends[1, kept]] = piece.values[kept]
            else:
                kept = place[piece.nodes] >= 0
                block[:, piece.nodes] = piece.values[:, part].t()
                own = piece.values[kept]
                rows = place[piece.nodes[kept]]
                block[rows] = torch.stack([own, block[rows]]).nanmean(0)
            yield part, block

    def _place(self, piece: Piece) -> int | None:
        """The part that a piece belongs to: one of its own kind if there is one."""
        derived = list(self.nodes.from_features)
        parts = self.nodes.parts
        given = [place for place in range(len(parts)) if place not in derived]
        alike = [p for p in given if isinstance(parts[p], Adjacency) == (piece.kind == "edges")]
        places = derived if piece.kind == "features" else alike or given or derived
        return places[min(piece.number, len(places) - 1)] if places else None

    def joined(self, piece: Piece) -> "Side":
        """With a piece in its graphs. What it says of a pair replaces what was known."""
        side = self.with_features(piece) if piece.kind == "features" else self
        place = side._place(piece)
        if place is None:
            return side
        nodes = side.nodes
        parts = list[Any](side.nodes.parts)
        part = parts[place]
        if isinstance(part, Tensor):
            parts[place] = matrix = part.clone()
            itself = part.diagonal().max()
            for rows, block in side.rows(piece, piece.nodes.unique()):
                block = block.to(matrix).where(~block.isnan(), matrix[rows])
                matrix[rows] = block
                matrix[:, rows] = block.t()
                matrix[rows, rows] = matrix[rows, rows].where(matrix[rows, rows] > 0, itself)
        else:
            edges, weight = (
                (piece.nodes, piece.values) if piece.kind == "edges" else side._nearest(piece)
            )
            keys = [pair_keys(each, nodes.num_nodes) for each in (part.edge_index, edges)]
            kept = ~torch.isin(*keys)
            edges = torch.cat([part.edge_index[:, kept], edges], 1)
            weight = torch.cat([part.weight[kept], weight.to(part.weight)])
            parts[place] = Adjacency.from_edges(edges, weight, nodes.num_nodes)
        count = len(nodes.graphs)
        return Side(replace(nodes, graphs=parts[:count], similarities=parts[count:]))

    def _nearest(self, piece: Piece) -> tuple[Tensor, Tensor]:
        edges = []
        weights = []
        for rows, block in self.rows(piece, piece.nodes):
            block = block.nan_to_num().scatter_(1, rows[:, None], 0)
            row, col = nearest(block, min(_NEIGHBORS, block.size(1))).nonzero().t()
            edges.append(torch.stack([rows[row], col]))
            weights.append(block[row, col])
        return torch.cat(edges, 1), torch.cat(weights)

    def warn_if_unused(self, pieces: Sequence[Piece]) -> None:
        if pieces and not self.nodes.parts:
            warn(
                f"{self.nodes.name} was fitted without a graph, so an update uses only the ids of "
                "this one. Fit again to use the rest"
            )


def pieces_of(
    files: Sequence["GraphFile"],
    ids: Sequence[str],
    conventions: Sequence[Mapping],
    device: torch.device,
) -> list[Piece]:
    """Some files in the numbering of ``ids``. ``conventions`` are those of the fit's files."""
    number = {text: node for node, text in enumerate(ids)}
    pieces = list[Piece]()
    fitted = (each for each in conventions if "features" in each)
    for file in (file for file in files if file.kind != "nodes"):
        nodes = np.array([number[text] for text in file.ids])
        values: Any = file.values
        if file.kind == "edges":
            nodes = nodes[np.stack([values.row, values.col])]
            values = values.data
        elif file.kind == "matrix":
            values = np.full((len(values), len(ids)), np.nan)
            values[:, nodes] = file.values
            nodes = nodes if file._rows is None else nodes[file._rows]
        else:
            from tgp_top.io.graphs.feature_encoding import encode_features, encoding_in

            if file._raw is not None:
                values = encode_features(file._raw, encoding_in(next(fitted, {})))
        for table in values if isinstance(values, list) else [values]:
            if isinstance(table, np.ndarray):
                table = torch.tensor(table, dtype=torch.get_default_dtype(), device=device)
            count = sum(piece.kind == file.kind for piece in pieces)
            pieces.append(Piece(file.kind, torch.tensor(nodes, device=device), table, count))
    return pieces
