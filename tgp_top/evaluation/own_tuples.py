"""What a model already knows, which a measure of it must allow for."""

from typing import Any, Protocol, runtime_checkable

import torch
from torch import Tensor

from tgp_top.tuples import Answers, TupleSet


@runtime_checkable
class OwnTuples(Protocol):
    """Each method takes the ``times`` of its tuples or queries, which may be ``None``."""

    def left_out(self, queries: Tensor, mode: int, times: Any) -> tuple[Tensor, Tensor]:
        """What is no candidate, as pairs of a query's place and a node."""

    def is_trained_on(self, index: Tensor, times: Any) -> Tensor:
        """Marks the tuples that the model has seen when it is asked about them."""

    def is_unnamed(self, index: Tensor, mode: int, times: Any) -> Tensor:
        """Marks the tuples whose answer is a node that nothing had named by their time."""


class KnownTuples:
    """Tuples without times. None of them is a candidate."""

    def __init__(self, index: Tensor) -> None:
        self.index = index
        self._answers: dict[int, Answers] = {}

    def left_out(self, queries: Tensor, mode: int, times: Any) -> tuple[Tensor, Tensor]:
        if mode not in self._answers:
            self._answers[mode] = Answers(self.index, mode)
        return self._answers[mode].of(queries.to(self.index.device))

    def is_trained_on(self, index: Tensor, times: Any) -> Tensor:
        return TupleSet(self.index).find(index.to(self.index.device)) >= 0

    def is_unnamed(self, index: Tensor, mode: int, times: Any) -> Tensor:
        return torch.zeros_like(index[0], dtype=torch.bool)
