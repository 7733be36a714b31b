"""The default model: a route's fit, corrected by a head if held-out tuples bear that out."""

from dataclasses import replace
from typing import Any, NamedTuple, cast

from tgp_top import _thresholds as thresholds
from tgp_top._notices import share_bar
from tgp_top.data import Nodes, Pairs, Task, folds
from tgp_top.model.head.learning import fit_head
from tgp_top.model.head.options import BankOptions, HeadOptions
from tgp_top.model.head.problem import FittedHead, first_term_head, plain_head, residuals_of
from tgp_top.model.head.scorer import HeadScorer
from tgp_top.model.head.validation import asks_about_new_nodes, loses
from tgp_top.model.new_nodes import NewNodeScorer, with_new_nodes
from tgp_top.solvers import SolverResult
from tgp_top.terms import (
    FAMILIES,
    MOST_ODDS,
    TENSOR_FACTORS,
    TYPED,
    Bank,
    BankEvidence,
    ConvexFit,
    ConvexScore,
    Fit,
    Folds,
    Matching,
    RouteOptions,
    Scorer,
    SpectralRoute,
    Visible,
    fit_route,
    folds_of,
    forget_sources,
    offered_families,
    plan_bank,
)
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
    if task.matching:
        return [TYPED]
    if task.effort < 1:
        left_out |= thresholds.COSTLY_FAMILIES
    of_tuples = {name for name, cls in FAMILIES.items() if cls.role != "side"}
    if task.is_dense_table and not task.related.edge_sets:
        left_out.add(TYPED)
    if task.is_dense_table and task.train.size(1) >= thresholds.LARGE_TABLE:
        left_out |= {*of_tuples, TENSOR_FACTORS} - {"regression"}
    elif task.is_large_knowledge_graph:
        left_out |= of_tuples
    return [name for name in offered_families() if name not in left_out]


class Fitted(NamedTuple):
    """What a fit returns."""

    scorer: Scorer
    settings: Settings
    result: SolverResult | None


def _head_settings(task: Task, scorer: Scorer, built: set[str], fitted: FittedHead) -> Settings:
    kernels = [name for name in offered_families() if name in built]
    bank = {"kernels": kernels, "prior": fitted.prior, "seed": task.seed}
    hold_out: Any = task.hold_out
    if isinstance(scorer, NewNodeScorer):
        hold_out = "nodes" if hold_out == "tuples" else [hold_out, "nodes"]
    return {
        "head": "network" if fitted.head.layers else "linear",
        "bank": bank if fitted.used is None else bank | {"used": fitted.used},
        "hold_out": hold_out,
    }


def _with_head(
    folds: Folds, fit: Fit, asked: HeadOptions, plain: bool, progress: bool | None
) -> Fitted | None:
    """``None`` if the head is optional, and does not help."""
    assert fit.refit is not None
    given = BankOptions.of(asked.bank)
    if given.seed is not None:
        folds.task = replace(folds.task, seed=given.seed)
    task = folds.task
    families = given.kernels
    if families is None:
        families = folds.families(default_families(folds.first, plain))
    with share_bar("Fitting the head", progress) as bar:

        def tick(share: float) -> None:
            bar.update(share * (1 - bar.n))

        visible = Visible(folds.first, fit.refit)
        visible.memo["base"] = fit.scorer
        terms = folds.terms(plan_bank(visible, families), fit.settings)
        forget_sources(visible)
        built = {name for column in terms.columns for name in column.families}
        tick(_BANK_SHARE)
        fitted = fit_head(folds, terms, visible, asked, fit.refit_work, tick)
        if fitted is None:
            raise ValueError("no tuple can be held out and predicted from the others")
        is_useless = task.kind == "tuples" and fitted.prior is None and not fitted.head.layers
        is_judged = not asked.hold_outs and asks_about_new_nodes(task)
        if is_useless and asked.is_optional and not is_judged:
            return None
        residuals = residuals_of(fitted, task)
        main = HeadScorer(folds.finished(terms), fitted.head, fitted.calibration, residuals)
        scorer: Scorer = main
        if "nodes" in (asked.hold_outs or ["nodes"]) and Nodes.types(task):
            scorer = with_new_nodes(main, fitted, task, visible)
            if is_judged and loses(task, scorer, main):
                scorer = main
    if is_useless and asked.is_optional and scorer is main:
        return None
    settings = {"effort": asked.effort} | _head_settings(task, scorer, built, fitted)
    return Fitted(scorer, fit.settings | settings, fit.result)


def may_have_head(task: Task, asked: HeadOptions) -> bool:
    return asked.head != "none" and len(task.rows or task.observed) >= thresholds.FEWEST_TO_HOLD_OUT


def tries_head(task: Task, asked: HeadOptions) -> bool:
    if task.extra or task.rows or (len(task.nodes) == 1 and task.related.edge_sets):
        return True
    if not may_have_head(task, asked):
        return False
    by_chance = task.is_between_types and task.train.size(1) < thresholds.FEWEST_BETWEEN_TYPES
    return not asked.is_optional or task.kind != "tuples" or task.has_paths or not by_chance


def _needs_no_convex_fit(folds: Folds, options: RouteOptions) -> bool:
    """Whether the bank has all that a convex fit would add, or that fit would make queries slow."""
    task = folds.first
    if task.kind != "tuples" or options.given() or len(task.nodes) < 2:
        return False
    if task.is_large_knowledge_graph or task.is_dense_table or folds.makes_fit_needless:
        return True
    # A similarity becomes a graph of 12 neighbours both ways, and a filter takes 8 steps on each.
    graphs = {
        n: sum(len(g.col) for g in n.graphs) + 24 * n.num_nodes * len(n.similarities)
        for n in task.nodes
    }
    if len(task.nodes) == 2 and not (task.is_between_types and any(graphs.values())):
        return task.train.size(1) >= thresholds.FEWEST_BETWEEN_TYPES
    diffusion = sum(8 * (edges + 4 * nodes.num_nodes) for nodes, edges in graphs.items() if edges)
    is_slow = diffusion + 2 * task.train.numel() > thresholds.CONVEX_QUERY_WORK
    has_many = task.train.size(1) >= thresholds.BAND_DEGREE * sum(n.num_nodes for n in graphs)
    return (is_slow or has_many) and not SpectralRoute.suits(replace(task, headed=True))


def _plain_kernels(count: int) -> list[list[str]]:
    """The terms of a convex fit that has only the popularity of each node."""
    return [["self" if j == mode else "all" for j in range(count)] for mode in range(count)]


def plain_options(task: Task) -> RouteOptions:
    kernels = _plain_kernels(len(task.nodes))
    if (
        task.is_large_knowledge_graph and task.path_modes
    ):  # Entities that no path reaches stay alike.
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


def _as_model(task: Task, fit: Fit) -> Fitted:
    return Fitted(ConvexScore(fit.scorer, task.sizes, task.symmetric), fit.settings, fit.result)


def _without_head(task: Task, fit: Fit) -> Fitted:
    """A regression's score still has to become a value, or log-odds."""
    scorer = _as_model(task, fit).scorer
    if task.kind != "tuples":
        bare = plain_head(task)
        scorer = HeadScorer(
            Bank([scorer], BankEvidence([ConvexFit()])), bare.head, bare.calibration
        )
    return Fitted(scorer, fit.settings | {"head": "none"}, fit.result)


def _matched(task: Task, asked: HeadOptions, progress: bool | None) -> Fitted:
    """A matching weighs its own terms, so only further evidence needs a head."""
    fit = fit_route(task, plain_options(task), progress)
    is_asked = asked.head in ("linear", "network")
    if (is_asked or task.extra or task.rows or task.has_paths) and may_have_head(task, asked):
        asked = replace(asked, head=asked.head if is_asked else "linear")
        fitted = cast(Fitted, _with_head(Folds(task), fit, asked, True, progress))
    else:
        head = first_term_head(task.device)
        head.rescale(1, -MOST_ODDS)
        bank = BankEvidence([Matching()]).build(Visible(task, lambda _: fit.scorer))
        settings = fit.settings | {"effort": asked.effort, "head": "none"}
        fitted = Fitted(HeadScorer(bank, head), settings, None)
    return fitted._replace(settings=fitted.settings | {"matching": True})


def _holding_out_time(task: Task, options: RouteOptions, asked: HeadOptions) -> HeadOptions:
    if asked.head == "none" or is_route_alone(task, options, asked):
        fault = "head='none'" if asked.head else ", ".join(options.given())
        raise ValueError(f"times need a head, but {fault} asks for a convex fit alone")
    if "pairs" in asked.hold_outs:
        raise ValueError("hold_out='pairs' does not go with times, where the future is held out")
    return replace(asked, hold_out="time")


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


def fit_model(
    task: Task, options: RouteOptions, asked: HeadOptions, progress: bool | None
) -> Fitted:
    task = replace(task, effort=thresholds.EFFORTS[asked.effort])
    if task.matching:
        return _matched(_as_asked(task, asked), asked, progress)
    if task.hold_out == "time":
        asked = _holding_out_time(task, options, asked)
    elif is_route_alone(task, options, asked):
        return _as_model(task, fit_route(task, options, progress))
    else:
        task = _as_asked(task, asked)
        if not tries_head(task, asked):
            return _without_head(task, fit_route(task, options, progress))
    folds = folds_of(task)
    plain = _needs_no_convex_fit(folds, options)
    first = plain_options(folds.first) if plain else options
    fit = fit_route(replace(folds.first, headed=True), first, progress)
    headed = _with_head(folds, fit, asked, plain, progress)
    is_validated = asked.is_optional and task.held is not None
    # Beside typed paths, a convex fit would take longer than the head only to lose to it.
    if headed and (not is_validated or (plain and task.has_paths)):
        return headed
    if headed and task.kind == "tuples":  # A long search is only worth it after a short one.
        short = fit_route(replace(task, headed=True), options, progress) if plain else fit
        if not loses(task, headed.scorer, _as_model(task, short).scorer):
            return headed
    # The convex fit was cut short for the head, which costs the spectral route little. If a
    # whole bank found nothing beyond popularity, a long search would only fit noise.
    if task.kind == "tuples" and (is_validated or fit.settings["route"] == "filter"):
        fit = fit_route(replace(task, headed=plain and not headed), options, progress)
    alone = _without_head(task, fit)
    if headed and isinstance(alone.scorer, HeadScorer):  # The head's errors are about its own.
        alone.scorer.residuals = cast(HeadScorer, headed.scorer.main).residuals
    return alone if not headed or loses(task, headed.scorer, alone.scorer) else headed
