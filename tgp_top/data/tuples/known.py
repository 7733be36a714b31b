"""What a model already knows, which its answers and any measure of it must allow for."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from tgp_top.data.tuples.queries import NodePopularity, Queries
from tgp_top.data.tuples.sets import Answers, TupleSet, never_alike


class KnownTuples:
    """The tuples that a model has seen, with any label or value of each. Each method takes the
    ``times`` of its tuples, which only a subclass reads."""

    repeats = False  # whether they may be recommended, unless a call says otherwise

    def __init__(self, index: Tensor, targets: Tensor | None = None) -> None:
        self.index = index
        self.targets = targets

    @cached_property
    def _memo(self) -> dict:
        return {}

    def queries(self, index: Tensor, mode: int = 0, times: Any = None) -> Queries:
        if times is not None:
            raise ValueError("this model was fitted without times, so a query takes none")
        return Queries(index, mode)

    def answers(self, queries: Queries) -> tuple[Tensor, Tensor]:
        """The known ones, as pairs of a query's place and a node."""
        if queries.mode not in self._memo:
            self._memo[queries.mode] = Answers(self.index, queries.mode)
        return self._memo[queries.mode].of(queries.index.to(self.index.device))

    def popularity(self, mode: int, size: int) -> NodePopularity:
        if (mode, size) not in self._memo:
            self._memo[mode, size] = NodePopularity(self.index[mode], size, self.targets)
        return self._memo[mode, size]

    def apart(self, node_types: Sequence[str]) -> Sequence[Sequence[int]]:
        """The pairs of modes in which no tuple has a node with itself."""
        return never_alike(self.index, node_types)

    def joined_to(self, task: Any) -> Any:
        """The fit's task, with any tuples that have come since."""
        return task

    def seen_from(self, cell: Queries, facts: Any) -> Any:
        """Of the facts that reasons may cite, those that one cell may see."""
        return facts

    def left_out(self, index: Tensor, mode: int, times: Any) -> tuple[Tensor, Tensor]:
        """What is no candidate when a model is measured, in the form of :meth:`answers`."""
        return self.answers(Queries(index, mode))

    def is_trained_on(self, index: Tensor, times: Any) -> Tensor:
        """Marks the tuples that the model has seen when it is asked about them."""
        return TupleSet(self.index).find(index.to(self.index.device)) >= 0

    def is_unnamed(self, index: Tensor, mode: int, times: Any) -> Tensor:
        """Marks the tuples whose answer is a node that nothing had named by their time."""
        return torch.zeros_like(index[0], dtype=torch.bool)
