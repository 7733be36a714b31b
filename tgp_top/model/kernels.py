"""The dense kernels that the spectral route blends for each node type."""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import torch
from torch import Tensor

from tgp_top.graphs import Adjacency, NodeSet
from tgp_top.graphs.links import contexts
from tgp_top.graphs.neighbors import fading_graph
from tgp_top.spectral.eigensolver import small_eigh
from tgp_top.spectral.kappa import diffusion

_LINK_REACH = 0.8
# A similarity is raised to the power that brings its mean between nodes down to this.
_BACKGROUND = 0.08
_MAX_POWER = 16


def numbered(kind: str, count: int) -> list[str]:
    """Names for several things of one kind: ``graph``, ``graph2``, ``graph3``."""
    return [kind if i == 0 else f"{kind}{i + 1}" for i in range(count)]


def all_graphs(nodes: NodeSet, neighbors: float) -> list[Adjacency]:
    """The graphs as given, then the neighbour graph of each similarity."""
    return [*nodes.graphs, *(fading_graph(matrix, neighbors) for matrix in nodes.similarities)]


def flush_tiny(matrix: Tensor) -> Tensor:
    """Zeroes entries so small that their products would be subnormal numbers, which are slow."""
    return matrix.masked_fill_(matrix.abs() < 1e-12, 0)


def _unit_kernel(values: Tensor, vectors: Tensor) -> Tensor:
    """``V diag(values) V^T``, scaled to a unit diagonal."""
    features = flush_tiny(torch.nn.functional.normalize(vectors * values.sqrt(), dim=1, eps=1e-30))
    return features @ features.t()


def _similarity_kernel(similarity: Tensor) -> Tensor:
    size, top = len(similarity), similarity.max()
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


def _link_kernel(known: Tensor, modes: Sequence[int], size: int, like: Tensor) -> Tensor:
    """The resolvent of the cosine between nodes' known tuples; zero for nodes without any."""
    node, context, count = contexts(known, modes)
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
    kernel[explored[:, None], explored] = _unit_kernel(gains, vectors)
    return kernel


class KernelParts:
    """The parts of one node type's kernel. Each decomposition is made once, when first needed."""

    def __init__(self, nodes: NodeSet, like: Tensor) -> None:
        self._nodes, self._like = nodes, like
        self._graphs = numbered("graph", len(nodes.graphs) + len(nodes.similarities))
        self._similarities = numbered("similarity", len(nodes.similarities))
        self._systems: dict[tuple[int, float | None], tuple[Tensor, Tensor]] = {}
        self._fixed: dict[str, Tensor] = {}
        self._recent = lru_cache(2 * len(self._graphs))(self._graph_kernel)
        self.names = [*self._graphs, *self._similarities, "links", "self", "all"]

    def use_links(self, known: Tensor, modes: Sequence[int]) -> None:
        """Sets the training tuples, and the modes that this node type fills."""
        self._links = known, modes
        self._fixed.pop("links", None)

    def _graph_kernel(
        self, number: int, neighbors: float | None, kappa: str, reach: float
    ) -> Tensor:
        if (number, neighbors) not in self._systems:
            given = self._nodes.graphs
            if neighbors is None:
                graph = given[number]
            else:
                graph = fading_graph(self._nodes.similarities[number - len(given)], neighbors)
            self._systems[number, neighbors] = small_eigh(graph.normalized().dense())
        values, vectors = self._systems[number, neighbors]
        return _unit_kernel(diffusion(kappa, reach)(values.clamp(max=1)), vectors)

    def _part(self, name: str, neighbors: float, kappa: str, reach: float) -> Tensor:
        if name in self._graphs:
            number = self._graphs.index(name)
            given = number < len(self._nodes.graphs)
            return self._recent(number, None if given else neighbors, kappa, reach)
        if name not in self._fixed:
            if name == "links":
                self._fixed[name] = _link_kernel(*self._links, self._nodes.num_nodes, self._like)
            else:
                matrix = self._nodes.similarities[self._similarities.index(name)]
                self._fixed[name] = _similarity_kernel(matrix)
        return self._fixed[name]

    def blend(
        self, weights: Mapping[str, float], neighbors: float, kappa: str, reach: float
    ) -> Tensor:
        """The weighted sum of the parts, scaled to a mean diagonal of one."""
        size = self._nodes.num_nodes
        kernel = self._like.new_full((size, size), weights.get("all", 0))
        kernel.diagonal().add_(weights.get("self", 0))
        for name, weight in weights.items():
            if weight > 0 and name not in ("self", "all"):
                kernel.add_(self._part(name, neighbors, kappa, reach), alpha=weight)
        return flush_tiny(kernel.div_(kernel.diagonal().mean().clamp(min=1e-30)))
