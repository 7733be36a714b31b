"""Numbers about each node of a tuple, such as its degree."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from itertools import accumulate
from typing import ClassVar

import torch
from torch import Tensor

from tgp_top.data import PAIR, Adjacency, NodePopularity, Queries
from tgp_top.terms.interface import Column, Cost, Evidence, Terms, Values, Visible
from tgp_top.terms.kernels.operators import multiply
from tgp_top.terms.paths.walks import TYPED
from tgp_top.terms.products.evidence import operator_of, source_of, supports_of
from tgp_top.terms.products.layout import RECIPE, Recipe
from tgp_top.terms.products.product import Support
from tgp_top.typing import ModePair

#: The family of these terms. They are always built.
DEGREES = "degrees"


@dataclass(eq=False)
class NodeTerms(Terms):
    """Some rows of numbers ``[k, n]`` for each mode. The last row of a ``relation_mode`` is the
    number of the relation itself."""

    name = "nodes"
    stored: ClassVar = {"numbers": [Tensor], "symmetric": PAIR, "relation_mode": int | None}

    numbers: list[Tensor]
    symmetric: ModePair | None
    relation_mode: int | None = None

    def __post_init__(self) -> None:
        self.sizes = [rows.size(1) for rows in self.numbers]
        starts = [*accumulate(map(len, self.numbers), initial=0)]
        columns = [
            Column("", [DEGREES], is_amount=False, label=f"{label} in mode {mode}")
            for mode in range(len(self.sizes))
            for label in self._labels(mode)
        ]
        if self.symmetric:
            first, second = self.symmetric
            for place in range(starts[first], starts[first + 1]):
                columns[place] = columns[place]._replace(twin=starts[second] - starts[first])
        if self.relation_mode is not None:
            place = starts[self.relation_mode + 1] - 1
            columns[place] = columns[place]._replace(categories=self.sizes[self.relation_mode])
        self.columns = columns

    def _labels(self, mode: int) -> list[str]:
        """Those of :class:`NodeNumbers`."""
        count = len(self.numbers[mode])
        last = ["no tuple"]
        if self.relation_mode is not None:
            last.append("relation" if mode == self.relation_mode else "edges")
        elif count > 3:
            last += ["size of the component", "degree of the neighbours", "leaf"]
        return ["degree"] * (count - len(last)) + last

    def _of(self, by_mode: Iterable[Tensor]) -> Values:
        return [
            x for rows, nodes in zip(self.numbers, by_mode, strict=True) for x in rows[:, nodes]
        ]

    def cells(self, cells: Queries) -> Values:
        return self._of(cells.index)

    def at(self, queries: Queries, nodes: Tensor | None) -> Values:
        return self._of(queries.by_mode(nodes, self.sizes[queries.mode]))

    def cost(self, mode: int, count: int, tolerance: float = 0.0) -> Cost:
        return Cost(columns=len(self.columns))


@dataclass(eq=False)
class NodeNumbers(Evidence):
    """Each node's degrees and, within one node type, a few numbers about its surroundings.

    For a graph of ``triples``, those are one coarse degree and the relation. That leaves few kinds
    of node that no path reaches, and each kind is scored once.
    """

    name = "nodes"
    stored: ClassVar = {"triples": bool}
    serves_new_nodes = False

    triples: bool

    @classmethod
    def plan(cls, visible: Visible, families: Collection[str]) -> "NodeNumbers":
        task = visible.task
        return cls(TYPED in families and task.has_paths and len(task.nodes) > 2)

    def build(self, visible: Visible) -> NodeTerms:
        task = visible.task
        pair = task.shared_type
        supports = supports_of(visible)
        counted = [x for name, x in supports.items() if name not in ("turned", "diagonal")]
        numbers = [_degrees(counted, mode, size) for mode, size in enumerate(task.sizes)]
        if pair is None:
            return NodeTerms(numbers, task.symmetric)
        relation_mode = None
        if self.triples:
            relation_mode = 3 - sum(pair)
            relations = torch.arange(task.sizes[relation_mode], device=task.device)
            numbers[relation_mode] = torch.cat([numbers[relation_mode], relations[None]])
            ends = counted[0].index[list(pair)].flatten()
            degrees = torch.bincount(ends, minlength=task.sizes[pair[0]]).to(numbers[0])
            around = ((4 * degrees.log1p()).round() / 4)[None]
        else:
            links = source_of(visible, task.modes_of(task.nodes[pair[0]])[0]).relation
            assert links is not None
            around = _surroundings(links.rows)
        for mode in pair:
            numbers[mode] = torch.cat([numbers[mode], around])
        return NodeTerms(numbers, task.symmetric, relation_mode)


@dataclass(eq=False)
class MixedNumbers(Evidence):
    """Whether each node has tuples, and its log degree or mean target; then both under each of the
    ``mixes`` that write a new node in terms of old ones."""

    name = "mixed nodes"
    stored: ClassVar = {"mixes": [RECIPE]}

    mixes: list[Recipe]

    def build(self, visible: Visible) -> NodeTerms:
        task = visible.task
        like = supports_of(visible)["known"].coefficients
        found = {}
        for nodes in dict.fromkeys(task.nodes):
            modes = task.modes_of(nodes)
            targets = None
            if task.kind != "tuples":
                targets = task.standardized(task.observed).repeat(len(modes))
            usual = NodePopularity(task.train[modes].flatten(), nodes.num_nodes, targets).values
            own = torch.stack([task.explored(nodes).to(like), usual.to(like).asinh()], 1)
            mixes = [operator_of(visible, mix) for mix in self.mixes if mix.mode == modes[0]]
            rows = torch.cat([own, *(multiply(mix, own) for mix in mixes)], 1)
            found[nodes] = rows.t().contiguous()
        return NodeTerms([found[nodes] for nodes in task.nodes], task.symmetric)


def _degrees(supports: list[Support], mode: int, size: int) -> Tensor:
    """Each node's sum over each support, squashed, and whether it is in no tuple."""
    sums = [
        s.coefficients.new_zeros(size).index_add_(0, s.index[mode], s.coefficients)
        for s in supports
    ]
    none = torch.stack(sums).abs().sum(0) == 0
    return torch.stack([*(total.asinh() for total in sums), none.to(sums[0])])


def _surroundings(graph: Adjacency) -> Tensor:
    """The size of each node's component, its neighbours' mean degree, and whether it is a leaf."""
    label = graph.components()
    degree = graph.degree()[:, None]
    around = (graph @ degree) / degree.clamp(min=1e-12)
    return torch.stack(
        [
            torch.bincount(label)[label].to(degree).log(),
            around[:, 0].asinh(),
            (graph.ptr.diff() == 1).to(degree),
        ]
    )
