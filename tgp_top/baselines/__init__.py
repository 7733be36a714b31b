"""Models to compare with. Each answers the same calls as :class:`~tgp_top.TOP`."""

from tgp_top.baselines.ltkm import LTKM
from tgp_top.baselines.nearest_neighbor import NearestNeighbor
from tgp_top.baselines.popularity import Popularity
from tgp_top.baselines.rank_svm import RankSVM
from tgp_top.baselines.tucker import GRTF, TF

__all__ = ["GRTF", "LTKM", "TF", "NearestNeighbor", "Popularity", "RankSVM"]
