"""The convex fit of small problems: dense kernels, and a loss over every tuple."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, lru_cache
from numbers import Real
from typing import ClassVar

import torch
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top._memory import require_memory
from tgp_top._notices import progress_bar
from tgp_top.data import Adjacency, NodeSet, Task, for_tuning
from tgp_top.evaluation.validation import validate
from tgp_top.solvers import (
    DIFFUSIONS,
    SolverResult,
    answer_shares,
    coordinate_search,
    diffusion,
    hinge_loss,
    lbfgs,
    mode_products,
    ridge_loss,
    softmax_loss,
)
from tgp_top.terms.convex.route import NEIGHBORS, Fit, Route
from tgp_top.terms.convex.scorers import SoftmaxShares, TableScorer
from tgp_top.terms.kernels.base import Kernel, Source, flush_tiny
from tgp_top.terms.kernels.registry import kernels_of
from tgp_top.typing import Loss, Settings


class Blender:
    """Blends under any settings, and makes each decomposition once, when first needed."""

    def __init__(self, nodes: NodeSet, like: Tensor) -> None:
        given = [graph.normalized() for graph in nodes.graphs]
        source = Source(nodes.num_nodes, [], similarities=nodes.similarities, like=like)
        contexts = cache(lambda task: task.contexts(nodes))

        @cache
        def graphs(neighbors: float) -> list[Adjacency]:
            return given + [g.normalized() for g in nodes.all_graphs(neighbors)[len(given) :]]

        @lru_cache(2)
        def kernels(task: Task, neighbors: float, kappa: str, reach: float) -> dict[str, Kernel]:
            parts: Settings = {"kappa": diffusion(kappa, reach), "contexts": contexts(task)}
            return kernels_of(replace(source, graphs=graphs(neighbors), **parts), "spectral")

        self._kernels = kernels
        self._like = like
        self._size = nodes.num_nodes
        #: Each kernel's first weight and grid, by name.
        self.names = {
            name: kernel.weights
            for name, kernel in kernels_of(replace(source, graphs=graphs(1)), "spectral").items()
        }

    def blend(self, task: Task, weights: Mapping[str, float], *settings: float | str) -> Tensor:
        """The sum under ``neighbors``, ``kappa`` and ``reach``, at a mean diagonal of one."""
        kernels = self._kernels(task, *settings)
        total = self._like.new_full((self._size, self._size), weights.get("all", 0))
        total.diagonal().add_(weights.get("self", 0))
        for name, weight in weights.items():
            if weight > 0 and name not in ("self", "all"):
                total.add_(kernels[name].standard, alpha=weight)
        return flush_tiny(total.div_(total.diagonal().mean().clamp(min=1e-30)))


def fixed_weights(blend: Mapping, parts: Mapping[str, Blender]) -> dict[str, dict[str, float]]:
    """The weights that the keyword ``blend`` gives, by node type."""
    if not isinstance(blend, Mapping):
        raise TypeError(f"blend must be a mapping, as {{'graph': 1, 'links': 0.5}}; got {blend!r}")
    if not all(isinstance(value, Mapping) for value in blend.values()):
        blend = dict.fromkeys(parts, blend)
    for name, weights in blend.items():
        if name not in parts:
            raise ValueError(f"blend names the graph {name!r}, but the graphs are {list(parts)}")
        names = list(parts[name].names)
        values = weights.values()
        unknown = [part for part in weights if part not in names]
        if unknown:
            raise ValueError(f"blend: graph {name!r} has no {unknown[0]!r}, only {names}")
        valid = all(isinstance(w, Real) and 0 <= float(w) < math.inf for w in values)
        if not (valid and any(values)):
            raise ValueError(f"blend: the weights of graph {name!r} must be nonnegative, not all 0")
    return {name: {p: float(w) for p, w in weights.items()} for name, weights in blend.items()}


_UNEXPLORED = 0.05
_REACHES = (0.3, 0.6, 0.85, 0.95, 0.99)
# Gamma times the number of known tuples.
_STRENGTHS = {"softmax": 0.12, "hinge": 0.3, "ridge": 2.0}
_GAMMA_FACTORS = [4.0**power for power in range(-3, 4)]
_KEYWORDS = ("kappa", "reach", "neighbors", "gamma", "blend")
_NO_GRAPH_SELF = 0.1
_TUNING_TOL = 1e-2
_TOL = 1e-5
_MAX_ITER = 500
# A fold's fit. A ranking is decided among the best scores, which converge last.
_REFIT_TOL = 2e-2
_RANKING_REFIT_TOL = 3e-3
_REFIT_ITERATIONS = 12
# L-BFGS holds this many tensors of scores, and a node type this many kernels and bases.
_TENSORS = 40
_MATRICES = 12

#: A solution to start from, under the name of the loss that it solves.
Starts = dict[str, Tensor]


class SpectralRoute(Route):
    """Minimises ``loss(f) + gamma / 2 <f, K^-1 f>``, where ``K = K_1 x ... x K_J`` is the Kronecker
    product of one blend of kernels for each mode. It is the model of Liu and Yang (2016) without
    the truncation.
    """

    keywords: ClassVar = {
        "softmax": (*_KEYWORDS, "unexplored"),
        "hinge": _KEYWORDS,
        "ridge": _KEYWORDS,
    }
    weighted = ("softmax",)

    @staticmethod
    def suits(task: Task) -> bool:
        cells = math.prod(task.sizes)
        sizes = task.sizes
        most = thresholds.SPECTRAL_WORK_UNDER_HEAD if task.headed else thresholds.SPECTRAL_WORK
        small = cells <= thresholds.SPECTRAL_CELLS and max(sizes) <= thresholds.SPECTRAL_NODES
        return small and cells * sum(sizes) <= most

    @property
    def _rough_work(self) -> float:
        """Of one solution that serves a search or a fold."""
        return _REFIT_ITERATIONS * math.prod(self.task.sizes) * (sum(self.task.sizes) / 6 + 200)

    def _search_space(self) -> tuple[Settings, Settings]:
        """Gamma is searched as a factor of each loss's own. A blend weight has a key of two."""
        start, grids = self.options.split(
            {
                "gamma": (1.0, _GAMMA_FACTORS),
                "reach": (0.95, _REACHES),
                "neighbors": (6, NEIGHBORS),
                "kappa": ("resolvent", DIFFUSIONS),
            }
        )
        if not any(nodes.similarities for nodes in self.task.nodes):
            grids.pop("neighbors", None)
        for name, parts in self._parts.items():
            if name in self._fixed:
                start |= {(name, part): weight for part, weight in self._fixed[name].items()}
                continue
            for part, weights in parts.names.items():
                if weights is not None:
                    start[name, part], grids[name, part] = weights
            if "graph" not in parts.names:
                start[name, "self"] = _NO_GRAPH_SELF
            elif "graph2" not in parts.names:
                del grids[name, "graph"]  # Only the ratios of the weights matter.
        start["loss"] = self._losses[0]
        if len(self._losses) > 1:
            grids["loss"] = self._losses
        return start, grids

    def _jumps(self) -> list[Settings]:
        """For very smooth relations, fairly smooth ones, and graphs that say little."""
        smooth: Settings = {"kappa": "exponential", "reach": 0.85}
        links = [(name, "links") for name in self._parts]
        return [smooth | dict.fromkeys(links, 0.0), smooth, dict.fromkeys(links, 8.0)]

    def _gamma(self, settings: Settings) -> float:
        usual = _STRENGTHS[settings["loss"]] / self.task.train.size(1)
        return self.options.gamma or settings["gamma"] * usual

    def _loss(self, name: str, known: Tensor, sizes: list[int], weights: Tensor | None) -> Loss:
        if name == "softmax":
            judged = [torch.cat(nodes) for nodes in zip(known, self._cold, strict=True)]
            return softmax_loss(
                known, sizes, self.task.modes, self._unexplored, self._like, weights, judged
            )
        return (hinge_loss if name == "hinge" else ridge_loss)(known)

    def _blend(self, settings: Settings, name: str) -> dict[str, float]:
        return {p: settings[name, p] for p in self._parts[name].names if (name, p) in settings}

    def _solve(
        self, task: Task, settings: Settings, starts: Starts, tol: float
    ) -> tuple[TableScorer, Starts, SolverResult]:
        shared = [settings[name] for name in ("neighbors", "kappa", "reach")]
        blends = {
            n: self._blender(n).blend(task, self._blend(settings, n.name), *shared)
            for n in dict.fromkeys(task.nodes)
        }
        kernels = [blends[nodes] for nodes in task.nodes]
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
            self._loss(settings["loss"], known, sizes, task.observed.weights),
            starts.get(settings["loss"], self._like.new_zeros(sizes)),
            self._gamma(settings),
            kernel=lambda tensor: mode_products(tensor, inner),
            tol=tol,
            max_iter=_MAX_ITER,
            name="exact",
        )
        scorer = TableScorer(mode_products(weights, columns), kernels, weights[tuple(known)])
        if settings["loss"] == "softmax":
            shares = answer_shares(task.train, task.modes, self._like, task.observed.weights)
            shares /= self._gamma(settings)
            scorer.softmax = SoftmaxShares(task.modes, shares, self._unexplored, self._cold)
        return scorer, {settings["loss"]: weights}, result

    def _tune(self, task: Task) -> tuple[Settings, Starts]:
        """The chosen settings and their solution. Each attempt starts from the best so far."""
        start, grids = self._search_space()

        def attempt(settings: Settings, best: Starts | None) -> tuple[Tensor, Starts]:
            scorer, solution, _ = self._solve(task, settings, best or {}, _TUNING_TOL)
            bar.update()
            return validate(task, scorer), solution

        most = int(thresholds.SEARCH_WORK // self._rough_work) if task.headed else None
        with progress_bar("Choosing settings", None, self.progress) as bar:
            return coordinate_search(start, grids, attempt, self._jumps(), most_steps=most)

    def fit(self) -> Fit:
        task = self.task
        self._losses = [loss for loss in self.losses if loss != "ridge"] or self.losses
        self._unexplored = self.options.unexplored or _UNEXPLORED
        # Nothing speaks for a node with no tuple and no neighbour, so it is not just unexplored.
        self._cold = [
            (~task.is_described(n) & ~task.explored(n)).nonzero()[:, 0] for n in task.nodes
        ]
        self._like = torch.empty(0, device=task.device)
        numbers = _TENSORS * math.prod(task.sizes) + _MATRICES * sum(n * n for n in task.sizes)
        what = f"the spectral route on {' x '.join(f'{n:,}' for n in task.sizes)} nodes"
        advice = "Use route='filter', without blend, unexplored or this loss."
        require_memory(numbers * self._like.element_size(), task.device, what, advice)
        # Holding tuples out can change a graph, which then needs decompositions of its own.
        self._blender = lru_cache(2 * len(task.nodes))(lambda nodes: Blender(nodes, self._like))
        self._parts = {nodes.name: self._blender(nodes) for nodes in task.nodes}
        self._fixed = fixed_weights(self.options.blend or {}, self._parts)

        chosen, grids = self._search_space()
        tuning = for_tuning(task) if grids else None
        starts: Starts = {}
        if tuning is not None:
            chosen, starts = self._tune(tuning)
        if tuning is not task:
            starts = {}
        scorer, _, result = self._solve(task, chosen, starts, _TOL)

        settings: Settings = {"route": "spectral"}
        settings |= {name: chosen[name] for name in ("loss", "kappa", "reach", "neighbors")}
        settings["gamma"] = self._gamma(chosen)
        settings["blend"] = {name: self._blend(chosen, name) for name in self._parts}
        if chosen["loss"] == "softmax":
            settings["unexplored"] = self._unexplored

        def refit(part: Task) -> TableScorer:
            tol = _RANKING_REFIT_TOL if task.is_ranking else _REFIT_TOL
            return self._solve(part, chosen, {}, tol)[0]

        return Fit(scorer, settings, result, refit, self._rough_work)
