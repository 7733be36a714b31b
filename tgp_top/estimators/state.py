"""What a fitted ``TOP`` is made of."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from tgp_top.estimators.growing_graphs import Side
from tgp_top.graphs import NodeSet
from tgp_top.graphs.related import Related
from tgp_top.heads.scorer import HeadScorer
from tgp_top.heads.timed_model import TimedScorer
from tgp_top.solvers import SolverResult
from tgp_top.tuning.arguments import weight_unit
from tgp_top.tuning.task import Kind, Task
from tgp_top.tuples.observations import Observations
from tgp_top.typing import Column, ModePair


@dataclass
class NewNodes:
    """The new nodes of one mode, which are numbered from ``first``."""

    mode: int
    first: int
    nodes: Tensor  # [m, k]
    weights: Tensor  # [m, k]; all zero for a node of which nothing is known


class Training(NamedTuple):
    """What a fit was given, beside its tuples."""

    mode: int | None
    kind: str
    targets: Tensor | None
    weights: Tensor | None
    units: list[float]  # the mean and the standard deviation by which targets are standardised
    weight_unit: float  # what a stored weight of 1 was given as
    row_weight: float  # what a later row with no weight counts as
    sides: dict[str, Side]
    related: Related = Related()

    @staticmethod
    def of(task: Task, weights: Column | None, features: Mapping[str, list[Tensor]]) -> "Training":
        """``weights`` are those that the task was made with."""
        seen, row_weight = task.observed, weight_unit(weights)
        if task.events is not None:  # Those have the targets and the weights.
            seen = Observations(seen.index, unit=row_weight)
        like = seen.weights_or_ones()
        sides = {n.name: Side(n, [x.to(like) for x in features[n.name]]) for n in task.nodes}
        return Training(
            task.mode,
            task.kind,
            seen.targets,
            seen.weights,
            [*task.units],
            seen.unit,
            row_weight,
            sides,
            task.related,
        )

    def rows(self, known: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        """Rows, with their columns, from which a fit would get the known tuples as they are."""
        if self.targets is None and self.weights is None:
            return known, {}
        weights = Observations(known, weights=self.weights).weights_or_ones().cpu().double()
        columns = {"weights": weights * self.weight_unit}
        if self.targets is not None:
            columns[self.kind] = self.targets.cpu().double()
        if self.kind == "labels":  # A rate is a true row and a false one, which share its weight.
            rates = columns["labels"]
            columns["labels"] = torch.cat([torch.ones_like(rates), torch.zeros_like(rates)])
            columns["weights"] = columns["weights"].repeat(2) * torch.cat([rates, 1 - rates])
            known = known.repeat(1, 2)
        return known, columns

    def task(self, known: Tensor, nodes: list[NodeSet], symmetric: ModePair | None) -> Task:
        """Enough of the fit's own task to build a bank from, with these nodes in its modes."""
        observed = Observations(known, self.targets, self.weights)
        kind, units = cast(Kind, self.kind), (self.units[0], self.units[1])
        return Task(
            nodes, observed, None, [], symmetric, 0, kind=kind, units=units, related=self.related
        )


@dataclass
class State:
    """All that a fitted ``TOP`` holds, beside what every estimator does."""

    base: Any  # a `Scorer` or, after a fit with times, a `TimedScorer`
    added: Sequence[NewNodes]
    result: SolverResult | None
    training: Training | None  # files of format 1 have none
    priors: list[Tensor]  # the result of `fallback`, if some node needs it
    #: By node type, the nodes that only removed tuples named. They are never recommended.
    emptied: Mapping[str, Tensor] = field(default_factory=dict)

    def blank(self, mode: int, size: int, device: torch.device) -> Tensor:
        """Marks the new nodes of which nothing is known."""
        marks = torch.zeros(size, dtype=torch.bool, device=device)
        for new in (new for new in self.added if new.mode == mode):
            marks[new.first : new.first + len(new.nodes)] = ~new.weights.any(1)
        if isinstance(self.base, HeadScorer):
            marks[self.base.unreached(mode)] = True
        return marks

    @property
    def timed(self) -> TimedScorer | None:
        return self.base if isinstance(self.base, TimedScorer) else None

    @property
    def targets(self) -> Tensor | None:
        return None if self.training is None else self.training.targets

    def fitted_sizes(self, sizes: Sequence[int]) -> list[int]:
        """The nodes of each mode before any were added."""
        firsts = [[new.first for new in self.added if new.mode == j] for j in range(len(sizes))]
        return [min([size, *each]) for size, each in zip(sizes, firsts, strict=True)]

    def stand_ins(self, index: Tensor, skip: int | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """Tuples of fitted nodes, the given tuple that each one stands in for, and its weight."""
        owner = torch.arange(index.size(1), device=index.device)
        weight = torch.ones(index.size(1), device=index.device)
        for new in reversed(self.added):
            if new.mode == skip:
                continue
            fresh = index[new.mode] >= new.first
            row, count = index[new.mode, fresh] - new.first, new.nodes.size(1)
            copies = index[:, fresh].repeat_interleave(count, 1)
            copies[new.mode] = new.nodes[row].flatten()
            index = torch.cat([index[:, ~fresh], copies], 1)
            owner = torch.cat([owner[~fresh], owner[fresh].repeat_interleave(count)])
            weight = torch.cat([weight[~fresh], (weight[fresh, None] * new.weights[row]).flatten()])
        return index, owner, weight
