"""What a model file holds of each route's scorer. docs/model-file.md explains the fields."""

from types import NoneType

from torch import Tensor

from tgp_top.data import ADJACENCY, Record
from tgp_top.terms.convex.scorers import (
    CoreScorer,
    FactorPair,
    FactorScorer,
    FilterScorer,
    SoftmaxShares,
    TableScorer,
)
from tgp_top.terms.kernels.base import Source, Summand

_RENAMED = {"pull": "coefficients", "walks": "sources"}
_SOFTMAX = Record(
    SoftmaxShares, {"modes": [int], "shares": Tensor, "unexplored": float, "cold": [Tensor]}
)
_TERM = Record(Summand, {"kernels": [str], "unexplored": int | None, "weight": float}, as_list=True)
_SOURCE = Record(
    Source,
    {
        "num_nodes": int,
        "graphs": [ADJACENCY],
        "series": [float],
        "links": (NoneType, ADJACENCY),
        "scale": Tensor | None,
    },
)
_PAIR = Record(FactorPair, {"modes": [int], "rows": [Tensor], "ridges": [Tensor]})
SCORERS = {
    "spectral": Record(
        TableScorer,
        {"scores": Tensor, "kernels": [Tensor], "pull": Tensor, "softmax": (NoneType, _SOFTMAX)},
        _RENAMED,
    ),
    "filter": Record(
        FilterScorer,
        {"walks": [_SOURCE], "known": Tensor, "pull": Tensor, "terms": [_TERM]},
        _RENAMED,
    ),
    "regression": Record(
        FactorScorer, {"pairs": [_PAIR], "known": Tensor, "targets": Tensor, "weights": Tensor}
    ),
    "truncated": Record(
        CoreScorer, {"bases": [Tensor], "alpha": Tensor, "kappa": Tensor, "pull": Tensor}, _RENAMED
    ),
}
