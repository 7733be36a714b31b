"""The score that a head gives to its terms."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from types import NoneType
from typing import Any, ClassVar

import torch
from torch import Tensor

from tgp_top.data import KnownTuples, Queries
from tgp_top.model.head.function import HEAD, Head
from tgp_top.terms import Scorer, Share, Terms, Values, Visible, Wrapper, features

_PATH_POINTS = 32


@dataclass(eq=False)
class HeadScorer(Wrapper, Scorer):
    """A ``head`` over some ``inner`` terms, which have the ``evidence`` that builds them again."""

    name = "head"
    stored: ClassVar = {"inner": Terms, "head": HEAD, "calibration": (NoneType, [float])}

    inner: Any
    head: Head
    calibration: list[float] | None = None

    def __post_init__(self) -> None:
        self.sizes = self.inner.sizes

    def _of(self, terms: Values) -> Tensor:
        found = features(self.inner.columns, terms)
        return self.head(found.flatten(1).t()).view(found.shape[1:])

    def cells(self, cells: Queries) -> Values:
        return [self._of(self.inner.cells(cells))]

    def at(self, queries: Queries, nodes: Tensor | None) -> Values:
        if nodes is None:
            return [self.inner.apply(self._of, queries)]
        return [self._of(self.inner.at(queries, nodes))]

    @cached_property
    def _weights(self) -> dict[Hashable, float]:
        """Of each group of columns in a shortlist: from 0.5 to 1, by the linear head's."""
        columns = self.inner.columns
        weight = self.head.weight[:-1].where(self.head.spread.isfinite(), 0)
        by_column = weight.new_zeros(len(columns)).index_add_(0, self.head.source, weight)
        sums: dict[Hashable, float] = {}
        for column, each in zip(columns, by_column.tolist(), strict=True):
            if column.group is not None:
                sums[column.group] = sums.get(column.group, 0.0) + each
        top = max(*sums.values(), 1e-30)
        return {group: (1 + max(total / top, 0)) / 2 for group, total in sums.items()}

    def shortlist(
        self, queries: Queries, length: int, known: KnownTuples, weights: Mapping | None = None
    ) -> Tensor:
        return self.inner.shortlist(queries, length, known, self._weights)

    def _amounts(self, cell: Queries) -> Tensor:
        """What each term adds to the score that has all those with a title at zero.

        These are integrated gradients along a straight path in the head's inputs, which for a
        linear head are each weight times its input.
        """
        columns = self.inner.columns
        terms = torch.stack([*self.inner.cells(cell)])[:, 0]
        order = torch.arange(len(terms), device=terms.device)
        for first, column in enumerate(columns):
            if column.twin and terms[first] > terms[first + column.twin]:
                order[first] += column.twin
                order[first + column.twin] = first
        stays = terms.new_tensor([not column.title for column in columns])
        start, end = self.head.inputs(torch.stack([terms * stays, terms])[:, order])
        along = (torch.arange(_PATH_POINTS, device=terms.device)[:, None] + 0.5) / _PATH_POINTS
        path = (start + along * (end - start)).requires_grad_()
        with torch.enable_grad():
            [slopes] = torch.autograd.grad(self.head.of_inputs(path).sum(), path)
        by_input = slopes.mean(0) * (end - start)
        return torch.zeros_like(terms).index_add_(0, self.head.source, by_input)[order]

    def shares(self, cell: Queries, known: Tensor) -> Iterable[Share]:
        amounts = self._amounts(cell).tolist()
        credits = self.inner.credits(cell, known)
        for column, amount, fractions in zip(self.inner.columns, amounts, credits, strict=True):
            if column.title:
                by_tuple = None if fractions is None else amount * fractions
                yield Share(column, amount, by_tuple, cell.index[:, 0])

    def rebuilt(self, visible: Visible) -> "HeadScorer":
        """A stored head may be in double precision."""
        head = self.head.to(visible.task.observed.weights_or_ones())
        return replace(self, inner=self.inner.evidence.build(visible), head=head)
