"""Simple rules for what happens next. Each sees the earlier events of a model with times."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tgp_top._host import on_host
from tgp_top.data import Scale
from tgp_top.model.top import TOP
from tgp_top.terms import RATES, ticks_of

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
        (distinct, which), size = (
            np.unique(ticks_of(queries), return_inverse=True),
            self.sizes[mode],
        )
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
