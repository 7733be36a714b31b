"""The bank's kernels for a relation within one node type, which say how close two nodes are."""

import torch

from tgp_top import _thresholds as thresholds
from tgp_top._host import slices
from tgp_top.solvers import PANEL
from tgp_top.terms.kernels.base import BankKernel, Source, flush_tiny
from tgp_top.terms.kernels.operators import Operator, Sparse, multiply
from tgp_top.terms.kernels.slices import regress

_ROUNDS = 3
# In `Refilled`: the least median score of a link, and the factor 1.2.
_LEAST_TYPICAL = 0.5
_FILL_SLOPE = 1.2


def _relation(source: Source) -> Sparse:
    assert source.relation is not None
    return source.relation


def _lazy_step(source: Source) -> Sparse:
    """The normalised graph with a loop at each node, as heavy as half its edges."""
    graph = _relation(source).rows
    size = source.num_nodes
    nodes = torch.arange(size, device=graph.col.device)
    loops = _relation(source).degrees[0] / 2
    row = torch.cat([graph.row, nodes])
    col = torch.cat([graph.col, nodes])
    looped = Sparse.of(row, col, torch.cat([graph.weight, loops]), (size, size))
    return Sparse(looped.rows).normalized()


class Paths(BankKernel):
    """``K = (R D^-p)^(l - 1) R``: paths of length ``l``, discounted by inner degrees.

    At length 2, ``p = 0`` counts common neighbours, and ``p = 1`` is the resource allocation index
    (Zhou et al., 2009). A variant gives ``(l, p)``.
    """

    name = "paths"
    role = "pair"
    title = "short paths between the two"
    variants = ((2, 0.0), (3, 0.0), (2, 0.5), (3, 0.5), (2, 1.0), (3, 1.0))

    def factors(self) -> Operator:
        length, power = self.variant
        graph = _relation(self.source)
        step = self.source.once(("step", power), lambda: graph.normalized(0, power))
        return [*[step] * (length - 1), graph]


class LazyWalk(BankKernel):
    """``K = P^steps``, where ``P`` is ``R + D / 2`` normalised: a lazy random walk, as in the local
    random walk index (Liu and Lü, 2010).
    """

    name = "walk"
    role = "pair"
    title = "walks between the two"
    variants = ((4,), (12,), (36,))

    def factors(self) -> Operator:
        return [self.source.once("lazy", lambda: _lazy_step(self.source))] * self.variant[0]


class Smoothed(BankKernel):
    """``P^k S P^k`` scaled to a unit diagonal: the similarity ``S``, averaged over the
    neighbourhoods of both nodes by the step ``P`` of :class:`LazyWalk`."""

    name = "smoothed"
    role = "pair"
    title = "the similarity of the two"
    variants = ((0,), (1,), (3,))

    @classmethod
    def count(cls, source: Source) -> int:
        return len(source.similarities)

    def factors(self) -> Operator:
        source = self.source
        similarity = self.source.similarities[self.number]
        if self.variant == (0,):
            return [similarity]
        steps = [source.once("lazy", lambda: _lazy_step(source))] * self.variant[0]
        rows = torch.empty_like(similarity)
        diagonal = torch.zeros_like(similarity[0])
        for nodes in slices(source.num_nodes, PANEL):  # A panel stays in the cache.
            rows[:, nodes] = panel = multiply(steps, similarity[:, nodes])
            ones = torch.zeros_like(panel)
            ones.diagonal(-nodes.start).fill_(1)
            diagonal += panel.mul_(multiply(steps, ones)).sum(1)
        scale = diagonal.clamp(min=1e-6 * float(diagonal.max()) + 1e-30).rsqrt()
        return [scale, rows, *steps, scale]


class Refilled(BankKernel):
    """EASE on the links, in three rounds. From ``F = R``, each round takes::

        K = (B F + F B^T) / 2,   with B the EASE matrix of F
        F = max(R, clip(1.2 K / median of K on the links, 0, 1)^2)

    So the likeliest missing links are filled in, and no longer count as evidence against.
    """

    name = "refilled"
    role = "pair"
    title = "regression on other nodes' likely links"

    @classmethod
    def cost(cls, source: Source) -> float:
        size = source.num_nodes
        sparse = len(_relation(source).rows.col) < thresholds.REFILLED_DEGREE * size
        return (
            torch.inf if sparse or size > thresholds.DENSE_KERNEL_NODES else _ROUNDS * size**3 / 3
        )

    def factors(self) -> Operator:
        graph = _relation(self.source).rows
        links = filled = (graph.dense() > 0).to(graph.weight)
        for _ in range(_ROUNDS):
            scores = regress(filled @ filled, 1.0) @ filled
            scores = (scores + scores.t()).div_(2)
            typical = (
                scores[graph.row, graph.col].median() if len(graph.col) else scores.new_ones(())
            )
            filled = (
                (scores * _FILL_SLOPE / typical.clamp(min=_LEAST_TYPICAL)).clamp_(0, 1).square_()
            )
            filled = flush_tiny(filled.maximum(links))
        return [scores]


class Adjacent(BankKernel):
    """``K = A``, read at the two nodes: whether another graph joins them."""

    name = "adjacent"
    role = "pair"
    title = "the graph"

    @classmethod
    def count(cls, source: Source) -> int:
        return len(source.graphs)

    def factors(self) -> Operator:
        return [Sparse(self.source.graphs[self.number])]
