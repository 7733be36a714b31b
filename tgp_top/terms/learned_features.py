"""Which features of one node go with which features of another, as evidence.

For each two modes, one term is the bilinear form ``x^T A B^T y`` of their nodes' features. It is
the paper's core, with the features' principal components in the place of eigenvectors.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from numpy import ndarray
from scipy.sparse import csr_array, hstack, issparse
from torch import Tensor
from torch.nn.functional import pad

from tgp_top import _thresholds as thresholds
from tgp_top._draws import Draws
from tgp_top._host import on_host
from tgp_top.data import Features, NodeSet, Queries, Record, as_array
from tgp_top.solvers import householder, small_eigh, subspace_iteration
from tgp_top.terms.interface import Column, Evidence, Visible, block_width
from tgp_top.terms.shortlist import Proposal
from tgp_top.terms.tensor_factors import FactorTerms
from tgp_top.terms.vectors import Vectors

#: The family of these terms.
LEARNED = "learned"
_ROUNDS = 2
# A component with this share of the mean variance is damped by half, where others are whitened.
_DAMPING = 0.05
# What is kept must exceed the largest singular value of noise by this factor.
_CLEAR = 1.1


def _side_by_side(tables: Sequence[Features]) -> Any:
    arrays = [*map(as_array, tables)]
    if any(map(issparse, arrays)):
        return hstack([*map(csr_array, arrays)], "csr")
    return np.hstack(arrays) if arrays[1:] else arrays[0]


def _with_columns(x: Any, columns: ndarray) -> Any:
    """They are in order. Taking all of them would only copy the table."""
    return x if len(columns) == x.shape[1] else x[:, columns]


class Projection(NamedTuple):
    """A linear map of some ``columns`` of a node type's features."""

    columns: ndarray
    weights: ndarray  # with a last row for a constant

    def of(self, nodes: NodeSet) -> ndarray:
        if len(self.columns) == 0:
            return self.weights.repeat(nodes.num_nodes, 0)
        if sum(x.shape[1] for x in nodes.features) <= self.columns.max():
            raise ValueError(f"{nodes.name} lacks the features that the model was fitted to")
        return (
            _with_columns(_side_by_side(nodes.features), self.columns) @ self.weights[:-1]
            + self.weights[-1]
        )


_PROJECTION = Record(Projection, {"columns": ndarray, "weights": ndarray})


def principal_components(nodes: NodeSet) -> Projection:
    """The leading ones of the most frequent features, each of variance about one; and a one."""
    if not nodes.features:
        return Projection(np.empty(0, int), np.ones((1, 1), np.float32))
    x = _side_by_side(nodes.features)
    columns = np.arange(x.shape[1])
    if len(columns) > thresholds.LEARNED_COLUMNS:
        counts = (x != 0).sum(0)
        count = min(thresholds.LEARNED_COLUMNS, max(1, np.count_nonzero(counts)))
        columns = np.sort(np.argsort(-counts, kind="stable")[:count])
    x = _with_columns(x, columns)
    mean = x.mean(0)

    def times(block: Tensor) -> Tensor:
        rows = x @ block.numpy() - mean @ block.numpy()
        return torch.from_numpy(x.T @ rows / len(rows)).to(block)

    width = min(len(columns), thresholds.FEATURE_COMPONENTS)
    start = Draws(0).normal(len(columns), width, dtype=torch.float32)
    span = subspace_iteration(start, [times] * _ROUNDS, householder)
    variances, rotation = small_eigh(span.t() @ times(span))
    scale = (variances.clamp(min=0) + _DAMPING * variances.mean() + 1e-10).rsqrt()
    axes = (span @ rotation * scale).numpy()
    weights = np.block([[axes, np.zeros((len(axes), 1))], [-mean @ axes, 1]])
    return Projection(columns, weights.astype(np.float32))


class Basis(NamedTuple):
    """The :func:`principal_components` of a node type, with their values at its nodes."""

    projection: Projection
    values: ndarray

    @staticmethod
    def of(nodes: NodeSet) -> "Basis":
        projection = principal_components(nodes)
        return Basis(projection, projection.of(nodes))


def bilinear(bases: Sequence[Basis], pairs: ndarray, amounts: ndarray) -> list[Projection]:
    """``A`` and ``B``, from the SVD of the mean of ``amount * x y^T`` over some pairs of nodes.

    Each singular value is lowered by the largest that noise would give. If none clearly exceeds
    that, they have no columns.
    """
    left, right = (basis.values for basis in bases)
    shares = (amounts / np.abs(amounts).sum().clip(1e-30)).astype(np.float32)
    table = csr_array((shares, pairs), (len(left), len(right)))
    mean = left.T @ (table @ right)
    mean[-1, -1] = 0
    # The tuples of one node repeat its features, so what goes with a constant is the noisier.
    for axis, (own, row) in enumerate(((left, mean[:, -1]), (right, mean[-1]))):
        noise = np.square(table.sum(1 - axis)) @ np.square(own).sum(1)
        row *= max(0, 1 - noise / max(row @ row, 1e-30))
    noise = np.linalg.norm(table.data) * np.sqrt(mean.shape).sum()
    first, values, second = np.linalg.svd(mean, full_matrices=False)
    rank = min(thresholds.FEATURE_RANK, np.count_nonzero(values > _CLEAR * noise))
    first = first[:, :rank] * (values[:rank] - noise)
    return [
        own._replace(weights=(own.weights @ axes).astype(np.float32))
        for (own, _), axes in zip(bases, (first, second[:rank].T), strict=True)
    ]


def _learned(visible: Visible, modes: Sequence[int]) -> list[Projection]:
    task = visible.task
    bases = []
    for nodes in (task.nodes[mode] for mode in modes):
        key = Basis, nodes.name, nodes.num_nodes
        if key not in visible.shared:
            visible.shared[key] = Basis.of(nodes)
        bases.append(visible.shared[key])
    amounts = task.observed.weights_or_ones()
    if task.kind != "tuples":
        amounts = amounts * task.standardized(task.observed)
    return bilinear(bases, on_host(task.train[[*modes]]), on_host(amounts))


class FeatureTerms(FactorTerms):
    """Nothing else may lead to a new node's answers, so these propose some."""

    name = "learned"
    column = Column(
        "what their features have gone with", [LEARNED], False, group=LEARNED, reasons="title"
    )

    def _proposal(self, queries: Queries) -> Proposal:
        scores = reduce(torch.add, self.at(queries, None))
        return Proposal((scores - scores.mean(1, keepdim=True)).clamp_(min=0), LEARNED)

    def candidates(self, queries: Queries, is_sparse: bool) -> Iterable[Proposal]:
        size = self.sizes[queries.mode]
        if size > thresholds.MOST_COMPARED_NODES:
            return []
        if not is_sparse:
            return [self._proposal(queries)]
        blocks = queries.index.split(block_width(size, queries.index.device), 1)
        parts = [self._proposal(Queries(index, queries.mode)) for index in blocks]
        length = min(size, thresholds.SHORTLIST)
        return [Proposal(Vectors.joined([each.sparse(length) for each in parts]), LEARNED)]


@dataclass(eq=False)
class LearnedFeatures(Evidence):
    """The ``maps`` that the fit learned for some ``pairs`` of modes. A fold learns its own."""

    name = "learned"
    stored: ClassVar = {"pairs": [[int]], "maps": [[_PROJECTION]]}
    families = (LEARNED,)

    pairs: list[list[int]]
    maps: list[list[Projection]]

    @classmethod
    def plan(cls, visible: Visible, families: Collection[str]) -> Self | None:
        nodes = visible.task.nodes
        found = {
            pair: _learned(visible, pair)
            for pair in combinations(range(len(nodes)), 2)
            if LEARNED in families and any(nodes[mode].features for mode in pair)
        }
        found = {pair: each for pair, each in found.items() if each[0].weights.size}
        return cls([*map(list, found)], [*found.values()]) if found else None

    def build(self, visible: Visible) -> FeatureTerms:
        task = visible.task
        like = task.observed.weights_or_ones()
        terms = []
        for pair, maps in zip(self.pairs, self.maps, strict=True):
            maps = maps if visible.whole is None else _learned(visible, pair)
            rank = maps[0].weights.shape[1]
            factors = [like.new_ones(size, rank) for size in task.sizes]
            for mode, own in zip(pair, maps, strict=True):
                factors[mode] = torch.from_numpy(own.of(task.nodes[mode])).to(like)
            terms.append([pad(each, (0, int(rank == 0))) for each in factors])
        return FeatureTerms(terms, task.symmetric)
