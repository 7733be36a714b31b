"""The default model's features as a training loop must see them: known tuples as if held out."""

import json
from collections.abc import Callable, Iterator
from dataclasses import replace
from types import NoneType, SimpleNamespace
from typing import Any, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from tgp_top import _thresholds as thresholds
from tgp_top._calls import own_state
from tgp_top._notices import progress_bar
from tgp_top._times import parted
from tgp_top.data import (
    KnownTuples,
    Queries,
    Record,
    Task,
    TupleSet,
    as_fitted,
    convert,
    folds,
    sample_unknown,
)
from tgp_top.model.fitting import Fitted, default_families, fit_model
from tgp_top.model.head.options import BankOptions, HeadOptions
from tgp_top.model.head.problem import HeadProblem
from tgp_top.model.head.scorer import HEAD, Head, HeadScorer
from tgp_top.model.new_nodes import NewNodeScorer
from tgp_top.model.storage.old_state_dicts import upgraded
from tgp_top.nn.feature_store import Dealt, FeatureStore, Lookup, ordered
from tgp_top.nn.moving import moved_to
from tgp_top.terms import (
    Bank,
    ConvexScore,
    Evidence,
    RouteOptions,
    Rows,
    Scorer,
    Terms,
    Visible,
    exact_refit,
    features,
    plan_bank,
)
from tgp_top.typing import Settings

#: Of a state dict.
VERSION = 3
# A route's score is turned into a logit on at least and at most this many held-out tuples.
_CALIBRATION_TUPLES = (200, 1000)
_NO_CORRECTION = 1e9


_FOR_NEW = Record(SimpleNamespace, {"evidence": Evidence, "head": HEAD, "rare": [float]})
#: What a state dict holds beside the main head.
_DESCRIPTION = Record(
    SimpleNamespace,
    {"settings": dict, "evidence": Evidence, "new": (NoneType, _FOR_NEW), "reading": dict},
)


def _as_lists(tensor: Tensor) -> dict[str, list]:
    return {"$values": tensor.flatten().tolist(), "shape": [*tensor.shape]}


def _as_tensor(node: dict[str, Any]) -> Any:
    return torch.tensor(node["$values"]).view(node["shape"]) if "$values" in node else node


class Features:
    """Fits the default model, and gives the features of its main head. If the model has no head, it
    gets one that only rescales its score.

    Args:
        task_of: Makes the task, with any keywords by which a state dict's version read the data.
        asked: The keywords about the head.
        budget: The bytes of each :class:`FeatureStore`.
        progress: Whether to show progress bars.
        fitted: The result of a fit to that task, if there has been one.
    """

    def __init__(
        self,
        task_of: Callable[..., Task],
        asked: HeadOptions,
        budget: int,
        progress: bool | None,
        fitted: Fitted | None = None,
    ) -> None:
        self.task = task = task_of()
        if (
            fitted is None
            and task.events is None
            and task.train.size(1) < thresholds.FEWEST_TO_HOLD_OUT
        ):
            raise ValueError(
                f"cross-fitting needs at least {thresholds.FEWEST_TO_HOLD_OUT} known links, and "
                f"there are {task.train.size(1)}. TOP().fit takes fewer"
            )
        self._reading = {"one_way": False, "counts_repeats": True, "tests_graphs": True}
        self._asked = asked
        self._budget = budget
        self._progress = progress
        scorer, settings, _ = fitted or fit_model(task, RouteOptions(), asked, progress)
        if isinstance(scorer, ConvexScore):
            kernels = [] if asked.head == "none" else BankOptions.of(asked.bank).kernels
            families = default_families(task, False) if kernels is None else kernels
            base = scorer.base
            bank = plan_bank(Visible(task, lambda _: base), families)
            scorer = HeadScorer(bank, self._rescaling_head(settings, bank))
        self.adopt(settings, scorer)

    def adopt(self, settings: Settings, fitted: Any) -> None:
        self.settings = settings
        self.fitted = fitted
        self.head: Head = fitted.main.head
        self.terms = fitted.main.inner
        self.known: KnownTuples = fitted.past or KnownTuples(self.task.train)
        self.store = FeatureStore(self.terms, fitted, self.task.symmetric, self._budget)
        self._training: tuple[Lookup, FeatureStore] | None = None

    def describe(self) -> str:
        """As JSON, what is not trained: the evidence, and any head for new nodes."""
        new = None
        if isinstance(self.fitted, NewNodeScorer):
            own = self.fitted.for_new
            new = SimpleNamespace(evidence=own.inner.evidence, head=own.head, rare=self.fitted.rare)
        parts = SimpleNamespace(
            settings=self.settings, evidence=self.terms.evidence, new=new, reading=self._reading
        )
        tree = convert(parts, _DESCRIPTION, loading=False)
        return json.dumps({"version": VERSION, **tree}, default=_as_lists)

    def restore(self, description: str | None, head: Head, task_of: Callable[..., Task]) -> None:
        """Takes the evidence and the head of a state dict, for its own data."""
        if description == self.describe():
            main = replace(self.fitted.main, head=head)
            own = [self.head.weight, self.head.center, *self.head.layers]
            given = [head.weight, head.center, *head.layers]
            if len(own) != len(given) or not all(map(torch.equal, own, given)):
                is_main = self.fitted is self.fitted.main
                self.adopt(self.settings, main if is_main else replace(self.fitted, inner=main))
            return
        tree = description and json.loads(description, object_hook=_as_tensor)
        version = tree["version"] if tree else 1
        if version > VERSION:
            raise ValueError("the state dict is of a newer format. Upgrade tgp-top")
        if version < VERSION:
            tree = upgraded(tree or None, head, self._asked, task_of)
        device = self.task.device
        stored = moved_to(convert(tree, _DESCRIPTION, loading=True), device)
        if type(stored.evidence) is not type(self.terms.evidence):
            here, there = ("with", "without") if self.terms.past else ("without", "with")
            raise ValueError(f"it is of a predictor {there} times, and this is one {here}")
        task = self.task
        if stored.reading != self._reading:
            task = moved_to(task_of(**stored.reading), device)
        fit = exact_refit(RouteOptions().repeating(stored.settings))
        visible = Visible(self.known.joined_to(task), fit)
        fitted: Scorer = HeadScorer(stored.evidence.build(visible), head)
        count = len(cast(HeadScorer, fitted).inner.columns)
        if int(head.source.max()) + 1 != count and not task.matching:
            raise ValueError(
                f"its head has {int(head.source.max()) + 1} features, but this data gives {count}"
            )
        if stored.new is not None:
            new = HeadScorer(stored.new.evidence.build(visible), stored.new.head.to(head.center))
            fitted = NewNodeScorer(cast(HeadScorer, fitted), new, stored.new.rare)
        self.task = task
        self._reading = stored.reading
        self.adopt(stored.settings, fitted)

    def _folds(self, settings: Settings, evidence: Evidence) -> Iterator[tuple[Tensor, Terms]]:
        """Each fold's tuples, and the terms that the same settings give without them."""
        whole = Visible(self.task, exact_refit(RouteOptions().repeating(settings)))
        for fold in folds(as_fitted(self.task, settings)):
            assert fold.val is not None
            index = TupleSet(ordered(fold.val, fold.symmetric)).index
            yield index, evidence.build(whole.of_fold(fold))

    def _rescaling_head(self, settings: Settings, whole: Bank) -> Head:
        """Fitted to held-out tuples and as many unknown ones. Only the route's score has weight."""
        task = self.task
        fewest, most = _CALIBRATION_TUPLES
        draws = task.draws()
        found = []
        targets = []
        for true, terms in self._folds(settings, whole.evidence):
            true = true[:, draws.order(true.size(1))]
            false = sample_unknown(task.train, task.sizes, min(most, true.size(1)), draws)
            index = torch.stack([true[:, :most], false], 2).flatten(1)
            found.append(_at(terms, index))
            targets.append(found[-1].new_tensor([1, 0]).repeat(false.size(1)))
            if sum(map(len, targets)) >= 2 * fewest:
                break
        target = torch.cat(targets)
        pairs = torch.arange(len(target), device=task.device) // 2
        rows = Rows(torch.cat(found), target, torch.ones_like(target), pairs)
        head = HeadProblem.of(rows, whole.columns, replace(task, mode=None)).fit_linear(
            _NO_CORRECTION
        )[0]
        head.weight[:-1] *= (
            torch.arange(len(head.source), device=task.device) == head.source.argmin()
        )
        return head

    def _for_training(self) -> tuple[Lookup, FeatureStore]:
        """The features of the known tuples, and the store of all others. Both are made once.

        Each of the others comes from the terms of one fold too. If all had the same terms, a
        learner could tell them from the known tuples by what marks a fold, such as the size of its
        largest component.
        """
        if self._training is None:
            indices = []
            parts = []
            by_fold = []
            with progress_bar("Cross-fitting", thresholds.FOLDS, self._progress) as bar:
                for index, terms in self._folds(self.settings, self.terms.evidence):
                    indices.append(index)
                    parts.append(pad(_at(terms, index), (0, 1)))
                    by_fold.append(terms)
                    bar.update()
            known = Lookup(torch.cat(indices, 1), torch.cat(parts))
            unknown = replace(self.store, terms=Dealt(by_fold, self.task.symmetric))
            if self.task.rows is not None:  # Features in a context are never held.
                numbers = [torch.full_like(x[0], fold) for fold, x in enumerate(indices)]
                cast(Dealt, unknown.terms).known = Lookup(known.index, torch.cat(numbers))
            else:  # A loop that draws new negatives at each step soon costs more than the table.
                unknown.fill()
            if unknown.table is not None:  # The folds' terms are then no longer read.
                unknown.terms = self.terms
            self._training = known, unknown
        return self._training

    def of(self, index: Tensor, mode: int | None, training: bool, times: object) -> Tensor:
        """Of tuples or, with ``mode``, of the completions of some queries: ``[B, F + 1]``."""
        queries = self.known.queries(index, mode or 0, times)
        if len(queries) == 0:
            return self.head.center.new_empty(0, len(self.terms.columns) + 1)
        if training and parted(times)[0] is None and self.terms.past:
            raise ValueError(
                "in training mode, links need their times: without them each would see itself. "
                "Call eval() to ask about the time after the last event"
            )
        with own_state():
            # With times, they see only earlier events, and need no folds.
            has_folds = training and not self.terms.past
            known, store = self._for_training() if has_folds else (None, self.store)
            if queries.time is not None:
                found = store.computed(queries, mode is None)
            elif mode is None:
                found = store.of_tuples(ordered(queries.index, self.task.symmetric))
            else:
                found = store.of_queries(queries)
            if known is None:
                return found
            cells = queries if mode is None else queries.completed(None, self.terms.sizes[mode])
            rows, is_known = known.find(ordered(cells.index, self.task.symmetric))
            if queries.time is not None:  # The whole model's score of a known tuple must not enter.
                rows = pad(found[:, :-1], (0, 1))
            return rows.where(is_known[:, None], found)


def _at(terms: Terms, index: Tensor) -> Tensor:
    cells = Queries(index, tolerance=terms.tolerance(len(index) - 1, 1))
    return features(terms.columns, terms.cells(cells)).t()
