"""Neighbourhood-regularised logistic matrix factorisation (Liu et al., PLoS Comput Biol 2016)."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from benchmarks.peers.base import dot_products, task_of
from benchmarks.peers.tuning import Fitted, tuned
from benchmarks.problems.case import Case
from tgp_top.data.graphs.adjacency import Adjacency
from tgp_top.data.graphs.neighbors import nearest
from tgp_top.data.graphs.node_sets import NodeSet
from tgp_top.data.tuples.sets import TupleSet

RANK = 100
IMPORTANCE = 5
NEIGHBORS = 5
_STEPS = 100
_STEP_SIZE = 0.5
# Scores are formed in blocks that stay in the cache.
_BLOCK_CELLS = 2**20


@dataclass
class Side:
    """One side of the link matrix: all that does not depend on the settings."""

    links: Tensor  # [2, N], this side's node first, sorted
    graph: Adjacency  # (A + A^T) / 2 for the directed neighbour graph A
    degree: Tensor  # [n, 1]
    unlinked: Tensor  # the nodes without a training link
    donors: Tensor  # their nearest linked nodes, [len(unlinked), k]
    shares: Tensor  # the weights of those, which sum to 1, or to 0 where none is similar

    @staticmethod
    def of(nodes: NodeSet, links: Tensor) -> "Side":
        similarity = (nodes.similarities or [nodes.merged(links.device).dense()])[0]
        similarity = similarity.clone().fill_diagonal_(0)
        kept = similarity * nearest(similarity, min(NEIGHBORS, len(similarity) - 1))
        kept = (kept + kept.t()) / 2
        edges = kept.nonzero().t()
        graph = Adjacency.from_edges(edges, kept[tuple(edges)], len(kept))
        has_link = torch.bincount(links[0], minlength=len(kept)) > 0
        linked, unlinked = has_link.nonzero()[:, 0], (~has_link).nonzero()[:, 0]
        weights, donors = similarity[unlinked][:, linked].topk(min(NEIGHBORS, len(linked)))
        shares = torch.nn.functional.normalize(weights, p=1, dim=1)
        return Side(links, graph, graph.degree()[:, None], unlinked, linked[donors], shares)

    def gradient(self, own: Tensor, other: Tensor, decay: float, smooth: float) -> Tensor:
        """The gradient of the penalised log-likelihood in this side's factor."""
        grad = (smooth * (self.graph @ own)).sub_((decay + smooth * self.degree) * own)
        step = max(64, _BLOCK_CELLS // len(other))
        starts = torch.arange(0, len(own) + step, step)
        cuts = torch.searchsorted(self.links[0], starts).tolist()
        for start, low, high in zip(starts.tolist(), cuts, cuts[1:], strict=False):
            slope = (own[start : start + step] @ other.t()).sigmoid_()
            cells = self.links[0, low:high] - start, self.links[1, low:high]
            slope[cells] = IMPORTANCE * (slope[cells] - 1)
            grad[start : start + step].addmm_(slope, other, alpha=-1)
        return grad

    def filled(self, own: Tensor) -> Tensor:
        """Gives each unlinked node the weighted mean of its nearest linked ones."""
        if len(self.unlinked) == 0:
            return own
        means = embedding_bag(self.donors, own, mode="sum", per_sample_weights=self.shares)
        means = means.where(self.shares.sum(1, keepdim=True) > 0, own[self.unlinked])
        return own.index_copy(0, self.unlinked, means)


def train(case: Case, decay: float, alpha: float, beta: float) -> Iterator[Fitted]:
    """``decay`` is the paper's lambda."""
    task, smooth = task_of(case), (alpha, beta)
    sides = [Side.of(task.nodes[j], TupleSet(task.train[[j, 1 - j]]).index) for j in (0, 1)]
    factors = [torch.randn(len(side.degree), RANK) / RANK**0.5 for side in sides]
    squares = [torch.full_like(factor, 1e-30) for factor in factors]
    for _, j in product(range(_STEPS), (0, 1)):
        grad = sides[j].gradient(factors[j], factors[1 - j], decay, smooth[j])
        factors[j].addcmul_(grad, squares[j].addcmul_(grad, grad).rsqrt(), value=_STEP_SIZE)
    given, ranked = (side.filled(factor) for side, factor in zip(sides, factors, strict=True))
    yield dot_products(lambda index: given[index[0]], ranked, 1)


def nrlmf(case: Case) -> Fitted:
    ladders = {
        "decay": (0.03, 0.125, 0.5, 2, 8),
        **dict.fromkeys(("alpha", "beta"), (0.03, 0.25, 2)),
    }
    return tuned(train, case, {"decay": 0.5, "alpha": 2, "beta": 2}, ladders)
