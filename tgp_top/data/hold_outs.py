"""What a training query may not see."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple, get_args

import torch
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top._checks import check_choice
from tgp_top._host import on_host
from tgp_top.data.graphs.node_sets import NodeSet
from tgp_top.data.leaks import and_copies, without_tuples
from tgp_top.data.task import Task
from tgp_top.data.tuples.mirrors import facts
from tgp_top.data.tuples.observations import Observations, distinct
from tgp_top.data.tuples.sets import TupleSet, mirror
from tgp_top.data.tuples.split import split_facts, split_nodes, split_pairs
from tgp_top.data.unnamed_nodes import has_any, unnamed
from tgp_top.typing import HoldOutName, ModePair, Settings


class Lesson(NamedTuple):
    """How a head learns from the queries of a hold-out."""

    loss: Literal["squared", "logistic", "softmax", "level softmax"]
    #: Each term x becomes log(1 + x / s), for each of these multiples s of its root mean square.
    #: A ranking is decided among the largest values, and a comparison of pairs among all.
    log_scales: Sequence[float]
    negatives: str = "pairs"  # their key in `thresholds.NEGATIVES`
    #: Under the logistic loss, the unknown cells together weigh at most this many times the known.
    #: With fewer, a head would spend itself on easy negatives.
    odds: float = 20.0
    #: Whether a query's answers together weigh only the root of their number.
    damps_answers: bool = False
    first_queries: Sequence[int] | None = None  # the fewest and the most, if not as usual
    has_trial: bool = True  # whether a first fit weeds out terms and negatives
    linear_head_grows: bool = True  # whether it gets more rows while they help
    network_takes_all: bool = False  # whether it gets all rows at once
    #: The L2 strength for each held-out tuple, unless cross-validation is to choose.
    prior_per_tuple: float | None = None


class HoldOut:
    """Which tuples must be hidden together, for a training query to be like a real one."""

    folds = thresholds.FOLDS

    def parts(self, task: Task, ratios: Sequence[float]) -> Iterable[Tensor]:
        """For each ratio, the training tuples to hide."""
        raise NotImplementedError

    def lesson(self, task: Task) -> Lesson:
        if task.kind == "values":
            return Lesson("squared", [1.0])
        if task.is_ranking:
            return Lesson("softmax", [0.3, 10.0], "ranking", damps_answers=True)
        return Lesson("logistic", [0.01, 1.0])


class Tuples(HoldOut):
    """Hides ``H = {t, mirror(t) : t in the fold}``, for further tuples of known nodes.

    This is the usual random edge split, as in cross-fitting (Chernozhukov et al., 2018).
    """

    def parts(self, task: Task, ratios: Sequence[float]) -> Iterable[Tensor]:
        return split_facts(task.train, task.seed, ratios, task.mirrored)


class Pairs(HoldOut):
    """Hides ``H = {t : {t_a, t_b} in the fold}``: every tuple between two nodes, either way round.

    The question is then about nodes that nothing joins yet, as in FB15k-237 (Toutanova and Chen,
    2015).
    """

    @staticmethod
    def modes(task: Task) -> ModePair | None:
        """Two of one node type, or else the first two that a query gives. ``None`` if those are
        the whole tuple, in its one order."""
        pair = task.mirrored or task.shared_type
        if pair is not None or len(task.nodes) < 3:
            return pair
        first, second, *_ = (j for j in range(len(task.nodes)) if j != task.mode)
        return first, second

    def parts(self, task: Task, ratios: Sequence[float]) -> Iterable[Tensor]:
        modes = self.modes(task)
        if modes is None:
            return Tuples().parts(task, ratios)
        return split_pairs(task.train, task.seed, ratios, modes)

    @classmethod
    def describes(cls, task: Task) -> bool:
        """Whether the validation tuples join pairs that training tuples join too far less often
        than a random training tuple does."""
        if task.val is None or (modes := cls.modes(task)) is None:
            return False
        pairs = facts(facts(task.train, task.mirrored).index[list(modes)], (0, 1))
        usual = float((torch.bincount(pairs.inverse)[pairs.inverse] > 1).float().mean())
        joined = pairs.find(task.val[list(modes)].sort(0).values) >= 0
        expected = usual * len(joined)
        return expected >= thresholds.FEWEST_TO_HOLD_OUT and int(joined.sum()) < expected / 2


class Nodes(HoldOut):
    """Hides ``H = {t : some t_j in the fold}``: every tuple of a node, which keeps its graphs.

    The question is then about new nodes, the cold start of Pahikkala et al. (2015). A tuple is in
    the part of each of its nodes.
    """

    folds = thresholds.NODE_FOLDS

    @staticmethod
    def types(task: Task) -> list[NodeSet]:
        """Those that have a graph or features, and enough nodes with tuples to hold some out."""
        given = (nodes for nodes in dict.fromkeys(task.nodes) if nodes.parts and not task.matching)
        return [n for n in given if task.explored(n).sum() >= thresholds.FEWEST_TO_HOLD_OUT]

    def parts(self, task: Task, ratios: Sequence[float]) -> Iterator[Tensor]:
        types = self.types(task)
        dealt = [
            split_nodes(task.explored(nodes).nonzero().t(), task.seed + place, ratios, [0])
            for place, nodes in enumerate(types)
        ]
        for held in zip(*dealt, strict=True):
            touched = [
                torch.isin(task.train[j], part[0])
                for nodes, part in zip(types, held, strict=True)
                for j in task.modes_of(nodes)
            ]
            yield task.train[:, torch.stack(touched).any(0)]

    def lesson(self, task: Task) -> Lesson:
        """Of a new node's cells, only the top few are of interest. Its rows are correlated, so
        cross-validation by query would choose too weak a prior. Under a strong one more rows add
        little, and only without negatives are they cheap."""
        is_sampled = task.kind == "tuples"
        return Lesson(
            super().lesson(task).loss,
            [0.05, 8.0],
            damps_answers=True,
            first_queries=thresholds.NEW_NODE_QUERIES if is_sampled else thresholds.QUERIES[1:] * 2,
            has_trial=False,
            linear_head_grows=False,
            prior_per_tuple=0.25,
        )


class Time(HoldOut):
    """A query at time ``s`` hides ``H = {e : time(e) >= s}``, which is prequential evaluation
    (Dawid, 1984). So it needs no folds of tuples."""

    def lesson(self, task: Task) -> Lesson:
        """The terms of events act together so much that further rows are for the network."""
        usual = super().lesson(task)._replace(negatives="time", network_takes_all=True)
        if task.horizon is not None:  # Chances need the unknown cells at their true weight.
            return usual._replace(
                odds=math.inf, log_scales=[0.1, 3.0], has_trial=False, linear_head_grows=False
            )
        if task.is_ranking:
            return usual._replace(loss="level softmax", log_scales=[0.5], linear_head_grows=False)
        return usual._replace(log_scales=[0.5, 10.0])


HOLD_OUTS = {"tuples": Tuples(), "pairs": Pairs(), "nodes": Nodes(), "time": Time()}


def lesson_of(task: Task) -> Lesson:
    return HOLD_OUTS[task.hold_out].lesson(task)


def check_hold_outs(given: str | Sequence[str] | None) -> list[str]:
    """The names in the keyword ``hold_out``, of which there are none if it leaves the choice."""
    if given is None or given == "auto":
        return []
    if not isinstance(given, list | tuple):
        return [check_choice(given, "hold_out", ("auto", *get_args(HoldOutName)))]
    names = [check_choice(name, "each of hold_out", ("tuples", "pairs", "nodes")) for name in given]
    if not names or {"tuples", "pairs"} <= set(names):
        raise ValueError(f"hold_out may join 'nodes' with 'tuples' or 'pairs', got {given!r}")
    return names


def effort_of(settings: Settings) -> float:
    return thresholds.EFFORTS[settings.get("effort", "medium")]


def as_fitted(task: Task, settings: Settings) -> Task:
    """The task with the folds on which a model's main head learned."""
    pairs = "pairs" in check_hold_outs(settings.get("hold_out"))
    seed = settings.get("bank", {}).get("seed", task.seed)
    return replace(
        task, hold_out="pairs" if pairs else "tuples", seed=seed, effort=effort_of(settings)
    )


def hold_out(task: Task, index: Tensor) -> Task:
    """The task with these tuples for validation. All holding out goes through here.

    They, their mirror images and their copies leave the training tuples, from which link kernels,
    paths and degrees follow, and every graph and other relation that is the relation.
    """
    gone = TupleSet(mirror(and_copies(task, index), task.mirrored)).find(task.train) >= 0
    rest = replace(task, observed=task.observed[~gone], held=task.observed[gone])
    rest = without_tuples(rest, index)
    if task.rows is not None:
        rows = torch.from_numpy(task.rows.index).to(task.device)
        stay = on_host(TupleSet(rest.train).find(rows) >= 0)
        rest = replace(rest, rows=task.rows[stay], held_rows=task.rows[~stay])
    rest = replace(rest, unnamed=unnamed(task, rest, all_nodes=task.hold_out != "nodes"))
    if 2 * len(askable(rest)) < int(gone.sum()):  # Then the question is about new nodes after all.
        rest = replace(rest, unnamed=unnamed(task, rest))
    return rest


def askable(fold: Task) -> Observations:
    """The hidden tuples that a real query could be about: those whose nodes are all named."""
    assert fold.held is not None
    return fold.held[~has_any(fold.unnamed, fold.held.index)]


def for_tuning(task: Task) -> Task | None:
    """This task if it has validation tuples, or one with some training tuples held out."""
    if task.held is not None:
        return task
    if task.train.size(1) < thresholds.FEWEST_TO_HOLD_OUT:
        return None
    ratios = 1 - thresholds.TUNING_SHARE, thresholds.TUNING_SHARE
    _, part = HOLD_OUTS[task.hold_out].parts(task, ratios)
    if not 0 < part.size(1) < task.train.size(1):
        return None
    fold = hold_out(task, part)
    held = askable(fold)
    return replace(fold, held=held) if len(held) else None


def row_folds(task: Task) -> Iterator[Task]:
    """As :func:`folds`, but the rows of a tuple, each with its own context and label or value, are
    held out one by one. So a head learns what a tuple's other rows tell."""
    rows = task.rows
    assert rows is not None
    parts = on_host(task.draws(4).order(len(rows))) % thresholds.FOLDS
    for number in range(thresholds.FOLDS):
        rest = rows[parts != number]
        hidden = rows[parts == number]
        observed, held = (distinct(each, task.kind, task.device) for each in (rest, hidden))
        fold = without_tuples(task, task.train[:, TupleSet(observed.index).find(task.train) < 0])
        yield replace(fold, observed=observed, held=held, rows=rest, held_rows=hidden, fold=number)


def folds(task: Task) -> Iterator[Task]:
    """The task with each fold of its tuples held out in turn."""
    kind = HOLD_OUTS[task.hold_out]
    parts = kind.parts(task, [1] * kind.folds)
    for number, part in enumerate(parts):
        if 0 < part.size(1) < task.train.size(1):
            fold = replace(hold_out(task, part), fold=number)
            # Where no node has a second tuple, there is nothing else to learn from.
            yield fold if len(askable(fold)) else replace(fold, unnamed=[])
