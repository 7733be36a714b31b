"""What the peers share: checked input, tuning within a budget, and scores from embeddings."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from tgp_top._checks import check_count
from tgp_top.baselines.training import MAX_SETTINGS, Trial, choose
from tgp_top.tuning.arguments import make_task
from tgp_top.tuning.task import Task
from tgp_top.typing import Settings


@dataclass
class DotScorer:
    """Scores candidates ``[n, d]`` by their products with each query's vector."""

    queries: Callable[[Tensor], Tensor]
    candidates: Tensor

    def score_all(self, index: Tensor, mode: int) -> Tensor:
        return self.queries(index) @ self.candidates.t()


def summed(tables: Sequence[Tensor], mode: int) -> DotScorer:
    """A query's vector is the sum of its nodes' rows in their modes' tables."""

    def queries(index: Tensor) -> Tensor:
        rows = [table.index_select(0, index[j]) for j, table in enumerate(tables) if j != mode]
        return sum(rows[1:], rows[0])

    return DotScorer(queries, tables[mode])


def partner(task: Task) -> int:
    """The largest given mode: what a two-graph method pairs with the ranked one."""
    given = (j for j in range(len(task.sizes)) if j != task.modes[0])
    return max(given, key=task.sizes.__getitem__)


class Peer:
    """A model that is trained to rank one mode.

    It sees a ``Task``, which holds the graphs within each type and no tuple but the training
    and validation ones.

    Args:
        seed: Seeds the start and any sampling.
        max_settings: The most settings to try.
    """

    start: ClassVar[Settings]
    grids: ClassVar[Mapping[str, Sequence[Any]]]
    #: Modules of the ``peers`` extra, imported here so that the import is not timed as a fit.
    requires: ClassVar[tuple[str, ...]] = ()

    def __init__(self, *, seed: int = 0, max_settings: int = MAX_SETTINGS) -> None:
        self.seed, self.max_settings = seed, check_count(max_settings, "max_settings")
        for module in self.requires:
            import_module(module)

    def attempt(self, task: Task, settings: Settings) -> Trial:
        """Fits one choice of settings."""
        raise NotImplementedError

    def _search(self, task: Task, attempt: Callable[[Settings], Trial]) -> tuple[Any, Settings]:
        # Only a dense similarity leaves the number of neighbours open.
        fixed = set() if any(nodes.similarities for nodes in task.nodes) else {"neighbors"}
        grids = {name: grid for name, grid in self.grids.items() if name not in fixed}
        return choose(self.start, grids, attempt, self.max_settings)

    def fit(self, graphs: Any, train_index: Tensor, val_index: Tensor, mode: int) -> Self:
        task = make_task(graphs, train_index, val_index, mode, None, None, self.seed, None)
        self.mode, self.tried = task.modes[0], 0

        def attempt(settings: Settings) -> Trial:
            self.tried += 1
            # The libraries draw from the global state.
            with torch.random.fork_rng(devices=[]), torch.no_grad():
                torch.manual_seed(self.seed)
                return self.attempt(task, settings)

        self._scorer, self.settings = self._search(task, attempt)
        return self

    def score_all(self, index: Tensor, mode: int) -> Tensor:
        if mode != self.mode:
            raise ValueError(f"{type(self).__name__} was trained to rank mode {self.mode}")
        return self._scorer.score_all(index, mode)
