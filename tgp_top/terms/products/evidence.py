"""Kernel products as evidence.

Each spreads some tuples ``t`` with coefficients ``c``, its *support*, over a product of one kernel
for each mode: ``f(i) = sum_t c_t prod_j K_j[i_j, t_j]``.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress, product, starmap
from typing import Any, ClassVar, Self, cast

import torch
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top.data import PAIR, Adjacency, Contexts, NodeSet, Queries, Record, Task, swap
from tgp_top.terms.interface import Column, Evidence, Visible, share_out
from tgp_top.terms.kernels.base import Source
from tgp_top.terms.kernels.operators import OPERATOR, Factor, Operator, Sparse
from tgp_top.terms.products.layout import (
    FAMILIES,
    NAMED_PRODUCT,
    RECIPE,
    NamedProduct,
    Recipe,
    first_modes,
    main_products,
    mirrored,
    mixed_modes,
    on_residuals,
    query_mode,
    with_mirrors,
)
from tgp_top.terms.products.product import Product, Support
from tgp_top.terms.products.sum import ProductSum
from tgp_top.typing import ModePair

# The kernels between a link's two nodes that read their features or another graph, and no link.
_OF_LIKENESS = {"smoothed", "adjacent"}


@dataclass(eq=False)
class KernelProducts(Evidence):
    """Some products, with the recipe of each operator that they name."""

    name = "products"
    stored: ClassVar = {"terms": [NAMED_PRODUCT], "recipes": {str: RECIPE}}
    families = tuple(name for name, cls in FAMILIES.items() if cls.role != "mix")
    serves_new_nodes = False

    terms: list[NamedProduct]
    recipes: dict[str, Recipe]

    @classmethod
    def of(cls, terms: list[NamedProduct], recipes: Mapping[str, Recipe]) -> Self:
        """With only the recipes that they need."""
        keys = [key for term in terms for key in term.kernels if key in recipes]
        return cls(terms, {key: recipes[key] for key in keys})

    @classmethod
    def plan(cls, visible: Visible, families: Collection[str]) -> Self | None:
        recipes = offered_kernels(visible, families)
        terms = with_mirrors(visible.task, main_products(visible.task, recipes), recipes)
        if hasattr(visible.base, "residuals"):
            terms += on_residuals(terms, recipes)
        return cls.of(terms, recipes).affordable(visible)

    def affordable(self, visible: Visible) -> Self | None:
        """Without the terms that would make a query slow; ``None`` if that leaves none."""
        if not self.terms:
            return None
        task = visible.task
        costs = cast(KernelTerms, visible.terms(self)).costs(query_mode(task))
        expensive = []
        for feature, term in enumerate(self.terms):
            most = thresholds.PAIR_TERM_WORK if term.support == "diagonal" else thresholds.TERM_WORK
            if not costs.is_within(feature, most):
                expensive += [term, mirrored(term, task.symmetric, self.recipes)]
        if not expensive:
            return self
        del visible.memo[self]
        kept = [term for term in self.terms if term not in expensive]
        return self.of(kept, self.recipes) if kept else None

    def build(self, visible: Visible) -> "KernelTerms":
        task = visible.task
        supports = supports_of(visible)
        if any(term.support == "residual" for term in self.terms):
            supports = supports | {"residual": cast(Any, visible.base).residuals(task.symmetric)}
        operators = {key: operator_of(visible, recipe) for key, recipe in self.recipes.items()}
        mixed = {task.nodes[mode] for mode in mixed_modes(self.recipes)}
        new = [~task.explored(nodes) & (nodes in mixed) for nodes in task.nodes] if mixed else []
        terms = KernelTerms(self, supports, operators, task.sizes, task.symmetric, new)
        if visible.whole is not None:
            terms.share_costs(visible.shared.setdefault(self, {}))
        return terms


@dataclass(eq=False)
class KernelTerms(ProductSum):
    """The products of a ``layout``, over their supports and operators.

    Where kernels write new nodes as mixes of old ones, ``new`` marks those in each mode.
    """

    name = "products"
    stored: ClassVar = {
        "layout": KernelProducts,
        "supports": {
            str: Record(Support, {"index": Tensor, "coefficients": Tensor, "turned": PAIR})
        },
        "operators": {str: OPERATOR},
        "sizes": [int],
        "symmetric": PAIR,
        "new": [Tensor],
    }

    layout: KernelProducts
    supports: dict[str, Support]
    operators: dict[str, Operator]
    sizes: Sequence[int]
    symmetric: ModePair | None
    new: list[Tensor]

    def __post_init__(self) -> None:
        # A file keeps tensors shared, not their holders, and work is shared by holder.
        holders: dict[Tensor, Sparse] = {}

        def shared(factor: Factor) -> Factor:
            if isinstance(factor, Sparse):
                return holders.setdefault(factor.rows.weight, factor)
            return factor

        named = {key: tuple(map(shared, factors)) for key, factors in self.operators.items()}
        kernels = {**named, "self": (), "all": None}
        products = [
            Product(feature, self.supports[support], tuple(kernels[key] for key in keys))
            for feature, (support, keys, _) in enumerate(self.layout.terms)
        ]
        columns = [*starmap(self._column, enumerate(self.layout.terms))]
        super().__init__(products, self.sizes, self._typical(), columns)

    def _column(self, feature: int, term: NamedProduct) -> Column:
        recipes = self.layout.recipes
        families = {recipes[key].family for key in term.kernels if key in recipes}
        image = self.layout.terms.index(mirrored(term, self.symmetric, recipes))
        column = Column(term.title, families, twin=max(0, image - feature))
        is_between = term.support == "diagonal"
        if is_between and families and not self.new:
            column = column._replace(reasons="likeness" if families & _OF_LIKENESS else "links")
        if term.support == "false" or (is_between and not families):
            return column
        return column._replace(group=(term.title, *(key in recipes for key in term.kernels)))

    def _typical(self) -> Tensor:
        """Tuples on which to count what a query costs. A mix costs nothing at an old node."""
        index = self.supports["known"].index
        for mode, marks in enumerate(self.new):
            new = marks.nonzero()[:, 0]
            if len(new):
                index = index.clone()
                index[mode] = new[index[mode] % len(new)]
        return index

    def prices(self, mode: int) -> dict[tuple[int, ...], float]:
        twins = [(x, x + column.twin) for x, column in enumerate(self.columns) if column.twin]
        alone = [(x,) for x in range(len(self.columns)) if not any(x in pair for pair in twins)]
        return {group: sum(map(self.costs(mode).price, group)) for group in [*twins, *alone]}

    def only(self, kept: Sequence[bool]) -> tuple["KernelTerms", KernelProducts]:
        layout = self.layout.of([*compress(self.layout.terms, kept)], self.layout.recipes)
        operators = {key: self.operators[key] for key in layout.recipes}
        return replace(self, layout=layout, operators=operators), layout

    def credits(self, cell: Queries, known: Tensor) -> Sequence[Tensor | None]:
        parts = zip(self.layout.terms, self.contributions(cell.index[:, 0], known), strict=True)
        return [None if term.support == "diagonal" else share_out(1, x) for term, x in parts]


_NEIGHBORS = 12


def _supports(task: Task) -> dict[str, Support]:
    observed = task.observed
    weights = observed.weights_or_ones()
    supports = {"known": Support(observed.index, weights)}
    if task.kind == "values":
        known = Support(observed.index, weights * task.standardized(observed))
        supports = {"known": known, "listed": supports["known"]}
    elif task.kind == "labels":
        assert observed.targets is not None
        shares = {"known": observed.targets, "false": 1 - observed.targets}
        supports = {
            name: Support(observed.index[:, share > 0], (weights * share)[share > 0])
            for name, share in shares.items()
        }
    pair = task.shared_type
    if pair is not None:
        known = supports["known"]
        if task.symmetric is None:
            supports["turned"] = Support(swap(known.index, pair), known.coefficients, pair)
        nodes = torch.arange(task.sizes[pair[0]], device=task.device)
        rows = [nodes if j in pair else nodes * 0 for j in range(len(task.sizes))]
        supports["diagonal"] = Support(torch.stack(rows), weights.new_ones(len(nodes)))
    return supports


def supports_of(visible: Visible) -> dict[str, Support]:
    """The tuples that a product may spread, by name."""
    return visible.once("supports", lambda: _supports(visible.task))


def _side(visible: Visible, nodes: NodeSet, like: Tensor) -> Source:
    """The graphs of a node type. Holding out can change one, so only the latest are kept."""
    key = Source, nodes.name
    if visible.shared.get(key, (None,))[0] is not nodes:
        graphs = [graph.normalized() for graph in nodes.all_graphs(_NEIGHBORS)]
        source = Source(nodes.num_nodes, graphs, similarities=nodes.similarities, like=like)
        source.words = [x for x in nodes.features if not isinstance(x, Tensor)]
        visible.shared[key] = nodes, source
    return visible.shared[key][1]


def source_of(visible: Visible, mode: int) -> Source:
    """Of the node type that ``mode`` is the first to fill."""
    sources = visible.once(Source, dict)
    if mode in sources:
        return sources[mode]
    task = visible.task
    nodes = task.nodes[mode]
    known = supports_of(visible)["known"]
    modes = task.modes_of(nodes)
    filled = modes[:1] if task.symmetric and set(modes) == set(task.symmetric) else modes
    contexts = Contexts.of(known.index, filled)
    weights = known.coefficients.repeat(len(filled))
    shape = nodes.num_nodes, max(1, contexts.count)
    slices = Sparse.of(contexts.node, contexts.context, weights, shape)
    side = _side(visible, nodes, known.coefficients[:0])
    sources[mode] = replace(side, slices=slices, explored=task.explored(nodes), side=side, memo={})
    sources[mode].effort = task.effort
    pair = task.shared_type
    if pair is not None and pair[0] in modes:
        graph = Adjacency.from_edges(known.index[list(pair)], known.coefficients.abs(), shape[0])
        sources[mode].relation = Sparse(replace(graph, weight=graph.weight / graph.weight.mean()))
    return sources[mode]


def forget_sources(visible: Visible) -> None:
    """Once the kernels are built, their sources only take memory."""
    visible.memo.pop(Source, None)


def operator_key(recipe: Recipe) -> Recipe:
    return recipe._replace(variant=tuple(recipe.variant))


def operator_of(visible: Visible, recipe: Recipe) -> Operator:
    key = operator_key(recipe)

    def build() -> Operator:
        cls = FAMILIES[key.family]
        source = source_of(visible, key.mode)
        if key.number >= cls.count(source):
            raise ValueError("these are not the graphs that the model was fitted to; fit again")
        if source.side and cls.role == "side":
            source = source.side
        return source.once(key, lambda: cls(source, key.number, tuple(key.variant)).factors())

    return visible.once(key, build)


def offered_kernels(visible: Visible, families: Collection[str]) -> dict[str, Recipe]:
    """The kernels that are cheap enough to build for every fold, under keys such as ``1:band2``."""
    count = visible.task.train.size(1)
    builds = 1 + min(
        thresholds.FOLDS, math.ceil(thresholds.FOLDS * thresholds.USUAL_HELD_OUT / count)
    )
    budget = min(
        thresholds.BUILD_WORK + thresholds.BUILD_WORK_PER_TUPLE * count, thresholds.MOST_BUILD_WORK
    )
    recipes = {}
    for mode, (name, cls) in product(dict.fromkeys(first_modes(visible.task)), FAMILIES.items()):
        source = source_of(visible, mode)
        if name not in families or (cls.role == "pair" and source.relation is None):
            continue
        kernels = list(product(range(cls.count(source)), cls.variants_for(source)))
        if kernels and cls.cost(source) * builds > budget:
            continue
        for place, kernel in enumerate(kernels):
            recipes[f"{mode}:{name}{place + 1 if place else ''}"] = Recipe(name, mode, *kernel)
    return recipes
