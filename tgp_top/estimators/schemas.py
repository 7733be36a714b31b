"""What a model file holds of every estimator, and of ``TOP``."""

from types import NoneType, SimpleNamespace

from torch import Tensor

from tgp_top.estimators.growing_graphs import Side
from tgp_top.estimators.state import NewNodes, State, Training
from tgp_top.estimators.timed_schemas import timed_scorer
from tgp_top.graphs import NodeSet
from tgp_top.graphs.related import EdgeSet, Related
from tgp_top.heads.schemas import HEAD_SCORER
from tgp_top.routes.schemas import SCORERS
from tgp_top.solvers import SolverResult
from tgp_top.storage.schema import ADJACENCY, Record

MODEL = Record(
    SimpleNamespace,
    {
        "seed": int,
        "symmetric": (NoneType, [int]),
        "node_types": [str],
        "sizes": [int],
        "ids": dict | None,
        "known": Tensor,
        "settings": dict,
        "habits": dict,
    },
    {"habits": "_conventions"},
)
_ADDED = Record(NewNodes, {"mode": int, "first": int, "nodes": Tensor, "weights": Tensor})
_RESULT = Record(
    SolverResult,
    {"solver": str, "objective": float, "gap": float, "iterations": int, "converged": bool},
)
_NODES = Record(
    NodeSet,
    {
        "name": str,
        "num_nodes": int,
        "graphs": [ADJACENCY],
        "similarities": [Tensor],
        "from_features": [int],
    },
)
_EDGES = Record(EdgeSet, {"name": str, "ends": [str], "index": Tensor, "weight": Tensor | None})
_RELATED = Record(Related, {"edge_sets": [_EDGES], "sizes": {str: int}, "ids": dict})
_TRAINING = Record(
    Training,
    {
        "mode": int | None,
        "kind": str,
        "targets": Tensor | None,
        "weights": Tensor | None,
        "units": [float],
        "weight_unit": float,
        "row_weight": float,
        "sides": {str: Record(Side, {"nodes": _NODES, "features": [Tensor]})},
        "related": _RELATED,
    },
)
STATE = Record(
    State,
    {
        "scorer": (timed_scorer(_NODES, _RELATED), HEAD_SCORER, *SCORERS.values()),
        "added": [_ADDED],
        "result": (NoneType, _RESULT),
        "training": (NoneType, _TRAINING),
        "priors": [Tensor],
        "emptied": {str: Tensor},
    },
    {"scorer": "base"},
)
