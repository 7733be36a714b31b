"""The keywords that the baselines on eigenvectors share."""

from dataclasses import dataclass

from tgp_top.model.estimator import Estimator
from tgp_top.terms import RouteOptions
from tgp_top.typing import Rank


@dataclass(kw_only=True, eq=False, repr=False)
class LowRankBaseline(Estimator):
    rank: Rank = None
    gamma: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._options = RouteOptions("truncated", kappa="tensor", rank=self.rank, gamma=self.gamma)
