from typing import Any

import torch
from torch import Tensor

from tgp_top.model.ranker import Ranker
from tgp_top.model.task import Task


class Popularity(Ranker):
    """Scores a tuple by how often its nodes occur in the known tuples. It ignores the graphs."""

    def _fit(self, task: Task) -> dict[str, Any]:
        pairs = zip(task.train, task.sizes, strict=True)
        self._logs = [torch.bincount(row, minlength=size).log1p() for row, size in pairs]
        return {}

    def _score_all(self, index: Tensor, mode: int) -> Tensor:
        scores = self._logs[mode].repeat(index.size(1), 1)
        for j, log in enumerate(self._logs):
            if j != mode:
                scores += log[index[j], None]
        return scores

    def _state(self) -> dict[str, Any]:
        return {"logs": self._logs}

    def _restore(self, state: dict[str, Any]) -> None:
        self._logs = state["logs"]
