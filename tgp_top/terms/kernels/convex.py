"""The kernels of the convex fits: functions of a graph, of a similarity and of the known tuples."""

from functools import cached_property

import torch
from torch import Tensor

from tgp_top._draws import Draws
from tgp_top.data import Adjacency, Contexts
from tgp_top.solvers import PANEL, diffusion, small_eigh
from tgp_top.terms.kernels.base import Factored, Kernel, OfGraph, Source, flush_tiny, unit_gram
from tgp_top.terms.kernels.operators import Operator, Series, Sparse


class Identity(Factored):
    """``K = I``: a node takes evidence only from itself."""

    name = "self"
    routes = ("spectral", "filter")

    def factors(self) -> Operator:
        return []


class Mean(Kernel):
    """``K_ij = 1 / n``: the mean over nodes, which carries popularity."""

    name = "all"
    routes = ("spectral", "filter")
    weights = (0.005, (0.005, 0.05, 0.5))

    def apply(self, block: Tensor) -> Tensor:
        return block.mean(0, keepdim=True).expand_as(block)


_PROBES = 256


class OneStep(OfGraph):
    """``K = A``."""

    name = "edges"
    routes = ("filter",)

    def factors(self) -> Operator:
        return [Sparse(self.source.graphs[self.number])]


class Diffusion(OfGraph):
    """``K = kappa(A) = V diag(kappa(lambda)) V^T``: graph diffusion (Smola and Kondor, 2003).

    It is scaled to a unit diagonal. A block is multiplied through a Chebyshev series of ``kappa``,
    and the whole matrix comes from the eigenvalues.
    """

    name = "graph"
    routes = ("spectral", "filter")
    weights = (0.6, (0.0, 0.1, 0.6, 2.4))

    @property
    def _unscaled(self) -> Series:
        return Series(self.source.graphs[self.number], self.source.series)

    def factors(self) -> Operator:
        scale = self.source.scale
        if scale is None:
            return [self._unscaled]
        return [scale[:, 0], self._unscaled, scale[:, 0]]

    @cached_property
    def standard(self) -> Tensor:
        graph = self.source.graphs[self.number]
        kappa = self.source.kappa
        assert kappa is not None
        values, vectors = self.source.once(graph, lambda: small_eigh(graph.dense()))
        gains = kappa(values.clamp(max=1))
        return self.source.latest(graph, gains.tolist(), lambda: unit_gram(gains, vectors))

    def unit_scale(self, draws: Draws) -> Tensor:
        """The ``scale`` for a unit diagonal: exact up to 256 nodes, and by probing above."""
        size = self.source.num_nodes
        group = draws.order(size) % _PROBES
        sign = draws.below(2, size, 1) * 2.0 - 1
        diagonal = torch.zeros_like(sign)
        for groups in torch.arange(min(size, _PROBES), device=sign.device).split(PANEL):
            probes = (group[:, None] == groups) * sign
            diagonal += (self._unscaled @ probes * probes).sum(1, keepdim=True)
        return diagonal.clamp(min=diagonal.mean() / 100).rsqrt()


# A similarity is raised to the power that brings its mean between nodes down to this.
_BACKGROUND = 0.08
_MAX_POWER = 16


def _sharpened(similarity: Tensor) -> Tensor:
    size = len(similarity)
    top = similarity.max()
    if top == 0:
        return similarity
    unit = power = similarity / top
    for _ in range(_MAX_POWER - 1):
        if power.sum() - power.trace() <= _BACKGROUND * size * (size - 1):
            break
        power = flush_tiny(power * unit)
    # A zero diagonal only says that nodes were not compared with themselves.
    power.diagonal().copy_(power.amax(1))
    values, vectors = small_eigh(power)
    features = flush_tiny(vectors * values.clamp(min=0).sqrt())
    kernel = features @ features.t()
    return kernel / kernel.diagonal().mean()


class Similarity(Kernel):
    """``K = S^p`` entry by entry, without its negative eigenvalues, at a mean diagonal of one.

    ``p`` is the least whole power that brings the mean between different nodes down to 0.08.
    """

    name = "similarity"
    routes = ("spectral",)
    weights = (0.4, (0.0, 0.1, 0.4, 1.6, 6.4))

    @classmethod
    def count(cls, source: Source) -> int:
        return len(source.similarities)

    def dense(self) -> Tensor:
        matrix = self.source.similarities[self.number]
        return self.source.once((self.name, self.number), lambda: _sharpened(matrix))

    standard = property(dense)


_LINK_REACH = 0.8


def _cosine_resolvent(contexts: Contexts, size: int, like: Tensor) -> Tensor:
    node = contexts.node
    context = contexts.context
    count = contexts.count
    explored, node = node.unique(return_inverse=True)
    cosine = like.new_zeros(len(explored), len(explored))
    for start in range(0, count, 4096):
        inside = (context >= start) & (context < start + 4096)
        profile = like.new_zeros(len(explored), min(4096, count - start))
        profile[node[inside], context[inside] - start] = 1
        cosine.addmm_(profile, profile.t())
    scale = cosine.diagonal().rsqrt()
    cosine *= scale * scale[:, None]
    scale = cosine.sum(1).rsqrt()
    values, vectors = small_eigh(cosine * scale * scale[:, None])
    kernel = like.new_zeros(size, size)
    gains = diffusion("resolvent", _LINK_REACH)(values.clamp(max=1))
    kernel[explored[:, None], explored] = unit_gram(gains, vectors)
    return kernel


class LinkDiffusion(Kernel):
    """``K = (I - 0.8 C)^-1`` at a unit diagonal, where ``C`` is the normalised graph of the cosines
    between the rows of ``M``. It is zero for nodes without tuples.
    """

    name = "links"
    routes = ("spectral",)
    weights = (0.3, (0.0, 0.3, 1.5, 8.0))

    def dense(self) -> Tensor:
        source = self.source
        contexts = self.source.contexts
        assert contexts is not None
        return source.once(
            contexts, lambda: _cosine_resolvent(contexts, source.num_nodes, source.like)
        )

    standard = property(dense)


class TwoStep(Factored):
    """``K = N N^T`` with ``N = D_r^-1/2 M D_c^-1/2``: a step from nodes to the contexts that they
    share, and one back.
    """

    name = "links"
    routes = ("filter",)

    @property
    def is_zero(self) -> bool:
        return self.source.links is None

    def apply(self, block: Tensor) -> Tensor:
        return torch.zeros_like(block) if self.is_zero else super().apply(block)

    def factors(self) -> Operator:
        size = self.source.num_nodes
        links = self.source.links
        assert links is not None
        half = len(links.col) // 2  # The graph is bipartite, and its nodes come first.
        rows = Adjacency(links.ptr[: size + 1], links.col[:half] - size, links.weight[:half])
        matrix = Sparse(rows, links.num_nodes - size)
        return [matrix, matrix.t()]
