import warnings
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from tgp_top._checks import check_count
from tgp_top.graphs.node_sets import PAPER_NEIGHBORS
from tgp_top.model.core_scorer import CoreScorer
from tgp_top.model.paper import PaperRecipe
from tgp_top.model.ranker import Ranker
from tgp_top.model.task import Task
from tgp_top.solvers import SolverResult
from tgp_top.spectral.kappa import Kappa
from tgp_top.transforms.spectral_graph_product import Rank, SpectralGraphProduct
from tgp_top.tuples import mirror


class Explanation(NamedTuple):
    """A score, split into ``contributions.sum() + remainder``."""

    #: The score of the tuple.
    score: float
    #: The known tuples that add most to it, ``[J, k]``.
    index: Tensor  # type: ignore[assignment]
    #: What each of them adds, ``[k]``, largest first.
    contributions: Tensor
    #: What the other known tuples add, less what the unknown ones take away.
    remainder: float


class TOP(Ranker):
    """Transductive learning over the product graph."""

    result: SolverResult

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._recipe = PaperRecipe(
            SpectralGraphProduct(), "exponential", None, PAPER_NEIGHBORS, "auto", 1e-5, None, 1, 256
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
        scorer, settings, result = self._recipe.fit(task, self.progress)
        # Algorithm 1 has no stopping rule to fall short of.
        if not result.converged and result.solver != "adagrad":
            warnings.warn(
                f"the solver stopped short after {result.iterations} iterations: the objective "
                f"{result.objective:.6g} may be {result.gap:.2g} above the optimum. "
                "Raise max_iter, tol or gamma",
                RuntimeWarning,
                stacklevel=3,
            )
        self._scorer, self.result = scorer, result
        return settings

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
        index = torch.as_tensor(index)
        index = self._checked(index[:, None] if index.dim() == 1 else index)
        if index.size(1) != 1:
            raise ValueError(f"explain takes one tuple, got {index.size(1)}")
        ways = mirror(index, self.symmetric).t()
        parts = torch.stack([self._scorer.contributions(nodes, self.known) for nodes in ways])
        best, position = parts.mean(0).topk(min(check_count(k, "k"), self.known.size(1)))
        score = float(self.score(index))
        return Explanation(score, self.known[:, position], best, score - float(best.sum()))

    def _state(self) -> dict[str, Any]:
        return {"scorer": vars(self._scorer), "result": self.result._asdict()}

    def _restore(self, state: dict[str, Any]) -> None:
        self._scorer = CoreScorer(**state["scorer"])
        self.result = SolverResult(**state["result"])
