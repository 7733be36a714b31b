"""Which terms a predictor's state dict of format 1 stands for.

Such a state dict names none. They followed from the predictor's arguments, by the rules that are
frozen here, with their numbers.
"""

import math
from collections.abc import Collection, Iterator
from dataclasses import replace

from tgp_top.heads.bank import Layout, Recipe
from tgp_top.heads.bank_builder import FAMILIES, BankBuilder, Evidence
from tgp_top.heads.bank_plan import first_modes, layout_of
from tgp_top.heads.head import Head
from tgp_top.kernels import Source
from tgp_top.kernels.slices import slices_of
from tgp_top.routes import Fit, fit_route
from tgp_top.routes.options import RouteOptions
from tgp_top.routes.regression.route import released_regressor
from tgp_top.storage.migrations import VARIANTS_OF_2, recipes_of_2
from tgp_top.tuning.task import Task
from tgp_top.typing import HeadName


def _build_work(family: str, source: Source, rank: int) -> float:
    size, slices = source.num_nodes, slices_of(source)
    tuples, cubic = len(slices.rows.col), size**3 if size <= 6000 else math.inf
    product = 2 * tuples + 4 * sum(slices.shape)
    if family == "band":
        return 8 * rank * (product + size * rank / 4) if tuples >= 2 * size else math.inf
    if family == "neighbors":
        pairs = float(slices.columns.ptr.diff().cpu().double().square().sum())
        return 8 * pairs + 40 * min(pairs, size**2) + 4e4 * size
    if family == "refilled" and source.relation is not None:
        return cubic if len(source.relation.rows.col) >= 8 * size else math.inf
    return size * product + cubic / 2 if family == "regression" else 0.0


def _keys(task: Task, families: Collection[str], budget: float) -> Iterator[str]:
    evidence = Evidence(BankBuilder(), task)
    budget /= 2 * (1 + min(10, math.ceil(300_000 / task.train.size(1))))
    for mode in dict.fromkeys(first_modes(task)):
        source = evidence.source(mode)
        ranks = [stop for _, stop in VARIANTS_OF_2["band"] if 2 * stop <= source.num_nodes]
        for family, variants in VARIANTS_OF_2.items():
            count = (
                len(ranks) if family == "band" else FAMILIES[family].count(source) * len(variants)
            )
            if family in families and _build_work(family, source, max(ranks, default=0)) <= budget:
                yield from (f"{mode}:{family}{n + 1 if n else ''}" for n in range(count))


def terms_of_format_1(
    task: Task, asked: HeadName, kernels: Collection[str] | None, head: Head, progress: bool | None
) -> tuple[Fit, Layout | None]:
    """The convex fit and the bank, for the ``head`` and ``kernels`` of the constructor."""
    cells, sizes = math.prod(task.sizes), task.sizes
    options = RouteOptions(regressor=released_regressor(sizes))
    if task.kind == "tuples":
        small = cells * sum(sizes) <= 6e9 and cells <= 2**21 and max(sizes) <= 4096
        options = RouteOptions("spectral" if small else "filter")
    corrects = bool(head.layers) or int(head.weight[:-1].count_nonzero()) > 1
    kept = asked in ("linear", "network") or corrects
    fit = fit_route(replace(task, headed=kept and options.route == "filter"), options, progress)
    if task.kind != "tuples" and asked == "none":
        return fit, None
    budget = min(4e11, 4e10 + 5e5 * task.train.size(1))
    wanted = kept or task.kind != "tuples" or (asked != "none" and budget >= 750_000 * max(sizes))
    families = (VARIANTS_OF_2 if kernels is None else kernels) if wanted else ()
    recipes = recipes_of_2(_keys(task, families, budget), sizes)
    return fit, layout_of(task, {key: Recipe(**fields) for key, fields in recipes.items()})
