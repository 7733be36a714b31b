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
from tgp_top.data import Features, Queries, as_array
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


class Basis(NamedTuple):
    """The leading principal components of some features, and last a constant."""

    values: ndarray  # [n, d + 1], each of variance about one
    weights: ndarray  # [f + 1, d + 1]: those values, from the features and a one

    @staticmethod
    def of(tables: Sequence[Features], size: int) -> "Basis":
        if not tables:
            return Basis(np.ones((size, 1), np.float32), np.ones((1, 1), np.float32))
        x = side_by_side(tables)
        mean = np.asarray(x.mean(0), np.float32)

        def times(block: Tensor) -> Tensor:
            rows = x @ block.numpy() - mean @ block.numpy()
            return torch.from_numpy(np.asarray(x.T @ rows / size, np.float32))

        width = min(x.shape[1], thresholds.FEATURE_COMPONENTS)
        start = Draws(0).normal(x.shape[1], width, dtype=torch.float32)
        span = subspace_iteration(start, [times] * _ROUNDS, householder)
        variances, rotation = small_eigh(span.t() @ times(span))
        scale = (variances.clamp(min=0) + _DAMPING * variances.mean() + 1e-10).rsqrt()
        axes = (span @ rotation * scale).numpy()
        weights = np.block([[axes, np.zeros((len(axes), 1))], [-mean @ axes, 1]]).astype(np.float32)
        return Basis(projected(tables, size, weights), weights)


def side_by_side(tables: Sequence[Features]) -> Any:
    arrays = [*map(as_array, tables)]
    if len(arrays) == 1:
        return arrays[0]
    return (
        hstack([*map(csr_array, arrays)], "csr")
        if any(map(issparse, arrays))
        else np.hstack(arrays)
    )


def projected(tables: Sequence[Features], size: int, weights: ndarray) -> ndarray:
    """The last row of the ``weights`` is for a constant."""
    if len(weights) == 1:
        return weights.repeat(size, 0)
    if sum(x.shape[1] for x in tables) != len(weights) - 1:
        raise ValueError("these are not the features that the model was fitted to; fit again")
    return (side_by_side(tables) @ weights[:-1] + weights[-1]).astype(np.float32)


def bilinear(bases: Sequence[Basis], pairs: ndarray, amounts: ndarray) -> list[ndarray]:
    """``A`` and ``B``, from the SVD of the mean of ``amount * x y^T`` over some pairs of nodes.

    Each singular value is lowered by the largest that noise would give. If none clearly exceeds
    that, they have no columns.
    """
    left, right = (basis.values for basis in bases)
    table = csr_array((amounts.astype(np.float32), pairs), (len(left), len(right)))
    mean = left.T @ (table @ right) / np.abs(amounts).sum().clip(1e-30)
    mean[-1, -1] = 0
    # Tuples of one node repeat its features, and the constant would take that for a pattern.
    squares = table.multiply(table)
    for axis, (own, row) in enumerate(((left, mean[:, -1]), (right, mean[-1]))):
        noise = np.square(table.sum(1 - axis)) @ np.square(own).sum(1)
        noise /= np.square(np.abs(amounts).sum().clip(1e-30))
        row *= max(0, 1 - noise / max(row @ row, 1e-30))
    noise = np.sqrt(squares.sum()) / np.abs(amounts).sum().clip(1e-30) * np.sqrt(mean.shape).sum()
    first, values, second = np.linalg.svd(mean, full_matrices=False)
    rank = min(thresholds.FEATURE_RANK, np.count_nonzero(values > _CLEAR * noise))
    first = first[:, :rank] * (values[:rank] - noise)
    return [
        (basis.weights @ axes).astype(np.float32)
        for basis, axes in zip(bases, (first, second[:rank].T), strict=True)
    ]


def _learned(visible: Visible, modes: Sequence[int]) -> list[Tensor]:
    task = visible.task
    bases = []
    for nodes in (task.nodes[mode] for mode in modes):
        key = Basis, nodes.name, nodes.num_nodes
        if key not in visible.shared:
            visible.shared[key] = Basis.of(nodes.features, nodes.num_nodes)
        bases.append(visible.shared[key])
    amounts = task.observed.weights_or_ones()
    if task.kind != "tuples":
        amounts = amounts * task.standardized(task.observed)
    found = bilinear(bases, on_host(task.train[[*modes]]), on_host(amounts))
    return [torch.from_numpy(weights).to(task.device) for weights in found]


class FeatureTerms(FactorTerms):
    """Nothing else may lead to a new node's answers, so these propose some."""

    name = "learned"
    column = Column(
        "what their features have gone with", [LEARNED], False, group=LEARNED, reasons="title"
    )

    def candidates(self, queries: Queries, is_sparse: bool) -> Iterable[Proposal]:
        size = self.sizes[queries.mode]
        if size > thresholds.MOST_COMPARED_NODES:
            return []
        parts = []
        for index in queries.index.split(block_width(size, queries.index.device), 1):
            scores = reduce(torch.add, self.at(Queries(index, queries.mode), None))
            scores = (scores - scores.mean(1, keepdim=True)).clamp_(min=0)
            parts.append(Proposal(scores).sparse(min(size, thresholds.SHORTLIST)))
        return [Proposal(Vectors.joined(parts), LEARNED)]


@dataclass(eq=False)
class LearnedFeatures(Evidence):
    """The ``weights`` that the fit learned for some ``pairs`` of modes. A fold learns its own."""

    name = "learned"
    stored: ClassVar = {"pairs": [[int]], "weights": [[Tensor]]}
    families = (LEARNED,)

    pairs: list[list[int]]
    weights: list[list[Tensor]]

    @classmethod
    def plan(cls, visible: Visible, families: Collection[str]) -> Self | None:
        nodes = visible.task.nodes
        found = {
            pair: _learned(visible, pair)
            for pair in combinations(range(len(nodes)), 2)
            if LEARNED in families and any(nodes[mode].features for mode in pair)
        }
        found = {pair: each for pair, each in found.items() if each[0].size(1)}
        return cls([*map(list, found)], [*found.values()]) if found else None

    def build(self, visible: Visible) -> FeatureTerms:
        task = visible.task
        like = task.observed.weights_or_ones()
        terms = []
        for pair, weights in zip(self.pairs, self.weights, strict=True):
            if visible.whole is not None:
                weights = _learned(visible, pair)
            factors = [like.new_ones(size, weights[0].size(1)) for size in task.sizes]
            for mode, own in zip(pair, weights, strict=True):
                rows = projected(task.nodes[mode].features, task.sizes[mode], on_host(own))
                factors[mode] = torch.from_numpy(rows).to(like)
            terms.append([pad(each, (0, int(each.size(1) == 0))) for each in factors])
        return FeatureTerms(terms, task.symmetric)
