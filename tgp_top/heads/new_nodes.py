"""The head for cells that have a new node: one that has a graph or features, but no tuple.

It learns from folds that hold whole nodes out. Its terms see a new node only as a mix of old
ones, so a node that joins after the fit needs no more than its own rows of those mixes.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import combinations

from tgp_top import _thresholds as thresholds
from tgp_top.heads.bank import Bank, BankTerm, Layout, Recipe
from tgp_top.heads.bank_builder import FAMILIES, OFFERED, BankBuilder, Evidence, is_mix, mixed_modes
from tgp_top.heads.bank_plan import (
    affordable_bank,
    first_modes,
    offered_kernels,
    path_terms,
    with_mirrors,
)
from tgp_top.heads.cross_fit import RowSupply, fold_banks, fold_rows
from tgp_top.heads.head_problem import FittedHead, HeadProblem, platt
from tgp_top.heads.scorer import HeadScorer
from tgp_top.heads.training_rows import Rows
from tgp_top.kernels import Source
from tgp_top.routes.filter.scorer import FilterScorer
from tgp_top.tuning.hold_outs import Nodes
from tgp_top.tuning.task import Task
from tgp_top.typing import Scorer

# The rows of one new node are correlated, so cross-validation by query would choose too weak an L2
# penalty. Its strength is instead this much for each held-out tuple, up to a limit.
_PRIOR_PER_TUPLE, _MOST_PRIOR = 0.25, 750.0
# More of a new node's tuples are left to find than of an old one's. This is that, in log-odds.
_LEAD = 0.5
_LEAST_SLOPE = 0.01  # Scores that tell nothing still break ties.
# The steps of a walk along a graph, which may be large, and along a similarity's graph of
# neighbours. There one step adds nothing to the other mixes, and for values more only blur them.
_GRAPH_STEPS, _SIMILARITY_STEPS = (1, 2, 4), (2, 8)
# The kernels along a new node's partners, by their power or their number of steps.
_OF_PARTNERS = {"neighbors": 2, "nearby": 2}


def no_base(task: Task) -> FilterScorer:
    """A score of zero. A convex fit would have to be solved again for each node that joins."""
    sources = [Source(size, []) for size in task.sizes]
    return FilterScorer(sources, task.train[:, :1], task.observed.weights_or_ones()[:1] * 0, [])


def _recipes(evidence: Evidence) -> dict[str, Recipe]:
    """The mixes of the types whose nodes can be held out, and two kernels for old partners."""
    task, types = evidence.task, Nodes.types(evidence.task)

    def is_wanted(recipe: Recipe) -> bool:
        nodes = task.nodes[recipe.mode]
        if recipe.family == "neighbors":  # One tuple a node makes too few of them alike.
            return task.train.size(1) >= thresholds.BAND_DEGREE * nodes.num_nodes
        if recipe.family != "reaching" or nodes not in types:
            return nodes in types
        if recipe.number < len(nodes.graphs):
            return recipe.variant[0] in _GRAPH_STEPS
        return recipe.variant[0] in _SIMILARITY_STEPS and task.kind != "values"

    offered = offered_kernels(evidence, [*(FAMILIES.keys() - OFFERED), *_OF_PARTNERS])
    return {
        key: recipe
        for key, recipe in offered.items()
        if is_wanted(recipe) and _OF_PARTNERS.get(recipe.family) in (None, recipe.variant[0])
    }


def _terms(task: Task, recipes: Mapping[str, Recipe]) -> Iterator[BankTerm]:
    modes, firsts = range(len(task.nodes)), first_modes(task)
    own = [{key: r for key, r in recipes.items() if r.mode == first} for first in firsts]
    new = [[key for key, recipe in each.items() if is_mix(recipe)] for each in own]
    old = [[key for key, recipe in each.items() if not is_mix(recipe)] for each in own]
    # The first mix of each graph stands for the others in the terms that add less.
    first = {(r.mode, r.family, r.number): key for key, r in reversed([*recipes.items()])}
    leading = [[key for key in keys if key in first.values()] for keys in new]

    def terms(along: dict[int, str], support: str = "known", rest: str = "self") -> list[BankTerm]:
        named = {j: recipes[key] for j, key in along.items() if key in recipes}
        parts = [f"{task.nodes[j].name}: {FAMILIES[r.family].title}" for j, r in named.items()]
        title = ", with ".join(parts) + {"turned": ", turned round"}.get(support, "")
        both = support == "known" and task.kind == "labels"
        kernels = [along.get(j, rest) for j in modes]
        return [BankTerm(name, kernels, title) for name in [support, *["false"] * both]]

    for j in modes:
        for key in new[j]:
            yield from terms({j: key})
        for key in leading[j]:
            for k in (k for k in modes if k != j and len(modes) <= thresholds.MOST_PAIRED_MODES):
                for other in [*old[k], *["all"] * (len(modes) > 2)]:
                    yield from terms({j: key, k: other})
    able = [j for j in modes if new[j]]
    paired = combinations(able, 2) if len(able) <= thresholds.MOST_PAIRED_MODES else ()
    for group in (*paired, *[able] * (len(able) > 2)):
        for place in range(max(len(new[j]) for j in group)):
            yield from terms({j: new[j][place % len(new[j])] for j in group})
    if (pair := task.shared_type) is not None:
        for a, b in (pair, pair[::-1]):
            for key in new[a]:
                yield from terms({a: key, b: "self"}, "diagonal", "all")
            for key in leading[a]:
                yield from terms({a: key, b: key}, "diagonal", "all")
                yield from terms({a: key}, "turned") if task.symmetric is None else ()


def _planned(evidence: Evidence, recipes: Mapping[str, Recipe], walked: bool) -> Bank | None:
    """``None`` if each mix is too expensive."""
    layout = with_mirrors(task := evidence.task, _terms(task, recipes), recipes)
    layout.terms.extend(path_terms(task) if walked and layout.terms else ())
    if not layout.terms or not (bank := affordable_bank(evidence, no_base(task), layout)).new:
        return None
    # A type with no mix left never grows in this bank, so its graph must not be needed either.
    mixed = mixed_modes(bank.recipes)
    kept = {key: r for key, r in recipes.items() if r.mode in mixed or r.family == "neighbors"}
    return bank if bank.recipes.keys() <= kept.keys() else _planned(evidence, kept, walked)


def fit_for_new(
    task: Task, builder: BankBuilder, shared: Bank, main: FittedHead
) -> HeadScorer | None:
    """In the units of the ``main`` head, whose bank is ``shared``."""
    # A ranking's scores have no common level, so there a lead would mostly add to their errors.
    lead, task = _LEAD * (not task.is_ranking), replace(task, hold_out="nodes")
    evidence = Evidence(builder, task, shared)
    if (bank := _planned(evidence, _recipes(evidence), shared.walks is not None)) is None:
        return None
    del evidence  # Its slices are of no use to the folds, and take much memory.
    folds = fold_rows(task, fold_banks(task, no_base, bank.layout, builder))
    supply = RowSupply(task, bank, folds, 0.0)
    # Under a strong prior, more rows add little. Only without negatives are they cheap.
    fewest, most = thresholds.NEW_NODE_QUERIES
    affordable = min(max(int(thresholds.NEW_NODE_WORK // max(1, supply.query_work)), fewest), most)
    rows = supply.more(affordable if task.kind == "tuples" else thresholds.QUERIES[1])
    if not rows:
        return None
    problem = HeadProblem.of(Rows.join(rows), bank, task)
    head, _, held_out = problem.fit_linear(min(_PRIOR_PER_TUPLE * supply.tuples, _MOST_PRIOR))
    if task.kind == "values":
        head.rescale(*task.units[::-1])
    else:
        slope, intercept = platt(problem.objective, held_out)
        if main.calibration is None:  # The two heads meet at the score of an average cell.
            unit, origin = 1.0, problem.objective.neutral(held_out) - main.neutral - lead
        else:
            unit, origin = main.calibration[0] or 1.0, main.calibration[1]
        head.rescale(max(slope, _LEAST_SLOPE) / unit, (intercept - origin) / unit)
    return HeadScorer(bank, head)


def bank_for_new(task: Task, layout: Layout | None, builder: BankBuilder, main: Bank) -> Bank:
    """With given terms. It shares what it can with the ``main`` bank of the same tuples."""
    return Evidence(builder, task, main).bank(no_base(task), layout)


def rebuilt(scorer: HeadScorer, task: Task, base: Scorer, builder: BankBuilder) -> HeadScorer:
    """The same heads, over the banks of other tuples. A stored head may be in double precision."""
    bank, for_new = builder.build(task, base, scorer.bank.layout), scorer.for_new
    like = task.observed.weights_or_ones()
    if for_new is not None:
        of_new = bank_for_new(task, for_new.bank.layout, builder, bank)
        for_new = replace(for_new, bank=of_new, head=for_new.head.to(like))
    return replace(scorer, bank=bank, head=scorer.head.to(like), for_new=for_new)


def grown(scorer: HeadScorer, task: Task) -> HeadScorer:
    """A scorer for new nodes, with further nodes. The others keep their scores."""
    builder = BankBuilder(scorer.bank.rules)
    bank = Evidence(builder, task).bank(no_base(task), scorer.bank.layout, scorer.bank)
    return replace(scorer, bank=bank)
