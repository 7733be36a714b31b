"""Scores as a sum over the known tuples, through filters on the sparse graphs."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tgp_top.model.walks import Walks
from tgp_top.spectral.filters import PANEL

_MAX_BLOCK_CELLS = 2**25


class Term(NamedTuple):
    """One product of kernels in the sum."""

    kernels: Sequence[str]  # one for each mode
    unexplored: int | None  # if set, the term counts only where this mode's node has no tuple
    weight: float


def unexplored_nodes(known: Tensor, mode: int, size: int) -> Tensor:
    """One for each node that is in no known tuple, and zero for the others."""
    return torch.ones(size, device=known.device).index_fill_(0, known[mode], 0)


class FilterScorer:
    """``f(i) = sum_r weight_r sum_t pull_t prod_j K_jr[i_j, t_j]``, over known tuples ``t``.

    A query filters one indicator vector for each given node, weights the known tuples with the
    results, adds those up on the ranked graph, and filters once more.
    """

    def __init__(self, walks: list[Walks], known: Tensor, pull: Tensor, terms: list[Term]) -> None:
        self.walks, self.known, self.pull, self.terms = walks, known, pull, terms
        self._unexplored = [
            unexplored_nodes(known, j, w.num_nodes).to(pull) for j, w in enumerate(walks)
        ]
        rows = max(known.size(1), *(w.num_nodes for w in walks))
        self._width = max(1, min(PANEL, _MAX_BLOCK_CELLS // rows))

    def _columns(self, mode: int, nodes: Tensor, names: Iterable[str]) -> dict[str, Tensor]:
        """Each named kernel between the known tuples' nodes and these, ``[N, B]``."""
        walks, columns = self.walks[mode], {}
        block = walks.indicator(nodes, self.pull.dtype)
        for name in dict.fromkeys(names):
            if name == "all":
                columns[name] = block.new_full((1, 1), 1 / walks.num_nodes)
            else:
                columns[name] = walks.apply(name, block).index_select(0, self.known[mode])
        return columns

    def _weights(self, index: Tensor, skip: int | None) -> dict[tuple[str, bool], list[Any]]:
        """The terms' factors outside mode ``skip``, grouped by what remains to be done there."""
        columns = {
            j: self._columns(j, index[j], (term.kernels[j] for term in self.terms))
            for j in range(len(self.walks))
            if j != skip
        }
        groups: dict[tuple[str, bool], list[Any]] = {}
        for kernels, unexplored, weight in self.terms:
            factors = [self.pull.new_full((1, index.size(1)), weight)]
            if unexplored is not None and unexplored != skip:
                factors.append(self._unexplored[unexplored][index[unexplored]][None])
            factors += [by_name[kernels[j]] for j, by_name in columns.items()]
            key = ("", False) if skip is None else (kernels[skip], unexplored == skip)
            groups.setdefault(key, []).append(sorted(factors, key=len))
        return groups

    def _sum(self, products: list[list[Tensor]], out: Tensor) -> Tensor:
        """Writes each known tuple's weight in each query into ``out``, ``[N, B]``."""
        out.zero_()
        for *first, last in products:
            left = first[0] if first else last.new_ones(())
            for factor in first[1:]:
                left = left * factor
            out.addcmul_(left, last)
        return out.mul_(self.pull[:, None])

    def _by_known(self, index: Tensor) -> Tensor:
        [products] = self._weights(index, None).values()
        return self._sum(products, self.pull.new_empty(len(self.pull), index.size(1)))

    def score(self, index: Tensor) -> Tensor:
        return torch.cat([self._by_known(part).sum(0) for part in index.split(self._width, 1)])

    def contributions(self, nodes: Tensor, known: Tensor) -> Tensor:
        """What each known tuple adds to the score of one tuple ``[J]``."""
        return self._by_known(nodes[:, None])[:, 0]

    def score_all(self, index: Tensor, mode: int) -> Tensor:
        walks = self.walks[mode]
        scores = self.pull.new_empty(index.size(1), walks.num_nodes)
        for part, out in zip(index.split(self._width, 1), scores.split(self._width), strict=True):
            weights = self.pull.new_empty(len(self.pull), part.size(1))
            total, spread = (weights.new_zeros(walks.num_nodes, part.size(1)) for _ in range(2))
            for (name, gated), products in self._weights(part, mode).items():
                spread.zero_().index_add_(0, self.known[mode], self._sum(products, weights))
                if gated:
                    total.addcmul_(walks.apply(name, spread), self._unexplored[mode][:, None])
                else:
                    total += walks.apply(name, spread)
            out.copy_(total.t())
        return scores

    def state(self) -> dict[str, Any]:
        walks = [walks.state() for walks in self.walks]
        return {"walks": walks, "known": self.known, "pull": self.pull, "terms": self.terms}

    @staticmethod
    def from_state(state: dict[str, Any]) -> "FilterScorer":
        walks = [Walks.from_state(walks) for walks in state["walks"]]
        return FilterScorer(
            walks, state["known"], state["pull"], [Term(*t) for t in state["terms"]]
        )
