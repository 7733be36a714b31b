"""What kernel products are built from: the visible tuples, and each node type's kernels."""

import math
from collections.abc import Collection
from dataclasses import replace
from itertools import product

import torch
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top.data import Adjacency, Contexts, NodeSet, Task, swap
from tgp_top.terms.interface import Visible
from tgp_top.terms.kernels.base import Source
from tgp_top.terms.kernels.operators import Operator, Sparse
from tgp_top.terms.products.layout import FAMILIES, Recipe, first_modes
from tgp_top.terms.products.product import Support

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
