"""Which fits the results page needs."""

from typing import NamedTuple

from benchmarks.accuracy.methods import BASELINES, DEFAULT, KAPPAS, MAIN, PAPER, RANKS
from benchmarks.accuracy.problems import PROBLEMS

PERCENTS = (12.5, 25.0, 50.0, 100.0)
#: The problems on which the paper's experiments are repeated, and on how many splits.
REPEATED = {"enzyme": 3, "networks": 1}
#: The methods that are also fitted to a part of the training tuples.
CURVES = (DEFAULT, PAPER, *BASELINES)


class Run(NamedTuple):
    problem: str
    method: str
    split: int
    percent: float = 100.0


def planned() -> list[Run]:
    """Every run, the main tables first."""
    runs = [
        Run(name, method, split)
        for name, problem in PROBLEMS.items()
        for split in range(problem.num_splits)
        for method in MAIN
    ]
    for name, count in REPEATED.items():
        for split in range(count):
            runs += [Run(name, method, split) for method in KAPPAS.values()]
            runs += [Run(name, m, split, percent) for percent in PERCENTS for m in CURVES]
    runs += [Run("enzyme", m, split) for m in RANKS.values() for split in range(REPEATED["enzyme"])]
    return list(dict.fromkeys(runs))


def gamma_source(run: Run) -> Run | None:
    """The main run whose gamma this one takes over, where choosing again would cost too much."""
    if not PROBLEMS[run.problem].large or run.method not in ("RankSVM", *KAPPAS.values()):
        return None
    source = Run(run.problem, run.method if run.method in MAIN else PAPER, run.split)
    return None if source == run else source
