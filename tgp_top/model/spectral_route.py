"""The default model on small problems: the whole spectrum, and a loss over every tuple."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from tgp_top._checks import require_memory
from tgp_top._progress import progress_bar
from tgp_top.model.kernels import KernelParts
from tgp_top.model.options import NEIGHBORS, Options
from tgp_top.model.task import Task
from tgp_top.model.tuning import Settings, climb
from tgp_top.solvers import SolverResult
from tgp_top.solvers.cell_losses import hinge_loss, ridge_loss, softmax_loss
from tgp_top.solvers.lbfgs import Loss, lbfgs
from tgp_top.spectral.contraction import mode_products
from tgp_top.spectral.kappa import DIFFUSIONS

_UNEXPLORED = 0.01
_REACHES = (0.3, 0.6, 0.85, 0.95, 0.99)
# Gamma times the number of known tuples.
_STRENGTHS = {"softmax": 0.07, "hinge": 0.2, "ridge": 2.0}
_GAMMA_FACTORS = [4.0**power for power in range(-3, 4)]
# Each kind of part's first weight, and the weights that it may move to.
_PARTS = {
    "graph": (0.6, (0.0, 0.1, 0.6, 2.4)),
    "similarity": (0.4, (0.0, 0.1, 0.4, 1.6, 6.4)),
    "links": (0.3, (0.0, 0.3, 1.5, 8.0)),
    "all": (0.001, (0.001, 0.03, 0.3)),
}
_NO_GRAPH_SELF = 0.1
_TUNING_TOL, _TOL, _MAX_ITER = 3e-3, 1e-4, 500
# L-BFGS holds this many tensors of scores, and a node type this many kernels and bases.
_TENSORS, _MATRICES = 40, 12


@dataclass
class TableScorer:
    """Every score, with the kernels that explain them."""

    scores: Tensor
    kernels: list[Tensor]
    pull: Tensor  # the weight of each known tuple

    def score(self, index: Tensor) -> Tensor:
        return self.scores[tuple(index)]

    def score_all(self, index: Tensor, mode: int) -> Tensor:
        given = tuple(row for j, row in enumerate(index) if j != mode)
        if not given:
            return self.scores.repeat(index.size(1), 1)
        return self.scores.movedim(mode, -1)[given]

    def contributions(self, nodes: Tensor, known: Tensor) -> Tensor:
        """What each known tuple adds to the score of one tuple ``[J]``."""
        factors = [kernel[nodes[j], known[j]] for j, kernel in enumerate(self.kernels)]
        return self.pull * torch.stack(factors).prod(0)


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

    def __init__(self, task: Task, options: Options, loss: str) -> None:
        self._task, self._options, self._loss_name = task, options, loss
        self._like = torch.empty(0, device=task.device)
        self._nodes = {nodes.name: nodes for nodes in task.nodes}
        numbers = _TENSORS * math.prod(task.sizes) + _MATRICES * sum(n * n for n in task.sizes)
        what = f"the spectral route on {' x '.join(f'{n:,}' for n in task.sizes)} nodes"
        advice = "Use route='filter', without blend, unexplored or this loss."
        require_memory(numbers * self._like.element_size(), task.device, what, advice)
        self._parts = {name: KernelParts(nodes, self._like) for name, nodes in self._nodes.items()}
        self._fixed = _fixed_weights(options.blend or {}, self._parts)

    def _search_space(self) -> tuple[dict[Any, Any], dict[Any, Sequence[Any]]]:
        """A blend weight is keyed by its node type and part."""
        gamma = _STRENGTHS[self._loss_name] / self._task.train.size(1)
        start, ladders = self._options.split(
            {
                "gamma": (gamma, [gamma * factor for factor in _GAMMA_FACTORS]),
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
        return start, ladders

    def _prepare(self, task: Task) -> Loss:
        for name, parts in self._parts.items():
            parts.use_links(task.train, task.modes_of(self._nodes[name]))
        if self._loss_name == "softmax":
            unexplored = self._options.unexplored or _UNEXPLORED
            return softmax_loss(task.train, task.sizes, task.modes, unexplored, self._like)
        return (hinge_loss if self._loss_name == "hinge" else ridge_loss)(task.train)

    def _blend(self, settings: Mapping[Any, Any], name: str) -> dict[str, float]:
        return {p: settings[name, p] for p in self._parts[name].names if (name, p) in settings}

    def _solve(
        self, task: Task, loss: Loss, settings: Mapping[Any, Any], start: Tensor, tol: float
    ) -> tuple[TableScorer, Tensor, SolverResult]:
        shared = settings["neighbors"], settings["kappa"], settings["reach"]
        blends = {n: p.blend(self._blend(settings, n), *shared) for n, p in self._parts.items()}
        kernels = [blends[nodes.name] for nodes in task.nodes]
        weights, scores, result = lbfgs(
            loss,
            start,
            settings["gamma"],
            kernel=lambda tensor: mode_products(tensor, kernels),
            tol=tol,
            max_iter=_MAX_ITER,
            name="exact",
        )
        return TableScorer(scores.clone(), kernels, weights[tuple(task.train)]), weights, result

    def fit(self, progress: bool | None) -> tuple[TableScorer, Settings, SolverResult]:
        task, tuning = self._task, self._task.for_tuning()
        chosen, ladders = self._search_space()
        last = best = self._like.new_zeros(task.sizes)
        with progress_bar("Choosing settings", None, progress) as bar:

            def attempt(settings: Settings) -> Tensor:
                nonlocal last
                assert tuning is not None
                scorer, last, _ = self._solve(tuning, loss, settings, best, _TUNING_TOL)
                bar.update()
                return tuning.validate(scorer)

            def accept() -> None:
                nonlocal best
                best = last

            tuned = tuning is not None and bool(ladders)
            if tuning is not None and tuned:
                loss = self._prepare(tuning)
                chosen = climb(chosen, ladders, attempt, accept)
            bar.set_description("Fitting")
            if not (tuned and tuning is task):
                loss = self._prepare(task)
            scorer, _, result = self._solve(task, loss, chosen, best, _TOL)

        settings = {"route": "spectral", "loss": self._loss_name}
        settings |= {name: chosen[name] for name in ("kappa", "reach", "neighbors", "gamma")}
        return scorer, {**settings, **self._extras(chosen)}, result

    def _extras(self, chosen: Settings) -> Settings:
        extras: Settings = {"blend": {name: self._blend(chosen, name) for name in self._parts}}
        if self._loss_name == "softmax":
            extras["unexplored"] = self._options.unexplored or _UNEXPLORED
        return extras
