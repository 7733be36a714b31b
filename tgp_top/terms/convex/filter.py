"""The default model on large problems: the whole spectrum through polynomial filters."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import ClassVar, cast

import torch
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top._memory import require_memory
from tgp_top._notices import progress_bar
from tgp_top.data import Adjacency, NodeSet, Task, for_tuning, merge
from tgp_top.evaluation.validation import validate
from tgp_top.solvers import (
    PANEL,
    SolverResult,
    chebyshev_series,
    coordinate_search,
    diffusion,
    lbfgs,
    one_class_loss,
)
from tgp_top.terms.convex.route import NEIGHBORS, Fit, Route
from tgp_top.terms.convex.scorers import FilterScorer
from tgp_top.terms.convex.term_selection import (
    choose_terms,
    first_term,
    sparse_entries,
    validation_sample,
)
from tgp_top.terms.kernels.base import Source, Summand, flush_tiny
from tgp_top.terms.kernels.convex import Diffusion
from tgp_top.terms.kernels.registry import kernels_of
from tgp_top.typing import Settings, Summands

_KEYWORDS = ("kappa", "reach", "neighbors")
_REACHES = (0.5, 0.7, 0.9, 0.97)
_ENTRY_BYTES = 24
# The error of the polynomial, as a share of the kernel's mean.
_SERIES_TOL = {"linear": 3e-3, "ridge": 1e-6}
# A tuple's weight is each of its nodes' number of tuples to this power: the tuples of one node
# repeat each other's evidence.
_CROWDING = -0.25
_RIDGE_STRENGTHS = [2 * 4.0**power for power in range(-3, 4)]
_STOP: Settings = {"tol": 1e-8, "max_iter": 1000, "name": "exact"}


def _checked_terms(terms: Summands, sources: list[Source]) -> list[Summand]:
    checked = []
    names = [list(kernels_of(source, "filter")) for source in sources]
    for given in terms:
        try:
            term = Summand(**cast(Settings, given))
            valid = all(name in offered for name, offered in zip(term.kernels, names, strict=True))
            valid &= term.unexplored in (None, *range(len(names))) and math.isfinite(term.weight)
        except (TypeError, ValueError):
            valid = False
        if not valid:
            raise ValueError(
                f"terms: {given!r} must give 'kernels', one from each of {names}, and may give a "
                "'weight' and an 'unexplored' mode"
            )
        gate = None if term.unexplored is None else int(term.unexplored)
        checked.append(Summand(list(map(str, term.kernels)), gate, float(term.weight)))
    if not checked:
        raise ValueError("terms must list at least one term")
    return checked


def _families(terms: Summands | None) -> set[str]:
    """The kinds of kernel that some terms name. Only what those read is built, and stored."""
    try:
        names = [name for term in terms or () for name in cast(Sequence[str], term["kernels"])]
        return {name.rstrip("0123456789") for name in names} or {"graph", "links"}
    except (TypeError, KeyError, AttributeError):  # `_checked_terms` says what is wrong.
        return {"graph", "links"}


def _coefficients(task: Task) -> Tensor:
    counts = torch.stack([torch.bincount(row)[row] for row in task.train])
    return (counts.log().sum(0) * _CROWDING).exp() * task.observed.weights_or_ones()


def _gram(sources: list[Source], known: Tensor) -> Tensor:
    """The product kernel between the known tuples."""
    gram = torch.ones(known.size(1), known.size(1), device=known.device)
    for source, name, nodes in zip(sources, first_term(sources).kernels, known, strict=True):
        kernel = kernels_of(source, "filter")[name]
        for rows, part in zip(gram.split(PANEL), nodes.split(PANEL), strict=True):
            flush_tiny(rows.mul_(flush_tiny(kernel.columns(part, nodes)).t()))
    return gram


class FilterRoute(Route):
    """Label propagation (Zhou et al., 2004) over a sum of products of sparse kernels::

        f(i) = sum_r weight_r sum_t c_t prod_j K_jr[i_j, t_j],   c_t = prod_j degree(t_j)^-1/4

    over the known tuples ``t``. Under the ridge loss there is one product, and ``c`` is solved for.
    """

    keywords: ClassVar = {"linear": (*_KEYWORDS, "terms"), "ridge": (*_KEYWORDS, "gamma")}
    weighted = ("linear",)

    @staticmethod
    def suits(task: Task) -> bool:
        return True

    def _normalized(self, nodes: NodeSet, neighbors: float | None) -> list[Adjacency]:
        graphs = nodes.graphs if neighbors is None else nodes.all_graphs(neighbors)
        if self._loss == "ridge" and graphs:
            graphs = [merge(graphs, nodes.num_nodes, self.task.device, nodes.name)]
        return [graph.normalized() for graph in graphs]

    def _sources(self, task: Task, settings: Settings) -> list[Source]:
        function = diffusion(settings["kappa"], settings["reach"])
        series = chebyshev_series(function, _SERIES_TOL[self._loss])
        sources = {}
        for nodes in dict.fromkeys(task.nodes):
            neighbors = settings["neighbors"] if nodes.similarities else None
            graphs = self._graphs(nodes, neighbors) if self._reads - {"self", "all"} else []
            sources[nodes] = source = Source(nodes.num_nodes, graphs, series)
            if self._loss == "linear" and "links" in self._reads:
                source.links = self._links(task, nodes)
            elif self._loss == "ridge" and graphs:
                source.scale = Diffusion(source).unit_scale(task.draws())
        return [sources[nodes] for nodes in task.nodes]

    def _ridge(self, task: Task, settings: Settings) -> tuple[FilterScorer, SolverResult]:
        key = task, settings["kappa"], settings["reach"], settings["neighbors"]
        if key not in self._grams:
            self._grams.clear()
            sources = self._sources(task, settings)
            self._grams[key] = sources, _gram(sources, task.train)
        sources, gram = self._grams[key]
        start = gram.new_zeros(len(gram))
        coefficients, _, result = lbfgs(
            one_class_loss, start, settings["gamma"], kernel=gram.mv, **_STOP
        )
        return FilterScorer(
            sources, task.train, coefficients.clone(), [first_term(sources)]
        ), result

    def _search_space(self) -> tuple[Settings, Settings]:
        defaults: dict[str, tuple[object, Sequence]] = {
            # The sum of products shapes kappa already, so no other family is tried.
            "kappa": ("resolvent", ("resolvent",)),
            "reach": (0.7, _REACHES if any(n.parts for n in self.task.nodes) else (0.7,)),
            "neighbors": (12, NEIGHBORS if any(n.similarities for n in self.task.nodes) else (12,)),
        }
        if self._loss == "ridge":
            count = self.task.train.size(1)
            defaults["gamma"] = 2 / count, [strength / count for strength in _RIDGE_STRENGTHS]
        start, grids = self.options.split(defaults)
        if self.task.headed or sparse_entries(self.task) > thresholds.SEARCHED_ENTRIES:
            return start, {}
        return start, {name: grid for name, grid in grids.items() if len(grid) > 1}

    def _tune(self, task: Task) -> tuple[Settings, list[Summand] | None]:
        start, grids = self._search_space()
        learn = self._loss == "linear" and self.options.terms is None
        if not (learn or grids):
            return start, None
        coefficients = _coefficients(task)
        sample = validation_sample(task)

        def attempt(settings: Settings, _: object) -> tuple[Tensor, list[Summand] | None]:
            bar.update()
            if self._loss == "ridge":
                return validate(task, self._ridge(task, settings)[0]), None
            sources = self._sources(task, settings)
            if self.options.terms is not None:
                terms = _checked_terms(self.options.terms, sources)
                return validate(task, FilterScorer(sources, task.train, coefficients, terms)), None
            terms, likelihood = choose_terms(sources, coefficients, task, sample)
            return likelihood, terms

        with progress_bar("Choosing settings", None, self.progress) as bar:
            return coordinate_search(start, grids, attempt)

    def fit(self) -> Fit:
        types = len(set(self.task.nodes))
        self._loss = self.losses[0]
        task = self.task
        self._reads = _families(self.options.terms)
        self._graphs = lru_cache(2 * types)(self._normalized)
        self._links = lru_cache(types)(
            lambda t, nodes: t.contexts(nodes).link_graph(nodes.num_nodes)
        )
        self._grams: dict[tuple, tuple[list[Source], Tensor]] = {}  # The last, for the next gamma.
        if self._loss == "ridge":
            what = f"loss='ridge' on {task.train.size(1):,} known tuples"
            advice = "Use loss='linear', which has no gamma."
            require_memory(8 * task.train.size(1) ** 2, task.device, what, advice)
        what = f"a fit to {' x '.join(f'{n:,}' for n in task.sizes)} nodes"
        require_memory(
            _ENTRY_BYTES * sparse_entries(task), task.device, what, "Use smaller graphs."
        )

        fixed = self.options.terms is not None and not self._search_space()[1]
        tuning = None if fixed else for_tuning(task)
        chosen, terms = self._tune(tuning) if tuning else (self._search_space()[0], None)
        settings = {"route": "filter", "loss": self._loss, **chosen}
        if self._loss == "ridge":
            scorer, result = self._ridge(task, chosen)
            work = 100.0 * task.train.size(1) ** 2
            return Fit(scorer, settings, result, lambda part: self._ridge(part, chosen)[0], work)
        sources = self._sources(task, chosen)
        if self.options.terms is not None:
            terms = _checked_terms(self.options.terms, sources)
        terms = terms or [first_term(sources)]
        settings["terms"] = [term._asdict() for term in terms]

        def refit(part: Task) -> FilterScorer:
            return FilterScorer(self._sources(part, chosen), part.train, _coefficients(part), terms)

        return Fit(
            FilterScorer(sources, task.train, _coefficients(task), terms), settings, None, refit
        )
