"""The default model: a route's fit, corrected by a head if held-out tuples bear that out."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tgp_top import _thresholds as limits
from tgp_top._checks import check_choice, check_count, check_positive
from tgp_top._progress import share_bar
from tgp_top.heads import cross_fit
from tgp_top.heads.bank import Bank
from tgp_top.heads.bank_plan import FAMILIES
from tgp_top.heads.fitting import fit_head, plain_head
from tgp_top.heads.scorer import HeadScorer
from tgp_top.routes import Fit, fit_route
from tgp_top.routes.options import Options
from tgp_top.tuning.leaks import without_relation
from tgp_top.tuning.task import Task
from tgp_top.tuples import TupleSet, swap
from tgp_top.typing import HeadName, Scorer, Settings

# The shares of a head's time that go to the whole bank and to the folds.
_BANK_SHARE, _FOLDS_SHARE = 0.1, 0.65
# With fewer tuples between node types, a head that seems to win mostly does so by chance.
_FEWEST_BETWEEN_TYPES = 400
# One of these keywords asks for that very convex fit. Released settings all hold one.
_OF_ONE_FIT = ("route", "loss", "gamma", "blend", "unexplored", "terms", "rank")


@dataclass
class BankOptions:
    """The keyword ``bank`` of ``TOP``."""

    kernels: list[str]
    prior: float | None
    seed: int | None

    @staticmethod
    def of(given: Mapping | None) -> "BankOptions":
        if not isinstance(given, Mapping | None):
            raise TypeError(f"bank must be a mapping, as {{'prior': 10}}; got {given!r}")
        given = given or {}
        for name in given:
            check_choice(name, "each key of bank", ("kernels", "prior", "seed"))
        kernels, prior, seed = given.get("kernels", FAMILIES), given.get("prior"), given.get("seed")
        return BankOptions(
            [check_choice(name, "each of the bank's kernels", FAMILIES) for name in kernels],
            None if prior is None else check_positive(prior, "the bank's prior"),
            None if seed is None else check_count(seed, "the bank's seed", minimum=0),
        )


def _with_head(
    task: Task, fit: Fit, head: HeadName, options: BankOptions, progress: bool | None
) -> tuple[HeadScorer | None, Settings]:
    with share_bar("Fitting the head", progress) as bar:
        plan = cross_fit.plan_bank(task, options.kernels)
        bank = plan.build(task, fit.scorer)
        bar.update(_BANK_SHARE)
        rows = cross_fit.cross_fitted_rows(
            task, fit, plan, bank, lambda x: bar.update(x * _FOLDS_SHARE)
        )
        rest = 0.999 - _BANK_SHARE - _FOLDS_SHARE
        fitted = fit_head(rows, bank, task, head, options.prior, lambda x: bar.update(x * rest))
    if head == "auto" and task.kind == "tuples" and fitted.prior is None and not fitted.head.layers:
        return None, {"head": "none"}
    chosen = {"kernels": plan.families, "prior": fitted.prior, "seed": task.seed}
    settings = {"head": "network" if fitted.head.layers else "linear", "bank": chosen}
    return HeadScorer(bank, fitted.head, fitted.calibration), settings


def _may_gain(task: Task) -> bool:
    few = task.is_between_types and task.train.size(1) < _FEWEST_BETWEEN_TYPES
    return not few and cross_fit.affordable(task)


def is_route_alone(
    task: Task, options: Options, head: HeadName | None, bank: Mapping | None
) -> bool:
    named = not options.given().keys().isdisjoint(_OF_ONE_FIT)
    return named and head is None and bank is None and task.kind == "tuples"


def fit_model(
    task: Task, options: Options, head: HeadName | None, bank: Mapping | None, progress: bool | None
) -> Fit:
    if is_route_alone(task, options, head, bank):
        return fit_route(task, options, progress)
    head, given = head or "auto", BankOptions.of(bank)
    few = task.train.size(1) < limits.FEWEST_TO_HOLD_OUT
    if few and head in ("linear", "network"):
        raise ValueError(
            f"head={head!r} needs at least {limits.FEWEST_TO_HOLD_OUT} tuples to learn from"
        )
    wanted = head != "auto" or task.kind != "tuples" or _may_gain(task)
    headed = wanted and head != "none" and not few
    fit = fit_route(replace(task, headed=headed), options, progress)
    scorer, settings = None, {"head": "none"}
    if headed:
        seeded = task if given.seed is None else replace(task, seed=given.seed)
        scorer, settings = _with_head(seeded, fit, head, given, progress)
        if scorer is None and fit.settings["route"] == "filter":
            fit = fit_route(task, options, progress)
    elif task.kind != "tuples":
        plain, nodes = plain_head(task), [torch.empty(0, n, device=task.device) for n in task.sizes]
        scorer = HeadScorer(
            Bank(fit.scorer, [], {}, {}, nodes, [], task.symmetric), plain.head, plain.calibration
        )
    return Fit(scorer or fit.scorer, fit.settings | settings, fit.result)


def held_out_scores(task: Task, scorer: Scorer, settings: Settings, options: Options) -> Tensor:
    """Each tuple's score under the same settings and head, refitted without its fold."""
    task = without_relation(task) if "head" in settings else task
    plan = None
    if isinstance(scorer, HeadScorer) and "bank" in settings:
        given = BankOptions.of(settings["bank"])
        task = replace(task, seed=given.seed or 0)
        plan = cross_fit.plan_bank(task, given.kernels)
        if plan.terms != scorer.bank.terms:
            raise ValueError("these are not the graphs that the model was fitted to")
    scores, tuples = torch.empty(task.train.size(1), device=task.device), TupleSet(task.train)
    for fold in cross_fit.folds(task):
        assert fold.val is not None
        part = fit_route(replace(fold, held=None), options, False).scorer
        if isinstance(scorer, HeadScorer):
            part = replace(
                scorer, bank=plan.build(fold, part) if plan else replace(scorer.bank, base=part)
            )
        scores[tuples.find(fold.val)] = part.score(fold.val)
    if task.symmetric is None:
        return scores
    return (scores + scores[tuples.find(swap(task.train, task.symmetric))]) / 2
