"""Neighbourhood-regularised logistic matrix factorisation (Liu et al., PLoS Comput Biol 2016)."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from benchmarks.peers.base import DotScorer, Peer, partner
from tgp_top.baselines.training import Trial
from tgp_top.graphs import Adjacency, NodeSet
from tgp_top.graphs.neighbors import nearest
from tgp_top.tuning.task import Task
from tgp_top.tuning.validation import validate
from tgp_top.tuples import TupleSet
from tgp_top.typing import Settings

RANK = 100
IMPORTANCE = 5
NEIGHBORS = 5
_STEPS = 100
_STEP_SIZE = 0.5
# A smaller budget takes the first of these.
GRID = [
    {"lambda": decay, "alpha": alpha, "beta": beta}
    for alpha, beta, decay in product((2.0, 0.25), (2.0, 0.25), (0.5, 0.125, 2.0))
]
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


class NRLMF(Peer):
    """A specialist for two graphs. It tries its whole grid, and keeps the best.

    With more graphs it sees only the links between the ranked one and the largest other.
    """

    def _search(self, task: Task, attempt: Callable[[Settings], Trial]) -> tuple[Any, Settings]:
        modes = [partner(task), task.modes[0]]
        self._sides = [
            Side.of(task.nodes[pair[0]], TupleSet(task.train[pair]).index)
            for pair in (modes, modes[::-1])
        ]
        trials = (
            attempt(settings)._replace(found=settings) for settings in GRID[: self.max_settings]
        )
        best = max(trials, key=lambda trial: float(trial.quality.mean()))
        return best.scorer, best.found

    def attempt(self, task: Task, settings: Settings) -> Trial:
        sides, smooth = self._sides, (settings["alpha"], settings["beta"])
        factors = [torch.randn(len(side.degree), RANK) / RANK**0.5 for side in sides]
        squares = [torch.full_like(factor, 1e-30) for factor in factors]
        for _, j in product(range(_STEPS), (0, 1)):
            grad = sides[j].gradient(factors[j], factors[1 - j], settings["lambda"], smooth[j])
            factors[j].addcmul_(grad, squares[j].addcmul_(grad, grad).rsqrt(), value=_STEP_SIZE)
        given, ranked = (side.filled(factor) for side, factor in zip(sides, factors, strict=True))
        head = partner(task)
        scorer = DotScorer(lambda index: given[index[head]], ranked)
        return Trial(scorer, validate(task, scorer), {})
