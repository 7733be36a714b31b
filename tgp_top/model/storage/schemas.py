"""What a model file holds of every estimator, and of ``TOP``."""

from types import NoneType, SimpleNamespace

from torch import Tensor

from tgp_top.data import EVENTS, NODE_SET, PAIR, RELATED, Record
from tgp_top.model.growing_graphs import Side
from tgp_top.model.state import State, Training
from tgp_top.solvers import SolverResult
from tgp_top.terms import Extra, Scorer

MODEL = Record(
    SimpleNamespace,
    {
        "seed": int,
        "symmetric": PAIR,
        "node_types": [str],
        "sizes": [int],
        "ids": dict | None,
        "known": Tensor,
        "settings": dict,
        "habits": dict,
        "extra": {str: Extra},
    },
    {"habits": "_conventions", "extra": "_extra"},
)
_RESULT = Record(
    SolverResult,
    {"solver": str, "objective": float, "gap": float, "iterations": int, "converged": bool},
)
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
        "sides": {str: Record(Side, {"nodes": NODE_SET})},
        "related": RELATED,
        "has_graphs": bool,
        "context": (NoneType, EVENTS),
    },
    optional=("context",),
)
STATE = Record(
    State,
    {
        "scorer": Scorer,
        "result": (NoneType, _RESULT),
        "training": _TRAINING,
        "emptied": {str: Tensor},
    },
)
