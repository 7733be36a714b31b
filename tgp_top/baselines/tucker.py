"""Tucker factorisation under the paper's loss, with and without a graph penalty."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tgp_top._checks import check_count, check_positive
from tgp_top._progress import progress_bar
from tgp_top.baselines import schemas
from tgp_top.baselines.early_stopping import Trial, adam, choose, stop_early, take_steps
from tgp_top.baselines.scorers import Tucker
from tgp_top.data import Adjacency, Task, for_tuning, sample_unknown
from tgp_top.model.estimator import Estimator
from tgp_top.solvers import ranking_loss, require_core
from tgp_top.typing import Settings


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, block: Tensor, graph: Adjacency) -> Tensor:
        ctx.graph = graph
        return graph @ block.detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return ctx.graph @ grad, None


def propagate(graph: Adjacency, block: Tensor) -> Tensor:
    """``graph @ block``. The graph is symmetric, so the backward pass need not transpose it."""
    return _Product.apply(block, graph)


_RANK = 64
# A tuple costs one pass over the core, so the default rank falls as graphs are added.
_MAX_CORE = 2**16
_NEIGHBORS = 5
_LEARNING_RATE = 0.03
# Every tuple moves every entry of the core, which therefore needs shorter steps.
_CORE_LEARNING_RATE = 0.0003
_INITIAL_SPREAD = 0.1
_BATCH = 4096
_MAX_STEPS = 300
_UNTUNED_STEPS = 100


def roughness(graph: Adjacency, factor: Tensor) -> Tensor:
    """``tr(U^T L U)`` for the Laplacian ``I - S`` of a normalised graph, less isolated nodes."""
    linked = graph.ptr.diff()[:, None] > 0
    return (factor * (factor * linked - propagate(graph, factor))).sum()


def _default_ranks(sizes: Sequence[int]) -> list[int]:
    rank = _RANK
    while rank > 1 and math.prod(min(rank, size) for size in sizes) > _MAX_CORE:
        rank -= 1
    return [min(rank, size) for size in sizes]


def _initial(task: Task, ranks: Sequence[int], generator: torch.Generator) -> Tucker:
    core = torch.zeros(*ranks, device=task.device)
    diagonal = torch.arange(max(ranks), device=task.device)
    core[tuple(diagonal % rank for rank in ranks)] = 1
    factors = [
        _INITIAL_SPREAD * torch.randn(size, rank, generator=generator, device=task.device)
        for size, rank in zip(task.sizes, ranks, strict=True)
    ]
    # A product of three or more small factors has almost no gradient. So all but the two
    # largest modes start near one, and the model starts as a matrix factorisation.
    for factor in sorted(factors, key=len)[:-2]:
        factor += 1
    return Tucker(core.requires_grad_(), [factor.requires_grad_() for factor in factors])


@dataclass(kw_only=True, eq=False, repr=False)
class TF(Estimator):
    r"""Tucker factorisation, which ignores the graphs.

    It minimises the paper's ranking loss plus :math:`\gamma / 2N` times the square norms of
    the core and the factors, for :math:`N` known tuples. Adam stops early on validation tuples.

    Args:
        rank: The columns of each factor. By default 64, or fewer where the core would pass
            65,536 entries.
        gamma: The weight of the square norms. By default it is chosen on validation tuples.

    Example:
        >>> TF(rank=2).fit([3, 3], [[0, 1], [2, 2]])
        TF(rank=[2, 2], gamma=0.3, steps=100)
    """

    _schema = schemas.TUCKER

    rank: int | None = None
    gamma: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.rank = None if self.rank is None else check_count(self.rank, "rank")
        self._start: Settings = {}
        self._grids: Settings = {}
        self._offer("gamma", self.gamma, 0.3, (0.01, 0.03, 0.1, 0.3, 1.0, 3.0))

    def _offer(self, name: str, given: float | None, start: float, grid: Sequence[float]) -> None:
        self._start[name] = start if given is None else check_positive(given, name)
        self._grids[name] = grid if given is None else [self._start[name]]

    def _graphs(self, task: Task) -> dict[int, Adjacency]:
        """The normalised graph of each mode whose factor is to be smooth."""
        return {}

    def _descent(
        self, task: Task, ranks: list[int], graphs: dict[int, Adjacency], settings: Settings
    ) -> tuple[Tucker, torch.optim.Optimizer, Callable[[], Tensor]]:
        generator, known = task.generator(), task.train
        model, count = _initial(task, ranks, generator), known.size(1)

        def loss() -> Tensor:
            batch = known
            if count > _BATCH:
                picks = torch.randint(count, (_BATCH,), generator=generator, device=task.device)
                batch = known[:, picks]
            unknown = sample_unknown(known, task.sizes, min(_BATCH, 4 * count), generator)
            scores = model.score(torch.cat([batch, unknown], 1))
            penalty = settings["gamma"] * sum(
                part.square().sum() for part in (model.core, *model.factors)
            )
            for mode, graph in graphs.items():
                penalty = penalty + settings["beta"] * roughness(graph, model.factors[mode])
            split = batch.size(1)
            return ranking_loss(scores[:split], scores[split:]) + penalty / (2 * count)

        groups: list[Settings] = [
            {"params": model.factors},
            {"params": [model.core], "lr": _CORE_LEARNING_RATE},
        ]
        return model, adam(groups, _LEARNING_RATE), loss

    def _fit(self, task: Task) -> tuple[Tucker, Settings]:
        ranks = _default_ranks(task.sizes)
        if self.rank is not None:
            ranks = [min(self.rank, size) for size in task.sizes]
        require_core(ranks, task.device, torch.get_default_dtype().itemsize)
        graphs, tuning = self._graphs(task), for_tuning(task)
        settings = {**self._start, "steps": _UNTUNED_STEPS}
        with progress_bar("Fitting", None, self.progress) as bar:

            def attempt(trial: Settings) -> Trial:
                assert tuning is not None
                bar.update()
                model, optimizer, loss = self._descent(tuning, ranks, graphs, trial)
                return stop_early(tuning, optimizer, loss, model.snapshot, _MAX_STEPS)

            if tuning is not None:
                best, settings = choose(self._start, self._grids, attempt)
            if tuning is not task:
                model, optimizer, loss = self._descent(task, ranks, graphs, settings)
                take_steps(optimizer, loss, settings["steps"])
                best = model.snapshot()
        return best, {"rank": ranks, **settings}


@dataclass(kw_only=True, eq=False, repr=False)
class GRTF(TF):
    r"""Graph-regularised Tucker factorisation.

    To the objective of :class:`TF` it adds :math:`\beta / 2N \sum_j \mathrm{tr}(U_j^T L_j U_j)`,
    where :math:`L_j` is the normalised Laplacian of graph :math:`j`. A similarity matrix gives
    its graph of five nearest neighbours.

    Args:
        rank: As for :class:`TF`.
        gamma: As for :class:`TF`.
        beta: The weight of the graph penalty. By default it is chosen on validation tuples.

    Example:
        >>> GRTF(beta=3).fit([torch.ones(3, 3), 3], [[0], [2]]).settings["beta"]
        3.0
    """

    beta: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._offer("gamma", self.gamma, 0.03, (0.003, 0.01, 0.03, 0.1, 0.3))
        self._offer("beta", self.beta, 1.0, (0.03, 0.1, 0.3, 1.0, 3.0, 10.0))

    def _graphs(self, task: Task) -> dict[int, Adjacency]:
        graphs = {
            nodes: nodes.merged(task.device, _NEIGHBORS).normalized()
            for nodes in dict.fromkeys(task.nodes)
        }
        return {j: graphs[nodes] for j, nodes in enumerate(task.nodes) if len(graphs[nodes].col)}
