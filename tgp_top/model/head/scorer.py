"""The function from terms to a score."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import NoneType
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from tgp_top._host import block_cells
from tgp_top.data import KnownTuples, Queries, Record
from tgp_top.terms import Scorer, Share, Terms, Values, Visible, Wrapper, features

_PIECE_CELLS = 2**18


@dataclass(eq=False)
class Head:
    """A linear model of the features and, if it has layers, an MLP beside that::

        z = clip((sign(x) log(1 + |x| / log_scale) - center) / spread, -limit, limit)
        score = weight . z + bias + MLP(z)

    ``x`` is the feature ``source`` of each input. The last inputs, which have no ``log_scale``,
    skip the logarithm.

    The first layer may have ``R + 1`` further rows before its bias, one for each relation and one
    for any later relation. The last input times ``R`` then says which row is added.
    """

    source: Tensor  # the feature of each input, [I]
    log_scale: Tensor  # an input is linear in its feature below this, and logarithmic above
    center: Tensor  # [I]
    spread: Tensor  # [I]
    limit: Tensor  # [I]: inputs are cut off here, so that no weight acts far beyond its evidence
    weight: Tensor  # [I + 1], with the bias last
    layers: list[Tensor] = field(default_factory=list)  # each [inputs + 1, outputs], likewise

    def inputs(self, features: Tensor) -> Tensor:
        """From ``[M, F]`` to ``[M, I]``."""
        x = features.t().index_select(0, self.source)
        squashed = x[: len(self.log_scale)]
        torch.copysign(
            squashed.abs().div_(self.log_scale[:, None]).log1p_(), squashed, out=squashed
        )
        x.sub_(self.center[:, None]).div_(self.spread[:, None])
        return x.clamp_max_(self.limit[:, None]).clamp_min_(-self.limit[:, None]).t()

    def of_inputs(self, x: Tensor) -> Tensor:
        scores = x @ self.weight[:-1] + self.weight[-1]
        hidden = x
        for depth, layer in enumerate(self.layers):
            bias = layer[-1]
            width = hidden.size(1)
            relations = len(layer) - width - 2
            if relations > 0:
                bias = torch.embedding(
                    layer[width:-1] + bias, (x[:, -1] * relations).round().long()
                )
            hidden = torch.addmm(bias, hidden.relu_() if depth else hidden, layer[:width])
        return scores + hidden[:, 0] if self.layers else scores

    def __call__(self, features: Tensor) -> Tensor:
        # Piece by piece, the work stays in the cache.
        rows = block_cells(_PIECE_CELLS, features.device) // 64
        return torch.cat([self.of_inputs(self.inputs(part)) for part in features.split(rows)])

    def to(self, like: Tensor) -> "Head":
        """A copy on a tensor's device, and in its precision."""
        scales = (self.log_scale, self.center, self.spread, self.limit, self.weight, *self.layers)
        log_scale, center, spread, limit, weight, *layers = (x.to(like, copy=True) for x in scales)
        return Head(
            self.source.to(like.device, copy=True), log_scale, center, spread, limit, weight, layers
        )

    def only(self, kept: Sequence[bool]) -> "Head":
        """A linear one for some of its features, without the inputs of the others."""
        marks = self.source.new_tensor(kept).bool()
        own = marks[self.source]
        source = (marks.cumsum(0) - 1)[self.source[own]]
        scales = (x[own[: len(x)]] for x in (self.log_scale, self.center, self.spread, self.limit))
        log_scale, center, spread, limit = scales
        weight = self.weight[pad(own, (0, 1), value=True)]
        return Head(source, log_scale, center, spread, limit, weight)

    def rescale(self, slope: float, intercept: float) -> None:
        self.weight = self.weight * slope
        self.weight[-1] += intercept
        self.layers = [*self.layers[:-1], *(layer * slope for layer in self.layers[-1:])]


HEAD = Record(
    Head,
    {
        **dict.fromkeys(("source", "knee", "center", "spread", "limit", "weight"), Tensor),
        "layers": [Tensor],
    },
    {"knee": "log_scale"},
)


_PATH_POINTS = 32


@dataclass(eq=False)
class HeadScorer(Wrapper, Scorer):
    """A ``head`` over some ``inner`` terms, which have the ``evidence`` that builds them again."""

    name = "head"
    stored: ClassVar = {
        "inner": Terms,
        "head": HEAD,
        "calibration": (NoneType, [float]),
        "residuals": Tensor | None,
    }
    optional = ("residuals",)

    inner: Any
    head: Head
    calibration: list[float] | None = None
    residuals: Tensor | None = None  # for values, the result of `residuals_of`

    def __post_init__(self) -> None:
        self.sizes = self.inner.sizes

    def _of(self, terms: Values) -> Tensor:
        """Some rows at a time, since one tensor of all would not fit the cache."""
        terms = torch.broadcast_tensors(*terms)
        first = terms[0]
        rows = math.ceil(block_cells(_PIECE_CELLS, first.device) / 8 / first.shape[1:].numel())
        pieces = zip(*(term.split(rows) for term in terms), strict=True)
        scores = [self.head(features(self.inner.columns, x).flatten(1).t()) for x in pieces]
        return torch.cat(scores).view(first.shape)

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
        """What each term adds to the score that has all those with a title at their usual values.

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
        stays = terms.new_tensor([not column.title for column in columns]).bool()
        usual = terms.new_tensor([column.usual for column in columns])
        start, end = self.head.inputs(torch.stack([terms.where(stays, usual), terms])[:, order])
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
