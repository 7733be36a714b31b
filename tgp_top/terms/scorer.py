"""A model's score, which is terms with one column, and the best answers by it."""

from abc import abstractmethod
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from tgp_top.data import KnownTuples, Queries, top_candidates
from tgp_top.terms.interface import Column, Terms, Visible

_CELLS_AT_ONCE = 2**20


class Share(NamedTuple):
    """What one term adds to the score of the tuple ``nodes``, and each known tuple's part in it."""

    column: Column
    amount: float
    by_tuple: Tensor | None
    nodes: Tensor

    def scaled(self, weight: float) -> "Share":
        by_tuple = None if self.by_tuple is None else self.by_tuple * weight
        return self._replace(amount=self.amount * weight, by_tuple=by_tuple)


class Scorer(Terms):
    """What a fit makes: one score for any cell.

    Attributes:
        calibration: The slope and intercept that turn a score into the log-odds of a true label.
    """

    columns = (Column("the score"),)
    calibration: list[float] | None = None

    @abstractmethod
    def shares(self, cell: Queries, known: Tensor) -> Iterable[Share]:
        """Splits the score of one cell."""

    def rebuilt(self, visible: Visible) -> "Scorer":
        """Over other tuples, with all that was learned."""
        raise NotImplementedError

    @property
    def main(self) -> "Scorer":
        """What scores the cells of the nodes that have tuples."""
        return self

    def unreached(self, mode: int) -> list[Tensor]:
        """The nodes that joined after the fit, and of which it can say nothing."""
        return []

    def score(self, index: Tensor) -> Tensor:
        return score_cells(self, Queries(index))

    def score_all(self, index: Tensor, mode: int) -> Tensor:
        return score_fibres(self, Queries(index, mode))


def score_cells(terms: Terms, cells: Queries) -> Tensor:
    """The first term at some cells, ``[M]``."""
    return terms.in_batches(cells, _CELLS_AT_ONCE, lambda batch: terms.cells(batch)[0])


def _first(terms: Terms, queries: Queries, nodes: Tensor | None) -> Tensor:
    width = terms.sizes[queries.mode] if nodes is None else nodes.size(1)
    return terms.at(queries, nodes)[0].expand(len(queries), width)


def score_fibres(terms: Terms, queries: Queries) -> Tensor:
    """The first term at every completion of some queries, ``[B, n_mode]``."""
    return terms.in_batches(queries, terms.batch_size(queries), lambda x: _first(terms, x, None))


def best_answers(
    terms: Terms, queries: Queries, k: int, length: int | None, known: KnownTuples
) -> tuple[Tensor, Tensor]:
    """The ``k`` open nodes of each query with the highest first term: their scores and numbers,
    ``[B, k]``. Only a shortlist of this ``length`` is scored, unless that is ``None``."""
    nodes = queries.index.new_empty(len(queries), k)
    scores = torch.empty_like(nodes, dtype=torch.float32)
    for rows in terms.batches(queries, terms.batch_size(queries, length)):
        batch = queries[rows]
        assert batch.closed is not None
        listed = None if length is None else terms.shortlist(batch, length, known)
        found = _first(terms, batch, listed)
        closed = batch.closed.mask(*found.shape) if listed is None else listed < 0
        scores = scores.to(found)
        scores[rows], nodes[rows] = top_candidates(found.masked_fill(closed, -torch.inf), k, listed)
    return scores, nodes
