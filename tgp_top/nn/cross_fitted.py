"""The default model's features as a training loop must see them: known tuples as if held out."""

import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from tgp_top import _thresholds as thresholds
from tgp_top._calls import own_state
from tgp_top._progress import progress_bar
from tgp_top.evaluation.own_tuples import KnownTuples
from tgp_top.heads.bank import Bank, Layout
from tgp_top.heads.bank_builder import BankBuilder, Evidence
from tgp_top.heads.bank_plan import plan_bank
from tgp_top.heads.cross_fit import exact_refit, fold_banks
from tgp_top.heads.default_model import default_families, fit_model
from tgp_top.heads.head import Head
from tgp_top.heads.head_problem import HeadProblem
from tgp_top.heads.new_nodes import bank_for_new
from tgp_top.heads.options import BankOptions, HeadOptions
from tgp_top.heads.schemas import HEAD, LAYOUT
from tgp_top.heads.scorer import HeadScorer
from tgp_top.heads.training_rows import Rows
from tgp_top.nn.descriptions import VERSION, read_description, rules_as_json, stored_rules
from tgp_top.nn.feature_sources import BankSource, OffsetSource, completions
from tgp_top.nn.feature_store import FeatureStore, Lookup, ordered
from tgp_top.nn.format_1 import terms_of_format_1
from tgp_top.nn.moving import moved_to
from tgp_top.routes.options import RouteOptions
from tgp_top.storage.schema import convert
from tgp_top.tuning.hold_outs import as_fitted
from tgp_top.tuning.task import Task
from tgp_top.tuples import TupleSet, sample_unknown
from tgp_top.typing import Settings

# A route's score is turned into a logit on at least and at most this many held-out tuples.
_CALIBRATION_TUPLES = (200, 1000)
_NO_CORRECTION = 1e9


class CrossFitted:
    """Fits the default model. If that has no head, it gets one that only rescales its score."""

    def __init__(self, task: Task, asked: HeadOptions, budget: int, progress: bool | None) -> None:
        if task.train.size(1) < thresholds.FEWEST_TO_HOLD_OUT:
            raise ValueError(
                f"cross-fitting needs at least {thresholds.FEWEST_TO_HOLD_OUT} known links, and "
                f"there are {task.train.size(1)}. TOP().fit takes fewer"
            )
        self._reading = {"one_way": False, "counts_repeats": True}
        self._task, self._progress, self._budget = task, progress, budget
        self._asked, self._kernels = asked.head or "auto", BankOptions.of(asked.bank).kernels
        fit = fit_model(task, RouteOptions(), asked, progress)
        if not isinstance(scorer := fit.scorer, HeadScorer):
            families = default_families(task, False) if self._kernels is None else self._kernels
            families = [] if asked.head == "none" else families
            planned = plan_bank(Evidence(BankBuilder(), task), scorer, families)
            scorer = HeadScorer(planned, self._rescaling_head(fit.settings, planned))
        self._adopt(fit.settings, scorer)

    def _adopt(self, settings: Settings, fitted: HeadScorer) -> None:
        self.settings, self._fitted = settings, fitted
        self.bank, self.head = fitted.bank, fitted.head
        self.store = FeatureStore(OffsetSource(fitted.bank, fitted), self._budget)
        self._training: tuple[Lookup, FeatureStore] | None = None

    @property
    def own_tuples(self) -> KnownTuples:
        return KnownTuples(self._task.train)

    def describe(self) -> str:
        """As JSON, what is not trained: the terms, any rules, and the head for new nodes."""
        layout = self.bank.layout and convert(self.bank.layout, LAYOUT, loading=False)
        found = {"settings": self.settings, "layout": layout, "new": None}
        found |= {"rules": rules_as_json(self.bank.rules)} if self.bank.rules else {}
        found |= self._reading
        if (new := self._fitted.for_new) is not None:
            head = convert(new.head, HEAD, loading=False)
            found["new"] = {
                "layout": convert(new.bank.layout, LAYOUT, loading=False),
                "head": {name: x.tolist() for name, x in head.items() if name != "layers"},
            }
        return json.dumps({"version": VERSION, **found})

    def _stored_for_new(
        self, stored: Mapping | None, builder: BankBuilder, main: Bank
    ) -> HeadScorer | None:
        if stored is None:
            return None
        task, layout = self._task, convert(stored["layout"], LAYOUT, loading=True)
        parts = {name: torch.tensor(numbers) for name, numbers in stored["head"].items()}
        head = convert(parts | {"layers": []}, HEAD, loading=True)
        bank = bank_for_new(task, layout, builder, main)
        return HeadScorer(bank, head.to(self.head.center))

    def restore(self, description: str | None, head: Head, task_of: Callable[..., Task]) -> None:
        """Takes the terms and the head of a state dict. One of version 1 has no description.
        ``task_of`` makes the task again, as an older version read the data."""
        before = self.describe()
        stored: dict[str, Any] = {"one_way": True, "counts_repeats": False}
        if description is not None:
            stored = read_description(description, timed=False)
        if (reading := {key: stored[key] for key in self._reading}) != self._reading:
            self._task = moved_to(task_of(**reading), self._task.device)
            self._reading = reading
        task, bank, settings = self._task, self.bank, self.settings
        for_new = None if description is None else self._fitted.for_new
        if description is None:
            fit, layout = terms_of_format_1(task, self._asked, self._kernels, head, self._progress)
            bank = BankBuilder().build(task, fit.scorer, layout)
            kind = "network" if head.layers else "linear" if bank.terms else "none"
            settings = fit.settings | {"head": kind}
        elif description != before:
            settings = stored["settings"]
            layout = stored["layout"] and convert(stored["layout"], LAYOUT, loading=True)
            base = exact_refit(RouteOptions().repeating(settings))(task)
            builder = BankBuilder(stored_rules(stored.get("rules"), task.device))
            bank = builder.build(task, base, layout)
            for_new = self._stored_for_new(stored.get("new"), builder, bank)
        if (count := int(head.source.max()) + 1) != bank.num_features:
            raise ValueError(
                f"its head has {count} features, but these graphs give {bank.num_features}"
            )
        parts = [[each.weight, each.center, *each.layers] for each in (head, self.head)]
        same = len(parts[0]) == len(parts[1]) and all(map(torch.equal, *parts))
        if bank is not self.bank or not same:
            self._adopt(settings, HeadScorer(bank, head, for_new=for_new))

    def _folds(self, settings: Settings, layout: Layout | None) -> Iterator[tuple[Tensor, Bank]]:
        """Each fold's tuples, and the bank that the same settings give without them."""
        refit = exact_refit(RouteOptions().repeating(settings))
        for fold, bank in fold_banks(as_fitted(self._task, settings), refit, layout):
            assert fold.val is not None
            yield TupleSet(ordered(fold.val, fold.symmetric)).index, bank

    def _rescaling_head(self, settings: Settings, whole: Bank) -> Head:
        """Fitted to held-out tuples and as many unknown ones. Only the route's score has weight."""
        task, (fewest, most) = self._task, _CALIBRATION_TUPLES
        generator, features, targets = task.generator(), [], []
        for true, bank in self._folds(settings, whole.layout):
            true = true[:, torch.randperm(true.size(1), generator=generator, device=task.device)]
            false = sample_unknown(task.train, task.sizes, min(most, true.size(1)), generator)
            index = torch.stack([true[:, :most], false], 2).flatten(1)
            features.append(BankSource(bank).of_tuples(index))
            targets.append(features[-1].new_tensor([1, 0]).repeat(false.size(1)))
            if sum(map(len, targets)) >= 2 * fewest:
                break
        target = torch.cat(targets)
        pairs = torch.arange(len(target), device=task.device) // 2
        rows = Rows(torch.cat(features), target, torch.ones_like(target), pairs)
        head = HeadProblem.of(rows, whole, replace(task, mode=None)).fit_linear(_NO_CORRECTION)[0]
        head.weight[:-1] *= (
            torch.arange(len(head.source), device=task.device) == head.source.argmin()
        )
        return head

    def _for_training(self) -> tuple[Lookup, FeatureStore]:
        """The features of the known tuples, and the store of all others. Both are made once."""
        if self._training is None:
            indices, parts, unknown = [], [], None
            with progress_bar("Cross-fitting", thresholds.FOLDS, self._progress) as bar:
                for index, bank in self._folds(self.settings, self.bank.layout):
                    indices.append(index)
                    parts.append(pad(BankSource(bank).of_tuples(index), (0, 1)))
                    unknown = unknown or OffsetSource(bank, self._fitted)
                    bar.update()
            assert unknown is not None
            # A loop that draws new negatives at each step soon costs more than the whole table.
            (store := FeatureStore(unknown, self.store.budget)).fill()
            self._training = Lookup(torch.cat(indices, 1), torch.cat(parts)), store
        return self._training

    def features(self, index: Tensor, mode: int | None, training: bool, times: object) -> Tensor:
        """Of tuples or, with ``mode``, of the completions of a block of queries: ``[B, F]``.

        They have the further column of :class:`OffsetSource`.
        """
        if times is not None:
            raise ValueError("this predictor was built without times, so a call takes none")
        bank = self.bank
        if index.size(1) == 0:
            return self.head.center.new_empty(0, bank.num_features + 1)
        with own_state():
            known, store = self._for_training() if training else (None, self.store)
            if known is None and mode is not None:
                return store.of_queries(index, mode)
            cells = index if mode is None else completions(index, mode, bank.sizes[mode])
            cells = ordered(cells, bank.symmetric)
            features = store.of_tuples(cells) if mode is None else store.of_queries(index, mode)
            if known is None:
                return features
            rows, found = known.find(cells)
            return rows.where(found[:, None], features)
