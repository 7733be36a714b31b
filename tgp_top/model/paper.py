"""Fitting the published model: a truncated core under the paper's ranking loss."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from tgp_top._checks import check_choice, check_count, check_positive
from tgp_top._progress import progress_bar
from tgp_top.graphs.neighbors import check_neighbors
from tgp_top.model.core_scorer import CoreScorer
from tgp_top.model.task import Task
from tgp_top.model.tuning import Settings, climb
from tgp_top.nn.dense_core import require_core, unit_scale
from tgp_top.nn.layer import DEFAULT_DECAY
from tgp_top.solvers import SolverResult
from tgp_top.solvers.adagrad import solve_adagrad
from tgp_top.solvers.exact import solve_exact
from tgp_top.solvers.moments import slack, solve_moments
from tgp_top.solvers.problem import CoreProblem, CoreSolution
from tgp_top.spectral.eigensystem import Eigensystem
from tgp_top.spectral.kappa import Kappa, check_kappa, kappa_tensor
from tgp_top.transforms import SpectralGraphProduct
from tgp_top.tuples import sample_unknown

_SOLVERS = ("auto", "exact", "adagrad")
_GAMMA_FACTORS = [4.0**power for power in range(-4, 4)]
_TUNING_TOL = 1e-3
_MAX_ITER = {"auto": 500, "exact": 500, "adagrad": 2000}
# "auto" passes over all cells up to the first size. Above it, it takes the bound from moments
# if that is tight enough, then all cells up to the second size, then a sample.
_EXACT_CELLS = (2**23, 2**27)
_MAX_SLACK = 0.02
_SAMPLE_FLOPS = 2**33
_SAMPLE_LIMITS = (2**13, 2**19)


def spectra(task: Task, transform: SpectralGraphProduct, neighbors: float) -> list[Eigensystem]:
    """The truncated eigensystem of each mode, from all that is known about its nodes."""
    graphs = {nodes: nodes.merged(task.device, neighbors) for nodes in dict.fromkeys(task.nodes)}
    return transform._decompose([graphs[n] for n in task.nodes], [n.name for n in task.nodes])


@dataclass
class PaperRecipe:
    """The settings of :meth:`TOP.paper`, and the fit that follows from them."""

    transform: SpectralGraphProduct
    kappa: Kappa
    gamma: float | None
    neighbors: float
    solver: str
    tol: float
    max_iter: int | None
    lr: float
    batch_size: int

    def __post_init__(self) -> None:
        self.kappa = check_kappa(self.kappa)
        check_choice(self.solver, "solver", _SOLVERS)
        check_neighbors(self.neighbors)
        self.tol = check_positive(self.tol, "tol")
        self.lr = check_positive(self.lr, "lr")
        check_count(self.batch_size, "batch_size")
        if self.gamma is not None:
            self.gamma = check_positive(self.gamma, "gamma")
        if self.max_iter is not None:
            check_count(self.max_iter, "max_iter")

    def fit(self, task: Task, progress: bool | None) -> tuple[CoreScorer, Settings, SolverResult]:
        asked = self.transform._ranks([nodes.name for nodes in task.nodes])
        ranks = [min(rank or 1, size) for rank, size in zip(asked, task.sizes, strict=True)]
        require_core(ranks, task.device, torch.get_default_dtype().itemsize)
        with progress_bar("Decomposing", None, progress):
            values, bases = zip(*spectra(task, self.transform, self.neighbors), strict=True)
        ranks = [len(x) for x in values]
        require_core(ranks, task.device, values[0].element_size())
        kappa = kappa_tensor(self.kappa, values)
        if not kappa.any():
            warnings.warn(
                "kappa is 0 everywhere, so every score will be 0. The tensor and pairwise kappas "
                "need edges in each graph",
                stacklevel=4,
            )
        default = DEFAULT_DECAY / float(unit_scale(kappa.sum(), math.prod(task.sizes))) ** 2
        problem = CoreProblem(list(bases), kappa, task.train, self.gamma or default)

        start = None
        if self.gamma is None and (tuning := task.for_tuning()) is not None:
            problem.gamma, best = self._tune(replace(problem, known=tuning.train), tuning, progress)
            start = best if tuning is task else None
        solution = self._solve(problem, task, start, self.tol, self.solver, progress)
        name = self.kappa if isinstance(self.kappa, str) else "callable"
        settings = {"route": "truncated", "rank": ranks, "kappa": name, "gamma": problem.gamma}
        return _scorer(problem, solution), settings, solution.result

    def _tune(
        self, problem: CoreProblem, task: Task, progress: bool | None
    ) -> tuple[float, CoreSolution]:
        # Both solvers share one optimum, so the faster one finds gamma for either.
        solver = "auto" if self.solver == "adagrad" else self.solver

        def attempt(settings: Settings, best: CoreSolution | None) -> tuple[Tensor, CoreSolution]:
            trial = replace(problem, gamma=settings["gamma"])
            solution = self._solve(trial, task, best, max(self.tol, _TUNING_TOL), solver, progress)
            return task.validate(_scorer(trial, solution)), solution

        ladder = [problem.gamma * factor for factor in _GAMMA_FACTORS]
        chosen, solution = climb({"gamma": problem.gamma}, {"gamma": ladder}, attempt)
        return chosen["gamma"], solution

    def _solve(
        self,
        problem: CoreProblem,
        task: Task,
        start: CoreSolution | None,
        tol: float,
        solver: str,
        progress: bool | None,
    ) -> CoreSolution:
        max_iter, cells = self.max_iter or _MAX_ITER[solver], math.prod(task.sizes)
        total = max_iter if solver == "adagrad" else None
        with progress_bar(f"Fitting, gamma={problem.gamma:.2g}", total, progress) as bar:

            def tick(alpha: Callable[[], Tensor]) -> None:
                bar.update()

            stop: dict[str, Any] = {"tol": tol, "max_iter": max_iter, "callback": tick}
            if solver == "adagrad":
                return solve_adagrad(
                    problem,
                    lr=self.lr,
                    batch_size=self.batch_size,
                    generator=task.generator(),
                    **stop,
                )
            unknown = None
            if solver == "auto" and cells > _EXACT_CELLS[0]:
                if slack(problem) <= _MAX_SLACK:
                    return solve_moments(problem, start and start.pull, **stop)
                if cells > _EXACT_CELLS[1]:
                    least, most = _SAMPLE_LIMITS
                    count = max(least, min(most, _SAMPLE_FLOPS // problem.kappa.numel()))
                    unknown = sample_unknown(problem.known, task.sizes, count, task.generator())
            return solve_exact(problem, start and start.alpha, unknown=unknown, **stop)


def _scorer(problem: CoreProblem, solution: CoreSolution) -> CoreScorer:
    return CoreScorer(problem.bases, solution.alpha.contiguous(), problem.kappa, solution.pull)
