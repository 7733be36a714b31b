"""The interface of a route."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from tgp_top.routes.options import RouteOptions
from tgp_top.solvers import SolverResult
from tgp_top.tuning.task import Task
from tgp_top.typing import Scorer, Settings


class Fit(NamedTuple):
    """What a route returns."""

    scorer: Scorer
    settings: Settings
    result: SolverResult | None = None
    #: Fits the same settings to a part of the task, roughly, and the work of that.
    refit: Callable[[Task], Scorer] | None = None
    refit_work: float = 0.0


@dataclass
class Route(ABC):
    """One way from a task to a scorer. An instance serves one fit."""

    #: The losses of the route, each with the keywords that go with it.
    keywords: ClassVar[Mapping[str, Collection[str]]]
    #: The kinds of task that it fits, and the losses under which tuples can have weights.
    kinds: ClassVar[Collection[str]] = ("tuples",)
    weighted: ClassVar[Collection[str]] = ()

    task: Task
    options: RouteOptions
    losses: list[str]  # those that the options leave
    progress: bool | None

    @staticmethod
    def suits(task: Task) -> bool:
        """Whether the route is taken unasked."""
        return False

    @abstractmethod
    def fit(self) -> Fit: ...
