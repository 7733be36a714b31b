"""The choices that a keyword of ``TOP`` can fix."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import get_args

from tgp_top._checks import check_choice, check_count, check_positive
from tgp_top.graphs.neighbors import check_neighbors
from tgp_top.spectral.kappa import check_kappa
from tgp_top.spectral.truncation import check_truncation
from tgp_top.typing import (
    Blend,
    Kappa,
    LossName,
    Rank,
    RegressorName,
    RouteName,
    Settings,
    SolverName,
    Terms,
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
    terms: Terms | None = None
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
