"""The interface of a route, and the choices that a keyword of ``TOP`` can fix."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, get_args

from tgp_top._checks import check_choice, check_count, check_positive
from tgp_top.data import Task, check_neighbors
from tgp_top.solvers import SolverResult, check_kappa, check_truncation
from tgp_top.typing import (
    Blend,
    ConvexScorer,
    Kappa,
    LossName,
    Rank,
    RegressorName,
    RouteName,
    Settings,
    SolverName,
    Summands,
)

NEIGHBORS = (3, 6, 12, 24, 48)


@dataclass
class RouteOptions:
    """``None`` leaves a choice to the fit."""

    route: RouteName | None = None
    loss: LossName | None = None
    kappa: Kappa | None = None
    reach: float | None = None
    neighbors: float | None = None
    gamma: float | None = None
    blend: Blend | None = None
    unexplored: float | None = None
    terms: Summands | None = None
    rank: Rank = None
    regressor: RegressorName | None = None
    energy: float | None = None
    solver: SolverName | None = None
    tol: float | None = None
    max_iter: int | None = None
    lr: float | None = None
    batch_size: int | None = None

    def __post_init__(self) -> None:
        choices = {
            "route": RouteName,
            "loss": LossName,
            "solver": SolverName,
            "regressor": RegressorName,
        }
        for name, value in self.given().items():
            if name in choices:
                check_choice(value, name, get_args(choices[name]))
            elif name in ("reach", "gamma", "unexplored", "tol", "lr"):
                setattr(self, name, check_positive(value, name))
            elif name in ("max_iter", "batch_size"):
                check_count(value, name)
        if self.kappa is not None:
            self.kappa = check_kappa(self.kappa)
        if self.reach is not None and self.reach > 0.99:
            raise ValueError(f"reach must be above 0 and at most 0.99, got {self.reach}")
        if self.neighbors is not None:
            count = check_neighbors(self.neighbors)
            self.neighbors = int(count) if count >= 1 else float(count)
        self.rank = check_truncation(self.rank, self.energy)[0]

    def given(self) -> Settings:
        return {name: value for name, value in vars(self).items() if value is not None}

    def repeating(self, settings: Settings) -> "RouteOptions":
        """Those under which a route repeats the fit that has these settings, with no search."""
        if settings.get("kappa") == "callable" and self.kappa is None:
            raise ValueError("a model file cannot hold a function as kappa, so it cannot refit")
        fixed = {k: v for k, v in settings.items() if k in vars(self) and v != "callable"}
        return replace(self, **fixed, energy=None)

    def split(self, defaults: Mapping[str, tuple[object, Sequence]]) -> tuple[Settings, Settings]:
        """From each setting's default and grid: where to start, and the grids still free."""
        fixed = self.given()
        start = {name: fixed.get(name, default) for name, (default, _) in defaults.items()}
        return start, {name: grid for name, (_, grid) in defaults.items() if name not in fixed}


class Fit(NamedTuple):
    """What a route returns."""

    scorer: ConvexScorer
    settings: Settings
    result: SolverResult | None = None
    #: Fits the same settings to a part of the task, roughly, and the work of that.
    refit: Callable[[Task], ConvexScorer] | None = None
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
