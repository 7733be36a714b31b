"""Measuring a model beside simple rules that see the same training tuples, or earlier events."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tgp_top._host import on_host
from tgp_top.baselines.rules import NearestNeighbor, Popularity, likeness
from tgp_top.baselines.scorers import Likeness
from tgp_top.data import Scale
from tgp_top.evaluation.arguments import TestSet
from tgp_top.evaluation.protocol import measure
from tgp_top.model.top import TOP
from tgp_top.terms import RATES, indicator, ticks_of

_RECENT = RATES.index(50.0)


class EventRule(NamedTuple):
    """Ranks by a decayed count of the candidate's events, or by their mean label or value. With
    ``repeats``, the answers that the query had before come first, latest first."""

    model: TOP
    rate: int  # its place among the rates
    repeats: bool = False

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.model.sizes

    def _tally(self, mode: int, nodes: np.ndarray, times: np.ndarray) -> np.ndarray:
        line = self.model._state.past
        has_means = line.history.units is not None
        sums = np.zeros((2 * len(RATES) + 1 if has_means else len(RATES), len(nodes)), np.float32)
        line.history.tally(line.shape.listing(mode), nodes[None], times, sums)
        return sums[len(RATES) + self.rate if has_means else self.rate].astype(np.float64)

    def score(self, index: Tensor, times: Any = None) -> Tensor:
        """The sum over a tuple's nodes; with labels or values, in their units."""
        cells = self.model._asked(index, None, times)
        ticks = ticks_of(cells)
        total = sum(self._tally(j, nodes, ticks) for j, nodes in enumerate(on_host(cells.index)))
        mean, deviation = self.model._state.past.history.units or (0, 1)
        scores = torch.from_numpy(mean + deviation * total).float().to(cells.index.device)
        return Scale(self.model._scale.origin).restore(scores)

    def score_all(self, index: Tensor, mode: int, times: Any = None) -> Tensor:
        queries = self.model._asked(index, mode, times)
        distinct, which = np.unique(ticks_of(queries), return_inverse=True)
        size = self.sizes[mode]
        scores = self._tally(mode, np.tile(np.arange(size), len(distinct)), distinct.repeat(size))
        scores = scores.reshape(-1, size)[which]
        if self.repeats:
            row, node = map(on_host, self.model._own_tuples.answers(queries))
            scores /= 1 + scores
            np.maximum.at(
                scores, (row, node), 1 + 1 / (1 + np.arange(len(row)) - np.searchsorted(row, row))
            )
        return torch.from_numpy(scores).float().to(queries.index.device)


def event_rules(model: TOP) -> dict[str, EventRule]:
    rules = {"popularity": EventRule(model, 0), "recent popularity": EventRule(model, _RECENT)}
    if model._own_tuples.repeats and model._state.past.history.units is None:
        rules["latest partners"] = EventRule(model, _RECENT, repeats=True)
    return rules


_BLOCK_CELLS = 2**22
_NEAREST = 10


class Guessing(NamedTuple):
    """Ties earn their expected value, so constant scores measure as random guessing does."""

    sizes: tuple[int, ...]

    def score_all(self, index: Tensor, mode: int) -> Tensor:
        return torch.zeros(index.size(1), self.sizes[mode], device=index.device)


class NodeMeans(NamedTuple):
    """Popularity, for labels and values: the mean, plus what each node usually adds to it."""

    mean: Tensor
    offsets: list[Tensor]

    def score(self, index: Tensor) -> Tensor:
        rows = zip(self.offsets, index.to(self.mean.device), strict=True)
        return self.mean + torch.stack([offsets[row] for offsets, row in rows]).sum(0)

    def score_all(self, index: Tensor, mode: int) -> Tensor:
        return self.offsets[mode].repeat(index.size(1), 1)


class NearestOutcome(NamedTuple):
    """The nearest neighbour, for labels and values: a weighted mean of the nearest few."""

    likeness: Sequence[Likeness]
    known: Tensor
    targets: Tensor

    def score(self, index: Tensor) -> Tensor:
        parts = []
        for block in index.to(self.known.device).split(
            max(1, _BLOCK_CELLS // len(self.targets)), 1
        ):
            near = torch.ones(len(self.targets), block.size(1), device=block.device)
            for matrix, nodes, known in zip(self.likeness, block, self.known, strict=True):
                if isinstance(matrix, Tensor):
                    near *= matrix[:, nodes][known]
                else:
                    own = indicator(nodes, matrix.num_nodes, near.dtype)
                    near *= (matrix @ own).maximum(own)[known]
            weights, nearest = near.topk(min(_NEAREST, len(near)), dim=0)
            means = (weights * self.targets[nearest]).sum(0) / weights.sum(0)
            parts.append(means.where(weights[0] > 0, self.targets.mean()))
        return torch.cat(parts)


def rivals_of(model: TOP, *, nearest: bool = False) -> dict[str, Any]:
    """The model, the popularity rule and, if asked, the nearest-neighbour rule. With times, the
    rules are those of events."""
    if model._state.past:
        return {"TOP": model, **event_rules(model)}
    seen = model._state.training
    known = model.known
    types = model.node_types
    nodes = (
        {name: side.nodes for name, side in seen.sides.items()}
        if nearest and seen.has_graphs
        else {}
    )
    rivals: dict[str, Any] = {"TOP": model}
    if seen.targets is not None:
        offsets = [model._own_tuples.popularity(*each).values for each in enumerate(model.sizes)]
        targets = Scale(model._scale.origin).restore(seen.targets)
        rivals["popularity"] = NodeMeans(targets.mean(), [x.to(targets) for x in offsets])
        if nodes:
            built = {name: likeness(each, known.device) for name, each in nodes.items()}
            rivals["nearest neighbour"] = NearestOutcome(
                [built[t] for t in types], known, targets.to(known.device)
            )
        return rivals
    sizes = dict(zip(types, model.sizes, strict=True))
    rivals["popularity"] = Popularity(symmetric=model.symmetric).fit(sizes, known, node_types=types)
    if nodes:
        rule = NearestNeighbor(symmetric=model.symmetric)
        rivals["nearest neighbour"] = rule.fit(nodes, known, node_types=types)
    return rivals


def for_rival(rival: Any, test: TestSet) -> TestSet:
    """The rules of a model without times take no context."""
    return test if isinstance(rival, TOP | EventRule) else replace(test, times=None)


def compare(
    rivals: Mapping[str, Any],
    test: TestSet,
    ks: Sequence[int] = (1, 5, 10),
    max_queries: int | None = None,
) -> dict[str, dict[str, float]]:
    """Each rival's metrics, on the same queries and candidates."""
    return {
        name: measure(rival, for_rival(rival, test), ks, max_queries=max_queries)
        for name, rival in rivals.items()
    }
