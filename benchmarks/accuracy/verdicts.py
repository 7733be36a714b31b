"""Wins and losses, worked out from the results."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from benchmarks.accuracy.methods import DEFAULT, PEERS
from benchmarks.accuracy.problems import PROBLEMS
from benchmarks.accuracy.summary import by_split


class Target(NamedTuple):
    """``TOP()`` is to reach ``level``, or that multiple of the best rival's mean."""

    problem: str
    metric: str
    wording: str
    level: float = 1.0
    rivals: Sequence[str] = ()
    #: Whether a tie misses.
    strict: bool = False


def _floor_and_lead(problem: str, metric: str, level: float) -> list[Target]:
    return [
        Target(problem, metric, f"at least {level:.2f}", level),
        Target(problem, metric, "ahead of every peer", rivals=PEERS, strict=True),
    ]


TARGETS = [
    *_floor_and_lead("enzyme", "map", 0.50),
    *_floor_and_lead("enzyme", "auc", 0.92),
    Target("nr", "map", "5% above NRLMF", 1.05, ["NRLMF"]),
    Target("nr", "auc", "no lower than NRLMF", rivals=["NRLMF"]),
    Target("cold", "map", "no lower than the best peer", rivals=PEERS),
    *_floor_and_lead("networks", "map", 0.41),
    *_floor_and_lead("networks", "auc", 0.89),
]


class Duel(NamedTuple):
    """``TOP()`` against the rival with the best mean."""

    rival: str
    ours: pd.Series  # one value for each split
    theirs: pd.Series


def duel(runs: pd.DataFrame, problem: str, metric: str, rivals: Sequence[str]) -> Duel | None:
    """``None`` until every method has run on every split."""
    count = PROBLEMS[problem].num_splits
    values = {m: by_split(runs, problem, m, count)[metric] for m in (DEFAULT, *rivals)}
    if any(splits.isna().any() for splits in values.values()):
        return None
    best = max(rivals, key=lambda method: values[method].mean())
    return Duel(best, values[DEFAULT], values[best])


class Verdict(NamedTuple):
    rival: str | None
    #: How far ``TOP()`` is above the target; NaN while a run is missing.
    margin: float
    met: bool


def judge(runs: pd.DataFrame, target: Target) -> Verdict:
    match = duel(runs, target.problem, target.metric, target.rivals or [DEFAULT])
    if match is None:
        return Verdict(None, math.nan, False)
    margin = match.ours.mean() - target.level * (match.theirs.mean() if target.rivals else 1)
    met = margin > 0 if target.strict else margin >= 0
    return Verdict(match.rival if target.rivals else None, float(margin), bool(met))
