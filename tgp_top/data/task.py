"""The checked input of a fit."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any, Literal

import torch
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top._draws import Draws
from tgp_top.data.graphs.adjacency import Contexts
from tgp_top.data.graphs.node_sets import NodeSet
from tgp_top.data.graphs.related import Chain, EdgeSet, Related
from tgp_top.data.tuples.events import Clock, Events
from tgp_top.data.tuples.observations import Observations
from tgp_top.data.tuples.sets import never_alike
from tgp_top.typing import HoldOutName, ModePair

Kind = Literal["tuples", "labels", "values"]


@dataclass(frozen=True, eq=False)
class Task:
    """Node sets and tuples, on one device. A symmetric relation is listed both ways round."""

    nodes: list[NodeSet]  # one for each mode
    observed: Observations  # the training tuples
    held: Observations | None  # the validation tuples; none of them is among the others
    modes: list[int]  # the completions to choose settings for
    symmetric: ModePair | None
    seed: int
    #: The modes in which tuples come both ways round, whether or not that was stated.
    mirrored: ModePair | None = None
    kind: Kind = "tuples"
    mode: int | None = None  # the one that was asked for
    units: tuple[float, float] = (0.0, 1.0)  # the mean and standard deviation of all targets
    #: The graphs that are the relation: each one's two modes, its own mode and its place there.
    overlaps: Sequence[tuple[ModePair, int, int]] = ()
    #: Whether a head follows. That does more for a convex fit than a long search for its settings
    #: would, so the search is cut short.
    headed: bool = False
    #: What its folds hold out. With ``"nodes"``, only cells that have a new node are asked about.
    hold_out: HoldOutName = "tuples"
    related: Related = field(default_factory=Related)
    #: Whether its tuples are triples of two entities and a relation, and are asked for an entity.
    is_knowledge_graph: bool = False
    #: Then, the pairs of kinds of edge of which the first only repeats some edges of the second.
    #: Kind ``2 r`` is relation ``r``, and ``2 r + 1`` its inverse.
    copies: Sequence[tuple[int, int]] = ()
    #: The sequences of other relations that repeat the tuples.
    chains: Sequence[Chain] = ()
    #: For each mode, marks the nodes that only held-out tuples name. It may be empty.
    unnamed: list[Tensor] = field(default_factory=list)
    #: With times, each training tuple as often as it came. ``observed`` has the distinct ones.
    events: Events | None = None
    clock: Clock | None = None
    #: In the clock's ticks. If there is one, a query asks which tuples have an event within it.
    horizon: float | None = None
    #: How each column of the rows' context is encoded.
    context: Sequence[Mapping[str, Any]] = ()
    #: With a context and no times, the training rows, and those of the held-out tuples.
    rows: Events | None = None
    held_rows: Events | None = None
    #: A stored model of an older format gives a repeated tuple its largest weight and last label.
    counts_repeats: bool = True
    #: The user's own evidence, by name.
    extra: Mapping[str, Any] = field(default_factory=dict)
    effort: float = 1.0  # one of `thresholds.EFFORTS`
    matching: bool = False  # whether each node has at most one partner in the other graph
    is_snapshot: bool = False  # whether its tuples are those of a stream up to some time
    fold: int = 0  # which one is held out, if any is

    @property
    def train(self) -> Tensor:
        return self.observed.index

    @property
    def val(self) -> Tensor | None:
        return None if self.held is None else self.held.index

    @property
    def sizes(self) -> list[int]:
        return [nodes.num_nodes for nodes in self.nodes]

    @property
    def device(self) -> torch.device:
        return self.train.device

    @property
    def is_ranking(self) -> bool:
        """Whether only the answers to one query compete."""
        asked = self.mode is not None or self.is_large_knowledge_graph or self.hold_out == "time"
        asked &= self.horizon is None
        return self.kind == "tuples" and (asked or self.matching) and self.hold_out != "nodes"

    @property
    def path_modes(self) -> tuple[int, ...] | None:
        """The modes at the two ends of a path, and then any mode of relations."""
        if len(self.nodes) == 2:
            return 0, 1
        pair = self.shared_type
        if pair is None or len(self.nodes) > 3 or len({*self.nodes}) == 1:
            return None
        return *pair, 3 - sum(pair)

    @property
    def is_large_knowledge_graph(self) -> bool:
        """Whether it is a knowledge graph whose head rests on paths, and ranks each query apart."""
        entities = self.sizes[self.shared_type[0]] if self.shared_type else 0
        return self.is_knowledge_graph and entities > thresholds.KERNEL_ENTITIES

    @property
    def is_dense_table(self) -> bool:
        """Whether it has three modes, and so many tuples that short paths lead everywhere."""
        fewest, share = thresholds.DENSE_TABLE
        pairs = math.prod(sorted(self.sizes)[1:])
        return len(self.nodes) == 3 and self.train.size(1) >= max(fewest, share * pairs)

    @property
    def has_paths(self) -> bool:
        return self.is_knowledge_graph or bool(self.related.edge_sets and self.path_modes)

    @property
    def has_side(self) -> bool:
        """Whether anything but its tuples joins its nodes."""
        return self.has_paths or any(nodes.parts for nodes in self.nodes)

    @property
    def is_between_types(self) -> bool:
        """Whether no node type fills two modes."""
        return len(set(self.nodes)) == len(self.nodes)

    @property
    def shared_type(self) -> ModePair | None:
        """Two modes of one node type."""
        pairs = combinations(range(len(self.nodes)), 2)
        alike = (pair for pair in pairs if self.nodes[pair[0]] is self.nodes[pair[1]])
        return self.symmetric or next(alike, None)

    @property
    def apart(self) -> list[ModePair]:
        return never_alike(self.train, [nodes.name for nodes in self.nodes])

    def is_beside(self, edges: EdgeSet) -> bool:
        """Whether they join the same two node types as its pairs, as views do beside purchases,
        and are no copy."""
        names = sorted(nodes.name for nodes in self.nodes)
        return self.is_between_types and names == sorted(edges.ends) and not edges.is_copy

    def explored(self, nodes: NodeSet) -> Tensor:
        """Marks the nodes of a type that are in some training tuple."""
        marks = self.train.new_zeros(nodes.num_nodes, dtype=torch.bool)
        return marks.index_fill_(0, self.train[self.modes_of(nodes)].flatten(), True)

    def is_described(self, nodes: NodeSet) -> Tensor:
        """Marks the nodes of a type that a graph, features or another relation say something of."""
        marks = ~nodes.isolated(self.device)
        for each in self.related.nodes_of(nodes.name):
            marks[each] = True
        return marks

    def modes_of(self, nodes: NodeSet) -> list[int]:
        return [mode for mode, other in enumerate(self.nodes) if other is nodes]

    def contexts(self, nodes: NodeSet) -> Contexts:
        return Contexts.of(self.train, self.modes_of(nodes))

    def standardized(self, part: Observations) -> Tensor:
        assert part.targets is not None
        return (part.targets - self.units[0]) / self.units[1]

    def draws(self, stream: int = 0) -> Draws:
        """A further stream shares no draws with synthetic data that came from the same seed."""
        return Draws(self.seed + stream * 0x9E3779B9, self.device)

    def true_pairs(self, modes: Sequence[int]) -> Tensor:
        targets = self.observed.targets if self.kind == "labels" else None
        pairs = self.train[list(modes)]
        return pairs if targets is None else pairs[:, targets > 0]
