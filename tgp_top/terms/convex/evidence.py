"""The convex fit as evidence: its score is a head's first term, or else the model's score."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from tgp_top.data import PAIR, Queries, Task, mirror
from tgp_top.terms.convex.choice import fit_route
from tgp_top.terms.convex.route import RouteOptions
from tgp_top.terms.convex.scorers import SCORERS, FilterScorer, TableScorer
from tgp_top.terms.interface import Column, Evidence, Visible, share_out
from tgp_top.terms.kernels.base import Source
from tgp_top.terms.products.product import Scores
from tgp_top.terms.products.sum import ProductSum
from tgp_top.terms.scorer import Scorer, Share
from tgp_top.typing import ConvexScorer, ModePair

#: The title of that term. An explanation replaces it by what its tuples share with the query.
CONVEX = "the convex fit"


@dataclass(eq=False)
class ConvexScore(ProductSum, Scorer):
    """The score of a route or of a baseline. A symmetric tuple gets the mean of both ways round."""

    name = "convex"
    stored: ClassVar = {"base": tuple(SCORERS.values()), "sizes": [int], "symmetric": PAIR}

    base: Any
    sizes: Sequence[int]
    symmetric: ModePair | None

    def __post_init__(self) -> None:
        if hasattr(self.base, "as_sum"):
            own = self.base.as_sum
        else:
            no_tuples = torch.empty(len(self.sizes), 0, dtype=torch.long)
            own = ProductSum([Scores(0, self.base, self.sizes)], self.sizes, no_tuples)
        # The spectral route's score is a logit already.
        column = Column(CONVEX, is_amount=not isinstance(self.base, TableScorer), group=CONVEX)
        super().__init__(own.symmetrized(self.symmetric).parts, self.sizes, own.known, [column])

    def shares(self, cell: Queries, known: Tensor) -> Iterable[Share]:
        ways = mirror(cell.index, self.symmetric).t()
        for nodes in ways:
            score = float(self.base.score(nodes[:, None]))
            share = Share(self.columns[0], score, self.base.contributions(nodes, known), nodes)
            yield share.scaled(1 / len(ways))

    def credits(self, cell: Queries, known: Tensor) -> Sequence[Tensor | None]:
        ways = mirror(cell.index, self.symmetric).t()
        return [share_out(1, torch.stack([self.base.contributions(x, known) for x in ways]).sum(0))]

    def rebuilt(self, visible: Visible) -> "ConvexScore":
        return ConvexFit().build(visible)


@dataclass(eq=False)
class ConvexFit(Evidence):
    """The convex fit under the model's settings. For new nodes it ``is_zero``, since it would have
    to be solved again for each node that joins."""

    name = "convex"
    stored: ClassVar = {"is_zero": bool}
    serves_new_nodes = False

    is_zero: bool = False

    def build(self, visible: Visible) -> ConvexScore:
        task = visible.task
        if not self.is_zero:
            return ConvexScore(visible.base, task.sizes, task.symmetric)
        sources = [Source(size, []) for size in task.sizes]
        zero = task.observed.weights_or_ones()[:1] * 0
        base = FilterScorer(sources, task.train[:, :1], zero, [])
        return ConvexScore(base, task.sizes, task.symmetric)


def exact_refit(options: RouteOptions) -> Callable[[Task], ConvexScorer]:
    return lambda part: fit_route(replace(part, held=None), options, False).scorer
