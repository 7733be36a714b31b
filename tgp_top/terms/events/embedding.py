"""A vector for each answer node. Two are alike if the same nodes are met just before and after."""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from scipy.sparse import csr_array, diags_array

from tgp_top import _thresholds as thresholds
from tgp_top.data import Events
from tgp_top.solvers import householder, subspace_iteration
from tgp_top.terms.events.shape import Shape

#: An event is paired with so many later ones of its source, and each step counts this share.
WINDOW = 6
FADE = 0.7
# A node counts as having this much more weight, so that rare ones do not lead the spectrum.
_PRIOR_WEIGHT = 10.0
_PRODUCTS = 4
# A much shorter vector is mostly rounding error, and is not stretched to unit length.
_LEAST_LENGTH = 1e-3


def _neighborhoods(events: Events, sources: ndarray, rows: ndarray, size: int) -> csr_array:
    """``N = D^-1/2 C D^-1/2``, where ``C[a, b]`` sums ``w_e w_f FADE^(steps - 1)`` over the events
    ``e`` with ``a`` and ``f`` with ``b`` that one source had close together."""
    order = sources.argsort(kind="stable")
    sources = sources[order]
    rows = rows[order]
    weights = events.weights[order]
    steps = (np.diff(events.times[order], prepend=0) != 0).cumsum()
    counts = csr_array((size, size), dtype=np.float32)
    for gap in range(1, WINDOW + 1):
        first = (sources[gap:] == sources[:-gap]).nonzero()[0]
        first = first[(rows[first] != rows[first + gap])]
        apart = (steps[first + gap] - steps[first] - 1).clip(0).astype(np.float32)
        amounts = weights[first] * weights[first + gap] * FADE**apart
        counts += csr_array((amounts, (rows[first], rows[first + gap])), (size, size))
    counts += counts.T
    scale = diags_array((counts.sum(1) + _PRIOR_WEIGHT) ** -0.5)
    return csr_array(scale @ counts @ scale)


class Embedding(NamedTuple):
    """The rows of ``N Q`` at unit length, where ``Q`` spans the leading eigenvectors of ``N``, as
    subspace iteration finds them."""

    nodes: ndarray  # those that have a vector, in order
    vectors: ndarray  # with a last row of zeros, for any other node

    @staticmethod
    def of(events: Events, shape: Shape) -> "Embedding":
        events = events[-thresholds.EMBEDDED_EVENTS :]
        answers = events.index[shape.answer]
        counts = np.bincount(answers)
        busiest = np.argsort(-counts, kind="stable")[: thresholds.EMBEDDED_NODES]
        nodes = np.sort(busiest[counts[busiest] > 0])
        events = events[np.isin(answers, nodes)]
        rows = np.searchsorted(nodes, events.index[shape.answer])
        matrix = _neighborhoods(events, events.index[shape.source], rows, len(nodes))
        size = len(nodes), min(len(nodes), thresholds.EMBEDDING_RANK)
        start = torch.from_numpy(np.random.default_rng(0).standard_normal(size, np.float32))
        products = [lambda block: torch.from_numpy(matrix @ block.numpy())] * _PRODUCTS
        vectors = matrix @ subspace_iteration(start, products, householder).numpy()
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True).clip(_LEAST_LENGTH)
        return Embedding(nodes, np.pad(vectors, ((0, 1), (0, 0))))

    def rows(self, nodes: ndarray) -> ndarray:
        rows = np.searchsorted(self.nodes, nodes)
        return np.where(self.nodes.take(rows, mode="clip") == nodes, rows, len(self.nodes))

    def sums(self, ptr: ndarray, nodes: ndarray, weights: ndarray) -> "Profiles":
        """Of some runs of nodes, under each column of their weights."""
        rows = self.rows(nodes)
        size = (len(ptr) - 1, len(self.vectors))
        sums = [csr_array((each, rows, ptr), size) @ self.vectors for each in weights.T]
        return Profiles(self, np.stack(sums, 2))


class Profiles(NamedTuple):
    """For each query, weighted sums of its partners' vectors."""

    embedding: Embedding
    sums: ndarray  # [queries, rank, terms]

    def at(self, ptr: ndarray, wanted: ndarray, size: int) -> ndarray:
        """As :meth:`Vectors.at`: their inner products ``[M, terms]`` with some nodes."""
        rows = np.split(self.embedding.rows(wanted), ptr[1:-1])
        pairs = zip(rows, self.sums, strict=True)
        return np.concatenate([self.embedding.vectors[each] @ sums for each, sums in pairs])
