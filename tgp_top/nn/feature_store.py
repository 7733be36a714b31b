"""A predictor's features of tuples, each computed once, within a budget of memory."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from tgp_top._memory import memory_limit
from tgp_top.data import Queries, TupleSet, all_queries
from tgp_top.terms import Terms, Values, Wrapper, features, score_cells
from tgp_top.typing import ModePair

_MAX_LATEST = 2**20


def ordered(index: Tensor, pair: ModePair | None) -> Tensor:
    """The one of a tuple and its mirror image that has the lower node first."""
    if pair is None:
        return index
    rows = list(index)
    first, second = pair
    rows[first], rows[second] = rows[first].minimum(rows[second]), rows[first].maximum(rows[second])
    return torch.stack(rows)


class Lookup:
    """A row of features for each of some distinct tuples, of which there is at least one."""

    def __init__(self, index: Tensor, features: Tensor) -> None:
        self.features = features
        self._tuples = TupleSet(index)
        self._row = self._tuples.inverse.argsort()

    @property
    def index(self) -> Tensor:
        return self._tuples.index[:, self._tuples.inverse]

    def find(self, index: Tensor) -> tuple[Tensor, Tensor]:
        """Each tuple's row, and whether it has one. It reads no value on the host."""
        place = self._tuples.find(index)
        return self.features[self._row[place]], place >= 0


def _longest(sizes: Sequence[int]) -> int:
    return [*sizes].index(max(sizes))


@dataclass(eq=False)
class Dealt(Wrapper):
    """Each cell has the terms of one of some ``folds``. Those of a query along the longest mode,
    once they are :func:`ordered`, all have the same."""

    folds: list[Terms]
    symmetric: ModePair | None
    known: Lookup | None = None  # the fold of each known tuple, if those are asked about too

    def __post_init__(self) -> None:
        self.inner = self.folds[0]
        self.sizes = self.inner.sizes
        self.columns = self.inner.columns

    def _fold(self, index: Tensor) -> Tensor:
        dealt = (index.sum(0) - index[_longest(self.sizes)]) % len(self.folds)
        if self.known is None:
            return dealt
        own, is_known = self.known.find(index)
        return own.where(is_known, dealt)

    def _by_fold(self, fold: Tensor, size: int) -> Iterator[Tensor]:
        for number in fold.unique().tolist():
            yield from (fold == number).nonzero()[:, 0].split(size)

    def batches(self, queries: Queries, size: int) -> Iterable[Tensor]:
        return self._by_fold(self._fold(queries.index), size)

    def of_query(self, queries: Queries) -> Terms:
        """Of a batch along the longest mode."""
        return self.folds[self._fold(queries.index)[0]]

    def cells(self, cells: Queries) -> Values:
        fold = self._fold(ordered(cells.index, self.symmetric))
        found = torch.empty(len(self.columns), len(cells), device=fold.device)
        for rows in self._by_fold(fold, len(cells)):
            own = torch.stack([*self.folds[fold[rows[0]]].cells(cells[rows])])
            found = found.to(own).index_copy_(1, rows, own)
        return found

    def at(self, queries: Queries, nodes: Tensor | None) -> Values:
        index = queries.completed(nodes, self.sizes[queries.mode]).index
        fold = self._fold(ordered(index, self.symmetric)).view(len(queries), -1)
        found = None
        for number in fold.unique().tolist():
            own = features([], self.folds[number].at(replace(queries, memo={}), nodes))
            found = own if found is None else own.where(fold == number, found)
        assert found is not None
        return found


@dataclass(eq=False)
class FeatureStore:
    """Holds every cell's features if they fit in ``budget`` bytes, and else the latest ones.

    The table is made by :meth:`fill`, or once queries have cost more than all cells would. Features
    at a time are never held.

    They have a last column: what the ``fitted`` model scores more than its main head does on these
    ``terms``. That is not zero at a cell with a new node, or if the terms lack a fold.
    """

    terms: Terms
    fitted: Any
    symmetric: ModePair | None
    budget: int
    table: Tensor | None = field(default=None, init=False)
    latest: Lookup | None = field(default=None, init=False)
    _asked: int = field(default=0, init=False)

    def _compute(self, queries: Queries, are_cells: bool) -> Tensor:
        """Of some cells, or of the completions of a batch of queries: ``[B, m, F + 1]``."""
        terms = self.terms
        head = self.fitted.main.head

        def values(terms: Terms) -> Values:
            return (
                [x[:, None] for x in terms.cells(queries)] if are_cells else terms.at(queries, None)
            )

        own = features(terms.columns, values(terms))
        own = own.expand(-1, len(queries), 1 if are_cells else terms.sizes[queries.mode])
        rows = own.flatten(1).t()
        offset = rows.new_zeros(len(rows))
        if terms is not self.fitted.main.inner:
            offset = values(self.fitted)[0].expand_as(own[0]).flatten() - head(rows)
        elif self.fitted is not self.fitted.main:
            cells = queries if are_cells else queries.completed(None, own.size(2))
            new = self.fitted.has_new(cells.index).nonzero()[:, 0]
            if len(new):
                offset[new] = score_cells(self.fitted, cells[new]) - head(rows[new])
        return torch.cat([rows, offset[:, None]], 1).unflatten(0, own.shape[1:])

    def computed(self, queries: Queries, are_cells: bool) -> Tensor:
        """As :meth:`_compute`, for any number, with a row for each cell."""
        terms = self.terms
        if are_cells:
            queries = replace(queries, tolerance=terms.tolerance(len(terms.sizes) - 1, 1))
        size = len(queries) if are_cells else terms.batch_size(queries)
        return terms.in_batches(queries, size, lambda x: self._compute(x, are_cells)).flatten(0, 1)

    def _room(self) -> int:
        """The rows that may be held."""
        like = self.fitted.main.head.center
        size = min(self.budget, memory_limit(like.device) // 4)
        return size // ((len(self.terms.columns) + 1) * like.element_size())

    def _shape(self) -> list[int]:
        """Of the table, in which two symmetric modes are one triangle."""
        shape = list(self.terms.sizes)
        pair = self.symmetric
        if pair is not None:
            shape[pair[0]] = math.comb(shape[pair[0]] + 1, 2)
            shape[pair[1]] = 1
        return shape

    def _places(self, index: Tensor) -> Tensor:
        rows = list(index)
        place = torch.zeros_like(index[0])
        pair = self.symmetric
        if pair is not None:
            low = rows[pair[0]]
            high = rows[pair[1]]
            rows[pair[0]] = high * (high + 1) // 2 + low
            rows[pair[1]] = place
        for row, size in zip(rows, self._shape(), strict=True):
            place = place * size + row
        return place

    def fill(self) -> None:
        """Computes the table, if it fits."""
        cells = math.prod(self._shape())
        if self.table is not None or cells > self._room():
            return
        like = self.fitted.main.head.center
        sizes = self.terms.sizes
        mode = _longest(sizes)
        queries = Queries(all_queries(sizes, mode, like.device), mode)
        table = like.new_empty(cells, len(self.terms.columns) + 1)
        for rows in self.terms.batches(queries, self.terms.batch_size(queries)):
            index = queries[rows].completed(None, sizes[mode]).index
            kept = (index == ordered(index, self.symmetric)).all(0)
            own = (
                self.terms.of_query(queries[rows]) if isinstance(self.terms, Dealt) else self.terms
            )
            found = replace(self, terms=own).computed(queries[rows], False)
            table[self._places(index[:, kept])] = found[kept]
        self.table = table
        self.latest = None

    def of_queries(self, queries: Queries) -> Tensor:
        """The features of the completions of some queries, ``[B * n_mode, F]``."""
        size = self.terms.sizes[queries.mode]
        self._asked += len(queries) * size
        if self._asked > math.prod(self.terms.sizes):
            self.fill()
        if self.table is None:
            return self.computed(queries, False)
        return self.of_tuples(ordered(queries.completed(None, size).index, self.symmetric))

    def of_tuples(self, index: Tensor) -> Tensor:
        """The features ``[B, F]`` of tuples that are :func:`ordered`."""
        if self.table is not None:
            return self.table.index_select(0, self._places(index))
        if self.latest is None:
            return self._remembered(index)
        features, found = self.latest.find(index)
        missing = (~found).nonzero()[:, 0]
        if len(missing):
            features[missing] = self._remembered(index[:, missing])
        return features

    def _remembered(self, index: Tensor) -> Tensor:
        new = TupleSet(index)
        old = self.latest
        rows = self.computed(Queries(new.index), True)
        # The keys take room too. Adding rows copies the old ones, so the store stays well short
        # of a table's size.
        room = min(self._room() // 4, _MAX_LATEST)
        if room > 0:
            index = new.index if old is None else torch.cat([new.index, old.index], 1)
            features = rows if old is None else torch.cat([rows, old.features])
            self.latest = Lookup(index[:, :room], features[:room].clone())
        return rows[new.inverse]
