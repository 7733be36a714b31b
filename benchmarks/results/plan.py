"""Which fits the results page needs, and with what budget."""

from collections.abc import Callable
from typing import Any, NamedTuple

from benchmarks.peers.tuning import FEW_TRIES
from benchmarks.problems import PAPERS_BASELINES, PROBLEMS
from benchmarks.results.methods import DEFAULT, EFFORTS, KAPPAS, PAPER, RANKS, SCALING, TIMED

#: A peer that is given a time gets so many times that of ``TOP()``, up to so many seconds.
TIME_FACTOR, MOST_SECONDS = 10, 600
AT_EACH_EFFORT = (
    "cora",
    "ml1m",
    "lastfm",
    "gowalla",
    "fdataset",
    "davis",
    "umls",
    "wn18rr",
)
#: The paper's experiments: its problems, its shares of the training tuples, and its methods.
REPEATED = ("enzyme", "networks")
PERCENTS = (12.5, 25.0, 50.0, 100.0)
CURVES = (DEFAULT, PAPER, *PAPERS_BASELINES)
# On a large problem these baselines keep their starting settings, and choose only their steps.
_FIXED = {"TF": {"gamma": 0.3}, "GRTF": {"gamma": 0.03, "beta": 1.0}}


class Run(NamedTuple):
    problem: str
    method: str
    seed: int
    percent: float = 100.0


def _splits(key: str, methods: Any, percents: Any = (100.0,)) -> list[Run]:
    seeds = range(PROBLEMS[key].splits)
    return [Run(key, name, seed, x) for seed in seeds for x in percents for name in methods]


def ours(problem: str) -> tuple[str, ...]:
    return (DEFAULT, *EFFORTS) if problem in AT_EACH_EFFORT else (DEFAULT,)


def planned() -> list[Run]:
    """Every run, after any that it depends on. The paper's experiments come last."""
    runs = [run for key, x in PROBLEMS.items() for run in _splits(key, (*ours(key), *x.peers))]
    runs += _splits("enzyme", RANKS.values())
    for key in REPEATED:
        runs += _splits(key, KAPPAS.values()) + _splits(key, CURVES, PERCENTS)
    return list(dict.fromkeys(runs))


def options_of(run: Run, result_of: Callable[[Run], dict[str, Any]]) -> dict[str, Any]:
    """The keywords of a run's method. Some follow from the result of an earlier run."""
    if run.method in TIMED:
        ours = result_of(run._replace(method=DEFAULT))["seconds"]
        return {"seconds": min(TIME_FACTOR * ours, MOST_SECONDS)}
    if not PROBLEMS[run.problem].large:
        return {}
    if run.method in SCALING:
        return {"tries": FEW_TRIES}
    if run.method in ("RankSVM", *KAPPAS.values()):
        # Choosing gamma again would cost too much. The loss is a mean, so the same prior weighs
        # more against fewer tuples.
        source = Run(run.problem, run.method if run.method in CURVES else PAPER, run.seed)
        if source != run:
            return {"gamma": result_of(source)["settings"]["gamma"] * 100 / run.percent}
    return _FIXED.get(run.method, {})
