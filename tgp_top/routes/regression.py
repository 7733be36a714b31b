"""Labels and values: kernel ridge regression on the listed tuples alone."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import normalize

from tgp_top import _thresholds as limits
from tgp_top._progress import progress_bar
from tgp_top.graphs import NodeSet
from tgp_top.kernels import Source, Term
from tgp_top.kernels.base import unit_gram
from tgp_top.routes.base import Fit, Route
from tgp_top.routes.filter.scorer import FilterScorer
from tgp_top.routes.spectral.scorer import TableScorer
from tgp_top.solvers.conjugate_gradients import conjugate_gradients
from tgp_top.spectral.contraction import mode_products
from tgp_top.spectral.eigensolver import small_eigh
from tgp_top.spectral.kappa import diffusion
from tgp_top.tuning.coordinate_search import coordinate_search
from tgp_top.tuning.hold_outs import for_tuning
from tgp_top.tuning.task import Task
from tgp_top.typing import Scorer, Settings

_GAMMAS = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0)
# The share of a kernel that comes from the filled table, and how sharp that part is.
_LEARNED, _SHARPNESS = 0.8, 1.5
_SELF, _ALL, _REACH = 0.15, 0.3, 0.8
_OFFSET_RIDGE = 30.0
_ITERATIONS = 100


def _given_kernel(nodes: NodeSet, like: Tensor) -> Tensor:
    """The mean of the similarities and of the graphs' resolvents, each with a unit diagonal."""
    parts = []
    for part in nodes.parts:
        if isinstance(part, Tensor):
            matrix = part.clone()
            matrix.diagonal().copy_(matrix.amax(1))
            values, vectors = small_eigh(matrix)
            parts.append(unit_gram(values.clamp(min=0), vectors))
        else:
            values, vectors = small_eigh(part.normalized().dense())
            parts.append(unit_gram(diffusion("resolvent", _REACH)(values.clamp(max=1)), vectors))
    return torch.stack(parts).mean(0) if parts else like.new_ones(nodes.num_nodes).diag()


def _slice_kernel(table: Tensor, modes: list[int]) -> Tensor:
    """A Gaussian kernel between the centred slices of the nodes that fill some modes."""
    slices = torch.cat([table.movedim(j, 0).reshape(table.size(j), -1) for j in modes], 1)
    slices = slices - slices.mean(0)  # What all nodes share tells none apart.
    slices = normalize(slices - slices.mean(1, keepdim=True), dim=1, eps=1e-6)
    return (slices @ slices.t()).fill_diagonal_(1).sub_(1).mul_(_SHARPNESS).exp_()


def _is_dense(task: Task) -> bool:
    work = math.prod(task.sizes) * sum(task.sizes)
    return work <= limits.REGRESSION_WORK and max(task.sizes) <= limits.REGRESSION_NODES


class RegressionRoute(Route):
    """Fits the standardised targets. A small table is filled once, and the slices of that table
    give the kernels of a second fit. A large one gets an offset for each node."""

    keywords: ClassVar = {"ridge": ("gamma",)}
    kinds, weighted = ("labels", "values"), ("ridge",)

    def _solve(self, task: Task, kernel: Callable[[Tensor], Tensor], gamma: float) -> Tensor:
        ridge = gamma / task.observed.weights_or_ones().clamp(min=1e-6)
        return conjugate_gradients(
            lambda x: kernel(x) + ridge * x,
            self.task.standardized(task.observed),
            ridge,
            _ITERATIONS * 5,
        )

    def _table(self, task: Task, gamma: float) -> TableScorer:
        cells, blank = tuple(task.train), self._like.new_zeros(task.sizes)

        def fit(kernels: dict[NodeSet, Tensor]) -> TableScorer:
            factors = [kernels[nodes] + _ALL for nodes in task.nodes]
            for factor in factors:
                factor.diagonal().add_(_SELF)

            def table(coefficients: Tensor) -> Tensor:
                return mode_products(blank.index_put_(cells, coefficients), factors)

            coefficients = self._solve(task, lambda x: table(x)[cells], gamma)
            return TableScorer(table(coefficients), factors, coefficients)

        given = {nodes: self._given(nodes) for nodes in task.nodes}
        filled = fit(given).scores.index_put_(cells, self.task.standardized(task.observed))
        return fit(
            {n: k.lerp(_slice_kernel(filled, task.modes_of(n)), _LEARNED) for n, k in given.items()}
        )

    def _offsets(self, task: Task, gamma: float) -> FilterScorer:
        def kernel(x: Tensor) -> Tensor:
            sums = (
                x.new_zeros(n).index_add_(0, row, x)[row]
                for row, n in zip(task.train, task.sizes, strict=True)
            )
            return torch.stack(list(sums)).sum(0)

        modes, sizes = range(len(task.sizes)), task.sizes
        terms = [
            Term(
                ["self" if j == mode else "all" for j in modes],
                None,
                math.prod(sizes) / sizes[mode],
            )
            for mode in modes
        ]
        coefficients = self._solve(task, kernel, _OFFSET_RIDGE * gamma)
        return FilterScorer([Source(n, []) for n in sizes], task.train, coefficients, terms)

    def fit(self) -> Fit:
        task, self._like = self.task, torch.empty(0, device=self.task.device)
        self._given = lru_cache(2 * len(task.nodes))(lambda nodes: _given_kernel(nodes, self._like))
        solve: Callable[[Task, float], Scorer] = self._table if _is_dense(task) else self._offsets
        chosen, grids = self.options.split({"gamma": (0.1, _GAMMAS)})
        if grids and _is_dense(task) and (tuning := for_tuning(task)) is not None:

            def attempt(settings: Settings, _: None) -> tuple[Tensor, None]:
                bar.update()
                assert tuning.held is not None
                scores = solve(tuning, settings["gamma"]).score(tuning.held.index)
                errors = scores - task.standardized(tuning.held)
                return -errors.square() * tuning.held.weights_or_ones(), None

            with progress_bar("Choosing settings", None, self.progress) as bar:
                chosen = coordinate_search(chosen, grids, attempt)[0]
        each = (
            math.prod(task.sizes) * (sum(task.sizes) / 6 + 20)
            if _is_dense(task)
            else 30 * task.train.numel()
        )
        settings = {"route": "regression", "loss": "ridge", **chosen}
        return Fit(
            solve(task, chosen["gamma"]),
            settings,
            None,
            lambda part: solve(part, chosen["gamma"]),
            _ITERATIONS * each,
        )
