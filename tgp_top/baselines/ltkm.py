"""The low-rank tensor kernel machine."""

from typing import Any

import torch
from torch import Tensor

from tgp_top.model.core_scorer import CoreScorer
from tgp_top.model.ranker import Ranker
from tgp_top.model.task import Task
from tgp_top.model.top import TOP
from tgp_top.transforms.spectral_graph_product import Rank


class LTKM(Ranker):
    """A kernel machine on the tensor product of each graph's low-rank kernel.

    A graph's kernel is its truncated eigensystem without negative eigenvalues. Under the
    paper's loss this is the paper's model with the tensor kappa, and it is fitted as that.

    Args:
        rank: The eigenvectors to keep, as in :class:`~tgp_top.SpectralGraphProduct`.
        gamma: The weight of the regulariser. By default it is chosen on validation tuples.
        seed: Seeds the held-out tuples and any sampling.
        symmetric: As for :class:`~tgp_top.TOP`.
        device: As for :class:`~tgp_top.TOP`.
        progress: As for :class:`~tgp_top.TOP`.
    """

    def __init__(
        self,
        *,
        rank: Rank = None,
        gamma: float | None = None,
        seed: int = 0,
        symmetric: tuple[int, int] | None = None,
        device: str | torch.device | None = None,
        progress: bool | None = None,
    ) -> None:
        super().__init__(seed=seed, symmetric=symmetric, device=device, progress=progress)
        self._paper = TOP.paper(rank, "tensor", gamma=gamma, progress=progress)

    def _fit(self, task: Task) -> dict[str, Any]:
        settings = self._paper._fit(task)
        self._model: CoreScorer = self._paper._scorer
        return {name: settings[name] for name in ("rank", "gamma")}

    def _score(self, index: Tensor) -> Tensor:
        return self._model.score(index)

    def _score_all(self, index: Tensor, mode: int) -> Tensor:
        return self._model.score_all(index, mode)

    def _state(self) -> dict[str, Any]:
        return vars(self._model)

    def _restore(self, state: dict[str, Any]) -> None:
        self._model = CoreScorer(**state)
