"""Building a bank's terms from any part of a task's tuples."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from tgp_top.graphs import Adjacency, NodeSet
from tgp_top.graphs.links import Contexts
from tgp_top.heads.bank import PATHS, Bank, BankTerm, Layout, Recipe
from tgp_top.kernels import KERNELS, Source
from tgp_top.kernels.base import BankKernel
from tgp_top.kernels.operators import Operator, Sparse, extended, multiply
from tgp_top.paths.builder import build_walks
from tgp_top.paths.rules import Rules
from tgp_top.paths.walks import Walks
from tgp_top.routes.regression.scorer import FactorScorer
from tgp_top.terms import Support
from tgp_top.tuning.task import Task
from tgp_top.tuples import swap
from tgp_top.tuples.candidates import NodePopularity
from tgp_top.typing import ModePair, Scorer

#: The families of kernels, by name.
FAMILIES = {cls.name: cls for cls in KERNELS if issubclass(cls, BankKernel)}
#: Beside those, the name of typed paths.
TYPED = "typed"
#: The families from which the main bank is chosen.
OFFERED = [*(name for name, cls in FAMILIES.items() if cls.role != "mix"), TYPED]
_NEIGHBORS = 12


def mirrored(term: BankTerm, pair: ModePair | None, recipes: Mapping[str, Recipe]) -> BankTerm:
    """The term that has, at each tuple, this one's value at the tuple's mirror image."""
    mixes = any(is_mix(recipes[key]) for key in term.kernels if key in recipes)
    if pair is None or (term.support == "diagonal" and not mixes):  # Pair kernels are symmetric.
        return term
    order = swap(torch.arange(len(term.kernels), device="cpu"), pair).tolist()
    return term._replace(kernels=[term.kernels[j] for j in order])


def is_mix(recipe: Recipe) -> bool:
    return FAMILIES[recipe.family].role == "mix"


def mixed_modes(recipes: Mapping[str, Recipe]) -> set[int]:
    """Those whose new nodes some kernel writes as mixes of old ones."""
    return {recipe.mode for recipe in recipes.values() if is_mix(recipe)}


class BankBuilder:
    """Makes what the tuples do not change only once, for the whole task and all its folds.

    Typed paths follow the given ``rules``. Without any, each bank learns its own.
    """

    def __init__(self, rules: Rules | None = None) -> None:
        self.rules = rules
        self._sides: dict[str, tuple[NodeSet, Source]] = {}

    def side(self, nodes: NodeSet, like: Tensor) -> Source:
        """The graphs of a node type. Holding out can change one, so only the latest are kept."""
        if self._sides.get(nodes.name, (None,))[0] is not nodes:
            graphs = [graph.normalized() for graph in nodes.all_graphs(_NEIGHBORS)]
            source = Source(nodes.num_nodes, graphs, similarities=nodes.similarities, like=like)
            self._sides[nodes.name] = nodes, source
        return self._sides[nodes.name][1]

    def build(self, task: Task, base: Scorer, layout: Layout | None) -> Bank:
        return Evidence(self, task).bank(base, layout)


class Evidence:
    """What the banks of one set of tuples are made from. They share what they can with ``main``,
    a bank of the same tuples."""

    def __init__(self, builder: BankBuilder, task: Task, main: Bank | None = None) -> None:
        self._builder, self.task, self._twice = builder, task, task.shared_type
        self._sources: dict[int, Source] = {}
        self._main = main

    @cached_property
    def _supports(self) -> dict[str, Support]:
        if self._main is not None and self._main.supports:
            return {name: x for name, x in self._main.supports.items() if name != "residual"}
        task, observed = self.task, self.task.observed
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
        if (pair := self._twice) is not None:
            known = supports["known"]
            if task.symmetric is None:
                supports["turned"] = Support(swap(known.index, pair), known.coefficients, pair)
            nodes = torch.arange(task.sizes[pair[0]], device=task.device)
            rows = [nodes if j in pair else nodes * 0 for j in range(len(task.sizes))]
            supports["diagonal"] = Support(torch.stack(rows), weights.new_ones(len(nodes)))
        return supports

    @cached_property
    def _walks(self) -> Walks:
        return (self._main and self._main.walks) or build_walks(self.task, self._builder.rules)

    def source(self, mode: int) -> Source:
        """Of the node type that ``mode`` is the first to fill."""
        if mode not in self._sources:
            task, known, nodes = self.task, self._supports["known"], self.task.nodes[mode]
            modes, like = task.modes_of(nodes), known.coefficients
            filled = modes[:1] if task.symmetric and set(modes) == set(task.symmetric) else modes
            contexts = Contexts.of(known.index, filled)
            shape = nodes.num_nodes, max(1, contexts.count)
            slices = Sparse.of(contexts.node, contexts.context, like.repeat(len(filled)), shape)
            side = self._builder.side(nodes, like[:0])
            source = replace(side, slices=slices, explored=task.explored(nodes), side=side, memo={})
            if self._twice is not None and self._twice[0] in modes:
                source.relation = _undirected(known, self._twice, nodes.num_nodes)
            self._sources[mode] = source
        return self._sources[mode]

    def _operator(self, recipe: Recipe) -> Operator:
        if (main := self._main) and (keys := [k for k, r in main.recipes.items() if r == recipe]):
            return main.operators[keys[0]]
        cls, source = FAMILIES[recipe.family], self.source(recipe.mode)
        if recipe.number >= cls.count(source):
            raise ValueError("these are not the graphs that the model was fitted to; fit again")
        source = source.side if source.side and cls.role == "side" else source
        given = recipe.number, tuple(recipe.variant)
        return source.once((cls.name, *given), lambda: cls(source, *given).factors())

    def _nodes(self, walks: Walks | None) -> list[Tensor]:
        counted = [s for name, s in self._supports.items() if name not in ("turned", "diagonal")]
        nodes = [_node_features(counted, j, size) for j, size in enumerate(self.task.sizes)]
        if (pair := self._twice) is None:
            return nodes
        if walks is not None and len(walks.modes) > 2:
            # Coarse degrees leave few kinds of node that no path reaches, and each is scored once.
            ends, like = counted[0].index[list(pair)].flatten(), nodes[0]
            degrees = torch.bincount(ends, minlength=self.task.sizes[pair[0]]).to(like)
            around = ((4 * degrees.log1p()).round() / 4)[None]
            numbers = torch.arange(self.task.sizes[walks.modes[2]], device=like.device)[None]
            return [torch.cat([x, around if j in pair else numbers]) for j, x in enumerate(nodes)]
        relation = self.source(self.task.modes_of(self.task.nodes[pair[0]])[0]).relation
        assert relation is not None
        around = _surroundings(relation.rows)
        return [torch.cat([x, around]) if j in pair else x for j, x in enumerate(nodes)]

    def _mixed_nodes(self, layout: Layout, operators: Mapping[str, Operator]) -> list[Tensor]:
        """Whether each node has tuples, and its log degree or mean target; then both under each
        mix of the new nodes."""
        task, like, found = self.task, self._supports["known"].coefficients, {}
        for nodes in dict.fromkeys(task.nodes):
            modes, targets = task.modes_of(nodes), None
            if task.kind != "tuples":
                targets = task.standardized(task.observed).repeat(len(modes))
            usual = NodePopularity(task.train[modes].flatten(), nodes.num_nodes, targets).values
            own = torch.stack([task.explored(nodes).to(like), usual.to(like).asinh()], 1)
            keys = [k for k, r in layout.recipes.items() if r.mode == modes[0] and is_mix(r)]
            found[nodes] = torch.cat([own, *(multiply(operators[k], own) for k in keys)], 1).t()
        return [found[nodes].contiguous() for nodes in task.nodes]

    def bank(self, base: Scorer, layout: Layout | None, earlier: Bank | None = None) -> Bank:
        """With no layout, the route's score is its only feature. The nodes of an ``earlier`` bank
        for new nodes keep their rows."""
        task, pair = self.task, self.task.symmetric
        if layout is None:
            nodes = [task.observed.weights_or_ones().new_empty(0, size) for size in task.sizes]
            return Bank(base, [], {}, {}, {}, nodes, [], pair)
        terms, recipes = layout
        operators = {key: self._operator(recipe) for key, recipe in recipes.items()}
        if earlier is not None:
            operators = extended(earlier.operators, operators)
        mixed = {task.nodes[j] for j in mixed_modes(recipes)}
        new = [~task.explored(nodes) & (nodes in mixed) for nodes in task.nodes] if mixed else []
        walks = self._walks if any(term.support == PATHS for term in terms) else None
        nodes = self._mixed_nodes(layout, operators) if mixed else self._nodes(walks)
        images = (1 + terms.index(mirrored(term, pair, recipes)) for term in terms)
        twins = [[feature, image] for feature, image in enumerate(images, 1) if feature < image]
        for k in range(len(nodes[pair[0]])) if pair else ():
            twins.append([1 + len(terms) + sum(map(len, nodes[:j])) + k for j in pair or ()])
        supports = self._supports
        if isinstance(base, FactorScorer):
            supports = supports | {"residual": base.residuals(pair)}
        return Bank(base, terms, recipes, supports, operators, nodes, twins, pair, new, walks)


def _undirected(known: Support, pair: ModePair, size: int) -> Sparse:
    graph = Adjacency.from_edges(known.index[list(pair)], known.coefficients.abs(), size)
    return Sparse(replace(graph, weight=graph.weight / graph.weight.mean()))


def _node_features(supports: list[Support], mode: int, size: int) -> Tensor:
    """Each node's sum over each support, squashed, and whether it is in no tuple."""
    sums = [
        s.coefficients.new_zeros(size).index_add_(0, s.index[mode], s.coefficients)
        for s in supports
    ]
    none = torch.stack(sums).abs().sum(0) == 0
    return torch.stack([*(total.asinh() for total in sums), none.to(sums[0])])


def _surroundings(graph: Adjacency) -> Tensor:
    """The size of each node's component, its neighbours' mean degree, and whether it is a leaf."""
    label, degree = graph.components(), graph.degree()[:, None]
    around = (graph @ degree) / degree.clamp(min=1e-12)
    return torch.stack(
        [
            torch.bincount(label)[label].to(degree).log(),
            around[:, 0].asinh(),
            (graph.ptr.diff() == 1).to(degree),
        ]
    )
