"""What a head learns from: cells, with the features that they get when their fold is held out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from tgp_top.heads.bank import Bank
from tgp_top.tuning.leaks import overlapping_pairs
from tgp_top.tuning.task import Task
from tgp_top.tuples import Answers, TupleSet
from tgp_top.tuples.mirrors import facts
from tgp_top.tuples.sample import unravel
from tgp_top.tuples.sets import queries_of

# The share of the unknown cells that is drawn evenly; the others are drawn where terms are large.
_EVEN = 0.4


@dataclass
class Rows:
    """Rows of one query stand together, and queries are numbered in order."""

    features: Tensor  # [M, F]
    targets: Tensor
    weights: Tensor  # how many cells each row stands for
    query: Tensor

    def __len__(self) -> int:
        return len(self.query)

    @property
    def num_queries(self) -> int:
        return int(self.query[-1]) + 1 if len(self) else 0

    def of(self, queries: Tensor) -> "Rows":
        """The rows of the queries in a mask."""
        kept = queries[self.query]
        query = (queries.cumsum(0) - 1)[self.query[kept]]
        return Rows(self.features[kept], self.targets[kept], self.weights[kept], query)

    def split(self, part: Tensor, count: int) -> list["Rows"]:
        """The rows by their queries' parts."""
        row_part, order = part[self.query].sort(stable=True)
        return [
            Rows(
                self.features[at],
                self.targets[at],
                self.weights[at],
                self.query[at].unique_consecutive(return_inverse=True)[1],
            )
            for at in order.split(torch.bincount(row_part, minlength=count).tolist())
        ]

    def by_query(self, values: Tensor) -> Tensor:
        return values.new_zeros(self.num_queries, *values.shape[1:]).index_add(
            0, self.query, values
        )

    @staticmethod
    def join(parts: Sequence["Rows"]) -> "Rows":
        rows, first = (
            Rows(*(torch.cat([getattr(p, f.name) for p in parts]) for f in fields(Rows))),
            0,
        )
        for part, query in zip(parts, rows.query.split([len(p) for p in parts]), strict=True):
            query += first
            first += part.num_queries
        return rows


def _other_queries(
    task: Task, mode: int, asked: Tensor, count: int, generator: torch.Generator
) -> tuple[Tensor, float]:
    """A sample of the queries with no held-out answer, and how many each stands for."""
    shape = [1 if j == mode else size for j, size in enumerate(task.sizes)]
    total = float(torch.tensor(shape, dtype=torch.float64, device="cpu").prod())
    if total <= 4 * (count + asked.size(1)):
        drawn = unravel(torch.randperm(int(total), generator=generator, device=task.device), shape)
    else:
        drawn = torch.stack(
            [torch.randint(n, (2 * count,), generator=generator, device=task.device) for n in shape]
        )
    drawn = drawn[:, TupleSet(asked).find(drawn) < 0][:, :count]
    return drawn, (total - asked.size(1)) / max(1, drawn.size(1))


def _draw_unknown(
    fibres: Tensor, terms: int, free: Tensor, count: int, generator: torch.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """About ``count`` of each query's free cells: their queries, nodes and inverse chances."""
    rough = (fibres[0] - fibres[0].mean(0)).clamp_(min=0).square_() * free
    rough /= rough.sum(0).clamp(min=1e-30)
    for part in fibres[1 : 1 + terms : max(1, terms // 4)]:
        part = part.clamp(min=0) * free
        rough += part / (4 * part.sum(0)).clamp(min=1e-30)
    rough *= (1 - _EVEN) / rough.sum(0).clamp(min=1e-30)
    chance = rough.add_(free * (_EVEN / free.sum(0).clamp(min=1))).mul_(count).clamp_(max=1)
    drawn = torch.rand(chance.shape, generator=generator, device=chance.device) < chance
    node, query = drawn.nonzero().t()
    return query, node, 1 / chance[node, query]


def fold_rows(
    fold: Task,
    bank: Bank,
    mode: int,
    max_queries: int,
    max_rows: int,
    generator: torch.Generator,
    tick: Callable[[float], object],
) -> Rows:
    """The rows of one fold's held-out tuples and, if all of those are true, of unknown cells.

    Args:
        fold: The task with the fold held out.
        bank: Built from that task.
        mode: The mode along which queries run.
        max_queries: Above this many, queries are sampled.
        max_rows: About how many unknown cells to draw.
        generator: For the sampling.
        tick: Is told each share of the work as it ends.
    """
    assert fold.held is not None
    held, device, positives = fold.held, fold.device, fold.kind == "tuples"
    # Where all pairs are compared, the queries without an answer matter too.
    everywhere = positives and not fold.is_ranking
    if fold.mirrored is not None:  # Both ways round, a tuple would validate what it had taught.
        groups, first, second = facts(held.index, fold.mirrored), *held.index[list(fold.mirrored)]
        coins = torch.rand(len(groups), generator=generator, device=device) < 0.5
        alone = torch.bincount(groups.inverse)[groups.inverse] == 1
        held = held[((first < second) == coins[groups.inverse]) | alone]
    asked = queries_of(held.index, mode).index
    order = torch.randperm(asked.size(1), generator=generator, device=device)
    queries = asked[:, order[: max_queries - everywhere * (max_queries // 4)]]
    stands_for = torch.full((queries.size(1),), asked.size(1) / queries.size(1), device=device)
    if fold.is_ranking:  # There a weight counts the candidates of one query.
        stands_for.fill_(1)
    if everywhere:
        others, share = _other_queries(fold, mode, asked, max(8, queries.size(1) // 3), generator)
        queries = torch.cat([queries, others], 1)
        stands_for = torch.cat([stands_for, stands_for.new_full((others.size(1),), share)])
    answers, tuples, weights = (
        Answers(held.index, mode),
        TupleSet(held.index),
        held.weights_or_ones(),
    )
    taken = (
        Answers(torch.cat([fold.train, fold.held.index, *overlapping_pairs(fold)], 1), mode)
        if positives
        else None
    )
    parts = []
    for block, shares in zip(
        queries.split(bank.width, 1), stands_for.split(bank.width), strict=True
    ):
        fibres, (query, node) = bank.fibres(block, mode), answers.of(block)
        cells = block[:, query]
        cells[mode] = node
        place = tuples.find(cells)
        target, weight = (
            torch.ones_like(weights[place]) if held.targets is None else held.targets[place],
            weights[place],
        )
        if taken is not None:
            free = torch.ones_like(fibres[0])
            free[taken.of(block)[::-1]] = 0
            drawn = _draw_unknown(
                fibres, len(bank.terms), free, max(16, max_rows // queries.size(1)), generator
            )
            query, node, weight = map(torch.cat, zip((query, node, weight), drawn, strict=True))
            target = torch.cat([target, torch.zeros_like(drawn[2])])
        query, order = query.sort(stable=True)
        cells = block[:, query]
        cells[mode] = node[order]
        features = bank.features(fibres[:, cells[mode], query], list(cells)).t()
        number = query.unique_consecutive(return_inverse=True)[1]
        parts.append(Rows(features, target[order], weight[order] * shares[query], number))
        tick(block.size(1) / queries.size(1))
    return Rows.join(parts)
