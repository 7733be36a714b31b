"""The ranking SVM on the graphs' eigenvectors."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import combinations

import torch
from torch import Tensor

from tgp_top._memory import require_memory
from tgp_top._notices import progress_bar, warn
from tgp_top.baselines.low_rank import LowRankBaseline
from tgp_top.baselines.scorers import PAIR_SCORER, PairScorer
from tgp_top.baselines.tucker import Trial, choose
from tgp_top.data import Task, for_tuning, sample_unknown
from tgp_top.evaluation.validation import validate
from tgp_top.solvers import HingePass, lbfgs, mode_products
from tgp_top.terms import spectra
from tgp_top.typing import Settings

# In units of the mean square norm of a tuple's features over the number of known tuples.
_GAMMA_FACTORS = [4.0**power for power in range(-3, 4)]
# Above this many tuples, a fixed sample stands in for the unknown ones.
_EXACT_CELLS = 2**23
_SAMPLE = 2**14
_TOL = 1e-3
_MAX_ITER = 200
# The weights, L-BFGS's history of them, and temporaries.
_COPIES = 20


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
    unknown = sample_unknown(task.train, task.sizes, _SAMPLE, task.draws())
    index = torch.cat([task.train, unknown], 1)
    count = task.train.size(1)
    last = {term[-1]: start.features[term[-1]][index[term[-1]]] for term in start.terms}
    # The first side of a term is multiplied once a node, not once a tuple.
    distinct = [row.unique(return_inverse=True) for row in index]

    def scores(model: PairScorer) -> tuple[Tensor, Tensor]:
        total = model.weight.new_zeros(index.size(1))
        for term, matrix in zip(model.terms, model.matrices(), strict=True):
            nodes, position = distinct[term[0]]
            first = model.features[term[0]][nodes] @ matrix
            second = last[term[-1]]
            if len(term) == 1:
                total = total + first[position]
            elif len(nodes) < len(matrix.t()) // 16:
                total = total + (second @ first.t()).gather(1, position[:, None])[:, 0]
            else:
                total = total + (first.index_select(0, position) * second).sum(1)
        return total[:count], total[count:]

    return scores


class RankSVM(LowRankBaseline):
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

    Example:
        >>> RankSVM(gamma=0.1).fit([3, 3], [[0, 1], [2, 2]])
        RankSVM(rank=[3, 3], gamma=0.1)
    """

    _schema = PAIR_SCORER

    def _zero(self, task: Task) -> PairScorer:
        with progress_bar("Decomposing", None, self.progress):
            bases = [system.vectors for system in spectra(task, self._options.rank)]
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
            [grad] = torch.autograd.grad((known, unknown), weight, (known_grad, unknown_grad))
            return value, grad

        with progress_bar(f"Fitting, gamma={gamma:.2g}", None, self.progress) as bar:
            weight, _, result = lbfgs(
                loss, start.weight, gamma, tol=_TOL, max_iter=_MAX_ITER, name="svm"
            )
        if not result.converged:
            warn(
                f"RankSVM stopped short at gamma={gamma:.2g}: the objective {result.objective:.6g} "
                f"may be {result.gap:.2g} above the optimum. Raise gamma",
                RuntimeWarning,
            )
        return replace(start, weight=weight)

    def _fit(self, task: Task) -> tuple[PairScorer, Settings]:
        model = self._zero(task)
        gamma = self._options.gamma or len(model.weight) / task.train.size(1)
        tuning = for_tuning(task) if self._options.gamma is None else None

        def attempt(settings: Settings) -> Trial:
            nonlocal model
            assert tuning is not None
            model = self._solve(tuning, model, settings["gamma"])
            return Trial(model, validate(tuning, model), {})

        if tuning is not None:
            grid = [gamma * factor for factor in _GAMMA_FACTORS]
            model, chosen = choose({"gamma": gamma}, {"gamma": grid}, attempt)
            gamma = chosen["gamma"]
        model = model if tuning is task else self._solve(task, model, gamma)
        return model, {"rank": [features.size(1) for features in model.features], "gamma": gamma}
