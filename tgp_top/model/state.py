"""What a fitted ``TOP`` is made of."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from tgp_top.data import Events, Kind, NodeSet, Observations, Related, Task, weight_unit
from tgp_top.model.growing_graphs import Side
from tgp_top.solvers import SolverResult
from tgp_top.terms import Scorer
from tgp_top.typing import ModePair, Numbers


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
    related: Related
    has_graphs: bool = True  # If not, they must be given again before any refit.
    context: Events | None = None  # without times, the rows that have one

    @staticmethod
    def of(task: Task, weights: Numbers | None = None) -> "Training":
        """``weights`` are those that the task was made with."""
        seen = task.observed
        row_weight = weight_unit(weights)
        if task.events is not None:  # Those have the targets and the weights.
            seen = Observations(seen.index, unit=row_weight)
        return Training(
            task.mode,
            task.kind,
            seen.targets,
            seen.weights,
            [*task.units],
            seen.unit,
            row_weight,
            {nodes.name: Side(nodes) for nodes in task.nodes},
            task.related,
            context=task.rows,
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
        kind = cast(Kind, self.kind)
        units = (self.units[0], self.units[1])
        task = Task(nodes, observed, None, [], symmetric, 0, kind=kind, units=units)
        return replace(task, related=self.related, rows=self.context)


@dataclass
class State:
    """All that a fitted ``TOP`` holds, beside what every estimator does."""

    scorer: Scorer
    result: SolverResult | None
    training: Training
    #: By node type, the nodes that only removed tuples named. They are never recommended.
    emptied: Mapping[str, Tensor] = field(default_factory=dict)

    @property
    def past(self) -> Any:
        """The ``PastEvents`` of a fit with times, or else ``None``."""
        return self.scorer.past

    def blank(self, mode: int, device: torch.device) -> Tensor:
        """Marks the new nodes of which nothing is known."""
        marks = torch.zeros(self.scorer.sizes[mode], dtype=torch.bool, device=device)
        for nodes in self.scorer.unreached(mode):
            marks[nodes] = True
        return marks
