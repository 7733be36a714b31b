"""The default model on large problems: the whole spectrum through polynomial filters."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from tgp_top._checks import require_memory
from tgp_top._progress import progress_bar
from tgp_top.graphs import Adjacency, NodeSet
from tgp_top.graphs.node_sets import merge
from tgp_top.model.filter_scorer import FilterScorer, Term
from tgp_top.model.kernels import all_graphs, flush_tiny
from tgp_top.model.options import NEIGHBORS, Options
from tgp_top.model.task import Task
from tgp_top.model.terms import choose_terms, first_term, sparse_entries, validation_sample
from tgp_top.model.tuning import Settings, climb
from tgp_top.model.walks import Walks, link_graph
from tgp_top.solvers import SolverResult
from tgp_top.solvers.cell_losses import one_class_loss
from tgp_top.solvers.lbfgs import lbfgs
from tgp_top.spectral.filters import PANEL, chebyshev_series
from tgp_top.spectral.kappa import diffusion

_REACHES = (0.5, 0.7, 0.9, 0.97)
# Above this size each further attempt would multiply the time of a fit, on a sample too small to
# tell settings apart. Only the terms are chosen there.
_MAX_SEARCHED_ENTRIES = 2**21
# The error of the polynomial, as a share of the kernel's mean.
_SERIES_TOL = {"linear": 3e-3, "ridge": 1e-6}
# A tuple's weight is each of its nodes' number of tuples to this power: the tuples of one node
# repeat each other's evidence.
_CROWDING = -0.25
_RIDGE_STRENGTHS = [2 * 4.0**power for power in range(-3, 4)]
_TOL, _MAX_ITER = 1e-8, 1000


def _checked_terms(terms: Sequence[Mapping[str, Any]], walks: list[Walks]) -> list[Term]:
    checked = []
    for given in terms:
        try:
            term = Term(**{"unexplored": None, "weight": 1.0, **given})
            pairs = zip(term.kernels, walks, strict=True)
            valid = all(name in (*w.names, "links") for name, w in pairs)
            valid &= term.unexplored in (None, *range(len(walks))) and math.isfinite(term.weight)
        except (TypeError, ValueError):
            valid = False
        if not valid:
            raise ValueError(
                f"terms: {given!r} must give 'kernels', one from each of "
                f"{[w.names for w in walks]}, and may give a 'weight' and an 'unexplored' mode"
            )
        gate = None if term.unexplored is None else int(term.unexplored)
        checked.append(Term(list(map(str, term.kernels)), gate, float(term.weight)))
    if not checked:
        raise ValueError("terms must list at least one term")
    return checked


def _spread_pull(task: Task) -> Tensor:
    counts = torch.stack([torch.bincount(row)[row] for row in task.train])
    return (counts.log().sum(0) * _CROWDING).exp()


def _gram(walks: list[Walks], known: Tensor) -> Tensor:
    """The product kernel between the known tuples."""
    count = known.size(1)
    gram = torch.ones(count, count, device=known.device)
    for w, nodes in zip(walks, known, strict=True):
        for rows, part in zip(gram.split(PANEL), nodes.split(PANEL), strict=True):
            flush_tiny(rows.mul_(flush_tiny(w.apply(w.names[0], w.indicator(part))[nodes]).t()))
    return gram


class FilterRoute:
    """Weights the known tuples, and spreads them over products of sparse kernels."""

    def __init__(self, task: Task, options: Options, losses: list[str]) -> None:
        self._task, self._options, self._loss = task, options, losses[0]
        self._nodes = list(dict.fromkeys(task.nodes))
        self._graphs = lru_cache(2 * len(self._nodes))(self._normalized)
        self._grams: dict[Any, tuple[list[Walks], Tensor]] = {}  # The last, for the next gamma.
        if self._loss == "ridge":
            count = task.train.size(1)
            what = f"loss='ridge' on {count:,} known tuples"
            advice = "Use loss='linear', which has no gamma."
            require_memory(8 * count**2, task.device, what, advice)

    def _normalized(self, nodes: NodeSet, neighbors: float | None) -> list[Adjacency]:
        graphs = nodes.graphs if neighbors is None else all_graphs(nodes, neighbors)
        if self._loss == "ridge" and graphs:
            graphs = [merge(graphs, nodes.num_nodes, self._task.device, nodes.name)]
        return [graph.normalized() for graph in graphs]

    def _links(self, task: Task) -> dict[NodeSet, Adjacency | None]:
        if self._loss == "ridge":
            return dict.fromkeys(self._nodes)
        return {n: link_graph(task.train, task.modes_of(n), n.num_nodes) for n in self._nodes}

    def _walks(self, settings: Settings, links: Mapping[NodeSet, Adjacency | None]) -> list[Walks]:
        function = diffusion(settings["kappa"], settings["reach"])
        series, walks = chebyshev_series(function, _SERIES_TOL[self._loss]), {}
        for nodes in self._nodes:
            graphs = self._graphs(nodes, settings["neighbors"] if nodes.similarities else None)
            walks[nodes] = Walks(nodes.num_nodes, graphs, series, links[nodes])
            if self._loss == "ridge" and graphs:
                walks[nodes].normalize(self._task.generator())
        return [walks[nodes] for nodes in self._task.nodes]

    def _ridge(self, task: Task, settings: Settings) -> tuple[FilterScorer, SolverResult]:
        key = id(task), settings["kappa"], settings["reach"], settings["neighbors"]
        if key not in self._grams:
            self._grams.clear()
            walks = self._walks(settings, self._links(task))
            self._grams[key] = walks, _gram(walks, task.train)
        walks, gram = self._grams[key]
        pull, _, result = lbfgs(
            one_class_loss,
            gram.new_zeros(len(gram)),
            settings["gamma"],
            kernel=gram.mv,
            tol=_TOL,
            max_iter=_MAX_ITER,
            name="exact",
        )
        return FilterScorer(walks, task.train, pull.clone(), [first_term(walks)]), result

    def _search_space(self) -> tuple[Settings, dict[str, Sequence[Any]]]:
        defaults: dict[str, tuple[Any, Sequence[Any]]] = {
            # The sum of products shapes kappa already, so no other family is tried.
            "kappa": ("resolvent", ("resolvent",)),
            "reach": (0.7, _REACHES),
            "neighbors": (12, NEIGHBORS if any(n.similarities for n in self._nodes) else (12,)),
        }
        if self._loss == "ridge":
            count = self._task.train.size(1)
            defaults["gamma"] = 2 / count, [strength / count for strength in _RIDGE_STRENGTHS]
        start, ladders = self._options.split(defaults)
        if sparse_entries(self._task) > _MAX_SEARCHED_ENTRIES:
            return start, {}
        return start, {name: ladder for name, ladder in ladders.items() if len(ladder) > 1}

    def _tune(self, task: Task, progress: bool | None) -> tuple[Settings, list[Term] | None]:
        start, ladders = self._search_space()
        learn = self._loss == "linear" and self._options.terms is None
        if not (learn or ladders):
            return start, None
        links, pull, sample = self._links(task), _spread_pull(task), validation_sample(task)

        def attempt(settings: Settings, _: Any) -> tuple[Tensor, list[Term] | None]:
            bar.update()
            if self._loss == "ridge":
                return task.validate(self._ridge(task, settings)[0]), None
            walks = self._walks(settings, links)
            if self._options.terms is not None:
                terms = _checked_terms(self._options.terms, walks)
                return task.validate(FilterScorer(walks, task.train, pull, terms)), None
            terms, likelihood = choose_terms(walks, pull, task, sample)
            return likelihood, terms

        with progress_bar("Choosing settings", None, progress) as bar:
            return climb(start, ladders, attempt)

    def fit(self, progress: bool | None) -> tuple[FilterScorer, Settings, SolverResult | None]:
        task, tuning = self._task, self._task.for_tuning()
        chosen, terms = self._tune(tuning, progress) if tuning else (self._search_space()[0], None)
        settings = {"route": "filter", "loss": self._loss, **chosen}
        if self._loss == "ridge":
            scorer, result = self._ridge(task, chosen)
            return scorer, settings, result
        walks = self._walks(chosen, self._links(task))
        if self._options.terms is not None:
            terms = _checked_terms(self._options.terms, walks)
        terms = terms or [first_term(walks)]
        settings["terms"] = [term._asdict() for term in terms]
        return FilterScorer(walks, task.train, _spread_pull(task), terms), settings, None
