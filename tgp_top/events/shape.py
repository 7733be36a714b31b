"""What each mode of a stream is to its terms."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch

from tgp_top.events.history import Listing
from tgp_top.tuning.task import Task


@dataclass(frozen=True)
class Shape:
    """Which mode of an event acts, which is met, and which says how."""

    names: Sequence[str]  # of each mode's node type
    source: int  # the mode of who acts, such as a customer
    answer: int  # the mode of whom or what they meet
    relation: int | None  # with two nodes of one type, any mode that says how they met
    is_within: bool  # whether some node has been both a source and an answer
    is_symmetric: bool  # in those two

    @staticmethod
    def of(task: Task) -> "Shape":
        """Unless a mode was asked for, the last one answers; of triples, the second entity."""
        modes, pair = range(len(task.nodes)), task.shared_type
        answer = modes[-1] if task.mode is None else task.mode
        if pair is not None and (task.symmetric or len(task.path_modes or ()) > 2):
            answer = answer if answer in pair else pair[1]
        alike = pair is not None and answer in pair
        source = sum(pair or ()) - answer if alike else next(j for j in modes if j != answer)
        relation = next(iter((task.path_modes or ())[2:]), None)
        both = alike and bool(torch.isin(task.train[source], task.train[answer]).any())
        names = [nodes.name for nodes in task.nodes]
        return Shape(
            names, source, answer, relation, both or relation is not None, bool(task.symmetric)
        )

    @property
    def is_one_way(self) -> bool:
        """Otherwise it is asked from both ends, and every term is as cheap from either."""
        return not self.is_symmetric and self.relation is None

    def turned(self, modes: Sequence[int]) -> tuple[int, ...]:
        ends = self.source, self.answer
        return tuple(sum(ends) - j if j in ends else j for j in modes)

    def listing(self, *modes: int) -> Listing:
        """The lists by some modes. Their entries name the answer, the source or the relation."""
        wanted = self.answer, self.source, self.relation, *range(len(self.names))
        return Listing(modes, next((j for j in wanted if j not in (None, *modes)), 0) or 0)

    def name(self, mode: int) -> str:
        name = self.names[mode]
        ends = sorted((self.source, self.answer))
        if mode in ends and self.names[ends[0]] == self.names[ends[1]]:
            return "first node" if mode == ends[0] else "second node"
        return f"node of graph {name}" if name.isdecimal() else name
