"""Models to compare with. Each answers the same calls as :class:`~tgp_top.TOP`."""

from tgp_top.baselines.factorization import GRTF, TF
from tgp_top.baselines.ltkm import LTKM
from tgp_top.baselines.nearest_neighbor import NearestNeighbor
from tgp_top.baselines.popularity import Popularity
from tgp_top.baselines.rank_svm import RankSVM

__all__ = ["GRTF", "LTKM", "TF", "NearestNeighbor", "Popularity", "RankSVM"]
