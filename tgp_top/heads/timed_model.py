"""The default model of a stream: the same bank and head, with time as the hold-out."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top._progress import share_bar
from tgp_top.events.counts import learn_sequels, rates_of
from tgp_top.events.history import History
from tgp_top.events.shape import Shape
from tgp_top.heads.bank_builder import TYPED, BankBuilder, Evidence
from tgp_top.heads.bank_plan import plan_bank
from tgp_top.heads.cross_fit import RowSupply
from tgp_top.heads.default_model import (
    bank_settings,
    default_families,
    is_route_alone,
    plain_options,
)
from tgp_top.heads.event_rows import event_folds
from tgp_top.heads.head import Head
from tgp_top.heads.learning_curve import learn_head
from tgp_top.heads.options import BankOptions, HeadOptions
from tgp_top.heads.snapshots import Snapshot, Snapshots, bare, task_of
from tgp_top.heads.timeline import Timeline
from tgp_top.routes import fit_route
from tgp_top.routes.options import RouteOptions
from tgp_top.tuning.task import Task
from tgp_top.tuples import TupleSet
from tgp_top.tuples.observations import distinct
from tgp_top.typing import Settings


@dataclass(eq=False)
class TimedScorer:
    """A head over a timeline. Moments are those of :meth:`Timeline.when`."""

    line: Timeline
    head: Head
    calibration: list[float] | None  # as that of a `HeadScorer`
    repeats: bool  # whether some tuple came again at a later time
    apart: list[list[int]]  # modes of one type, in which no event paired a node with itself

    def score(self, cells: Tensor, moments: ndarray) -> Tensor:
        out = self.head.center.new_empty(cells.size(1))
        for places, features in self.line.at(cells, moments):
            out[places] = self.head(features.t())
        return out

    def score_all(self, queries: Tensor, moments: ndarray, mode: int) -> Tensor:
        out = self.head.center.new_empty(queries.size(1), self.line.sizes[mode])
        for places, features in self.line.fibres(queries, moments, mode):
            out[places] = self.head(features.t()).view(len(places), -1)
        return out


def _check(task: Task, asked: HeadOptions, options: RouteOptions) -> None:
    if asked.head == "none" or is_route_alone(task, options, asked):
        fault = "head='none'" if asked.head else ", ".join(options.given())
        raise ValueError(f"times need a head, but {fault} asks for a convex fit alone")
    if "pairs" in asked.hold_outs:
        raise ValueError("hold_out='pairs' does not go with times, where the future is held out")


def _families(task: Task) -> list[str]:
    """For true tuples, the terms of events say nearly all that most kernels of the tuples do. The
    singular vectors of ``band`` even do harm, as they differ from one snapshot to the next."""
    usual = default_families(task, task.kind == "tuples")
    kept = {"neighbors", "paths", "nearby", "similar", "adjacent", TYPED}
    kept |= {"reverse", "chained"} if task.is_between_types else set()
    return [name for name in usual if task.kind != "tuples" or name in kept]


def _first_timeline(
    task: Task, options: RouteOptions, given: BankOptions, progress: bool | None
) -> Timeline:
    """What is learned here comes from the events before the last snapshot but one."""
    events, clock, shape = task.events, task.clock, Shape.of(task)
    assert events is not None and clock is not None
    history = History(events, rates_of(clock), None if task.kind == "tuples" else task.units)
    ends = Snapshots.ends_of(history, len(events))
    before_last = np.searchsorted(events.times, events.times[-1])
    count = int(ends[ends < len(events)][-1] or before_last)
    task = bare(task)
    past = task_of(history[:count], task)
    plain = task.kind == "tuples" and not options.given()
    later = distinct(history[count:], task.kind, task.device)  # A search for settings looks ahead.
    fit = fit_route(replace(past, held=later), plain_options(past) if plain else options, progress)
    families = _families(past) if given.kernels is None else given.kernels
    bank = plan_bank(Evidence(BankBuilder(), past), fit.scorer, families)
    first = Snapshot.of(bank, shape, history[:count])
    snapshots = Snapshots.like(first, task, fit.settings, len(events))
    sequels = None
    if shape.relation is not None:
        latest = history[max(0, count - thresholds.SEQUEL_EVENTS) : count]
        sequels = learn_sequels(history, shape, clock, latest, task.sizes[shape.relation])
    return Timeline(history, clock, snapshots, sequels, task.sizes, float(events.times[-1]))


def fit_timed(
    task: Task, options: RouteOptions, asked: HeadOptions, progress: bool | None
) -> tuple[TimedScorer, Settings]:
    _check(task, asked, options)
    given = BankOptions.of(asked.bank)
    task = task if given.seed is None else replace(task, seed=given.seed)
    assert task.events is not None and task.clock is not None
    repeats = len(TupleSet(torch.from_numpy(task.events.numbered()[0].index))) > task.train.size(1)
    now = task.clock.present(task.events.times, len(task.events), thresholds.STRAY_SPANS[0])
    strays = task.events[task.events.times > now]
    task = replace(task, events=task.events[task.events.times <= now])
    with share_bar("Fitting the head", progress) as bar:
        line = _first_timeline(task, options, given, progress)
        outline = line.outline(line.latest)
        bar.update(0.2)
        supply = RowSupply(task, line.latest.bank, event_folds(task, line, outline, repeats), 0.0)
        kind = asked.head or "auto"
        fitted = learn_head(
            supply, outline, task, kind, given, lambda x: bar.update(x * (1 - bar.n))
        )
    line.snapshots.built = {len(line.history): line.latest}
    if len(strays):
        line = replace(line, strays=strays.times.tolist()).extended(strays)
    apart = [[*pair] for pair in task.apart]
    scorer = TimedScorer(line, fitted.head, fitted.calibration, repeats, apart)
    chosen = bank_settings(task, outline, fitted) | {"hold_out": "time"}
    return scorer, line.snapshots.settings | chosen
