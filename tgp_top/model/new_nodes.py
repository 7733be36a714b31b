"""Cells that have a new node: one that has a graph or features, but no tuple.

Their head learns from folds that hold whole nodes out. Its terms see a new node only as a mix of
old ones, so a node that joins after the fit needs no more than its own rows of those mixes.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, ClassVar, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from tgp_top import _thresholds as thresholds
from tgp_top.data import KnownTuples, Nodes, NodeSet, Queries, Task
from tgp_top.model.head.learning import fit_head
from tgp_top.model.head.options import HeadOptions
from tgp_top.model.head.problem import FittedHead, residuals_of
from tgp_top.model.head.scorer import HeadScorer
from tgp_top.terms import (
    FAMILIES,
    BankEvidence,
    ConvexFit,
    Cost,
    Facts,
    FoldRows,
    Folds,
    KernelProducts,
    KernelTerms,
    MixedNumbers,
    NodeTerms,
    Reason,
    Recipe,
    RouteOptions,
    Scorer,
    Share,
    Values,
    Visible,
    Wrapper,
    exact_refit,
    extended,
    forget_sources,
    is_mix,
    mixed_modes,
    mixed_products,
    offered_kernels,
    operator_key,
    operator_of,
    with_mirrors,
)

# More of a new node's tuples are left to find than of an old one's. This is that, in log-odds.
_LEAD = 0.5
_LEAST_SLOPE = 0.01  # Scores that tell nothing still break ties.
# The steps of a walk along a graph, which may be large, and along a similarity's graph of
# neighbours. There one step adds nothing to the other mixes, and for values more only blur them.
_GRAPH_STEPS = (1, 2, 4)
_SIMILARITY_STEPS = (2, 8)
# The kernels along a new node's partners, by their power or their number of steps.
_OF_PARTNERS = {"neighbors": 2, "nearby": 2}
# A node with no tuple counts as rare with at most this chance: where scores compare within a query,
# and where they compare across queries. These did best on validation splits of both kinds.
_MOST_RARE_IN_RANKINGS = 0.9
_MOST_RARE = 0.8


def _mixes(scorer: HeadScorer) -> KernelTerms:
    return scorer.inner.parts[1]


@dataclass(eq=False)
class NewNodeScorer(Wrapper, Scorer):
    """One ranking of old, rare and new nodes.

    A cell of old nodes has the ``inner`` score ``s``, and one with a new node the score ``t`` of
    the head ``for_new``. A node of the fit that has no tuple may be new, or only *rare*: it may
    lack them by chance, which the inner head has learned about. Its cell has the mixture
    ``log(r exp(s) + (1 - r) exp(t))``, with the mode's chance ``r`` of being ``rare``. A cell with
    a node that joined after the fit has no ``s``.
    """

    name = "new nodes"
    stored: ClassVar = {"inner": HeadScorer, "for_new": HeadScorer, "rare": [float]}

    inner: HeadScorer
    for_new: HeadScorer
    rare: list[float]

    def __post_init__(self) -> None:
        self.sizes = self.for_new.sizes
        self.calibration = self.inner.calibration
        self.new = _mixes(self.for_new).new
        #: Of each node type whose new nodes it has learned, the first mode.
        self.modes = mixed_modes(_mixes(self.for_new).layout.recipes)

    @cached_property
    def _is_needed(self) -> bool:
        return any(marks.any() for marks in self.new)

    def has_new(self, by_mode: Iterable[Tensor], skip: int | None = None) -> Tensor:
        """Marks the cells that have a new node, outside the mode ``skip``."""
        marks = [self.new[j][nodes] & (j != skip) for j, nodes in enumerate(by_mode)]
        return reduce(torch.logical_or, marks)

    @cached_property
    def _chances(self) -> list[Tensor]:
        """Each node's ``r``, which is 1 for an old node and 2 for one that joined later."""
        chances = []
        for new, rare, fitted in zip(self.new, self.rare, self.inner.sizes, strict=True):
            chances.append(self.inner.head.center.new_ones(len(new)).masked_fill_(new, rare))
            chances[-1][fitted:] = 2
        return chances

    def _weights(self, by_mode: Iterable[Tensor]) -> tuple[Tensor, Tensor]:
        """Of the inner head and of the other, at each cell."""
        chances = [each[nodes] for each, nodes in zip(self._chances, by_mode, strict=True)]
        chance = reduce(torch.minimum, chances).clamp(max=1)
        has_joined = reduce(torch.maximum, chances) > 1
        return chance * ~has_joined, (1 - chance).masked_fill(has_joined & (chance == 1), 1)

    def _mixture(
        self, by_mode: Iterable[Tensor], score: Callable[[HeadScorer, Tensor], Tensor]
    ) -> Values:
        """``score`` gives a head's scores, of which those in a mask are needed."""
        logs = [weight.log() for weight in self._weights(by_mode)]
        for head, log in zip((self.inner, self.for_new), logs, strict=True):
            is_needed = log > -torch.inf
            if is_needed.any():
                log += score(head, is_needed)
        return [torch.logaddexp(*logs)]

    def cells(self, cells: Queries) -> Values:
        if not self._is_needed:
            return self.inner.cells(cells)

        def score(head: HeadScorer, marks: Tensor) -> Tensor:
            rows = marks.nonzero()[:, 0]
            scores = head.cells(cells[rows])[0]
            return scores.new_zeros(len(cells)).index_copy_(0, rows, scores)

        return self._mixture(cells.index, score)

    def at(self, queries: Queries, nodes: Tensor | None) -> Values:
        if not self._is_needed:
            return self.inner.at(queries, nodes)
        size = self.sizes[queries.mode]

        def score(head: HeadScorer, marks: Tensor) -> Tensor:
            asked = queries.within(head.sizes)
            if nodes is None:
                return pad(head.at(asked, None)[0], (0, size - head.sizes[queries.mode]))
            columns = marks.any(0).nonzero()[:, 0]
            scores = head.at(asked, nodes.where(marks, -1)[:, columns])[0]
            return scores.new_zeros(nodes.shape).index_copy_(1, columns, scores)

        return self._mixture(queries.by_mode(nodes, size), score)

    def batches(self, queries: Queries, size: int) -> Iterable[Tensor]:
        """Queries that have a new node stay apart from the others."""
        if not self._is_needed:
            return super().batches(queries, size)
        is_new = self.has_new(queries.index, queries.mode)
        groups = (marks.nonzero()[:, 0] for marks in (~is_new, is_new))
        return [rows for group in groups if len(group) for rows in group.split(size)]

    def shortlist(
        self, queries: Queries, length: int, known: KnownTuples, weights: Mapping | None = None
    ) -> Tensor:
        """An old query has a list of old nodes, and one of new nodes."""
        if self._is_needed and self.has_new(queries.index, queries.mode).any():
            return self.for_new.shortlist(queries, length, known)
        assert queries.closed is not None
        lists = [queries.index.new_full((len(queries), 1), -1)]
        for scorer, marks in self._lists[queries.mode]:
            closed = queries.closed.within(len(marks), marks)
            if len(known.popularity(queries.mode, len(marks)).order(closed.allowed)):
                own = replace(queries, closed=closed)
                lists.append(scorer.shortlist(own, min(length, len(marks)), known))
        return torch.cat(lists, 1)

    @cached_property
    def _lists(self) -> list[list[tuple[HeadScorer, Tensor]]]:
        """For each mode, each head with marks of the nodes that it proposes."""
        pairs = zip(self.new, self.inner.sizes, strict=True)
        return [[(self.inner, ~new[:size]), (self.for_new, new)] for new, size in pairs]

    def cost(self, mode: int, count: int, tolerance: float = 0.0) -> Cost:
        """The two heads take turns, so only their work adds up."""
        cost = self.inner.cost(mode, count, tolerance)
        if not self._is_needed:
            return cost
        other = self.for_new.cost(mode, count, tolerance)
        return Cost._make(map(max, cost, other))._replace(work=cost.work + other.work)

    def _heads(self, cell: Queries) -> list[tuple[HeadScorer, float]]:
        """Those that score one cell, each with its part in the mixture."""
        chance = float(self._weights(cell.index)[0])
        if chance in (0, 1):
            return [(self.inner if chance else self.for_new, 1.0)]
        part = chance * float((self.inner.cells(cell)[0] - self.cells(cell)[0]).exp())
        return [(self.inner, part), (self.for_new, 1 - part)]

    def shares(self, cell: Queries, known: Tensor) -> Iterable[Share]:
        heads = self._heads(cell)
        return [share.scaled(part) for head, part in heads for share in head.shares(cell, known)]

    def reasons(self, cell: Queries, facts: Facts) -> list[Reason]:
        return self._heads(cell)[-1][0].reasons(cell, facts)

    @property
    def main(self) -> Scorer:
        return self.inner

    def unreached(self, mode: int) -> list[Tensor]:
        """No mix leads from them to an old node."""
        first = self.inner.sizes[mode]
        numbers = self.for_new.inner.parts[-1].numbers[mode][:, first:]
        return [first + (numbers == 0).all(0).nonzero()[:, 0]]

    def rebuilt(self, visible: Visible) -> "NewNodeScorer":
        return NewNodeScorer(self.inner.rebuilt(visible), self.for_new.rebuilt(visible), self.rare)

    def grown(self, task: Task) -> "NewNodeScorer":
        """With the task's further nodes. The others keep their scores."""
        visible = Visible(task, exact_refit(RouteOptions()))
        old = _mixes(self.for_new)
        recipes = old.layout.recipes
        new = {key: operator_of(visible, recipe) for key, recipe in recipes.items()}
        for key, operator in extended(old.operators, new).items():
            visible.memo[operator_key(recipes[key])] = operator
        terms = self.for_new.inner.evidence.build(visible)
        return replace(self, for_new=replace(self.for_new, inner=terms))


class _NodeRows(FoldRows):
    """The rows of the cells of held-out nodes. Nothing says that the cells of a node with no tuple
    at all are wrong."""

    def _scopes(self, queries: Tensor) -> list[tuple[Tensor, Tensor]]:
        fold = self._fold
        assert fold.val is not None
        new = cast(Any, self.terms).parts[1].new
        explored = [~marks for marks in new]
        for nodes, marks in zip(fold.nodes, explored, strict=True):
            marks[fold.val[fold.modes_of(nodes)]] = True
        is_usable = torch.ones_like(queries[0], dtype=torch.bool)
        is_new = ~is_usable
        for mode in {*range(len(fold.nodes))} - {self._mode}:
            is_usable &= explored[mode][queries[mode]]
            is_new |= new[mode][queries[mode]]
        nodes = explored[self._mode]
        return [(is_usable & is_new, nodes), (is_usable & ~is_new, nodes & new[self._mode])]


class _NodeFolds(Folds):
    """Folds that hold whole nodes out."""

    rows_class = _NodeRows


def _recipes(visible: Visible) -> dict[str, Recipe]:
    """The mixes of the types whose nodes can be held out, and two kernels for old partners."""
    task = visible.task
    types = Nodes.types(visible.task)

    def is_wanted(recipe: Recipe) -> bool:
        nodes = task.nodes[recipe.mode]
        if recipe.family == "neighbors":  # One tuple a node makes too few of them alike.
            return task.train.size(1) >= thresholds.BAND_DEGREE * nodes.num_nodes
        if recipe.family != "reaching" or nodes not in types:
            return nodes in types
        if recipe.number < len(nodes.graphs):
            return recipe.variant[0] in _GRAPH_STEPS
        return recipe.variant[0] in _SIMILARITY_STEPS and task.kind != "values"

    mixes = FAMILIES.keys() - KernelProducts.families
    offered = offered_kernels(visible, [*mixes, *_OF_PARTNERS])
    return {
        key: recipe
        for key, recipe in offered.items()
        if is_wanted(recipe) and _OF_PARTNERS.get(recipe.family) in (None, recipe.variant[0])
    }


def _products(visible: Visible, recipes: Mapping[str, Recipe]) -> KernelProducts | None:
    """``None`` if each mix is too expensive."""
    terms = with_mirrors(visible.task, mixed_products(visible.task, recipes), recipes)
    products = KernelProducts.of(terms, recipes).affordable(visible)
    if products is None or not mixed_modes(products.recipes):
        return None
    # A type with no mix left never grows in this bank, so its graph must not be needed either.
    mixed = mixed_modes(products.recipes)
    kept = {key: r for key, r in recipes.items() if r.mode in mixed or r.family == "neighbors"}
    return products if products.recipes.keys() <= kept.keys() else _products(visible, kept)


def _chance_of_rare(task: Task, nodes: NodeSet) -> float:
    """The nodes with one tuple and with two tell how many have none by chance (Chao, 1987)."""
    if task.kind != "tuples":  # That a node has no label says nothing of those that it would have.
        return 0.0
    modes = task.modes_of(nodes)
    ends = task.train[modes[:1] if task.symmetric == tuple(modes) else modes]
    none, one, two = ends.flatten().bincount(minlength=nodes.num_nodes).bincount(minlength=3)[:3]
    by_chance = one * (one - 1) / (2 * (two + 1))
    most = _MOST_RARE_IN_RANKINGS if task.is_ranking else _MOST_RARE
    return most * float((by_chance / none.clamp(min=1)).clamp(max=1))


def with_new_nodes(scorer: HeadScorer, main: FittedHead, task: Task, visible: Visible) -> Scorer:
    """With a head for new nodes, in the units of the ``main`` one, if such a head can be had."""
    products = _products(visible, _recipes(visible))
    if products is None:
        return scorer
    others = [each for each in scorer.inner.evidence.parts if each.serves_new_nodes]
    numbers = MixedNumbers([*filter(is_mix, products.recipes.values())])
    bank = BankEvidence([ConvexFit(is_zero=True), products, *others, numbers]).build(visible)
    forget_sources(visible)
    folds = _NodeFolds(replace(task, hold_out="nodes"))
    # Only the terms of words have been seen to act together enough for a network.
    has_words = any(recipe.family == "words" for recipe in products.recipes.values())
    is_large = task.kind == "tuples" and task.train.size(1) * task.effort >= thresholds.MANY_TUPLES
    asked = HeadOptions("network" if has_words and is_large else "linear", {"kernels": []})
    fitted = fit_head(folds, bank, visible, asked)
    if fitted is None:
        return scorer
    if fitted.calibration is not None:
        slope, intercept = fitted.calibration
        if main.calibration is None:  # The two heads meet at the score of an average cell.
            # A ranking's scores have no common level, so there a lead would only add to errors.
            lead = 0.0 if task.is_ranking else _LEAD
            unit = 1.0
            origin = fitted.neutral - main.neutral - lead
        else:
            unit = main.calibration[0] or 1.0
            origin = main.calibration[1]
        fitted.head.rescale(max(slope, _LEAST_SLOPE) / unit, (intercept - origin) / unit)
    rare = [_chance_of_rare(task, nodes) for nodes in task.nodes]
    # Each mode's numbers, which are the last terms, start with whether its node has a tuple.
    counts = [len(rows) for rows in cast(NodeTerms, bank.parts[-1]).numbers]
    marks = [len(bank.columns) - sum(counts[mode:]) for mode in range(len(counts))]
    residuals = residuals_of(fitted, task, marks)
    return NewNodeScorer(scorer, HeadScorer(bank, fitted.head, residuals=residuals), rare)
