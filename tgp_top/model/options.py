"""The choices that a keyword of ``TOP`` can fix, and the route that follows from them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from tgp_top._checks import check_choice, check_positive
from tgp_top.graphs.neighbors import check_neighbors
from tgp_top.spectral.kappa import DIFFUSIONS

_LOSSES = {"spectral": ("softmax", "hinge", "ridge"), "filter": ("linear", "ridge")}
NEIGHBORS = (3, 6, 12, 24, 48)
# The spectral route is taken up to these: cells times nodes, which is the work of one
# iteration; cells; and the nodes of one graph.
_MAX_WORK = 6 * 10**9
_MAX_CELLS = 2**21
_MAX_NODES = 4096


@dataclass
class Options:
    """``None`` leaves a choice to the fit."""

    route: str | None
    loss: str | None
    kappa: str | None
    reach: float | None
    neighbors: float | None
    gamma: float | None
    blend: Mapping[str, Any] | None
    unexplored: float | None
    terms: Sequence[Mapping[str, Any]] | None

    def __post_init__(self) -> None:
        if self.kappa is not None:
            check_choice(self.kappa, "kappa (TOP.paper takes others)", DIFFUSIONS)
        for name in ("reach", "gamma", "unexplored"):
            if getattr(self, name) is not None:
                setattr(self, name, check_positive(getattr(self, name), name))
        if self.reach is not None and self.reach > 0.99:
            raise ValueError(f"reach must be above 0 and at most 0.99, got {self.reach}")
        if self.neighbors is not None:
            count = check_neighbors(self.neighbors)
            self.neighbors = int(count) if count >= 1 else float(count)
        if self.route is not None:
            check_choice(self.route, "route", _LOSSES)
        if self.loss is not None:
            check_choice(self.loss, "loss", sorted({x for y in _LOSSES.values() for x in y}))
        if not self._candidates():
            given = [name for name, value in vars(self).items() if value is not None]
            raise ValueError(
                f"no route takes these settings together: {', '.join(given)}. The spectral route "
                "takes blend, and loss 'softmax' (with unexplored), 'hinge' or 'ridge'. The filter "
                "route takes loss 'linear' (with terms, without gamma) or 'ridge'"
            )

    def _candidates(self) -> list[tuple[str, str]]:
        return [
            (route, loss)
            for route, losses in _LOSSES.items()
            for loss in losses
            if self.route in (None, route)
            and self.loss in (None, loss)
            and (self.blend is None or route == "spectral")
            and (self.unexplored is None or loss == "softmax")
            and (self.terms is None or loss == "linear")
            and (self.gamma is None or loss != "linear")
        ]

    def choose(self, sizes: Sequence[int]) -> tuple[str, list[str]]:
        """The route for graphs of these sizes, and the losses that are left to it."""
        cells = math.prod(sizes)
        small = cells * sum(sizes) <= _MAX_WORK and cells <= _MAX_CELLS and max(sizes) <= _MAX_NODES
        candidates = self._candidates()
        preferred = "spectral" if small else "filter"
        route = preferred if preferred in dict(candidates) else candidates[0][0]
        return route, [loss for other, loss in candidates if other == route]

    def split(
        self, defaults: Mapping[str, tuple[Any, Sequence[Any]]]
    ) -> tuple[dict[Any, Any], dict[Any, Sequence[Any]]]:
        """From each setting's default and ladder: where to start, and the ladders still free."""
        fixed = {name: getattr(self, name) for name in defaults if getattr(self, name) is not None}
        start = {name: fixed.get(name, default) for name, (default, _) in defaults.items()}
        return start, {name: ladder for name, (_, ladder) in defaults.items() if name not in fixed}
