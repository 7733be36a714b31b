"""Kernels under which nodes are alike if their known tuples are."""

import torch
from torch import Tensor

from tgp_top.graphs import Adjacency
from tgp_top.graphs.links import Contexts
from tgp_top.kernels.base import Factored, Kernel, unit_gram
from tgp_top.kernels.operators import Operator, Sparse
from tgp_top.spectral.eigensolver import small_eigh
from tgp_top.spectral.kappa import diffusion

_LINK_REACH = 0.8


def _cosine_resolvent(contexts: Contexts, size: int, like: Tensor) -> Tensor:
    node, context, count = contexts.node, contexts.context, contexts.count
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

    name, routes, weights = "links", ("spectral",), (0.3, (0.0, 0.3, 1.5, 8.0))

    def dense(self) -> Tensor:
        source, contexts = self.source, self.source.contexts
        assert contexts is not None
        return source.once(
            contexts, lambda: _cosine_resolvent(contexts, source.num_nodes, source.like)
        )

    standard = property(dense)


class TwoStep(Factored):
    """``K = N N^T`` with ``N = D_r^-1/2 M D_c^-1/2``: a step from nodes to the contexts that they
    share, and one back.
    """

    name, routes = "links", ("filter",)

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
