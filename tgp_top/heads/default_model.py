"""The default model: a route's fit, corrected by a head if held-out tuples bear that out."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from tgp_top import _thresholds as limits
from tgp_top._checks import check_choice, check_count, check_positive
from tgp_top._progress import share_bar
from tgp_top.heads.bank_builder import FAMILIES, BankBuilder, Evidence
from tgp_top.heads.bank_plan import plan_bank, query_mode
from tgp_top.heads.cross_fit import RowSupply, fold_banks
from tgp_top.heads.fitting import plain_head
from tgp_top.heads.learning_curve import learn_head
from tgp_top.heads.scorer import HeadScorer
from tgp_top.routes import Fit, fit_route
from tgp_top.routes.options import Options
from tgp_top.routes.spectral.route import SpectralRoute
from tgp_top.tuning.task import Task
from tgp_top.typing import HeadName, Settings

# The share of a head's time that goes to the whole bank.
_BANK_SHARE = 0.2
# One of these keywords asks for that very convex fit. Released settings all hold one.
_OF_ONE_FIT = ("route", "loss", "gamma", "blend", "unexplored", "terms", "rank")


@dataclass
class BankOptions:
    """The keyword ``bank`` of ``TOP``."""

    kernels: list[str] | None
    prior: float | None
    seed: int | None

    @staticmethod
    def of(given: Mapping | None) -> "BankOptions":
        if not isinstance(given, Mapping | None):
            raise TypeError(f"bank must be a mapping, as {{'prior': 10}}; got {given!r}")
        given = given or {}
        for name in given:
            check_choice(name, "each key of bank", ("kernels", "prior", "seed"))
        kernels, prior, seed = given.get("kernels"), given.get("prior"), given.get("seed")
        return BankOptions(
            None
            if kernels is None
            else [check_choice(name, "each of the bank's kernels", FAMILIES) for name in kernels],
            None if prior is None else check_positive(prior, "the bank's prior"),
            None if seed is None else check_count(seed, "the bank's seed", minimum=0),
        )


def default_families(task: Task, plain: bool) -> list[str]:
    """The kernels that a bank gets unasked. After a plain base it must reach along the graphs."""
    left_out = {"hops" if plain else "nearby"}
    if len(task.nodes) == 2 and task.symmetric:  # Terms between the two nodes say what these would.
        left_out |= {"shared", "filter"}
        if task.nodes[0].similarities:
            left_out.add("nearby")
    return [name for name in FAMILIES if name not in left_out]


def _with_head(
    task: Task,
    fit: Fit,
    head: HeadName,
    families: Collection[str],
    prior: float | None,
    progress: bool | None,
) -> tuple[HeadScorer | None, Settings]:
    assert fit.refit is not None
    with share_bar("Fitting the head", progress) as bar:
        builder = BankBuilder()
        bank = plan_bank(Evidence(builder, task), fit.scorer, families)
        bar.update(_BANK_SHARE)
        banks = fold_banks(task, fit.refit, bank.layout, builder)
        query = query_mode(task), limits.SHORTLIST
        work = bank.as_sum.work(*query, bank.as_sum.tolerance(*query))
        supply = RowSupply(task, banks, fit.refit_work, work)
        fitted = learn_head(supply, bank, task, head, prior, lambda x: bar.update(x * (1 - bar.n)))
    if head == "auto" and task.kind == "tuples" and fitted.prior is None and not fitted.head.layers:
        return None, {"head": "none"}
    used = {recipe.family for recipe in bank.recipes.values()}
    chosen = {
        "kernels": [name for name in FAMILIES if name in used],
        "prior": fitted.prior,
        "seed": task.seed,
    }
    settings = {"head": "network" if fitted.head.layers else "linear", "bank": chosen}
    return HeadScorer(bank, fitted.head, fitted.calibration), settings


def tries_head(task: Task, head: HeadName) -> bool:
    count = task.train.size(1)
    if head == "none" or count < limits.FEWEST_TO_HOLD_OUT:
        return False
    by_chance = task.is_between_types and count < limits.FEWEST_BETWEEN_TYPES
    return head != "auto" or task.kind != "tuples" or not by_chance


def _needs_no_convex_fit(task: Task, options: Options) -> bool:
    """Whether the bank has all that a convex fit would add, or that fit would make queries slow."""
    if task.kind != "tuples" or options.given() or len(task.nodes) < 2:
        return False
    # A similarity becomes a graph of 12 neighbours both ways, and a filter takes 8 steps on each.
    graphs = {
        n: sum(len(g.col) for g in n.graphs) + 24 * n.num_nodes * len(n.similarities)
        for n in task.nodes
    }
    if len(task.nodes) == 2 and not (task.is_between_types and any(graphs.values())):
        return task.train.size(1) >= limits.FEWEST_BETWEEN_TYPES
    diffusion = sum(8 * (edges + 4 * nodes.num_nodes) for nodes, edges in graphs.items() if edges)
    return (
        diffusion + 2 * task.train.numel() > limits.CONVEX_QUERY_WORK
        and not SpectralRoute.suits(replace(task, headed=True))
    )


def _plain_kernels(count: int) -> list[list[str]]:
    """The terms of a convex fit that has only the popularity of each node."""
    return [["self" if j == mode else "all" for j in range(count)] for mode in range(count)]


def is_plain(settings: Settings) -> bool:
    """Whether a model's convex fit was left out, so that its settings are of no use alone."""
    kernels = [list(term["kernels"]) for term in settings.get("terms", ())]
    return bool(kernels) and kernels == _plain_kernels(len(kernels))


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
    headed = tries_head(task, head)
    plain = headed and _needs_no_convex_fit(task, options)
    terms = [{"kernels": names} for names in _plain_kernels(len(task.nodes))]
    first = Options("filter", terms=terms) if plain else options
    fit = fit_route(replace(task, headed=headed), first, progress)
    scorer, settings = None, {"head": "none"}
    if headed:
        seeded = task if given.seed is None else replace(task, seed=given.seed)
        families = default_families(task, plain) if given.kernels is None else given.kernels
        scorer, settings = _with_head(seeded, fit, head, families, given.prior, progress)
        if scorer is None and fit.settings["route"] == "filter":  # It was cut short for the head.
            fit = fit_route(task, options, progress)
    elif task.kind != "tuples":
        bare = plain_head(task)
        scorer = HeadScorer(
            BankBuilder().build(task, fit.scorer, None), bare.head, bare.calibration
        )
    return Fit(scorer or fit.scorer, fit.settings | settings, fit.result)
