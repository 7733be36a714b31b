"""Which terms a problem gets: those that its shape allows, and that are not too expensive."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import combinations, product

from tgp_top import _thresholds as thresholds
from tgp_top.heads.bank import PATHS, Bank, BankTerm, Layout, Recipe
from tgp_top.heads.bank_builder import FAMILIES, TYPED, Evidence, mirrored
from tgp_top.paths.walks import TERMS
from tgp_top.routes.regression.scorer import FactorScorer
from tgp_top.tuning.task import Task
from tgp_top.typing import Scorer


def query_mode(task: Task) -> int:
    """The mode along which a head's queries run. Along the largest, a fold has the fewest."""
    if task.is_knowledge_graph and task.shared_type is not None:
        return task.shared_type[1]
    return max(task.modes, key=lambda j: (task.sizes[j], j))


def first_modes(task: Task) -> list[int]:
    """For each mode, the first that its node type fills."""
    return [task.modes_of(nodes)[0] for nodes in task.nodes]


def offered_kernels(evidence: Evidence, families: Collection[str]) -> dict[str, Recipe]:
    """The kernels that are cheap enough to build for every fold, under keys such as ``1:band2``."""
    count = evidence.task.train.size(1)
    builds = 1 + min(
        thresholds.FOLDS, math.ceil(thresholds.FOLDS * thresholds.USUAL_HELD_OUT / count)
    )
    budget = min(
        thresholds.BUILD_WORK + thresholds.BUILD_WORK_PER_TUPLE * count, thresholds.MOST_BUILD_WORK
    )
    recipes = {}
    for mode, (name, cls) in product(dict.fromkeys(first_modes(evidence.task)), FAMILIES.items()):
        source = evidence.source(mode)
        if name not in families or (cls.role == "pair" and source.relation is None):
            continue
        kernels = list(product(range(cls.count(source)), cls.variants_for(source)))
        if kernels and cls.cost(source) * builds > budget:
            continue
        for place, kernel in enumerate(kernels):
            recipes[f"{mode}:{name}{place + 1 if place else ''}"] = Recipe(name, mode, *kernel)
    return recipes


def _terms(task: Task, recipes: Mapping[str, Recipe]) -> Iterator[BankTerm]:
    """State dicts of format 1 rest on the order of these, for the kernels of their time."""
    count, firsts = len(task.nodes), first_modes(task)
    modes, names = range(count), [nodes.name for nodes in task.nodes]
    paired = modes if count <= thresholds.MOST_PAIRED_MODES else range(0)

    def term(
        along: dict[int, str], title: str, support: str = "known", rest: str = "self"
    ) -> BankTerm:
        return BankTerm(support, [along.get(j, rest) for j in modes], title)

    def offered(j: int, *roles: str) -> dict[str, str]:
        kernels = {key: FAMILIES[r.family] for key, r in recipes.items() if r.mode == firsts[j]}
        return {
            key: f"{names[j]}: {cls.title}" for key, cls in kernels.items() if cls.role in roles
        }

    # Along either mode of a pair, a walk through the tuples gives the same paths.
    walked = task.modes[-1] if len(task.modes) < count else task.sizes.index(min(task.sizes))
    within = count == 2 and task.symmetric is not None
    for j in modes:
        roles = ["slices", "side"] + ["spectral"] * (count != 2 or (j == walked and not within))
        for key, title in offered(j, *roles, *["answers"] * (j == query_mode(task))).items():
            yield term({j: key}, title)
            if task.kind != "tuples" and key in offered(j, "side"):
                yield term({j: key}, title, "listed" if task.kind == "values" else "false")
    sides, links = (
        [list(offered(j, *roles).items()) for j in modes]
        for roles in (["side"], ["slices", "spectral"])
    )
    for a, b in combinations(paired, 2):
        both = list(product(sides[a][:1] + links[a][:1], sides[b][:1] + links[b][:1]))
        both += [
            (left, right)
            for left, right in product(sides[a], sides[b])
            if recipes[left[0]].family == recipes[right[0]].family == "nearby"
            and recipes[left[0]].variant == recipes[right[0]].variant
        ]
        for left, right in both:
            yield term({a: left[0], b: right[0]}, f"{left[1]}, with {right[1]}")
    for j in modes if count > 2 else ():
        yield term({j: "all"}, f"tuples that differ only in {names[j]}")
        for k in (k for k in paired if k != j and links[k]):
            yield term({j: "all", k: links[k][0][0]}, f"{links[k][0][1]}, with any {names[j]}")
    if (twice := task.shared_type) is not None:
        a, b = twice
        if task.symmetric is None:
            yield term({}, "the tuple turned round", "turned")
            for j in modes:
                for key, title in offered(j, "slices").items():
                    yield term({j: key}, f"{title}, turned round", "turned")
        yield term({a: "self", b: "self"}, "a node with itself", "diagonal", "all")
        for key, title in offered(a, "pair").items():
            yield term({a: key, b: "self"}, title, "diagonal", "all")


def _with_recipes(terms: list[BankTerm], recipes: Mapping[str, Recipe]) -> Layout:
    return Layout(terms, {k: recipes[k] for term in terms for k in term.kernels if k in recipes})


def with_mirrors(task: Task, given: Iterable[BankTerm], recipes: Mapping[str, Recipe]) -> Layout:
    """Some terms, each beside its mirror image."""
    terms: list[BankTerm] = []
    for term in given:
        for each in (term, mirrored(term, task.symmetric, recipes)):
            terms += [each] * (each not in terms)
    return _with_recipes(terms, recipes)


def _on_residuals(layout: Layout) -> Iterator[BankTerm]:
    """Latent factors miss what only a few nodes share, which their neighbours' residuals show."""
    for support, kernels, title in layout.terms:
        acting = [layout.recipes[key].family for key in kernels if key in layout.recipes]
        if support == "known" and acting == ["neighbors"]:
            yield BankTerm("residual", kernels, f"{title}, beyond the latent factors")


def path_terms(task: Task) -> Iterator[BankTerm]:
    assert task.path_modes is not None
    modes, relation = range(len(task.nodes)), task.path_modes[2:]
    for end, (name, title) in product(task.path_modes[:2], TERMS.items()):
        yield BankTerm(PATHS, [name if j == end else "self" for j in modes], title)
    if relation and task.symmetric is None:
        kernels = ["all" if j in relation else "self" for j in modes]
        yield BankTerm("turned", kernels, "any relation between the two, turned round")


def layout_of(task: Task, recipes: Mapping[str, Recipe]) -> Layout:
    """Every term that the task's shape gives with these kernels."""
    return with_mirrors(task, _terms(task, recipes), recipes)


def affordable_bank(evidence: Evidence, base: Scorer, layout: Layout) -> Bank:
    """Without the terms that would make a query slow."""
    task, (terms, recipes) = evidence.task, layout
    costs = (bank := evidence.bank(base, layout)).as_sum.costs(query_mode(task))
    most = [
        thresholds.PAIR_TERM_WORK if t.support == "diagonal" else thresholds.TERM_WORK
        for t in terms
    ]
    expensive = [term for f, term in enumerate(terms, 1) if not costs.is_within(f, most[f - 1])]
    kept = [
        t
        for t in terms
        if t not in expensive and mirrored(t, task.symmetric, recipes) not in expensive
    ]
    return evidence.bank(base, _with_recipes(kept, recipes)) if expensive else bank


def plan_bank(evidence: Evidence, base: Scorer, families: Collection[str]) -> Bank:
    """The main bank of the whole task."""
    layout = layout_of(evidence.task, offered_kernels(evidence, families))
    if isinstance(base, FactorScorer):
        layout.terms.extend([*_on_residuals(layout)])
    if TYPED in families and evidence.task.has_paths:
        layout.terms.extend(path_terms(evidence.task))
    return affordable_bank(evidence, base, layout)
