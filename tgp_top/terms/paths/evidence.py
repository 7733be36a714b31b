"""Typed paths as evidence: from a task to its rules and its walks."""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top._host import on_host
from tgp_top.data import Task
from tgp_top.terms.interface import Evidence, Visible
from tgp_top.terms.paths.rules import RULES, Question, Rules, learn_rules, symmetrized
from tgp_top.terms.paths.traits import regress_traits
from tgp_top.terms.paths.typed_graph import TypedGraph
from tgp_top.terms.paths.walks import TYPED, Walks
from tgp_top.terms.products.evidence import KernelProducts
from tgp_top.terms.products.layout import NamedProduct


def _true_edges(task: Task, modes: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """The true tuples as ``[3, N]``, with their weights. A value is true if above the mean."""
    index = task.train
    weights = task.observed.weights_or_ones()
    targets = task.observed.targets
    relation = index[modes[2]] if len(modes) > 2 else index[0] * 0
    edges = torch.stack([index[modes[0]], relation, index[modes[1]]])
    if targets is None:
        return edges, weights
    true = targets > (task.units[0] if task.kind == "values" else 0)
    if task.kind == "labels":
        weights = weights * targets
    return edges[:, true], weights[true]


def _questions(task: Task, graph: TypedGraph, edges: np.ndarray, first: int) -> list[Question]:
    """Each relation's ``edges``, with what its folds would hold out together with one of them."""
    edges = edges[:, np.random.default_rng(0).permutation(edges.shape[1])]
    edges = edges[:, edges[0] != edges[2]]
    edges = edges[:, np.argsort(edges[1], kind="stable")]
    starts = np.searchsorted(edges[1], np.arange(first, graph.num_relations + 1))
    alias = graph.alias
    always = np.zeros(len(graph.alias), bool)
    always[alias[2 * first :]] = task.hold_out == "pairs"
    for place, each in enumerate(task.related.edge_sets):
        always[alias[2 * place : 2 * place + 2]] |= each.is_copy
    questions = []
    for relation, (start, stop) in enumerate(pairwise(starts)):
        kinds = [2 * relation] if task.mirrored is None else [2 * relation, 2 * relation + 1]
        kinds += [copy for copy, whole in task.copies if whole in kinds]
        hidden = always.copy()
        hidden[alias[2 * first + np.array(kinds)]] = True
        kind = int(alias[2 * (first + relation)])
        questions.append(Question(edges[::2, start:stop], kind, hidden))
    return questions


def build_walks(task: Task, rules: Rules | None = None) -> Walks:
    """Over the task's tuples and its other relations. Rules that are not given are learned."""
    modes = task.path_modes
    related = task.related
    assert modes is not None
    ends = [task.nodes[mode] for mode in modes[:2]]
    sizes = {**{nodes.name: nodes.num_nodes for nodes in ends}, **related.sizes}
    first_node = dict(zip(sizes, accumulate(sizes.values(), initial=0), strict=False))
    first = len(related.edge_sets)
    offsets = [first_node[nodes.name] for nodes in ends]
    true, weights = _true_edges(task, modes)
    parts = [(true + true.new_tensor([[offsets[0]], [first], [offsets[1]]]), weights)]
    for place, each in enumerate(related.edge_sets):
        source, target = (row + first_node[x] for row, x in zip(each.index, each.ends, strict=True))
        ones = weights.new_ones(len(source))
        edges = torch.stack([source, torch.full_like(source, place), target])
        parts.append((edges, ones if each.weight is None else each.weight.to(ones)))
    edges = torch.cat([x for x, _ in parts], 1)
    weights = torch.cat([x for _, x in parts])
    count = first + (task.sizes[modes[2]] if len(modes) > 2 else 1)
    graph = TypedGraph(edges.int(), weights, sum(sizes.values()), count)
    if rules is None:
        questions = _questions(task, graph, on_host(parts[0][0]), first)
        rules = learn_rules(graph, questions, task.device, task.effort)
        rules = symmetrized(rules) if task.symmetric else rules
    # Between two modes, the bank's own kernels regress the tuples on each other.
    traits = regress_traits(graph, task.device) if len(modes) > 2 else None
    return Walks(graph, rules, traits, modes, [*offsets, first], task.sizes, bool(task.symmetric))


@dataclass(eq=False)
class TypedPaths(Evidence):
    """Walks along the ``rules`` that the fit learned. If they are many, a fold learns its own."""

    name = "paths"
    stored: ClassVar = {"rules": RULES}
    families = (TYPED,)

    rules: Rules

    @classmethod
    def plan(cls, visible: Visible, families: Collection[str]) -> "TypedPaths | None":
        task = visible.task
        if TYPED not in families or not task.has_paths:
            return None
        edge_sets = task.related.edge_sets
        edges = sum(each.index.size(1) for each in edge_sets)
        if all(map(task.is_beside, edge_sets)) and edges > task.effort * thresholds.WALKED_BESIDE:
            return None
        walks = build_walks(visible.task)
        evidence = cls(walks.rules)
        visible.memo[evidence] = walks
        return evidence

    def build(self, visible: Visible) -> Walks:
        learned = len(self.rules.steps) * thresholds.TUPLES_PER_SHARED_RULE
        is_shared = visible.whole is None or learned <= visible.whole.train.size(1)
        rules = self.rules if is_shared else None
        # Two banks that were loaded from one file have the same rules under two recipes.
        return visible.once((Walks, self.rules.steps), lambda: build_walks(visible.task, rules))


class AnyRelation(KernelProducts):
    """Beside typed paths, the triples of any relation that lead back from the tail to the head."""

    name = "any relation"
    families = ()
    serves_new_nodes = True

    @classmethod
    def plan(cls, visible: Visible, families: Collection[str]) -> Self | None:
        task = visible.task
        if TYPED not in families or not task.has_paths or len(task.nodes) < 3 or task.symmetric:
            return None
        kernels = ["self" if mode in (task.shared_type or ()) else "all" for mode in range(3)]
        term = NamedProduct("turned", kernels, "any relation between the two, turned round")
        return cls([term], {}).affordable(visible)
