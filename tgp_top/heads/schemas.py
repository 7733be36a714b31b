"""What a model file holds of a head and its bank. docs/model-file.md explains the fields."""

from types import NoneType

from torch import Tensor

from tgp_top.events.shape import Shape
from tgp_top.heads.bank import Bank, BankTerm, Layout, Recipe
from tgp_top.heads.head import Head
from tgp_top.heads.scorer import HeadScorer
from tgp_top.kernels.operators import Polynomial, Sparse
from tgp_top.paths.rules import Rules
from tgp_top.paths.typed_graph import TypedGraph
from tgp_top.paths.walks import Walks
from tgp_top.routes.schemas import SCORERS
from tgp_top.storage.schema import ADJACENCY, Record, Schema
from tgp_top.terms import Support
from tgp_top.tuples.clock import Clock

_PAIR: Schema = (NoneType, [int])
_SPARSE = Record(Sparse, {"rows": ADJACENCY, "width": int | None})
_FACTOR = (Tensor, _SPARSE, Record(Polynomial, {"matrix": _SPARSE, "series": [float]}))
_RECIPE: dict[str, Schema] = {
    "family": str,
    "mode": int,
    "number": int,
    "variant": [int | float | str],
}
_LAYOUT: dict[str, Schema] = {
    "terms": [Record(BankTerm, {"support": str, "kernels": [str], "title": str})],
    "recipes": {str: Record(Recipe, _RECIPE)},
}
LAYOUT = Record(Layout, _LAYOUT)
RULES = Record(
    Rules,
    {
        **dict.fromkeys(("relations", "steps", "weights", "precision"), Tensor),
        **dict.fromkeys(("entries", "effort"), float),
    },
)
_GRAPH: dict[str, Schema] = {
    "edges": Tensor,
    "weights": Tensor,
    "num_nodes": int,
    "num_relations": int,
}
_WALKS = Record(
    Walks,
    {
        "graph": Record(TypedGraph, _GRAPH),
        "rules": RULES,
        "traits": (NoneType, _SPARSE),
        **{name: [int] for name in ("modes", "offsets", "sizes")},
    },
)
BANK = Record(
    Bank,
    {
        "base": tuple(SCORERS.values()),
        **_LAYOUT,
        "supports": {
            str: Record(Support, {"index": Tensor, "coefficients": Tensor, "turned": _PAIR})
        },
        "operators": {str: [_FACTOR]},
        "nodes": [Tensor],
        "twins": [[int]],
        "symmetric": _PAIR,
        "new": [Tensor],
        "walks": (NoneType, _WALKS),
    },
)
HEAD = Record(
    Head,
    {
        **dict.fromkeys(("source", "knee", "center", "spread", "limit", "weight"), Tensor),
        "layers": [Tensor],
    },
    {"knee": "log_scale"},
)
_SCORER: dict[str, Schema] = {"bank": BANK, "head": HEAD}
HEAD_SCORER = Record(
    HeadScorer,
    {
        **_SCORER,
        "calibration": (NoneType, [float]),
        "for_new": (NoneType, Record(HeadScorer, _SCORER)),
    },
)
CLOCK = Record(
    Clock,
    {"dated": bool, "origin": int | float, **dict.fromkeys(("span", "gap", "longest"), float)},
)
SHAPE = Record(
    Shape,
    {
        "names": [str],
        "source": int,
        "answer": int,
        "relation": int | None,
        "is_within": bool,
        "is_symmetric": bool,
    },
)
