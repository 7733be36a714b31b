"""The default model: a route's fit, corrected by a head if held-out tuples bear that out."""

from dataclasses import replace

from tgp_top import _thresholds as thresholds
from tgp_top._progress import share_bar
from tgp_top.heads.bank import Bank
from tgp_top.heads.bank_builder import FAMILIES, OFFERED, TYPED, BankBuilder, Evidence
from tgp_top.heads.bank_plan import plan_bank
from tgp_top.heads.cross_fit import RowSupply, fold_banks, fold_rows
from tgp_top.heads.head_problem import FittedHead, plain_head
from tgp_top.heads.judging import asks_about_new_nodes, loses
from tgp_top.heads.learning_curve import learn_head
from tgp_top.heads.new_nodes import fit_for_new
from tgp_top.heads.options import BankOptions, HeadOptions
from tgp_top.heads.scorer import HeadScorer
from tgp_top.routes import Fit, fit_route
from tgp_top.routes.options import RouteOptions
from tgp_top.routes.spectral.route import SpectralRoute
from tgp_top.tuning.hold_outs import Nodes, Pairs, folds
from tgp_top.tuning.task import Task
from tgp_top.typing import Settings

# The share of a head's time that goes to the whole bank.
_BANK_SHARE = 0.2
# One of these keywords asks for that very convex fit. Released settings all hold one.
_OF_ONE_FIT = ("route", "loss", "gamma", "blend", "unexplored", "terms", "rank")


def default_families(task: Task, plain: bool) -> list[str]:
    """The kernels that a bank gets by default. If the convex fit is ``plain``, which is popularity
    alone, the bank has to reach further along the graphs."""
    left_out = {"hops" if plain else "nearby"}
    if len(task.nodes) == 2 and task.symmetric:  # Terms between the two nodes say what these would.
        left_out |= {"shared", "filter"}
        if task.nodes[0].similarities:
            left_out.add("nearby")
    if task.is_large_graph:
        left_out |= {name for name, cls in FAMILIES.items() if cls.role != "side"}
    return [name for name in OFFERED if name not in left_out]


def _hold_out_setting(task: Task, scorer: HeadScorer) -> str | list[str]:
    if scorer.for_new is None:
        return task.hold_out
    return "nodes" if task.hold_out == "tuples" else [task.hold_out, "nodes"]


def bank_settings(task: Task, bank: Bank, fitted: FittedHead) -> Settings:
    built = {recipe.family for recipe in bank.recipes.values()} | ({TYPED} if bank.walks else set())
    kernels = [name for name in OFFERED if name in built]
    chosen = {"kernels": kernels, "prior": fitted.prior, "seed": task.seed}
    return {
        "head": "network" if fitted.head.layers else "linear",
        "bank": chosen if fitted.used is None else chosen | {"used": fitted.used},
    }


def _with_head(
    task: Task, fit: Fit, asked: HeadOptions, plain: bool, progress: bool | None
) -> tuple[HeadScorer | None, Settings]:
    assert fit.refit is not None
    head, given, builder = asked.head or "auto", BankOptions.of(asked.bank), BankBuilder()
    task = task if given.seed is None else replace(task, seed=given.seed)
    families = default_families(task, plain) if given.kernels is None else given.kernels
    with share_bar("Fitting the head", progress) as bar:
        bank = plan_bank(Evidence(builder, task), fit.scorer, families)
        bar.update(_BANK_SHARE)
        banks = fold_banks(task, fit.refit, bank.layout, builder)
        supply = RowSupply(task, bank, fold_rows(task, banks), fit.refit_work)
        fitted = learn_head(supply, bank, task, head, given, lambda x: bar.update(x * (1 - bar.n)))
        del supply, banks  # They hold the last fold's bank.
        useless = task.kind == "tuples" and fitted.prior is None and not fitted.head.layers
        judged = not asked.hold_outs and asks_about_new_nodes(task)
        if useless and asked.is_optional and not judged:
            return None, {}
        scorer = HeadScorer(bank, fitted.head, fitted.calibration)
        if "nodes" in (asked.hold_outs or ["nodes"]) and Nodes.types(task):
            both = replace(scorer, for_new=fit_for_new(task, builder, bank, fitted))
            scorer = scorer if judged and loses(task, both, scorer) else both
    if useless and asked.is_optional and scorer.for_new is None:
        return None, {}
    return scorer, bank_settings(task, bank, fitted) | {"hold_out": _hold_out_setting(task, scorer)}


def tries_head(task: Task, asked: HeadOptions) -> bool:
    count = task.train.size(1)
    if asked.head == "none" or count < thresholds.FEWEST_TO_HOLD_OUT:
        return False
    by_chance = task.is_between_types and count < thresholds.FEWEST_BETWEEN_TYPES
    return not asked.is_optional or task.kind != "tuples" or task.has_paths or not by_chance


def _needs_no_convex_fit(task: Task, options: RouteOptions) -> bool:
    """Whether the bank has all that a convex fit would add, or that fit would make queries slow."""
    if task.kind != "tuples" or options.given() or len(task.nodes) < 2:
        return False
    if task.is_large_graph:
        return True
    # A similarity becomes a graph of 12 neighbours both ways, and a filter takes 8 steps on each.
    graphs = {
        n: sum(len(g.col) for g in n.graphs) + 24 * n.num_nodes * len(n.similarities)
        for n in task.nodes
    }
    if len(task.nodes) == 2 and not (task.is_between_types and any(graphs.values())):
        return task.train.size(1) >= thresholds.FEWEST_BETWEEN_TYPES
    diffusion = sum(8 * (edges + 4 * nodes.num_nodes) for nodes, edges in graphs.items() if edges)
    return (
        diffusion + 2 * task.train.numel() > thresholds.CONVEX_QUERY_WORK
        and not SpectralRoute.suits(replace(task, headed=True))
    )


def _plain_kernels(count: int) -> list[list[str]]:
    """The terms of a convex fit that has only the popularity of each node."""
    return [["self" if j == mode else "all" for j in range(count)] for mode in range(count)]


def plain_options(task: Task) -> RouteOptions:
    kernels = _plain_kernels(len(task.nodes))
    if task.is_large_graph and task.path_modes:  # Entities that no path reaches stay alike.
        kernels = [kernels[task.path_modes[2]]]
    return RouteOptions("filter", terms=[{"kernels": x} for x in kernels])


def least_main_head(task: Task) -> Settings:
    """Keywords that spend next to nothing on old nodes, and change nothing for new ones."""
    base = plain_options(task).given() if task.kind == "tuples" else {"regressor": "offsets"}
    return {"head": "linear", "bank": {"kernels": []}, **base}


def is_plain(settings: Settings) -> bool:
    """Whether a model's convex fit was left out, so that its settings are of no use alone."""
    kernels = [list(term["kernels"]) for term in settings.get("terms", ())]
    return bool(kernels) and all(x in _plain_kernels(len(x)) for x in kernels)


def is_route_alone(task: Task, options: RouteOptions, asked: HeadOptions) -> bool:
    named = not options.given().keys().isdisjoint(_OF_ONE_FIT)
    return named and asked.head is None and not asked.asks_for_head and task.kind == "tuples"


def _without_head(task: Task, fit: Fit) -> Fit:
    """A regression's score still has to become a value, or log-odds."""
    scorer = fit.scorer
    if task.kind != "tuples":
        bare = plain_head(task)
        scorer = HeadScorer(BankBuilder().build(task, scorer, None), bare.head, bare.calibration)
    return Fit(scorer, fit.settings | {"head": "none"}, fit.result)


def _as_asked(task: Task, asked: HeadOptions) -> Task:
    """The task under its hold-out."""
    fewest = thresholds.FEWEST_TO_HOLD_OUT
    if asked.head in ("linear", "network") and task.train.size(1) < fewest:
        raise ValueError(f"head={asked.head!r} needs at least {fewest} tuples to learn from")
    if "time" in asked.hold_outs:
        raise ValueError("hold_out='time' needs times")
    if "nodes" in asked.hold_outs and not Nodes.types(task):
        raise ValueError(
            f"hold_out='nodes' needs a node type that has a graph or features, and at least "
            f"{fewest} nodes with tuples"
        )
    if not ("pairs" in asked.hold_outs if asked.hold_outs else Pairs.describes(task)):
        return task
    task = replace(task, hold_out="pairs")
    if tries_head(task, asked) and next(folds(task), None) is None:
        raise ValueError("hold_out='pairs' needs tuples between more than one pair of nodes")
    return task


def fit_model(task: Task, options: RouteOptions, asked: HeadOptions, progress: bool | None) -> Fit:
    if is_route_alone(task, options, asked):
        return fit_route(task, options, progress)
    task = _as_asked(task, asked)
    if not tries_head(task, asked):
        return _without_head(task, fit_route(task, options, progress))
    plain = _needs_no_convex_fit(task, options)
    first = plain_options(task) if plain else options
    fit = fit_route(replace(task, headed=True), first, progress)
    scorer, settings = _with_head(task, fit, asked, plain, progress)
    headed = scorer and Fit(scorer, fit.settings | settings, fit.result)
    validated = asked.is_optional and task.held is not None
    # On a large knowledge graph, a convex fit would take longer than the head only to lose to it.
    if headed and (not validated or task.is_large_graph):
        return headed
    # The convex fit was cut short for the head, which costs the spectral route little. If a
    # whole bank found nothing beyond popularity, a long search would only fit noise.
    if task.kind == "tuples" and (validated or fit.settings["route"] == "filter"):
        fit = fit_route(replace(task, headed=plain and not headed), options, progress)
    alone = _without_head(task, fit)
    return alone if not headed or loses(task, headed.scorer, alone.scorer) else headed
