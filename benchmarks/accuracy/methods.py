"""The methods, by the names under which their results are kept."""

from collections.abc import Callable
from functools import partial
from typing import Any

from benchmarks import peers
from tgp_top import TOP, baselines

DEFAULT = "TOP()"
PAPER = "TOP.paper()"
BASELINES = ("LTKM", "NearestNeighbor", "RankSVM", "TF", "GRTF")
PEERS = ("NRLMF", "LightGCN", "GraphSAGE", "DistMult", "ComplEx", "TuckER", "ALS", "Popularity")
MAIN = (*PEERS, *BASELINES, PAPER, DEFAULT)
# LTKM is the paper's model with the tensor kappa, so that is not fitted twice.
KAPPAS = {
    "tensor": "LTKM",
    "cartesian": "TOP.paper(kappa=cartesian)",
    "exponential": PAPER,
    "flat": "TOP.paper(kappa=flat)",
}
# The last keeps the whole spectrum of both Enzyme graphs.
RANKS = {rank: f"TOP.paper(rank={rank})" for rank in (10, 20, 40, 80, 160, 320, 664)}
#: The settings that the slower peers may try on a large problem. `TOP()` tries about three there.
LARGE_BUDGET = {
    "NRLMF": 1,
    **dict.fromkeys(("LightGCN", "GraphSAGE", "DistMult", "ComplEx", "TuckER"), 3),
}
#: On a large problem these baselines keep their starting settings, and choose only their steps.
LARGE_FIXED = {"TF": {"gamma": 0.3}, "GRTF": {"gamma": 0.03, "beta": 1.0}}

_BUILDERS: dict[str, Callable[..., Any]] = {
    **{name: partial(TOP.paper, kappa=kappa) for kappa, name in KAPPAS.items()},
    **{name: partial(TOP.paper, rank) for rank, name in RANKS.items()},
    **{name: getattr(baselines, name) for name in baselines.__all__},
    **{name: getattr(peers, name) for name in peers.__all__},
    DEFAULT: TOP,
}
METHODS = tuple(_BUILDERS)


def build(method: str, seed: int, large: bool, gamma: float | None = None) -> Any:
    """An unfitted model, which chooses its ``gamma`` unless one is given."""
    if gamma is not None:
        return _BUILDERS[method](seed=seed, gamma=gamma)
    if large and method in LARGE_BUDGET:
        return _BUILDERS[method](seed=seed, max_settings=LARGE_BUDGET[method])
    return _BUILDERS[method](seed=seed, **(LARGE_FIXED.get(method, {}) if large else {}))
