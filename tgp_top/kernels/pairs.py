"""The bank's kernels for a relation within one node type, which say how close two nodes are."""

import torch

from tgp_top import _thresholds as limits
from tgp_top._host import slices
from tgp_top.kernels.base import BankKernel, Source, flush_tiny
from tgp_top.kernels.operators import Operator, Sparse, multiply
from tgp_top.kernels.slices import regress
from tgp_top.spectral.filters import PANEL

_ROUNDS = 3
# A pair is filled in wholly at the median score of a link, or at this least one, over this factor.
_LEAST_TYPICAL, _EAGERNESS = 0.5, 1.2


def _relation(source: Source) -> Sparse:
    assert source.relation is not None
    return source.relation


def _lazy_step(source: Source) -> Sparse:
    """The normalised graph with a loop at each node, as heavy as half its edges."""
    graph, size = _relation(source).rows, source.num_nodes
    nodes, loops = torch.arange(size, device=graph.col.device), _relation(source).degrees[0] / 2
    ends = torch.cat([graph.row, nodes]), torch.cat([graph.col, nodes])
    return Sparse(
        Sparse.of(*ends, torch.cat([graph.weight, loops]), (size, size)).rows
    ).normalized()


class Paths(BankKernel):
    """The paths of some length, each divided by a power of its inner nodes' degrees."""

    name, role, title = "paths", "pair", "short paths between the two"
    variants = ((2, 0.0), (3, 0.0), (2, 0.5), (3, 0.5), (2, 1.0), (3, 1.0))

    def factors(self) -> Operator:
        (length, power), graph = self.variant, _relation(self.source)
        step = self.source.once(("step", power), lambda: graph.normalized(0, power))
        return [*[step] * (length - 1), graph]


class LazyWalk(BankKernel):
    """Some steps of a walk that often stays where it is."""

    name, role, title = "walk", "pair", "walks between the two"
    variants = ((4,), (12,), (36,))

    def factors(self) -> Operator:
        return [self.source.once("lazy", lambda: _lazy_step(self.source))] * self.variant[0]


class Smoothed(BankKernel):
    """``P^k S P^k`` scaled to a unit diagonal: the similarity ``S``, averaged over the
    neighbourhoods of both nodes by the step ``P`` of :class:`LazyWalk`."""

    name, role, title = "smoothed", "pair", "the similarity of the two"
    variants = ((0,), (1,), (3,))

    @classmethod
    def count(cls, source: Source) -> int:
        return len(source.similarities)

    def factors(self) -> Operator:
        source, similarity = self.source, self.source.similarities[self.number]
        if self.variant == (0,):
            return [similarity]
        steps = [source.once("lazy", lambda: _lazy_step(source))] * self.variant[0]
        rows, diagonal = torch.empty_like(similarity), torch.zeros_like(similarity[0])
        for nodes in slices(source.num_nodes, PANEL):  # A panel stays in the cache.
            rows[:, nodes] = panel = multiply(steps, similarity[:, nodes])
            ones = torch.zeros_like(panel)
            ones.diagonal(-nodes.start).fill_(1)
            diagonal += panel.mul_(multiply(steps, ones)).sum(1)
        scale = diagonal.clamp(min=1e-6 * float(diagonal.max()) + 1e-30).rsqrt()
        return [scale, rows, *steps, scale]


class Refilled(BankKernel):
    """Each node's links, regressed on the other nodes'. Between rounds, the likeliest of the
    missing links are filled in, so that they no longer count as evidence against."""

    name, role, title = "refilled", "pair", "regression on other nodes' likely links"

    @classmethod
    def cost(cls, source: Source) -> float:
        size = source.num_nodes
        sparse = len(_relation(source).rows.col) < limits.REFILLED_DEGREE * size
        return torch.inf if sparse or size > limits.DENSE_KERNEL_NODES else _ROUNDS * size**3 / 3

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
                (scores * _EAGERNESS / typical.clamp(min=_LEAST_TYPICAL)).clamp_(0, 1).square_()
            )
            filled = flush_tiny(filled.maximum(links))
        return [scores]


class Adjacent(BankKernel):
    """Whether another graph joins the two."""

    name, role, title = "adjacent", "pair", "the graph"

    @classmethod
    def count(cls, source: Source) -> int:
        return len(source.graphs)

    def factors(self) -> Operator:
        return [Sparse(self.source.graphs[self.number])]
