"""Training a model that is not convex: Adam, stopped and tuned on validation queries."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from tgp_top.data import Task
from tgp_top.evaluation.validation import validate
from tgp_top.solvers import coordinate_search
from tgp_top.typing import Settings

#: No model tries more settings than this on one set of validation tuples.
MAX_SETTINGS = 12
_CHECK_EVERY = 10
_PATIENCE = 4
# Validation often stalls or falls at first, before the factors have grown.
_MIN_STEPS = 100


class Trial(NamedTuple):
    """One fit, and how it did on each validation query."""

    scorer: Any
    quality: Tensor
    #: What the fit chose by itself, such as its number of steps.
    found: Settings


def take_steps(optimizer: torch.optim.Optimizer, loss: Callable[[], Tensor], count: int) -> None:
    with torch.enable_grad():
        for _ in range(count):
            optimizer.zero_grad()
            loss().backward()
            optimizer.step()


def adam(parameters: ParamsT, lr: float) -> torch.optim.Optimizer:
    # A short memory of squared gradients suits runs of a few hundred steps.
    return torch.optim.Adam(parameters, lr=lr, betas=(0.9, 0.99))


def stop_early(
    task: Task,
    optimizer: torch.optim.Optimizer,
    loss: Callable[[], Tensor],
    snapshot: Callable[[], Any],
    max_steps: int,
) -> Trial:
    """Descends until validation stops improving, and returns the best ``snapshot()``."""
    best = None
    for steps in range(_CHECK_EVERY, max_steps + 1, _CHECK_EVERY):
        take_steps(optimizer, loss, _CHECK_EVERY)
        scorer = snapshot()
        quality = validate(task, scorer)
        if best is None or quality.mean() > best.quality.mean():
            best = Trial(scorer, quality, {"steps": steps})
        elif steps >= max(_MIN_STEPS, best.found["steps"] + _PATIENCE * _CHECK_EVERY):
            break
    assert best is not None
    return best


def choose(
    start: Settings,
    grids: Settings,
    attempt: Callable[[Settings], Trial],
    max_settings: int = MAX_SETTINGS,
) -> tuple[Any, Settings]:
    """Searches the grids within a budget. Returns the best scorer and its settings."""
    tried = 0

    def budgeted(settings: Settings, best: Trial | None) -> tuple[Tensor, Trial]:
        nonlocal tried
        tried += 1
        # A setting past the budget ties with the best, which ends the search.
        trial = attempt(settings) if best is None or tried <= max_settings else best
        # Given only the mean, the search takes every gain, and does not ask if it is significant.
        return trial.quality.mean().expand(2), trial

    settings, best = coordinate_search(start, grids, budgeted)
    return best.scorer, {**settings, **best.found}
