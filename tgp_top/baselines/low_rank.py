"""The keywords that the baselines on eigenvectors share, and the tensor kernel machine."""

from dataclasses import dataclass

from tgp_top.data import Task
from tgp_top.model.estimator import Estimator
from tgp_top.terms import SCORERS, RouteOptions, fit_route
from tgp_top.typing import ConvexScorer, Rank, Settings


@dataclass(kw_only=True, eq=False, repr=False)
class LowRankBaseline(Estimator):
    """A baseline that has a rank and a regulariser's weight."""

    rank: Rank = None
    gamma: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._options = RouteOptions("truncated", kappa="tensor", rank=self.rank, gamma=self.gamma)


class LTKM(LowRankBaseline):
    """A kernel machine on the tensor product of each graph's low-rank kernel.

    A graph's kernel is its truncated eigensystem without negative eigenvalues. Under the
    paper's loss this is the paper's model with the tensor kappa, and it is fitted as that.

    Args:
        rank: The eigenvectors to keep, as in :class:`~tgp_top.SpectralGraphProduct`.
        gamma: The weight of the regulariser. By default it is chosen on validation tuples.

    Example:
        >>> import networkx as nx
        >>> LTKM(rank=2, gamma=0.1).fit([nx.path_graph(4), nx.path_graph(5)], [[0], [2]])
        LTKM(rank=[2, 2], gamma=0.1)
    """

    _schema = SCORERS["truncated"]

    def _fit(self, task: Task) -> tuple[ConvexScorer, Settings]:
        scorer, settings, *_ = fit_route(task, self._options, self.progress)
        return scorer, {name: settings[name] for name in ("rank", "gamma")}
