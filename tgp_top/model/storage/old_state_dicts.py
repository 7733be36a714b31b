"""From a predictor's state dict of an older version to a description of the newest.

One of version 1 names no terms. They followed from the predictor's arguments, by the rules that are
frozen here, with their numbers.
"""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from typing import Any

import torch

from tgp_top import _thresholds as thresholds
from tgp_top.data import Task, convert
from tgp_top.model.head.options import BankOptions, HeadOptions
from tgp_top.model.head.scorer import Head
from tgp_top.model.storage.migrations import (
    VARIANTS_OF_2,
    events_last,
    evidence_of_3,
    recipes_of_2,
    stream_of_3,
)
from tgp_top.terms import (
    FAMILIES,
    KernelProducts,
    Recipe,
    RouteOptions,
    Source,
    Visible,
    exact_refit,
    first_modes,
    fit_route,
    main_products,
    released_regressor,
    slices_of,
    source_of,
    with_mirrors,
)


def _build_work(family: str, source: Source, rank: int) -> float:
    size = source.num_nodes
    slices = slices_of(source)
    tuples = len(slices.rows.col)
    cubic = size**3 if size <= 6000 else math.inf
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
    visible = Visible(task, exact_refit(RouteOptions()))
    budget /= 2 * (1 + min(10, math.ceil(300_000 / task.train.size(1))))
    for mode in dict.fromkeys(first_modes(task)):
        source = source_of(visible, mode)
        ranks = [stop for _, stop in VARIANTS_OF_2["band"] if 2 * stop <= source.num_nodes]
        for family, variants in VARIANTS_OF_2.items():
            count = (
                len(ranks) if family == "band" else FAMILIES[family].count(source) * len(variants)
            )
            if family in families and _build_work(family, source, max(ranks, default=0)) <= budget:
                yield from (f"{mode}:{family}{n + 1 if n else ''}" for n in range(count))


def _description_of_1(task: Task, options: HeadOptions, head: Head) -> dict[str, Any]:
    """As version 2 has it, for the ``options`` of the constructor."""
    asked = options.head or "auto"
    kernels = BankOptions.of(options.bank).kernels
    cells = math.prod(task.sizes)
    sizes = task.sizes
    route = RouteOptions(regressor=released_regressor(sizes))
    if task.kind == "tuples":
        small = cells * sum(sizes) <= 6e9 and cells <= 2**21 and max(sizes) <= 4096
        route = RouteOptions("spectral" if small else "filter")
    corrects = bool(head.layers) or int(head.weight[:-1].count_nonzero()) > 1
    kept = asked in ("linear", "network") or corrects
    # That version chose its terms on the whole sample, also before a head.
    task = replace(task, effort=1 / thresholds.SELECTION_UNDER_HEAD)
    fit = fit_route(replace(task, headed=kept and route.route == "filter"), route, False)
    budget = min(4e11, 4e10 + 5e5 * task.train.size(1))
    wanted = kept or task.kind != "tuples" or (asked != "none" and budget >= 750_000 * max(sizes))
    families = (VARIANTS_OF_2 if kernels is None else kernels) if wanted else ()
    stored = recipes_of_2(_keys(task, families, budget), sizes)
    recipes = {key: Recipe(**fields) for key, fields in stored.items()}
    products = KernelProducts.of(with_mirrors(task, main_products(task, recipes), recipes), recipes)
    layout = convert(products, KernelProducts, loading=False)
    is_bare = task.kind != "tuples" and asked == "none"
    kind = "network" if head.layers else "linear" if products.terms and not is_bare else "none"
    return {"settings": fit.settings | {"head": kind}, "layout": not is_bare and layout}


def _rules_of_2(rules: dict[str, Any]) -> dict[str, Any]:
    count = len(rules["relations"])
    return rules | {
        "relations": torch.tensor(rules["relations"]).long(),
        "steps": torch.tensor(rules["steps"]).long().view(count, -1 if count else 1),
        "weights": torch.tensor(rules["weights"]).view(count, 2, 3),
        "precision": torch.tensor(rules["precision"]),
    }


def upgraded(
    stored: dict[str, Any] | None, head: Head, options: HeadOptions, task_of: Callable[..., Task]
) -> dict[str, Any]:
    """Its ``head`` changes in place. Version 1 took links that are listed once for directed ones,
    and before version 3 a repeated link had its largest weight, and no graph was left out as
    memorised."""
    reading = {"one_way": stored is None or stored.get("one_way", False), "counts_repeats": False}
    reading["tests_graphs"] = False
    stored = stored or _description_of_1(task_of(**reading), options, head)
    rules = stored.get("rules") and _rules_of_2(stored["rules"])
    evidence = evidence_of_3(stored["layout"], rules)
    if "clock" in stored:
        head.source = events_last(head.source, len(head.log_scale), stored["layout"])
        stored["sequels"] = stored["sequels"] and torch.tensor(stored["sequels"])
        evidence = stream_of_3(evidence, stored)
    new = stored.get("new")
    if new:
        numbers = {name: torch.tensor(each) for name, each in new["head"].items()}
        rare = [0.0] * len(new["layout"]["terms"][0]["kernels"])
        own = evidence_of_3(new["layout"], rules)
        new = {"evidence": own, "head": numbers | {"layers": []}, "rare": rare}
    return {"settings": stored["settings"], "evidence": evidence, "new": new, "reading": reading}
