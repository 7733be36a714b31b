"""The rows of one fold: its held-out tuples, and negatives from their queries' shortlists."""

import math
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top.heads.bank import Bank
from tgp_top.heads.training_rows import Rows
from tgp_top.terms import Request, shortlists
from tgp_top.terms.shortlists import Shortlist
from tgp_top.tuning.hold_outs import askable
from tgp_top.tuning.leaks import overlapping_pairs
from tgp_top.tuning.task import Task
from tgp_top.tuning.unnamed import has_any
from tgp_top.tuples import Answers, TupleSet
from tgp_top.tuples.candidates import Excluded, NodePopularity, as_rows
from tgp_top.tuples.mirrors import facts
from tgp_top.tuples.sample import unravel


def _other_queries(
    task: Task, mode: int, asked: Tensor, count: int, generator: torch.Generator
) -> tuple[Tensor, float]:
    """A sample of the queries with no held-out answer, and how many of those there are."""
    shape = [1 if j == mode else size for j, size in enumerate(task.sizes)]
    if (total := math.prod(shape)) <= 4 * (count + asked.size(1)):
        drawn = unravel(torch.randperm(total, generator=generator, device=task.device), shape)
    else:
        drawn = torch.stack(
            [torch.randint(n, (2 * count,), generator=generator, device=task.device) for n in shape]
        )
    return drawn[:, TupleSet(asked).find(drawn) < 0][:, :count], float(total - asked.size(1))


def _strata(length: int, count: int, device: torch.device) -> Tensor:
    """The ends of so many runs of a list, which are single places at its top and long below."""
    steps = torch.arange(min(count, length) + 1, device=device)
    return steps + ((length - steps[-1]) * (steps / steps[-1]) ** 3).round().long()


class FoldRows:
    """The rows of one fold's held-out tuples and, if all of those are true, of sampled negatives.

    Negatives are importance-sampled: some from the query's shortlist, most densely from its top,
    and some uniformly from all nodes. Each is weighted by the number of cells that it stands for.

    Args:
        fold: The task with the fold held out.
        bank: Built from that task.
        mode: The mode along which queries run.
        generator: For the sampling.
    """

    def __init__(self, fold: Task, bank: Bank, mode: int, generator: torch.Generator) -> None:
        held, device = askable(fold), fold.device
        if fold.mirrored is not None:  # Keep one direction, so that no tuple validates itself.
            groups = facts(held.index, fold.mirrored)
            first, second = held.index[list(fold.mirrored)]
            coins = torch.rand(len(groups), generator=generator, device=device) < 0.5
            alone = torch.bincount(groups.inverse)[groups.inverse] == 1
            held = held[((first < second) == coins[groups.inverse]) | alone]
        self._fold, self._bank, self._mode, self._generator = fold, bank, mode, generator
        self._held, self._tuples = held, TupleSet(held.index)
        self._answers = Answers(held.index, mode)
        order = torch.randperm(self._answers.queries.size(1), generator=generator, device=device)
        #: The queries that have a held-out answer, and have not been taken yet.
        self.left = self._answers.queries[:, order]

    @cached_property
    def _taken(self) -> tuple[Answers, NodePopularity]:
        fold, mode = self._fold, self._mode
        assert fold.held is not None
        listed = torch.cat([fold.train, fold.held.index, *overlapping_pairs(fold)], 1)
        return Answers(listed, mode), NodePopularity(fold.train[mode], fold.sizes[mode])

    def _closed(self, queries: Tensor) -> tuple[Tensor, Tensor]:
        """The answers that are no negatives, as the places of their queries and their nodes."""
        return self._taken[0].of(queries)

    def _shortlists(
        self, queries: Tensor, length: int, excluded: Excluded, places: Tensor, further: Tensor
    ) -> Iterator[tuple[slice | Tensor, Shortlist]]:
        terms, retrievers = self._bank.as_sum, dict.fromkeys(self._bank.retrievers, 1.0)
        given = excluded, self._taken[1], retrievers, terms.tolerance(self._mode, length)
        return shortlists(terms, Request(queries, self._mode, length, *given, places, further))

    def _features(self, cells: Tensor, terms: Tensor | None = None) -> Tensor:
        """Of some cells, whose terms a shortlist may have brought."""
        return self._bank.at(cells) if terms is None else self._bank.features(terms, [*cells]).t()

    def _is_unnamed(self, cells: Tensor) -> Tensor:
        """Marks the cells that a real query would not meet."""
        return has_any(self._fold.unnamed, cells)

    def _rand(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self._generator, device=self._fold.device)

    def _held_out(self, queries: Tensor) -> tuple[Tensor, Tensor]:
        """Their held-out tuples, as the places of the query and of the tuple."""
        row, node = self._answers.of(queries)
        cells = queries[:, row]
        cells[self._mode] = node
        return row, self._tuples.find(cells)

    def count_tuples(self, rows: Rows) -> int:
        """How many of its rows are held-out tuples."""
        return len(rows) if self._held.targets is not None else int(rows.targets.sum())

    def take(self, count: int) -> Rows:
        """The rows of so many more queries with answers."""
        queries, self.left = self.left[:, :count], self.left[:, count:]
        fold, held = self._fold, self._held
        if held.targets is not None:
            row, place = self._held_out(queries)
            features = self._features(held.index[:, place])
            return Rows(features, held.targets[place], held.weights_or_ones()[place], row)
        shares = held.weights_or_ones().new_ones(count := queries.size(1))
        if not fold.is_ranking:  # All cells are compared, so queries with no answer matter too.
            asked, wanted = self._answers.queries, max(8, count // 3)
            others, total = _other_queries(fold, self._mode, asked, wanted, self._generator)
            share = total / max(1, others.size(1)) * count / asked.size(1)
            queries = torch.cat([queries, others], 1)
            shares = torch.cat([shares, shares.new_full((others.size(1),), share)])
        parts = [
            rows
            for kept, allowed in self._scopes(queries)
            if kept.any() and allowed.any()
            for rows in self._with_negatives(queries[:, kept], shares[kept], allowed)
        ]
        return Rows.join(parts)

    @cached_property
    def _explored(self) -> list[Tensor]:
        """For each mode, marks the nodes but those that are new to the whole task."""
        fold, marks = self._fold, [~new for new in self._bank.new]
        assert fold.val is not None
        for nodes, each in zip(fold.nodes, marks, strict=True):
            each[fold.val[fold.modes_of(nodes)]] = True
        return marks

    def _scopes(self, queries: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Marks of some queries, each with marks of their candidates.

        A bank for new nodes learns from the cells of the held-out nodes. Nothing says that
        the cells of a node with no tuple at all are wrong.
        """
        bank, mode, every = self._bank, self._mode, queries.new_ones(1, dtype=torch.bool)
        if not bank.new:
            return [(every.expand(queries.size(1)), every.expand(bank.sizes[mode]))]
        given = [marks[queries[j]] for j, marks in enumerate(self._explored) if j != mode]
        usable = torch.stack([every.expand(queries.size(1)), *given]).all(0)
        new, candidates = bank.has_new(queries, mode), self._explored[mode]
        return [(usable & new, candidates), (usable & ~new, candidates & bank.new[mode])]

    def _answers_of(self, queries: Tensor) -> tuple[Tensor, Tensor]:
        """Nodes and weights ``[B, m]``. Where a query has very many, some stand for them all."""
        row, place = self._held_out(queries)
        order = self._rand(len(row)).argsort()
        place = place[order[row[order].argsort(stable=True)]]
        counts = torch.bincount(row, minlength=1)
        width = min(thresholds.MOST_ANSWERS, max(1, int(counts.max())))
        places = as_rows(row, place, queries.size(1), width)
        weights = self._held.weights_or_ones()[places]
        weights[: len(counts)] *= (counts / width).clamp(min=1)[:, None]
        return self._held.index[self._mode, places].where(places >= 0, -1), weights

    def _with_negatives(self, queries: Tensor, shares: Tensor, allowed: Tensor) -> Iterator[Rows]:
        fold, mode, count = self._fold, self._mode, len(shares)
        size = len(candidates := allowed.nonzero()[:, 0])
        excluded = Excluded(*self._closed(queries), None if size == len(allowed) else allowed)
        style = "time" if fold.hold_out == "time" else "ranking" if fold.is_ranking else "pairs"
        length, listed, even = thresholds.NEGATIVES[style]
        length = min(size, length, max(thresholds.SHORTLIST, size // 4))
        ends = _strata(length, listed, fold.device)
        places = ends[:-1] + self._rand(count, len(ends) - 1) * ends.diff()
        places = places.long().minimum(ends[1:] - 1)
        drawn = torch.randint(size, (count, even), generator=self._generator, device=fold.device)
        drawn = candidates[drawn]
        answers, right = self._answers_of(queries)
        wrong = torch.cat([ends.diff().to(right), right.new_full((even,), size / even)])
        weights = torch.cat([wrong * shares[:, None], right], 1)
        targets = (torch.arange(weights.size(1), device=fold.device) >= len(wrong)).to(right)
        further = torch.cat([drawn.masked_fill(excluded.among(drawn), -1), answers], 1)
        for part, found in self._shortlists(queries, length, excluded, places, further):
            kept = found.nodes >= 0
            repeated = (drawn[part, :, None] == found.likeliest[:, None]).any(2)
            kept[:, places.size(1) : len(wrong)] &= ~repeated
            row, column = kept.nonzero().t()
            cells = queries[:, part][:, row]
            cells[mode] = found.nodes[row, column]
            exist = ~self._is_unnamed(cells)
            row, column, cells = row[exist], column[exist], cells[:, exist]
            features = self._features(cells, found.terms[:, row, column])
            number = row.unique_consecutive(return_inverse=True)[1]
            yield Rows(features, targets[column], weights[part][row, column], number)
