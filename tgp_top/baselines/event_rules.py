"""Simple rules for what happens next. Each sees the earlier events of a model with times."""

from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from tgp_top._host import on_host
from tgp_top.estimators import TOP
from tgp_top.estimators.timed import TimedPlanner
from tgp_top.events.counts import RATES
from tgp_top.tuples.scale import Scale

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
        line = self.model._state.base.line
        means = line.history.units is not None
        sums = np.zeros((len(RATES) * (1 + means) + means, len(nodes)), np.float32)
        line.history.tally(line.shape.listing(mode), nodes[None], times, sums)
        return sums[self.rate + len(RATES) * means].astype(np.float64)

    def _split(self, index: Tensor, mode: int | None, times: Any) -> tuple[Tensor, np.ndarray]:
        return cast(TimedPlanner, self.model._planner).split(self.model._asked(index, mode, times))

    def score(self, index: Tensor, times: Any = None) -> Tensor:
        """The sum over a tuple's nodes; with labels or values, in their units."""
        cells, moments = self._split(index, None, times)
        total = sum(self._tally(j, x, moments["time"].copy()) for j, x in enumerate(on_host(cells)))
        mean, deviation = self.model._state.base.line.history.units or (0, 1)
        scores = torch.from_numpy(mean + deviation * total).float().to(cells.device)
        return Scale(self.model._scale.origin).restore(scores)

    def score_all(self, index: Tensor, mode: int, times: Any = None) -> Tensor:
        (queries, moments), line = self._split(index, mode, times), self.model._state.base.line
        (distinct, which), size = np.unique(moments["time"], return_inverse=True), self.sizes[mode]
        scores = self._tally(mode, np.tile(np.arange(size), len(distinct)), distinct.repeat(size))
        scores = scores.reshape(-1, size)[which]
        if self.repeats:
            row, node = map(on_host, line.known(queries, moments, mode))
            scores /= 1 + scores
            np.maximum.at(
                scores, (row, node), 1 + 1 / (1 + np.arange(len(row)) - np.searchsorted(row, row))
            )
        return torch.from_numpy(scores).float().to(queries.device)


def event_rules(model: TOP) -> dict[str, EventRule]:
    rules = {"popularity": EventRule(model, 0), "recent popularity": EventRule(model, _RECENT)}
    if model._planner.repeats and model._state.base.line.history.units is None:
        rules["latest partners"] = EventRule(model, _RECENT, repeats=True)
    return rules
