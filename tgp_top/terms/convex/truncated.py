"""Fitting the published model: a truncated core under the paper's ranking loss."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar

import torch
from torch import Tensor

from tgp_top._notices import progress_bar, warn
from tgp_top.data import PAPER_NEIGHBORS, Task, for_tuning, sample_unknown
from tgp_top.evaluation.validation import validate
from tgp_top.solvers import (
    DEFAULT_DECAY,
    CoreProblem,
    CoreSolution,
    Eigensystem,
    coordinate_search,
    decompose,
    kappa_tensor,
    mode_ranks,
    require_core,
    slack,
    solve_adagrad,
    solve_exact,
    solve_moments,
    unit_scale,
)
from tgp_top.terms.convex.route import Fit, Route
from tgp_top.terms.convex.scorers import CoreScorer
from tgp_top.typing import Rank, Settings

_DEFAULTS: Settings = {
    "kappa": "exponential",
    "solver": "auto",
    "tol": 1e-5,
    "lr": 1.0,
    "batch_size": 256,
}
_GAMMA_FACTORS = [4.0**power for power in range(-4, 4)]
_TUNING_TOL = 1e-3
_MAX_ITER = {"auto": 500, "exact": 500, "adagrad": 2000}
# "auto" passes over all cells up to the first size. Above it, it takes the bound from moments
# if that is tight enough, then all cells up to the second size, then a sample.
_EXACT_CELLS = (2**23, 2**27)
_MAX_SLACK = 0.02
_SAMPLE_FLOPS = 2**33
_SAMPLE_LIMITS = (2**13, 2**19)


def spectra(
    task: Task, rank: Rank, energy: float | None = None, neighbors: float | None = None
) -> list[Eigensystem]:
    """The truncated eigensystem of each mode, from all that is known about its nodes."""
    graphs = {
        n: n.merged(task.device, neighbors or PAPER_NEIGHBORS) for n in dict.fromkeys(task.nodes)
    }
    return decompose([graphs[n] for n in task.nodes], [n.name for n in task.nodes], rank, energy)


class TruncatedRoute(Route):
    """The model of Liu and Yang (2016): ``f = alpha x_1 V_1 ... x_J V_J`` for the leading
    eigenvectors ``V``, where the core minimises ``loss(f) + gamma / 2 sum(alpha^2 / kappa)``.
    """

    keywords: ClassVar = {"hinge": ("neighbors", "gamma", "rank", "energy", "max_iter", *_DEFAULTS)}

    def fit(self) -> Fit:
        task = self.task
        options = self.options
        self._fixed = _DEFAULTS | self.options.given()
        asked = mode_ranks(options.rank, [nodes.name for nodes in task.nodes])
        ranks = [min(rank or 1, size) for rank, size in zip(asked, task.sizes, strict=True)]
        require_core(ranks, task.device, torch.get_default_dtype().itemsize)
        with progress_bar("Decomposing", None, self.progress):
            systems = spectra(task, options.rank, options.energy, options.neighbors)
        values, bases = zip(*systems, strict=True)
        ranks = [len(x) for x in values]
        require_core(ranks, task.device, values[0].element_size())
        kappa = kappa_tensor(self._fixed["kappa"], values)
        if not kappa.any():
            warn(
                "kappa is 0 everywhere, so every score will be 0. The tensor and pairwise kappas "
                "need edges in each graph"
            )
        default = DEFAULT_DECAY / float(unit_scale(kappa.sum(), math.prod(task.sizes))) ** 2
        problem = CoreProblem(list(bases), kappa, task.train, options.gamma or default)

        start = None
        if options.gamma is None and (tuning := for_tuning(task)) is not None:
            problem.gamma, best = self._tune(replace(problem, known=tuning.train), tuning)
            start = best if tuning is task else None
        solution = self._solve(problem, task, start, self._fixed["tol"], self._fixed["solver"])
        name = self._fixed["kappa"] if isinstance(self._fixed["kappa"], str) else "callable"
        settings = {"route": "truncated", "rank": ranks, "kappa": name, "gamma": problem.gamma}
        if options.neighbors not in (None, PAPER_NEIGHBORS):
            settings["neighbors"] = options.neighbors
        return Fit(_scorer(problem, solution), settings, solution.result)

    def _tune(self, problem: CoreProblem, task: Task) -> tuple[float, CoreSolution]:
        # Both solvers share one optimum, so the faster one finds gamma for either.
        solver = "exact" if self._fixed["solver"] == "exact" else "auto"

        def attempt(settings: Settings, best: CoreSolution | None) -> tuple[Tensor, CoreSolution]:
            trial = replace(problem, gamma=settings["gamma"])
            solution = self._solve(trial, task, best, max(self._fixed["tol"], _TUNING_TOL), solver)
            return validate(task, _scorer(trial, solution)), solution

        grid = [problem.gamma * factor for factor in _GAMMA_FACTORS]
        chosen, solution = coordinate_search({"gamma": problem.gamma}, {"gamma": grid}, attempt)
        return chosen["gamma"], solution

    def _solve(
        self, problem: CoreProblem, task: Task, start: CoreSolution | None, tol: float, solver: str
    ) -> CoreSolution:
        max_iter = self.options.max_iter or _MAX_ITER[solver]
        cells = math.prod(task.sizes)
        total = max_iter if solver == "adagrad" else None
        with progress_bar(f"Fitting, gamma={problem.gamma:.2g}", total, self.progress) as bar:

            def tick(alpha: Callable[[], Tensor]) -> None:
                bar.update()

            stop: Settings = {"tol": tol, "max_iter": max_iter, "callback": tick}
            if solver == "adagrad":
                stop |= {name: self._fixed[name] for name in ("lr", "batch_size")}
                return solve_adagrad(problem, draws=task.draws(), **stop)
            unknown = None
            if solver == "auto" and cells > _EXACT_CELLS[0]:
                if slack(problem) <= _MAX_SLACK:
                    return solve_moments(problem, start and start.coefficients, **stop)
                if cells > _EXACT_CELLS[1]:
                    least, most = _SAMPLE_LIMITS
                    count = max(least, min(most, _SAMPLE_FLOPS // problem.kappa.numel()))
                    unknown = sample_unknown(problem.known, task.sizes, count, task.draws())
            return solve_exact(problem, start and start.alpha, unknown=unknown, **stop)


def _scorer(problem: CoreProblem, solution: CoreSolution) -> CoreScorer:
    return CoreScorer(
        problem.bases, solution.alpha.contiguous(), problem.kappa, solution.coefficients
    )
