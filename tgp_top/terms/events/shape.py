"""What each mode of a stream is to its terms."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray

from tgp_top.data import Record, Task
from tgp_top.terms.events.history import Listing
from tgp_top.typing import ModePair

# Roles are read off so many of the latest events.
_EVENTS = 2**16
# A node's next answers count as if it had this many more, drawn from all.
_PRIOR_ANSWERS = 20
# One mode follows clearly better than another if it gains this many times as much, and this more.
_CLEAR_FACTOR = 1.5
_CLEAR_GAIN = 0.05
# A mode cannot answer if its nodes come back less than this share as often as the other's.
# That is after this share of the events' span.
_FEWEST_RETURNS = 0.05
_LEAST_PAUSE = 0.01


class _Gains(NamedTuple):
    """What a source's last answer tells of its next, as a log-likelihood for each event."""

    in_all: float  # over that of another source at about the same time
    by_order: float  # the part of that which any other answer of its own would not tell


def _likelihood(earlier: ndarray, later: ndarray) -> float:
    """Of each of some answers, after all the other steps from the same earlier one."""
    keys = earlier * (later.max(initial=0) + 1) + later
    _, step, counts = np.unique(keys, return_inverse=True, return_counts=True)
    prior = _PRIOR_ANSWERS * np.bincount(later)[later] / max(1, len(later))
    totals = np.bincount(earlier)[earlier] - 1 + _PRIOR_ANSWERS
    return float(np.log((counts[step] - 1 + prior) / totals).sum())


def _gains(sources: ndarray, answers: ndarray, jumbled: ndarray) -> _Gains:
    """``jumbled`` is a random order of the events, which are in that of time."""

    def steps(order: ndarray) -> tuple[ndarray, ndarray]:
        order = order[sources[order].argsort(kind="stable")]
        first = (np.diff(sources[order]) == 0).nonzero()[0]
        first = first[order[first + 1].argsort()]
        return answers[order[first]], answers[order[first + 1]]

    earlier, later = steps(np.arange(len(sources)))
    real = _likelihood(earlier, later)
    in_all = real - _likelihood(earlier, np.roll(later, 1 + len(later) // 200))
    by_order = min(in_all, real - _likelihood(*steps(jumbled)))
    return _Gains(in_all / len(sources), by_order / len(sources))


def returning(nodes: ndarray, times: ndarray, pause: float = 0.0) -> float:
    """The share of some events, in order, whose node had one more than a ``pause`` earlier."""
    _, first, which = np.unique(nodes, return_index=True, return_inverse=True)
    return float((times[first][which] + pause < times).mean())


def _ends(task: Task) -> ModePair:
    """The source and the answer. Of one node type, the second answers unless the first was asked
    for. Otherwise they are the two modes that tell most about each other, and the answer is the one
    that was asked for, or whose nodes clearly follow each other, or else the later."""
    assert task.events is not None
    if len(task.nodes) == 1:
        return 0, 0
    pair = task.shared_type
    if pair is not None and (task.symmetric or len(task.path_modes or ()) > 2 or task.mode in pair):
        return (pair[1], pair[0]) if task.mode == pair[0] else pair
    random = np.random.default_rng(0)
    events = task.events[-_EVENTS:]
    index = events.index[:, np.lexsort([random.random(len(events)), events.times])]
    jumbled = random.permutation(len(events))
    gains = {
        (source, answer): _gains(index[source], index[answer], jumbled)
        for source, answer in permutations(range(len(index)), 2)
        if task.mode in (None, answer)
    }
    first, second = max(gains, key=lambda ends: gains[ends].in_all)
    if task.mode is not None:
        return first, second
    first, second = sorted((first, second))
    pause = _LEAST_PAUSE * np.ptp(np.quantile(events.times, [0.02, 0.98]))
    returns = [returning(events.index[mode], events.times, pause) for mode in (first, second)]
    if min(returns) < _FEWEST_RETURNS * max(returns):  # A basket or a session is never met again.
        return (first, second) if returns[1] > returns[0] else (second, first)
    least = _CLEAR_FACTOR * max(0, gains[first, second].by_order) + _CLEAR_GAIN
    is_turned = gains[second, first].by_order > least and (first, second) != pair
    return (second, first) if is_turned else (first, second)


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
        source, answer = _ends(task)
        relation = next(iter((task.path_modes or ())[2:]), None)
        is_alike = source != answer and task.nodes[source] is task.nodes[answer]
        is_within = is_alike and bool(torch.isin(task.train[source], task.train[answer]).any())
        is_within |= relation is not None
        names = [nodes.name for nodes in task.nodes]
        return Shape(names, source, answer, relation, is_within, bool(task.symmetric))

    @property
    def ends(self) -> tuple[int, ...]:
        return tuple(sorted({self.source, self.answer}))

    @property
    def is_one_way(self) -> bool:
        """Otherwise it is asked from both ends, and every term is as cheap from either."""
        return not self.is_symmetric and self.relation is None and self.source != self.answer

    def turned(self, modes: Sequence[int]) -> tuple[int, ...]:
        ends = self.source, self.answer
        return tuple(sum(ends) - j if j in ends else j for j in modes)

    def listing(self, *modes: int) -> Listing:
        """The lists by some modes. Their entries name the answer, the source or the relation."""
        wanted = self.answer, self.source, self.relation, *range(len(self.names))
        return Listing(modes, next((j for j in wanted if j not in (None, *modes)), 0) or 0)

    def name(self, mode: int) -> str:
        name = self.names[mode]
        ends = self.ends
        if mode in ends and ends[1:] and self.names[ends[0]] == self.names[ends[1]]:
            return "first node" if mode == ends[0] else "second node"
        return f"node of graph {name}" if name.isdecimal() else name


SHAPE = Record(
    Shape,
    {
        "names": [str],
        "source": int,
        "answer": int,
        "relation": int | None,
        "is_within": bool,
        "is_symmetric": bool,
    },
)
