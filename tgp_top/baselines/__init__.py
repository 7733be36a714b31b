"""Models to compare with. Each answers the same calls as :class:`~tgp_top.TOP`."""

from tgp_top.baselines.low_rank import LTKM
from tgp_top.baselines.rank_svm import RankSVM
from tgp_top.baselines.rules import NearestNeighbor, Popularity
from tgp_top.baselines.tucker import GRTF, TF

__all__ = ["GRTF", "LTKM", "TF", "NearestNeighbor", "Popularity", "RankSVM"]
