"""The ranking SVM on the graphs' eigenvectors."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import torch
from torch import Tensor

from tgp_top._checks import check_positive, require_memory
from tgp_top._progress import progress_bar
from tgp_top.baselines.training import Trial, choose
from tgp_top.graphs.node_sets import PAPER_NEIGHBORS
from tgp_top.model.paper import spectra
from tgp_top.model.ranker import Ranker
from tgp_top.model.task import Task
from tgp_top.model.tuning import Settings
from tgp_top.solvers.hinge import HingePass
from tgp_top.solvers.lbfgs import lbfgs
from tgp_top.spectral.contraction import mode_products
from tgp_top.transforms.spectral_graph_product import Rank, SpectralGraphProduct
from tgp_top.tuples import sample_unknown

# In units of the mean square norm of a tuple's features over the number of known tuples.
_GAMMA_FACTORS = [4.0**power for power in range(-3, 4)]
# Above this many tuples, a fixed sample stands in for the unknown ones.
_EXACT_CELLS = 2**23
_SAMPLE = 2**14
_TOL = 1e-3
_MAX_ITER = 200
# The weights, L-BFGS's history of them, and temporaries.
_COPIES = 20


@dataclass
class PairScorer:
    """A sum of terms, each a bilinear form in the features of two modes."""

    features: list[Tensor]  # [n_j, d_j]
    terms: list[list[int]]  # the modes of each term: a pair, or the only mode there is
    weight: Tensor  # the terms' matrices, end to end

    def matrices(self) -> list[Tensor]:
        shapes = [[self.features[j].size(1) for j in term] for term in self.terms]
        parts = self.weight.split([math.prod(shape) for shape in shapes])
        return [part.view(shape) for part, shape in zip(parts, shapes, strict=True)]

    def score_all(self, index: Tensor, mode: int) -> Tensor:
        own = self.features[mode]
        direction, offset = own.new_zeros(index.size(1), own.size(1)), own.new_zeros(index.size(1))
        for term, matrix in zip(self.terms, self.matrices(), strict=True):
            rows = [self.features[j][index[j]] for j in term if j != mode]
            if len(rows) == 2:
                offset += ((rows[0] @ matrix) * rows[1]).sum(1)
            elif rows:
                direction += rows[0] @ (matrix if term[1] == mode else matrix.t())
            else:
                direction += matrix
        return torch.addmm(offset[:, None], direction, own.t())


#: Gives the scores of the known tuples and of the unknown ones.
_Scores = Callable[[PairScorer], tuple[Tensor, Tensor]]


def _all_cells(task: Task) -> _Scores:
    unknown = torch.ones(task.sizes, dtype=torch.bool, device=task.device)
    unknown[tuple(task.train)] = False
    cells = unknown.flatten().nonzero()[:, 0]

    def scores(model: PairScorer) -> tuple[Tensor, Tensor]:
        total = model.weight.new_zeros(task.sizes)
        for term, matrix in zip(model.terms, model.matrices(), strict=True):
            table = mode_products(matrix, [model.features[j] for j in term])
            table = table if term == sorted(term) else table.t()
            total = total + table.reshape([n if j in term else 1 for j, n in enumerate(task.sizes)])
        return total[tuple(task.train)], total.flatten().index_select(0, cells)

    return scores


def _sampled_cells(task: Task, start: PairScorer) -> _Scores:
    unknown = sample_unknown(task.train, task.sizes, _SAMPLE, task.generator())
    index, count = torch.cat([task.train, unknown], 1), task.train.size(1)
    last = {term[-1]: start.features[term[-1]][index[term[-1]]] for term in start.terms}
    # The first side of a term is multiplied once a node, not once a tuple.
    distinct = [row.unique(return_inverse=True) for row in index]

    def scores(model: PairScorer) -> tuple[Tensor, Tensor]:
        total = model.weight.new_zeros(index.size(1))
        for term, matrix in zip(model.terms, model.matrices(), strict=True):
            nodes, position = distinct[term[0]]
            first, second = model.features[term[0]][nodes] @ matrix, last[term[-1]]
            if len(term) == 1:
                total = total + first[position]
            elif len(nodes) < len(matrix.t()) // 16:
                total = total + (second @ first.t()).gather(1, position[:, None])[:, 0]
            else:
                total = total + (first.index_select(0, position) * second).sum(1)
        return total[:count], total[count:]

    return scores


class RankSVM(Ranker):
    r"""A linear ranker on a query's features times a candidate's, under the paper's loss.

    A node's features are its row of its graph's eigenvectors, each scaled to unit mean square,
    and a query's are those of its nodes, end to end. So with ``mode`` :math:`m` passed to
    :meth:`fit`,

    .. math::
        f(i_1, \dots, i_J) = \sum_{j \ne m} V_j[i_j]^T W_j V_m[i_m]

    Without a ``mode`` there is a term for every pair of graphs.

    Args:
        rank: The eigenvectors to keep, as in :class:`~tgp_top.SpectralGraphProduct`.
        gamma: The weight of half the square norm of :math:`W`. By default it is chosen on
            validation tuples.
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
        self._transform = SpectralGraphProduct(rank)
        self._gamma = None if gamma is None else check_positive(gamma, "gamma")

    def _zero(self, task: Task) -> PairScorer:
        with progress_bar("Decomposing", None, self.progress):
            bases = [system.vectors for system in spectra(task, self._transform, PAPER_NEIGHBORS)]
        # Unscaled, the few large entries of a small graph would drown out the other graphs.
        features = [basis * math.sqrt(len(basis)) for basis in bases]
        pairs = [pair for pair in combinations(range(len(bases)), 2) if set(pair) & {*task.modes}]
        # The smaller graph goes first, since sampled scoring multiplies that side once a node.
        terms = [sorted(pair, key=task.sizes.__getitem__) for pair in pairs] or [[0]]
        count = sum(math.prod(bases[j].size(1) for j in term) for term in terms)
        size = _COPIES * count * bases[0].element_size()
        require_memory(size, task.device, f"a model of {count:,} weights", "Use a lower rank.")
        return PairScorer(features, terms, bases[0].new_zeros(count))

    def _solve(self, task: Task, start: PairScorer, gamma: float) -> PairScorer:
        exact = math.prod(task.sizes) <= _EXACT_CELLS
        scores = _all_cells(task) if exact else _sampled_cells(task, start)

        def loss(weight: Tensor) -> tuple[Tensor, Tensor]:
            weight = weight.detach().requires_grad_()
            with torch.enable_grad():
                known, unknown = scores(replace(start, weight=weight))
            hinge = HingePass(known.detach(), len(unknown))
            unknown_grad = hinge.add(unknown.detach())
            value, known_grad = hinge.finish()
            bar.update()
            return value, torch.autograd.grad((known, unknown), weight, (known_grad, unknown_grad))[
                0
            ]

        with progress_bar(f"Fitting, gamma={gamma:.2g}", None, self.progress) as bar:
            weight, _, result = lbfgs(
                loss, start.weight, gamma, tol=_TOL, max_iter=_MAX_ITER, name="svm"
            )
        if not result.converged:
            warnings.warn(
                f"RankSVM stopped short at gamma={gamma:.2g}: the objective {result.objective:.6g} "
                f"may be {result.gap:.2g} above the optimum. Raise gamma",
                RuntimeWarning,
                stacklevel=2,
            )
        return replace(start, weight=weight)

    def _fit(self, task: Task) -> dict[str, Any]:
        model = self._zero(task)
        gamma = self._gamma or len(model.weight) / task.train.size(1)
        tuning = task.for_tuning() if self._gamma is None else None

        def attempt(settings: Settings) -> Trial:
            nonlocal model
            assert tuning is not None
            model = self._solve(tuning, model, settings["gamma"])
            return Trial(model, tuning.validate(model), {})

        if tuning is not None:
            ladder = [gamma * factor for factor in _GAMMA_FACTORS]
            model, chosen = choose({"gamma": gamma}, {"gamma": ladder}, attempt)
            gamma = chosen["gamma"]
        self._model = model if tuning is task else self._solve(task, model, gamma)
        return {"rank": [features.size(1) for features in model.features], "gamma": gamma}

    def _score_all(self, index: Tensor, mode: int) -> Tensor:
        return self._model.score_all(index, mode)

    def _state(self) -> dict[str, Any]:
        return vars(self._model)

    def _restore(self, state: dict[str, Any]) -> None:
        self._model = PairScorer(**state)
