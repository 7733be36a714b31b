"""Which sequences of relations predict a relation, and how far to trust each.

With one known tuple held out, let ``p_k`` be the chance that a random walk along rule ``k`` leads
from its head to its tail. Weights ``w`` make ``sum_k w_k p_k`` the rate at which a candidate is
that tail, as in the Path Ranking Algorithm (Lao and Cohen, 2010), but by Poisson likelihood. The
same is done from the tail, and for ``sqrt(p_k)``.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from scipy.sparse import csr_array
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top._host import in_threads, on_host, slices
from tgp_top.data import Record
from tgp_top.terms.paths.search_loops import Found, Halves, join
from tgp_top.terms.paths.typed_graph import Trail, Tree, TypedGraph, turned
from tgp_top.terms.paths.walk_loops import try_rules

_ROUNDS = 12  # of expectation-maximisation
_RULES_PER_TUPLE = 4  # the most that are tried
# A rule loses this many hits, and gains so many misses, before it is believed.
_DISCOUNT = 0.7
_MISSES = 3.0
# The rate of a tuple that no rule explains, times the number of nodes.
_CHANCE = 0.2
# Rules are kept by their gain over their entries plus this many.
_RULE_ENTRIES = 2000.0


@dataclass(eq=False)
class Rules:
    """The sequences of relations, or metapaths, that a fit has kept, with their weights."""

    relations: Tensor  # [K]: the one that each predicts, counted among the predicted ones
    steps: Tensor  # [K, L], padded with -1
    #: [K, 2, 3]: from the head and from the tail, the weight of ``p`` and of ``sqrt(p)`` beside the
    #: other rules, and of ``sqrt(p)`` alone.
    weights: Tensor
    #: [K]: of the pairs that it joined from nodes with a known tuple, the share that were known.
    precision: Tensor
    entries: float  # that the walks of a typical query handle
    effort: float  # the entries that learning them took


RULES = Record(
    Rules,
    {
        **dict.fromkeys(("relations", "steps", "weights", "precision"), Tensor),
        **dict.fromkeys(("entries", "effort"), float),
    },
)


class Question(NamedTuple):
    """The known tuples of one relation, in random order."""

    ends: ndarray  # [2, N]
    kind: int
    hidden: ndarray  # marks the kinds of edge from a head to its tail that are held out with it


class _Learned(NamedTuple):
    """The rules that were kept for one relation."""

    steps: ndarray
    weights: ndarray
    precision: ndarray
    entries: float
    effort: float


class RuleSearch:
    """Finds and weighs the rules of up to ``length`` steps, for one relation at a time."""

    def __init__(self, graph: TypedGraph, length: int, effort: float = 1.0) -> None:
        self.effort = effort
        self.graph = graph
        self.length = length
        groups = graph.groups
        degree = np.diff(groups.start[groups.first])
        self._onward = np.bincount(groups.target, degree.repeat(degree), graph.num_nodes)

    def hits(self, ends: ndarray, hidden: ndarray, budget: float) -> tuple[ndarray, list, float]:
        """The rules that join some tuples; a matrix of tuples by rules from each end; the work."""
        heads, tails = np.ascontiguousarray(ends)
        length = self.length
        base = len(hidden) + 1
        found = Found.of(len(heads))
        halves = [Halves.of(length) for _ in ends]
        swapped = self._onward[heads] > self._onward[tails]
        done, count, work = join(
            self.graph.groups, heads, tails, swapped, hidden, length, float(budget), *halves, found
        )
        rules = found.rule[: found.ptr[done]]
        ptr = found.ptr[: done + 1]
        masses = [csr_array((x, rules, ptr), (done, count)) for x in found.mass[: len(rules)].T]
        digits = found.keys[:count, None] // base ** np.arange(length) % base - 1
        return turned(digits, np.arange(base)), masses, work

    def trials(self, steps: ndarray, question: Question, way: int, entries: float) -> ndarray:
        """For each rule and query, the mass and its root at the candidates, the right and the wrong
        ones reached, the share of a query that one trial is, and the entries of the walk."""
        graph = self.graph
        inverse = self.graph.groups.inverse
        tree = Tree.of(np.zeros(len(steps), int), turned(steps, inverse) if way else steps, 1)
        counted = np.r_[0, (tree.rule >= 0).cumsum()]
        below = counted[tree.end] - counted[:-1]
        ends = question.ends[:, : thresholds.RULE_TRIALS]
        hidden = question.hidden[inverse] if way else question.hidden
        votes = 1 / np.bincount(question.ends[way])[ends[way]]  # So each node counts once.
        starts, answers = ends[[way, 1 - way]].copy()
        kind = int(inverse[question.kind] if way else question.kind)
        trail = Trail.of(graph, self.length)
        sums = try_rules(
            graph.groups,
            trail,
            tree,
            starts,
            answers,
            votes / votes.mean(),
            kind,
            hidden,
            entries * below,
        )
        tried = sums[:, 4:5].copy()
        sums /= tried
        sums[:, 5] = sums[:, 5] / np.sqrt(below)
        sums[:, 4:5] = 1 / tried
        for depth in range(2, self.length + 1):  # A rule also pays a part of the steps it shares.
            above, own = ((tree.depth == d).nonzero()[0] for d in (depth - 1, depth))
            sums[own, 5] += sums[above[np.searchsorted(above, own) - 1], 5]
        return sums[tree.rule >= 0][tree.rule[tree.rule >= 0].argsort()]

    def learn(self, question: Question, budget: float, entries: float) -> _Learned:
        steps, masses, work = self.hits(question.ends, question.hidden, budget)
        steps, masses, support = _likeliest(steps, masses, self.effort)
        weights = np.zeros((len(steps), 2, 3))
        gain = support * 0.0
        count = masses[0].shape[0]
        if len(steps) == 0:
            return _Learned(steps, weights, gain, 0.0, work)
        trials = [self.trials(steps, question, way, entries) for way in (0, 1)]
        for way, (mass, tried) in enumerate(zip(masses, trials, strict=True)):
            for column, x in enumerate((mass, mass.sqrt())):
                hit = x.sum(0)
                total = count * (tried[:, column] + hit / support * tried[:, 4])
                total = np.maximum(total, hit) + _MISSES * hit / support
                weights[:, way, column], explained = _mixture(x, total, self.graph.num_nodes)
                gain += explained
            weights[:, way, 2] = hit / total * (1 - _DISCOUNT / support)
            gain += 0.3 * hit * np.sqrt(support / total)  # What others explain too still adds.
        _, _, right, wrong, one, cost = (trials[0] + trials[1]).T
        own = [-1, question.kind, self.graph.groups.inverse[question.kind]]
        kept = _affordable(gain, cost / self.effort, np.isin(steps, own, invert=True).sum(1) > 0)
        right += one * support / count  # A rare rule may have had no hit in its trials.
        precision = right / (right + wrong + one)
        work = work + 2 * len(steps) * entries
        return _Learned(steps[kept], weights[kept], precision[kept], cost[kept].sum() / 2, work)


def _likeliest(
    steps: ndarray, masses: list[csr_array], effort: float
) -> tuple[ndarray, list[csr_array], ndarray]:
    """The rules that have the largest shares in the tuples' paths, and their numbers of tuples."""
    support = np.bincount(masses[0].indices, minlength=len(steps))
    roots = (x.sqrt() for x in masses)
    share = sum(x.T @ (1 / (x.sum(1) + 1e-9)) for x in roots) * (support > 1)
    count = min(int(effort * thresholds.CANDIDATE_RULES), _RULES_PER_TUPLE * masses[0].shape[0])
    best = np.argsort(-share, kind="stable")[: min(count, np.count_nonzero(share))]
    return steps[best], [x[:, best] for x in masses], support[best]


def _mixture(x: csr_array, total: ndarray, size: int) -> tuple[ndarray, ndarray]:
    """Maximises ``sum_i log(chance + x_i w) - total w``. Also gives what each rule explains."""
    weight = 0.01 / np.maximum(total / x.shape[0], 0.01)
    for _ in range(_ROUNDS):
        explained = weight * (x.T @ (1 / (_CHANCE / size + x @ weight)))
        weight = np.maximum(explained - _DISCOUNT, 0.05 * explained) / total
    return weight, explained


def _affordable(gain: ndarray, cost: ndarray, is_new: ndarray) -> ndarray:
    """The rules to keep, by gain over cost. A strong one may cost more if it ``is_new``: if it
    takes another relation than the predicted one, which the bank's kernels do not follow.
    """
    order = np.argsort(-gain / (cost + _RULE_ENTRIES), kind="stable")
    cheap = cost[order].cumsum() <= thresholds.PATH_ENTRIES
    least = thresholds.LEAST_RULE_YIELD * cost / thresholds.PATH_ENTRIES
    cheap &= (gain / gain.sum() >= least)[order]
    worth = is_new & (cost <= thresholds.STRONG_PATH_ENTRIES * (gain / gain.sum()) ** 2)
    return order[cheap | worth[order]]


def _longest(graph: TypedGraph, questions: list[Question]) -> int:
    """The most steps for which the paths between a tuple's nodes are still few."""
    sample = np.concatenate([question.ends for question in questions], 1)
    sample = sample[:, :: max(1, sample.shape[1] // (4 * thresholds.TRIALS))]
    fewest, most = thresholds.PATH_STEPS
    hidden = np.ones(len(graph.alias), bool)
    most = min(most, int(62 / np.log2(len(hidden) + 1)))  # A rule's key has 64 bits.
    few = min(thresholds.JOIN_ENTRIES[1], len(graph.groups.target))  # More would lead everywhere.
    for length in range(fewest, most + 1):
        budget = sample.shape[1] * (few if length > fewest else thresholds.JOIN_ENTRIES[0])
        if RuleSearch(graph, length).hits(sample, hidden, budget)[2] > budget:
            return length - 1
    return most


def learn_rules(
    graph: TypedGraph, questions: list[Question], device: torch.device, effort: float = 1.0
) -> Rules:
    """``questions`` has each predicted relation in turn."""
    search = RuleSearch(graph, _longest(graph, questions), effort)
    counts = np.array([question.ends.shape[1] for question in questions])
    least, each, most = (effort * x for x in thresholds.SEARCH_ENTRIES)
    budget = min(least + each * counts.sum(), most)
    budgets = (budget * np.sqrt(counts) / max(1, np.sqrt(counts).sum())).clip(0, most / 10)
    entries = np.clip(
        budgets / (16 * effort * thresholds.CANDIDATE_RULES), *thresholds.TRIAL_ENTRIES
    )

    def learn(part: slice) -> _Learned:
        place = part.start
        question = questions[place]
        sample = question._replace(ends=question.ends[:, : thresholds.RULE_TUPLES])
        return search.learn(sample, budgets[place], entries[place])

    *parts, costs, efforts = zip(*in_threads(learn, slices(len(questions), 1)), strict=True)
    relations = np.arange(len(questions)).repeat([len(steps) for steps in parts[0]])
    steps, weights, precision = (torch.from_numpy(np.concatenate(part)) for part in parts)
    return Rules(
        torch.from_numpy(relations).to(device),
        steps.to(device, torch.int32),
        weights.to(device, torch.float32),
        precision.to(device, torch.float32),
        float(counts @ costs / max(1, counts.sum())),
        float(sum(efforts)),
    )


def symmetrized(rules: Rules) -> Rules:
    """With each rule turned round too, so that a tuple and its mirror image trade their terms."""
    steps = on_host(rules.steps)
    other = turned(steps, np.arange(steps.max(initial=0) + 2) ^ 1)
    return Rules(
        rules.relations.repeat(2),
        torch.cat([rules.steps, torch.from_numpy(other).to(rules.steps)]),
        torch.cat([rules.weights, rules.weights.flip(1)]) / 2,
        rules.precision.repeat(2),
        rules.entries,
        rules.effort,
    )
