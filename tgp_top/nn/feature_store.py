"""A bank's features of tuples, each computed once, within a budget of memory."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from tgp_top._memory import memory_limit
from tgp_top.nn.feature_sources import BankSource, completions
from tgp_top.tuples import TupleSet
from tgp_top.tuples.sample import unravel
from tgp_top.typing import ModePair

_MAX_LATEST = 2**20


def ordered(index: Tensor, pair: ModePair | None) -> Tensor:
    """The one of a tuple and its mirror image that has the lower node first."""
    if pair is None:
        return index
    rows, (first, second) = list(index), pair
    rows[first], rows[second] = rows[first].minimum(rows[second]), rows[first].maximum(rows[second])
    return torch.stack(rows)


class Lookup:
    """A row of features for each of some distinct tuples, of which there is at least one."""

    def __init__(self, index: Tensor, features: Tensor) -> None:
        self.features, self._tuples = features, TupleSet(index)
        self._row = self._tuples.inverse.argsort()

    @property
    def index(self) -> Tensor:
        return self._tuples.index[:, self._tuples.inverse]

    def find(self, index: Tensor) -> tuple[Tensor, Tensor]:
        """Each tuple's row, and whether it has one. It reads no value on the host."""
        place = self._tuples.find(index)
        return self.features[self._row[place]], place >= 0


@dataclass(eq=False)
class FeatureStore:
    """Holds every cell's features if they fit in ``budget`` bytes, and else the latest ones.

    The table is made by :meth:`fill`, or once queries have cost more than all cells would.
    """

    source: BankSource
    budget: int
    table: Tensor | None = field(default=None, init=False)
    latest: Lookup | None = field(default=None, init=False)
    _asked: int = field(default=0, init=False)

    def _room(self) -> int:
        """The rows that may be held."""
        like = self.source.bank.nodes[0]
        size = min(self.budget, memory_limit(like.device) // 4)
        return size // (self.source.num_features * like.element_size())

    def _shape(self) -> list[int]:
        """Of the table, in which two symmetric modes are one triangle."""
        shape = self.source.bank.sizes
        if (pair := self.source.bank.symmetric) is not None:
            shape[pair[0]], shape[pair[1]] = math.comb(shape[pair[0]] + 1, 2), 1
        return shape

    def _places(self, index: Tensor) -> Tensor:
        rows, place = list(index), torch.zeros_like(index[0])
        if (pair := self.source.bank.symmetric) is not None:
            low, high = rows[pair[0]], rows[pair[1]]
            rows[pair[0]], rows[pair[1]] = high * (high + 1) // 2 + low, place
        for row, size in zip(rows, self._shape(), strict=True):
            place = place * size + row
        return place

    def fill(self) -> None:
        """Computes the table, if it fits."""
        bank, like = self.source.bank, self.source.bank.nodes[0]
        if self.table is not None or (cells := math.prod(self._shape())) > self._room():
            return
        mode = bank.sizes.index(max(bank.sizes))
        shape = [1 if j == mode else size for j, size in enumerate(bank.sizes)]
        queries = unravel(torch.arange(math.prod(shape), device=like.device), shape)
        table = like.new_empty(cells, self.source.num_features)
        for block in queries.split(bank.as_sum.width, 1):
            index = completions(block, mode, bank.sizes[mode])
            kept = (index == ordered(index, bank.symmetric)).all(0)
            table[self._places(index[:, kept])] = self.source.of_queries(block, mode)[kept]
        self.table, self.latest = table, None

    def of_queries(self, queries: Tensor, mode: int) -> Tensor:
        """The features of the :func:`completions` of a block of queries, ``[B * n_mode, F]``."""
        bank = self.source.bank
        self._asked += queries.size(1) * bank.sizes[mode]
        if self._asked > math.prod(bank.sizes):
            self.fill()
        if self.table is None:
            return self.source.of_queries(queries, mode)
        return self.of_tuples(ordered(completions(queries, mode, bank.sizes[mode]), bank.symmetric))

    def of_tuples(self, index: Tensor) -> Tensor:
        """The features ``[B, F]`` of tuples that are :func:`ordered`."""
        if self.table is not None:
            return self.table.index_select(0, self._places(index))
        if self.latest is None:
            return self._computed(index)
        features, found = self.latest.find(index)
        if len(missing := (~found).nonzero()[:, 0]):
            features[missing] = self._computed(index[:, missing])
        return features

    def _computed(self, index: Tensor) -> Tensor:
        new, old = TupleSet(index), self.latest
        rows = self.source.of_tuples(new.index)
        # The keys take room too. Adding rows copies the old ones, so the store stays well short
        # of a table's size.
        room = min(self._room() // 4, _MAX_LATEST)
        if room > 0:
            index = new.index if old is None else torch.cat([new.index, old.index], 1)
            features = rows if old is None else torch.cat([rows, old.features])
            self.latest = Lookup(index[:, :room], features[:room].clone())
        return rows[new.inverse]
