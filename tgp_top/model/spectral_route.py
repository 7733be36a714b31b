"""The default model on small problems: the whole spectrum, and a loss over every tuple."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from tgp_top._checks import require_memory
from tgp_top._progress import progress_bar
from tgp_top.model.kernels import KernelParts
from tgp_top.model.options import NEIGHBORS, Options
from tgp_top.model.table_scorer import TableScorer
from tgp_top.model.task import Task
from tgp_top.model.tuning import Settings, climb
from tgp_top.solvers import SolverResult
from tgp_top.solvers.cell_losses import answer_shares, hinge_loss, ridge_loss, softmax_loss
from tgp_top.solvers.lbfgs import Loss, lbfgs
from tgp_top.spectral.contraction import mode_products
from tgp_top.spectral.kappa import DIFFUSIONS

_UNEXPLORED = 0.05
_REACHES = (0.3, 0.6, 0.85, 0.95, 0.99)
# Gamma times the number of known tuples.
_STRENGTHS = {"softmax": 0.12, "hinge": 0.3, "ridge": 2.0}
_GAMMA_FACTORS = [4.0**power for power in range(-3, 4)]
# Each kind of part's first weight, and the weights that it may move to.
_PARTS = {
    "graph": (0.6, (0.0, 0.1, 0.6, 2.4)),
    "similarity": (0.4, (0.0, 0.1, 0.4, 1.6, 6.4)),
    "links": (0.3, (0.0, 0.3, 1.5, 8.0)),
    "all": (0.005, (0.005, 0.05, 0.5)),
}
_NO_GRAPH_SELF = 0.1
_TUNING_TOL, _TOL, _MAX_ITER = 1e-2, 1e-5, 500
# L-BFGS holds this many tensors of scores, and a node type this many kernels and bases.
_TENSORS, _MATRICES = 40, 12

#: A solution to start from, under the name of the loss that it solves.
Starts = dict[str, Tensor]


def _fixed_weights(blend: Mapping[str, Any], parts: Mapping[str, KernelParts]) -> dict[str, Any]:
    """The weights that ``blend`` gives, by node type."""
    if not isinstance(blend, Mapping):
        raise TypeError(f"blend must be a mapping, as {{'graph': 1, 'links': 0.5}}; got {blend!r}")
    if not all(isinstance(value, Mapping) for value in blend.values()):
        blend = dict.fromkeys(parts, blend)
    for name, weights in blend.items():
        if name not in parts:
            raise ValueError(f"blend names the graph {name!r}, but the graphs are {list(parts)}")
        if unknown := [part for part in weights if part not in parts[name].names]:
            raise ValueError(
                f"blend: graph {name!r} has no {unknown[0]!r}, only {parts[name].names}"
            )
        values = weights.values()
        if not (
            all(isinstance(w, Real) and 0 <= float(w) < math.inf for w in values) and any(values)
        ):
            raise ValueError(f"blend: the weights of graph {name!r} must be nonnegative, not all 0")
    return {name: {p: float(w) for p, w in weights.items()} for name, weights in blend.items()}


class SpectralRoute:
    """Minimises ``loss(f) + gamma / 2 |f|^2`` in the norm of a product of blended kernels."""

    def __init__(self, task: Task, options: Options, losses: list[str]) -> None:
        self._task, self._options = task, options
        self._losses = [loss for loss in losses if loss != "ridge"] or losses
        self._unexplored = options.unexplored or _UNEXPLORED
        self._like = torch.empty(0, device=task.device)
        self._nodes = {nodes.name: nodes for nodes in task.nodes}
        numbers = _TENSORS * math.prod(task.sizes) + _MATRICES * sum(n * n for n in task.sizes)
        what = f"the spectral route on {' x '.join(f'{n:,}' for n in task.sizes)} nodes"
        advice = "Use route='filter', without blend, unexplored or this loss."
        require_memory(numbers * self._like.element_size(), task.device, what, advice)
        self._parts = {name: KernelParts(nodes, self._like) for name, nodes in self._nodes.items()}
        self._fixed = _fixed_weights(options.blend or {}, self._parts)

    def _search_space(self) -> tuple[Settings, dict[Any, Sequence[Any]]]:
        """Gamma is searched as a factor of each loss's own. A blend weight has a key of two."""
        start, ladders = self._options.split(
            {
                "gamma": (1.0, _GAMMA_FACTORS),
                "reach": (0.95, _REACHES),
                "neighbors": (6, NEIGHBORS),
                "kappa": ("resolvent", DIFFUSIONS),
            }
        )
        if not any(nodes.similarities for nodes in self._nodes.values()):
            ladders.pop("neighbors", None)
        for name, parts in self._parts.items():
            if name in self._fixed:
                start |= {(name, part): weight for part, weight in self._fixed[name].items()}
                continue
            for part in parts.names:
                if (kind := part.rstrip("0123456789")) in _PARTS:
                    start[name, part], ladders[name, part] = _PARTS[kind]
            if "graph" not in parts.names:
                start[name, "self"] = _NO_GRAPH_SELF
            elif "graph2" not in parts.names:
                del ladders[name, "graph"]  # Only the ratios of the weights matter.
        start["loss"] = self._losses[0]
        if len(self._losses) > 1:
            ladders["loss"] = self._losses
        return start, ladders

    def _jumps(self) -> list[Settings]:
        """For very smooth relations, fairly smooth ones, and graphs that say little."""
        smooth: Settings = {"kappa": "exponential", "reach": 0.85}
        links = [(name, "links") for name in self._parts]
        return [smooth | dict.fromkeys(links, 0.0), smooth, dict.fromkeys(links, 8.0)]

    def _gamma(self, settings: Settings) -> float:
        usual = _STRENGTHS[settings["loss"]] / self._task.train.size(1)
        return self._options.gamma or settings["gamma"] * usual

    def _use_links(self, task: Task) -> None:
        for name, parts in self._parts.items():
            parts.use_links(task.train, task.modes_of(self._nodes[name]))

    def _loss(self, name: str, known: Tensor, sizes: list[int]) -> Loss:
        if name == "softmax":
            return softmax_loss(known, sizes, self._task.modes, self._unexplored, self._like)
        return (hinge_loss if name == "hinge" else ridge_loss)(known)

    def _blend(self, settings: Mapping[Any, Any], name: str) -> dict[str, float]:
        return {p: settings[name, p] for p in self._parts[name].names if (name, p) in settings}

    def _solve(
        self, task: Task, settings: Settings, starts: Starts, tol: float
    ) -> tuple[TableScorer, Starts, SolverResult]:
        shared = settings["neighbors"], settings["kappa"], settings["reach"]
        blends = {n: p.blend(self._blend(settings, n), *shared) for n, p in self._parts.items()}
        kernels = [blends[nodes.name] for nodes in task.nodes]
        # The softmax never looks at a given node without tuples, so the solver leaves it out.
        kept = [
            row.unique()
            if settings["loss"] == "softmax" and mode not in task.modes
            else torch.arange(size, device=task.device)
            for mode, (row, size) in enumerate(zip(task.train, task.sizes, strict=True))
        ]
        known = torch.stack(
            [torch.searchsorted(k, row) for k, row in zip(kept, task.train, strict=True)]
        )
        columns = [
            k if len(k) == len(nodes) else k[:, nodes]
            for k, nodes in zip(kernels, kept, strict=True)
        ]
        inner = [
            k if len(k) == len(nodes) else k[nodes] for k, nodes in zip(columns, kept, strict=True)
        ]
        sizes = [len(nodes) for nodes in kept]
        weights, _, result = lbfgs(
            self._loss(settings["loss"], known, sizes),
            starts.get(settings["loss"], self._like.new_zeros(sizes)),
            self._gamma(settings),
            kernel=lambda tensor: mode_products(tensor, inner),
            tol=tol,
            max_iter=_MAX_ITER,
            name="exact",
        )
        scorer = TableScorer(mode_products(weights, columns), kernels, weights[tuple(known)])
        if settings["loss"] == "softmax":
            shares = answer_shares(task.train, task.modes, self._like) / self._gamma(settings)
            scorer.softmax = {"modes": task.modes, "shares": shares, "unexplored": self._unexplored}
        return scorer, {settings["loss"]: weights}, result

    def _tune(self, task: Task, progress: bool | None) -> tuple[Settings, Starts]:
        """The chosen settings and their solution. Each attempt starts from the best so far."""
        start, ladders = self._search_space()

        def attempt(settings: Settings, best: Starts | None) -> tuple[Tensor, Starts]:
            scorer, solution, _ = self._solve(task, settings, best or {}, _TUNING_TOL)
            bar.update()
            return task.validate(scorer), solution

        with progress_bar("Choosing settings", None, progress) as bar:
            return climb(start, ladders, attempt, self._jumps())

    def fit(self, progress: bool | None) -> tuple[TableScorer, Settings, SolverResult]:
        task, (chosen, ladders) = self._task, self._search_space()
        tuning = task.for_tuning() if ladders else None
        starts: Starts = {}
        if tuning is not None:
            self._use_links(tuning)
            chosen, starts = self._tune(tuning, progress)
        if tuning is not task:
            self._use_links(task)
            starts = {}
        scorer, _, result = self._solve(task, chosen, starts, _TOL)

        settings: Settings = {"route": "spectral"}
        settings |= {name: chosen[name] for name in ("loss", "kappa", "reach", "neighbors")}
        settings["gamma"] = self._gamma(chosen)
        settings["blend"] = {name: self._blend(chosen, name) for name in self._parts}
        if chosen["loss"] == "softmax":
            settings["unexplored"] = self._unexplored
        return scorer, settings, result
