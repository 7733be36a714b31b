"""What a model file holds of each baseline's scorer."""

from torch import Tensor

from tgp_top.baselines.scorers import CountScorer, NeighborScorer, PairScorer, Tucker
from tgp_top.data import ADJACENCY, Record

TUCKER = Record(Tucker, {"core": Tensor, "factors": [Tensor]})
PAIR_SCORER = Record(PairScorer, {"features": [Tensor], "terms": [[int]], "weight": Tensor})
COUNTS = Record(CountScorer, {"logs": [Tensor]})
NEIGHBOR_SCORER = Record(NeighborScorer, {"likeness": [(Tensor, ADJACENCY)]}, shared=("known",))
