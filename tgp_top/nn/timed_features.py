"""The features of a predictor with times. They see only earlier events, and need no folds."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from tgp_top._calls import own_state
from tgp_top.events.counts import rates_of
from tgp_top.events.history import History
from tgp_top.heads.head import Head
from tgp_top.heads.options import HeadOptions
from tgp_top.heads.past_events import PastEvents
from tgp_top.heads.schemas import CLOCK, LAYOUT, SHAPE
from tgp_top.heads.snapshots import Snapshots
from tgp_top.heads.timed_model import fit_timed
from tgp_top.nn.descriptions import VERSION, read_description, rules_as_json, stored_rules
from tgp_top.routes.options import RouteOptions
from tgp_top.storage.schema import convert
from tgp_top.tuning.task import Task


class TimedFeatures:
    """It serves a predictor as :class:`CrossFitted` does."""

    def __init__(
        self, task: Task, asked: HeadOptions, weight_unit: float, progress: bool | None
    ) -> None:
        scorer, self.settings = fit_timed(task, RouteOptions(), asked, progress)
        self._line, self.head, self._weight_unit = scorer.line, scorer.head, weight_unit
        self._repeats = scorer.repeats
        self.bank = self._line.outline(self._line.latest)

    @property
    def own_tuples(self) -> PastEvents:
        return PastEvents(self._line, self._repeats)

    def append(self, index: Tensor, columns: Mapping[str, Any], sizes: list[int]) -> None:
        self._line = replace(self._line.with_events(index, columns, self._weight_unit), sizes=sizes)

    def describe(self) -> str:
        """As JSON, what is not trained, but for the events."""
        line, snapshots = self._line, self._line.snapshots
        found = {
            "settings": self.settings,
            "layout": convert(snapshots.layout, LAYOUT, loading=False),
            "rules": rules_as_json(snapshots.rules),
            "clock": convert(line.clock, CLOCK, loading=False),
            "shape": convert(line.shape, SHAPE, loading=False),
            "sequels": None if line.sequels is None else line.sequels.tolist(),
            "units": [*snapshots.task.units],
            "fitted": snapshots.fitted,
            "counts_repeats": snapshots.task.counts_repeats,
        }
        return json.dumps({"version": VERSION, **found})

    def restore(self, description: str | None, head: Head, task_of: object) -> None:
        """Takes the terms and the head of a state dict, for its own events."""
        stored, line = read_description(description or '{"version": 1}', timed=True), self._line
        if description != self.describe():
            clock, shape = (
                convert(stored[k], x, loading=True) for k, x in (("clock", CLOCK), ("shape", SHAPE))
            )
            if clock.dated != line.clock.dated or [*shape.names] != [*line.shape.names]:
                raise ValueError("its times or its modes are of another kind")
            task = replace(
                line.snapshots.task,
                units=(*stored["units"],),
                counts_repeats=stored["counts_repeats"],
            )
            shift = line.clock.origin - clock.origin
            events = replace(line.events, times=line.events.times + shift)
            terms = (
                convert(stored["layout"], LAYOUT, loading=True),
                stored_rules(stored["rules"], task.device),
            )
            sequels = None if stored["sequels"] is None else np.array(stored["sequels"], np.float32)
            line = replace(
                line,
                history=History(events, rates_of(clock), line.history.units and task.units),
                clock=clock,
                snapshots=Snapshots(task, shape, stored["settings"], *terms, stored["fitted"]),
                sequels=sequels,
                now=line.now + shift,
                strays=[time + shift for time in line.strays],
            )
        bank = line.outline(line.latest)
        if (count := int(head.source.max()) + 1) != bank.num_features:
            raise ValueError(
                f"its head has {count} features, but these events give {bank.num_features}"
            )
        self._line, self.bank, self.head, self.settings = line, bank, head, stored["settings"]

    def features(self, index: Tensor, mode: int | None, training: bool, times: Any) -> Tensor:
        """As :meth:`CrossFitted.features`."""
        if training and times is None:
            raise ValueError(
                "in training mode, links need their times: without them each would see itself. "
                "Call eval() to ask about the time after the last event"
            )
        line, count = self._line, index.size(1)
        if count == 0:
            return self.head.center.new_empty(0, self.bank.num_features + 1)
        ticks = line.ticks(times, count)
        with own_state():
            if mode is None:
                return pad(line.features(index, line.when(ticks)), (0, 1))
            places, parts = zip(*line.fibres(index, line.when(ticks), mode), strict=True)
            features = torch.cat(parts, 1).t().unflatten(0, (count, -1))
            return pad(features[torch.cat(places).argsort()].flatten(0, 1), (0, 1))
