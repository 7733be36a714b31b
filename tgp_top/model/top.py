import copy
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from tgp_top._checks import check_count
from tgp_top.graphs.convert import to_weights
from tgp_top.graphs.node_sets import PAPER_NEIGHBORS
from tgp_top.model.core_scorer import CoreScorer
from tgp_top.model.filter_route import FilterRoute
from tgp_top.model.filter_scorer import FilterScorer
from tgp_top.model.new_nodes import ExtendedScorer, NewNodes, mixing
from tgp_top.model.options import Options
from tgp_top.model.paper import PaperRecipe
from tgp_top.model.ranker import Ranker
from tgp_top.model.spectral_route import SpectralRoute
from tgp_top.model.table_scorer import TableScorer
from tgp_top.model.task import Task, as_ids
from tgp_top.solvers import SolverResult
from tgp_top.spectral.kappa import Kappa
from tgp_top.transforms.spectral_graph_product import Rank, SpectralGraphProduct
from tgp_top.tuples import check_mode, mirror
from tgp_top.tuples.check import graph_label


class Explanation(NamedTuple):
    """A score, split into ``contributions.sum() + remainder``."""

    #: The score of the tuple.
    score: float
    #: The known tuples that add most to it, ``[J, k]``.
    index: Tensor  # type: ignore[assignment]
    #: What each of them adds, ``[k]``, largest first.
    contributions: Tensor
    #: What the other known tuples add, and whatever is not credited to a known tuple.
    remainder: float


class TOP(Ranker):
    """Ranks unknown tuples from graphs and known tuples, with no settings needed.

    It uses the whole spectrum of the product graph: through dense eigendecompositions on small
    problems (the ``"spectral"`` route), and through polynomial filters on large ones
    (``"filter"``). Every setting left at ``None`` is chosen on validation tuples.
    ``model.settings`` shows them all, and ``TOP(**model.settings)`` fixes them.

    Args:
        seed: Seeds the choice of held-out tuples.
        route: ``"spectral"`` or ``"filter"``. By default it follows from the sizes, or from a
            setting that only one route takes.
        loss: ``"softmax"``, ``"hinge"`` or ``"ridge"`` on the spectral route; ``"linear"`` or
            ``"ridge"`` on the filter route. A fit never picks ``"ridge"`` by itself.
        kappa: ``"resolvent"`` or ``"exponential"``.
        reach: How far evidence spreads along a graph, above 0 and up to 0.99.
        neighbors: The count or share of neighbours taken from a similarity matrix.
        gamma: The weight of the regulariser. On the filter route it implies the ridge loss.
        blend: Spectral route: the weights of the kernels ``"graph"``, ``"similarity"``,
            ``"links"``, ``"self"`` and ``"all"``, or a mapping from node types to such weights.
        unexplored: Softmax loss: how much a node without known tuples counts as a wrong answer.
        terms: Linear loss: the products of kernels to add up, as in ``model.settings``.
        symmetric: Two modes, filled by one graph, in which the relation is symmetric.
        device: Where to fit. By default, where the graphs are.
        progress: Whether to show progress bars. By default they show on a terminal.

    Attributes:
        result: How the solver ended; ``None`` for the linear loss, which needs no solver.
    """

    result: SolverResult | None

    def __init__(
        self,
        seed: int = 0,
        *,
        route: str | None = None,
        loss: str | None = None,
        kappa: str | None = None,
        reach: float | None = None,
        neighbors: float | None = None,
        gamma: float | None = None,
        blend: Mapping[str, Any] | None = None,
        unexplored: float | None = None,
        terms: Sequence[Mapping[str, Any]] | None = None,
        symmetric: tuple[int, int] | None = None,
        device: str | torch.device | None = None,
        progress: bool | None = None,
    ) -> None:
        super().__init__(seed=seed, symmetric=symmetric, device=device, progress=progress)
        self._recipe: Options | PaperRecipe = Options(
            route, loss, kappa, reach, neighbors, gamma, blend, unexplored, terms
        )

    @classmethod
    def paper(
        cls,
        rank: Rank = None,
        kappa: Kappa = "exponential",
        seed: int = 0,
        *,
        energy: float | None = None,
        gamma: float | None = None,
        neighbors: float = PAPER_NEIGHBORS,
        solver: str = "auto",
        tol: float = 1e-5,
        max_iter: int | None = None,
        lr: float = 1.0,
        batch_size: int = 256,
        symmetric: tuple[int, int] | None = None,
        device: str | torch.device | None = None,
        progress: bool | None = None,
    ) -> Self:
        """The published model: a truncated core under the paper's ranking loss.

        Args:
            rank: The eigenvectors to keep, as in :class:`~tgp_top.SpectralGraphProduct`.
            kappa: As in :class:`~tgp_top.TOPLayer`.
            seed: Seeds the held-out tuples and any sampling.
            energy: The share of the spectrum to keep instead of a rank; 0.8 by default.
            gamma: The weight of the regulariser. By default it is chosen on validation tuples.
            neighbors: The count or share of neighbours taken from a similarity matrix.
            solver: ``"exact"`` minimises the loss over all pairs with L-BFGS. ``"auto"`` does
                too, unless the tensor is too large to pass over. ``"adagrad"`` is the paper's
                Algorithm 1.
            tol: The distance from the optimal objective, as a share of it, at which L-BFGS stops.
            max_iter: The most iterations: 500 of L-BFGS, or 2,000 steps of Algorithm 1.
            lr: The step size of Algorithm 1.
            batch_size: The pairs in each step of Algorithm 1.
            symmetric: As for :class:`TOP`.
            device: As for :class:`TOP`.
            progress: As for :class:`TOP`.
        """
        model = cls(seed=seed, symmetric=symmetric, device=device, progress=progress)
        transform = SpectralGraphProduct(rank, energy=energy)
        model._recipe = PaperRecipe(
            transform, kappa, gamma, neighbors, solver, tol, max_iter, lr, batch_size
        )
        return model

    @property
    def route(self) -> str:
        """How the fit was done: ``"spectral"``, ``"filter"`` or the paper's ``"truncated"``."""
        self._require_fit()
        return self.settings["route"]

    def _fit(self, task: Task) -> dict[str, Any]:
        scorer: Any
        result: SolverResult | None
        if isinstance(self._recipe, PaperRecipe):
            scorer, settings, result = self._recipe.fit(task, self.progress)
        else:
            route, losses = self._recipe.choose(task.sizes)
            fitter = SpectralRoute if route == "spectral" else FilterRoute
            scorer, settings, result = fitter(task, self._recipe, losses).fit(self.progress)
        # Algorithm 1 has no stopping rule to fall short of.
        if result is not None and not result.converged and result.solver != "adagrad":
            warnings.warn(
                f"the solver stopped short after {result.iterations} iterations: the objective "
                f"{result.objective:.6g} may be {result.gap:.2g} above the optimum. "
                "A larger gamma converges sooner, and TOP.paper takes max_iter and tol",
                RuntimeWarning,
                stacklevel=3,
            )
        self._fitted, self.result = scorer, result
        self._added: list[NewNodes] = []
        return settings

    @property
    def _scorer(self) -> Any:
        return ExtendedScorer(self._fitted, self._added) if self._added else self._fitted

    def _score(self, index: Tensor) -> Tensor:
        return self._scorer.score(index)

    def _score_all(self, index: Tensor, mode: int) -> Tensor:
        return self._scorer.score_all(index, mode)

    @torch.no_grad()
    def explain(self, index: Any, k: int = 10) -> Explanation:
        """Lists the known tuples that add most to one tuple's score.

        Args:
            index: The tuple: its ``J`` nodes, or an index ``[J, 1]``.
            k: How many known tuples to list.
        """
        index = index if isinstance(index, Tensor) else torch.tensor(index, device="cpu")
        index = self._checked(index[:, None] if index.dim() == 1 else index)
        if index.size(1) != 1:
            raise ValueError(f"explain takes one tuple, got {index.size(1)}")
        ways = mirror(index, self.symmetric).t()
        parts = torch.stack([self._scorer.contributions(nodes, self.known) for nodes in ways])
        best, position = parts.mean(0).topk(min(check_count(k, "k"), self.known.size(1)))
        score = float(self.score(index))
        return Explanation(score, self.known[:, position], best, score - float(best.sum()))

    def add_nodes(self, similarity: Any, mode: int, *, ids: Sequence[str] | None = None) -> Self:
        """Returns a model that also scores some new nodes, without refitting.

        The new nodes are numbered after the existing ones, whose scores do not change.

        Args:
            similarity: Each new node's similarity to each existing node, ``[m, n_mode]``.
            mode: The position of the graph that they join.
            ids: Their ids, which a model with ids needs.
        """
        self._require_fit()
        name, size = self.node_types[check_mode(mode, len(self.sizes))], self.sizes[mode]
        similarity = to_weights(similarity, "similarity")
        if similarity.size(1) != size:
            raise ValueError(
                f"similarity must have a column for each of the {size} nodes of "
                f"{graph_label(mode, self.node_types)}, got shape {list(similarity.shape)}"
            )
        modes = [j for j, other in enumerate(self.node_types) if other == name]
        nodes, weights = mixing(similarity, self.known[modes].unique().to(similarity.device))
        mixed = nodes.to(self.known.device), weights.to(self._fitted.pull)
        sizes = [n + len(similarity) * (j in modes) for j, n in enumerate(self.sizes)]
        all_ids = self.ids
        if all_ids is not None:
            all_ids = {**all_ids, name: [*all_ids[name], *([] if ids is None else as_ids(ids))]}
            if not len(set(all_ids[name])) == len(all_ids[name]) == sizes[mode]:
                raise ValueError(f"ids must give each of the {len(similarity)} new nodes a new id")
        elif ids is not None:
            raise ValueError("this model was fitted without ids, so new nodes take none")
        model = copy.copy(self)
        model._added = [*self._added, *(NewNodes(j, size, *mixed) for j in modes)]
        model._describe(self.node_types, sizes, all_ids, self.known)
        return model

    def _state(self) -> dict[str, Any]:
        fitted = self._fitted
        return {
            "scorer": fitted.state() if isinstance(fitted, FilterScorer) else vars(fitted),
            "added": [vars(new) for new in self._added],
            "result": self.result and self.result._asdict(),
        }

    def _restore(self, state: dict[str, Any]) -> None:
        if self.route == "filter":
            self._fitted = FilterScorer.from_state(state["scorer"])
        else:
            self._fitted = (TableScorer if self.route == "spectral" else CoreScorer)(
                **state["scorer"]
            )
        self._added = [NewNodes(**new) for new in state["added"]]
        self.result = state["result"] and SolverResult(**state["result"])
