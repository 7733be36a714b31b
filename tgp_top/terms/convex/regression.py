"""The choice of a regressor, and the two that are kernel ridge regressions."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import normalize

from tgp_top import _thresholds as thresholds
from tgp_top._memory import require_memory
from tgp_top._notices import progress_bar
from tgp_top.data import NodeSet, Task, for_tuning
from tgp_top.solvers import (
    conjugate_gradients,
    coordinate_search,
    diffusion,
    improves,
    mode_products,
    small_eigh,
)
from tgp_top.terms.convex.factorization import factorization_work, factorize
from tgp_top.terms.convex.route import Fit, Route, RouteOptions
from tgp_top.terms.convex.scorers import FilterScorer, TableScorer
from tgp_top.terms.kernels.base import Source, Summand, unit_gram
from tgp_top.typing import ConvexScorer, RegressorName, Settings

_FIRST_GAMMAS = {"kernels": 0.1, "factors": 0.2, "offsets": 0.1}
_GAMMAS = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0)
# The share of a kernel that comes from the filled table, and how sharp that part is.
_LEARNED = 0.8
_SHARPNESS = 1.5
_SELF = 0.15
_ALL = 0.3
_REACH = 0.8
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


def released_regressor(sizes: Sequence[int]) -> RegressorName:
    """What settings with a gamma and no regressor stand for. These numbers never change."""
    dense = math.prod(sizes) * sum(sizes) <= 1e9 and max(sizes) <= 4096
    return "kernels" if dense else "offsets"


def _candidates(task: Task, options: RouteOptions) -> list[RegressorName]:
    """The first is taken, unless a second does better on held-out tuples."""
    sizes = task.sizes
    cells = math.prod(task.sizes)
    count = task.train.size(1)
    if options.regressor == "factors" and len(sizes) < 2:
        raise ValueError("regressor='factors' needs at least two modes")
    if options.regressor is not None or options.gamma is not None:
        return [options.regressor or released_regressor(sizes)]
    small = (
        cells * sum(sizes) <= thresholds.REGRESSION_WORK
        and max(sizes) <= thresholds.REGRESSION_NODES
    )
    if len(sizes) < 2:
        return ["kernels" if small else "offsets"]
    sparse = thresholds.FEWEST_FOR_FACTORS <= count < thresholds.SPARSE_TABLE * cells
    if not small or (sparse and not any(nodes.parts for nodes in task.nodes)):
        return ["factors"]
    return ["kernels", "factors"]


class RegressionRoute(Route):
    """Kronecker kernel ridge regression (Pahikkala et al., 2015) of standardised targets::

        f = K[:, known] (K[known, known] + gamma W^-1)^-1 y,   K = K_1 x ... x K_J

    The table is filled once, and its slices give the kernels of a second fit. A large or sparse
    table gets latent factors instead.
    """

    keywords: ClassVar = {"ridge": ("regressor", "gamma")}
    kinds = ("labels", "values")
    weighted = ("ridge",)

    def _solve(self, task: Task, kernel: Callable[[Tensor], Tensor], gamma: float) -> Tensor:
        ridge = gamma / task.observed.weights_or_ones().clamp(min=1e-6)
        return conjugate_gradients(
            lambda x: kernel(x) + ridge * x,
            self.task.standardized(task.observed),
            ridge,
            _ITERATIONS * 5,
        )

    def _table(self, task: Task, gamma: float) -> TableScorer:
        size = 4 * self._like.element_size() * (math.prod(task.sizes) + max(task.sizes) ** 2)
        require_memory(size, task.device, "regressor='kernels'", "Fit with regressor='factors'.")
        cells = tuple(task.train)
        blank = self._like.new_zeros(task.sizes)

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

        modes = range(len(task.sizes))
        sizes = task.sizes
        terms = [
            Summand(
                ["self" if j == mode else "all" for j in modes],
                None,
                math.prod(sizes) / sizes[mode],
            )
            for mode in modes
        ]
        coefficients = self._solve(task, kernel, _OFFSET_RIDGE * gamma)
        return FilterScorer([Source(n, []) for n in sizes], task.train, coefficients, terms)

    def _fitted(self, task: Task, settings: Settings) -> ConvexScorer:
        ways: dict[str, Callable[[Task, float], ConvexScorer]]
        ways = {"kernels": self._table, "factors": factorize, "offsets": self._offsets}
        return ways[settings["regressor"]](task, settings["gamma"])

    def _choose(self) -> Settings:
        task = self.task
        gamma = self.options.gamma
        first, *rivals = (
            {"regressor": name, "gamma": gamma or _FIRST_GAMMAS[name]}
            for name in _candidates(task, self.options)
        )
        searched = first["regressor"] == "kernels" and gamma is None
        if not searched or (tuning := for_tuning(task)) is None:
            return first

        def attempt(settings: Settings, _: Tensor | None) -> tuple[Tensor, Tensor]:
            bar.update()
            assert tuning.held is not None
            scores = self._fitted(tuning, settings).score(tuning.held.index)
            errors = scores - task.standardized(tuning.held)
            quality = -errors.square() * tuning.held.weights_or_ones()
            return quality, quality

        with progress_bar("Choosing settings", None, self.progress) as bar:
            best, quality = coordinate_search(first, {"gamma": _GAMMAS}, attempt)
            return next((x for x in rivals if improves(attempt(x, None)[0], quality)), best)

    def _work(self, regressor: RegressorName) -> float:
        task = self.task
        if regressor == "factors":
            return factorization_work(task)
        if regressor == "kernels":
            return _ITERATIONS * math.prod(task.sizes) * (sum(task.sizes) / 6 + 20)
        return _ITERATIONS * 30 * task.train.numel()

    def fit(self) -> Fit:
        task = self.task
        self._like = torch.empty(0, device=self.task.device)
        self._given = lru_cache(2 * len(task.nodes))(lambda nodes: _given_kernel(nodes, self._like))
        settings = {"route": "regression", "loss": "ridge", **self._choose()}
        refit = partial(self._fitted, settings=settings)
        return Fit(refit(task), settings, None, refit, self._work(settings["regressor"]))
