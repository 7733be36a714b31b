"""Tucker factorisation under the paper's loss, with and without a graph penalty.

It is not convex, so Adam trains it, stopped and tuned on validation queries.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from tgp_top._checks import check_count, check_positive
from tgp_top._draws import Draws
from tgp_top._notices import progress_bar
from tgp_top.baselines.scorers import TUCKER, Tucker
from tgp_top.data import Adjacency, Task, for_tuning, sample_unknown
from tgp_top.evaluation.validation import validate
from tgp_top.model.estimator import Estimator
from tgp_top.solvers import coordinate_search, ranking_loss, require_core
from tgp_top.typing import Settings

#: No model tries more settings than this on one set of validation tuples.
MAX_SETTINGS = 12
_CHECK_EVERY = 10
_PATIENCE = 4
# Validation often stalls or falls at first, before the factors have grown.
_MIN_STEPS = 100


class Trial(NamedTuple):
    """One fit, and how it did on each validation query."""

    scorer: Any
    quality: Tensor
    #: What the fit chose by itself, such as its number of steps.
    found: Settings


def take_steps(optimizer: torch.optim.Optimizer, loss: Callable[[], Tensor], count: int) -> None:
    with torch.enable_grad():
        for _ in range(count):
            optimizer.zero_grad()
            loss().backward()
            optimizer.step()


def adam(parameters: ParamsT, lr: float) -> torch.optim.Optimizer:
    # A short memory of squared gradients suits runs of a few hundred steps.
    return torch.optim.Adam(parameters, lr=lr, betas=(0.9, 0.99))


def stop_early(
    task: Task,
    optimizer: torch.optim.Optimizer,
    loss: Callable[[], Tensor],
    snapshot: Callable[[], Any],
    max_steps: int,
) -> Trial:
    """Descends until validation stops improving, and returns the best ``snapshot()``."""
    best = None
    for steps in range(_CHECK_EVERY, max_steps + 1, _CHECK_EVERY):
        take_steps(optimizer, loss, _CHECK_EVERY)
        scorer = snapshot()
        quality = validate(task, scorer)
        if best is None or quality.mean() > best.quality.mean():
            best = Trial(scorer, quality, {"steps": steps})
        elif steps >= max(_MIN_STEPS, best.found["steps"] + _PATIENCE * _CHECK_EVERY):
            break
    assert best is not None
    return best


def choose(
    start: Settings,
    grids: Settings,
    attempt: Callable[[Settings], Trial],
    max_settings: int = MAX_SETTINGS,
) -> tuple[Any, Settings]:
    """Searches the grids within a budget. Returns the best scorer and its settings."""
    tried = 0

    def budgeted(settings: Settings, best: Trial | None) -> tuple[Tensor, Trial]:
        nonlocal tried
        tried += 1
        # A setting past the budget ties with the best, which ends the search.
        trial = attempt(settings) if best is None or tried <= max_settings else best
        # Given only the mean, the search takes every gain, and does not ask if it is significant.
        return trial.quality.mean().expand(2), trial

    settings, best = coordinate_search(start, grids, budgeted)
    return best.scorer, {**settings, **best.found}


class _Product(torch.autograd.Function):
    """A symmetric graph times a block, with its gradient."""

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


def _initial(task: Task, ranks: Sequence[int], draws: Draws) -> Tucker:
    core = torch.zeros(*ranks, device=task.device)
    diagonal = torch.arange(max(ranks), device=task.device)
    core[tuple(diagonal % rank for rank in ranks)] = 1
    factors = [
        _INITIAL_SPREAD * draws.normal(size, rank)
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

    _schema = TUCKER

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
        draws = task.draws()
        known = task.train
        model = _initial(task, ranks, draws)
        count = known.size(1)

        def loss() -> Tensor:
            batch = known
            if count > _BATCH:
                picks = draws.below(count, _BATCH)
                batch = known[:, picks]
            unknown = sample_unknown(known, task.sizes, min(_BATCH, 4 * count), draws)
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
        graphs = self._graphs(task)
        tuning = for_tuning(task)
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
