"""Rounds in which pairs of nodes are compared, compete, and then serve as anchors.

In each, the views propose candidates, and a logistic regression turns their agreement into the odds
of a match. It learns on some known pairs that are held out of the anchors until the last rounds.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from scipy.optimize import minimize
from scipy.sparse import csr_array, diags_array, hstack, issparse
from scipy.special import expit
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top._host import Arrays, compiled, on_host, slices
from tgp_top._loop_parts import fetch_ahead
from tgp_top.data import NodeSet, Task, arrays_of
from tgp_top.terms.matching.views import (
    Anchors,
    Network,
    View,
    feature_views,
    names_view,
    strongest,
    structural_views,
)
from tgp_top.terms.shortlist import Proposal
from tgp_top.terms.vectors import Vectors

#: No log-odds lie further from zero.
MOST_ODDS = 30.0
# With no pair held out, log-odds are this bias, and this much for each view's cosine and its root.
_BIAS = -7.0
_WEIGHT = 2.5
# A best pair becomes an anchor from this chance on. Meanwhile no partner has these odds, which is
# bolder than is right, as an anchor that is wrong mostly loses its place in the next round.
_SURE = 0.1
_BOLD = 0.05
_MESSAGES = 20
_BLOCK_CELLS = 2**22


@compiled
def _dots(left: Arrays, right: Arrays, width: int, ptr: ndarray, col: ndarray) -> ndarray:
    """Of the pairs in some compressed rows."""
    starts, node, value = left
    others, other, weight = right
    dense = np.zeros(width, np.float32)
    out = np.zeros(len(col), np.float32)
    for row in range(len(ptr) - 1):
        for s in range(starts[row], starts[row + 1] if ptr[row] < ptr[row + 1] else 0):
            dense[node[s]] += value[s]
        for pair in range(ptr[row], ptr[row + 1]):
            fetch_ahead(right, col, pair)
            total = np.float32(0)
            for e in range(np.uint64(others[col[pair]]), np.uint64(others[col[pair] + 1])):
                total += dense[np.uint64(other[e])] * weight[e]
            out[pair] = total
        dense[node[starts[row] : starts[row + 1]]] = 0
    return out


def _lengths(rows: Any) -> ndarray:
    return np.sqrt((rows * rows).sum(1), dtype=np.float32)


def _unit(rows: Any, is_open: ndarray) -> Any:
    """The rows of nodes that are not open become zero."""
    scale = is_open / _lengths(rows).clip(1e-12)
    return diags_array(scale) @ rows


def _nearest(left: Any, right: Any, count: int) -> csr_array:
    if issparse(left):
        return strongest(left, right.T, count)
    blocks = torch.from_numpy(left).split(max(1, _BLOCK_CELLS // len(right)))
    found = (
        Proposal(x @ torch.from_numpy(right).t()).sparse(min(count, len(right))) for x in blocks
    )
    ptr, node, value = Vectors.joined([*found])
    return csr_array((value.clip(0), node, ptr), (len(left), len(right)))


def proposed(views: Sequence[View], is_open: Sequence[ndarray], count: int) -> csr_array:
    """For each open node of either graph, the open nodes that agree best with it in some views.
    Those are sparse, or else one that is dense."""
    sides = [[_unit(view[k], is_open[k]) for view in views] for k in (0, 1)]
    if issparse(views[0][0]):
        left, right = (hstack(each, "csr") for each in sides)
        sizes = [np.bincount(x.indices, minlength=x.shape[1]) for x in (left, right)]
        for each in (left, right):
            each.data[(sizes[0] * sizes[1] > thresholds.MATCH_CROWD)[each.indices]] = 0
            each.eliminate_zeros()
    else:
        [left], [right] = sides
        if len(left) * len(right) > thresholds.MOST_COMPARED_NODES**2 / 2:
            return csr_array((len(left), len(right)), dtype=np.float32)
    return _nearest(left, right, count) + _nearest(right, left, count).T


def _numbers(view: View, pairs: csr_array, row: ndarray) -> list[ndarray]:
    """What a view says of each pair. The first two are the cosine and its root."""
    left, right = view
    col = pairs.indices
    if issparse(left):
        dots = _dots(arrays_of(left), arrays_of(right), left.shape[1], *arrays_of(pairs)[:2])
    else:
        parts = slices(len(row), 2**14)
        dots = np.concatenate([np.vecdot(left[row[x]], right[col[x]]) for x in parts] or [[]])
    sizes = _lengths(left)[row], _lengths(right)[col]
    cosine = (dots / (sizes[0] * sizes[1] + 1e-9)).clip(0, 1)
    amounts = dots.clip(0), np.minimum(*sizes) ** 2, np.maximum(*sizes) ** 2
    return [cosine, np.sqrt(cosine), -np.log1p(1e-3 - cosine), *map(np.log1p, amounts)]


def _regression(x: ndarray, truth: ndarray, usual: ndarray) -> ndarray:
    """Logistic, with a standard normal prior about the ``usual`` weights."""

    def loss(weights: ndarray) -> tuple[float, ndarray]:
        scores = x @ weights
        gap = weights - usual
        value = np.logaddexp(0, scores).sum() - scores @ truth + gap @ gap / 2
        return value, (expit(scores) - truth) @ x + gap

    def hessian(weights: ndarray) -> ndarray:
        chances = expit(x @ weights)
        return x.T * (chances * (1 - chances)) @ x + np.eye(len(usual))

    return minimize(loss, usual, jac=True, hess=hessian, method="trust-exact", tol=1e-2).x


class Table(NamedTuple):
    """Some pairs of nodes, row by row."""

    row: ndarray
    col: ndarray
    agreement: ndarray  # the log-odds of a match, whatever the rivals
    odds: ndarray  # the same, once all have competed
    partnered: ndarray  # the chance that a node has any partner, for the less likely of the two


def compete(row: ndarray, col: ndarray, agreement: ndarray, alone: float | None = None) -> Table:
    """Each node takes one partner or, at the odds ``alone``, none. By default those odds follow
    from how many do. This is belief propagation (Williams and Lau, 2014), which is Sinkhorn
    scaling in which no pair is its own rival."""
    odds = np.exp(agreement.clip(-MOST_ODDS, MOST_ODDS / 2), dtype=float)
    counts = np.array([np.count_nonzero(np.bincount(nodes)) for nodes in (row, col)]).clip(1)
    none = alone or _BOLD
    claims = odds
    for _ in range(_MESSAGES):
        totals = np.bincount(row, claims)[row]
        offers = odds / (none + (totals - claims).clip(0))
        wanted = np.bincount(col, offers)[col]
        claims = odds / (none + (wanted - offers).clip(0))
        if alone is None:
            shares = ((offers / (none + wanted)).sum() + 0.5) / (counts + 1)
            none = max(_BOLD, np.sqrt((1 - shares).clip(0).prod() / shares[0]))
    totals = np.bincount(row, claims)[row]
    final = np.log(claims / (none + (totals - claims).clip(0)))
    least = np.minimum(totals, wanted)
    return Table(row, col, agreement, final, least / (least + none))


def best_pairs(row: ndarray, col: ndarray, scores: ndarray) -> ndarray:
    """Marks the pairs that both their nodes prefer to any other."""
    kept = np.ones(len(row), bool)
    for nodes in (row, col):
        best = np.full(nodes.max(initial=0) + 1, -np.inf)
        np.maximum.at(best, nodes, scores)
        is_best = scores == best[nodes]
        kept &= is_best & (np.bincount(nodes, is_best)[nodes] == 1)
    return kept


class Rounds:
    """Matches the nodes of two graphs, from the known ``pairs`` and at a task's effort."""

    def __init__(self, sides: Sequence[NodeSet], pairs: Tensor, task: Task) -> None:
        self._networks = [*map(Network, sides)]
        self._count = math.ceil(thresholds.MATCH_CANDIDATES * math.sqrt(task.effort))
        self._growth = thresholds.MATCH_GROWTH / task.effort
        self._known = known = on_host(pairs[:, task.draws(4).order(pairs.size(1))])
        share, most = thresholds.MATCH_HELD_OUT
        fewest = min(2, known.shape[1] // 2)
        count = min(most, max(int(share * known.shape[1]), fewest))
        self._held, self._shown = np.split(known, [count], 1)
        names = names_view(sides)
        self._views = feature_views(sides, self._shown) + ([names] if names else [])
        is_open = self._open(self._shown)
        self._proposed = [proposed([view], is_open, self._count) for view in self._views]
        self._weights: ndarray | None = None

    def _open(self, known: ndarray) -> list[ndarray]:
        sides = zip(self._networks, known, strict=True)
        return [np.bincount(nodes, minlength=x.size) == 0 for x, nodes in sides]

    def _agreement(
        self, known: ndarray, anchors: Anchors, learns: bool
    ) -> tuple[ndarray, ndarray, ndarray]:
        views = structural_views(self._networks, anchors)
        is_open = self._open(known)
        pairs = csr_array(sum(self._proposed, proposed(views[:3], is_open, self._count)))
        row = np.arange(pairs.shape[0]).repeat(np.diff(pairs.indptr))
        col = pairs.indices
        first, second = (np.log1p(x.degree, dtype=np.float32) for x in self._networks)
        numbers = [
            np.ones(len(row), np.float32),
            abs(first[row] - second[col]),
            first[row] + second[col],
        ]
        usual = [_BIAS, 0.0, 0.0]
        for view in views + self._views:
            numbers += _numbers(view, pairs, row)
            usual += [_WEIGHT, _WEIGHT, 0, 0, 0, 0]
        if learns or self._weights is None:
            partner = np.full(pairs.shape[0], -1)
            partner[self._held[0]] = self._held[1]
            asked = (partner[row] >= 0).nonzero()[0]
            x = np.stack([each[asked] for each in numbers], 1, dtype=float)
            self._weights = _regression(x, partner[row[asked]] == col[asked], np.array(usual))
        agreement = reduce(np.add, map(np.multiply, numbers, self._weights.astype(np.float32)))
        kept = is_open[0][row] & is_open[1][col]
        return row[kept], col[kept], agreement[kept]

    def run(self) -> tuple[Table, ndarray]:
        """The pairs of the last round, and the anchors on which they rest."""
        sure = Anchors(self._known[:, :0], np.empty(0))
        for known, learns in [(self._shown, True)] * bool(self._held.size) + [(self._known, False)]:
            for _ in range(thresholds.MATCH_ROUNDS):
                is_open = self._open(known)
                kept = is_open[0][sure.pairs[0]] & is_open[1][sure.pairs[1]]
                chances = np.r_[np.ones(known.shape[1]), sure.chances[kept]]
                anchors = Anchors(np.c_[known, sure.pairs[:, kept]], chances)
                found = self._agreement(known, anchors, learns)
                row, col, _, odds, _ = compete(*found, _BOLD)
                best = best_pairs(row, col, odds) & (expit(odds) > _SURE)
                sure = Anchors(np.stack([row[best], col[best]]), expit(odds[best]))
                if sure.chances.sum() <= (1 + self._growth) * chances[known.shape[1] :].sum():
                    break
        return compete(*found), anchors.pairs
