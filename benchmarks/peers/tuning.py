"""The two budgets of a peer: a number of settings, or a time."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from benchmarks.problems.case import Case

#: The settings that a peer may try, and those on a large problem.
TRIES, FEW_TRIES = 8, 3
Settings = dict[str, Any]
# Checks without a gain after which a training stops, and the fewest and the most checks.
_PATIENCE, _MIN_ROUNDS, _MAX_ROUNDS = 5, 10, 40
# The share of a given time in which all settings are tried, and the checks in the rest of it.
_RACE, _CHECKS = 0.3, 10


@dataclass
class Fitted:
    """A peer's answers, through whichever calls its problems make."""

    score: Callable[[Tensor], Tensor] | None = None
    score_all: Callable[..., Tensor] | None = None
    settings: Settings = field(default_factory=dict)


#: Yields the model after each round of training; just once if there is nothing to stop early.
Training = Callable[..., Iterator[Fitted]]


class _Trial(NamedTuple):
    quality: float
    model: Any
    settings: Settings
    rounds: int
    seconds: float  # of training, until that round


def _stop_early(train: Training, case: Case, settings: Settings) -> _Trial:
    torch.manual_seed(case.seed)
    best, seconds, start = None, 0.0, time.process_time()
    for done, model in enumerate(islice(train(case, **settings), _MAX_ROUNDS), 1):
        seconds += time.process_time() - start
        quality = case.quality(model)
        if best is None or quality > best.quality:
            best = _Trial(quality, model, settings, done, seconds)
        elif done >= max(_MIN_ROUNDS, best.rounds + _PATIENCE):
            break
        start = time.process_time()
    assert best is not None
    return best


def tuned(
    train: Training,
    case: Case,
    start: Settings,
    ladders: Mapping[str, Sequence[Any]],
    tries: int = TRIES,
) -> Fitted:
    """From ``start``, climbs each ladder in turn while the development case gains. If that case has
    fewer training tuples, the best settings are then fitted to all."""
    # A development case has none inside it, and its own measure is there to be tuned on.
    inner, trials = case.development or case, list[_Trial]()

    def best() -> _Trial:
        return max(trials, key=lambda trial: trial.quality)

    def gains(settings: Settings) -> bool:
        if len(trials) == tries or any(settings == trial.settings for trial in trials):
            return False
        trials.append(_stop_early(train, inner, settings))
        return best() is trials[-1]

    with torch.random.fork_rng(devices=[]):
        gains(start)
        for name, ladder in [*ladders.items()] * 2:
            for step in (1, -1):
                while 0 <= (rung := ladder.index(best().settings[name]) + step) < len(ladder):
                    if not gains({**best().settings, name: ladder[rung]}):
                        break
        _, model, settings, rounds, seconds = best()
        if inner.train is not case.train:
            torch.manual_seed(case.seed)
            began = time.process_time()
            model = next(islice(train(case, **settings), rounds - 1, None))
            seconds = time.process_time() - began
    model.settings = {**settings, "rounds": rounds, "tried": len(trials), "once": seconds}
    return model


class Learner(Protocol):
    """One setting of a model that gains from any amount of training."""

    def steps(self) -> Iterator[None]:
        """Takes one step after another, without end."""

    def frozen(self) -> Any:
        """A copy that answers queries."""


def trained_for(
    build: Callable[..., Learner], case: Case, grid: Sequence[Settings], seconds: float
) -> Any:
    """Gives each setting a part of the time, and the best one the rest. It returns the best state
    on the development case, whose checks do not count against the time."""
    inner = case.development or case
    torch.manual_seed(case.seed)
    learners = [build(inner, **settings) for settings in grid]
    steps, spent = [learner.steps() for learner in learners], [0.0] * len(grid)

    def train(which: int, share: float) -> _Trial:
        start = time.process_time()
        for _ in steps[which]:
            if time.process_time() - start > share * seconds:
                break
        spent[which] += time.process_time() - start
        model = learners[which].frozen()
        return _Trial(inner.quality(model), model, grid[which], 0, spent[which])

    best = max((train(k, _RACE / len(grid)) for k in range(len(grid))), key=lambda x: x.quality)
    for _ in range(_CHECKS):
        later = train(grid.index(best.settings), (1 - _RACE) / _CHECKS)
        best = max(best, later, key=lambda x: x.quality)
    best.model.settings = {**best.settings, "tried": len(grid), "once": best.seconds}
    return best.model
