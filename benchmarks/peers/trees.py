"""Gradient-boosted trees on decayed counts, for a horizon or for labels with a context."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from sklearn.ensemble import HistGradientBoostingClassifier
from torch import Tensor

from benchmarks.problems.case import Case

_RATES = (0.0, 5.0, 15.0, 50.0)
_CUTS = 6


@dataclass
class Trees:
    """The events so far, and trees that read their counts: of the pair, and of each node."""

    sizes: tuple[int, ...]
    index: ndarray
    times: ndarray
    labels: ndarray
    span: float
    trees: Any
    settings: dict = field(default_factory=dict)

    def _keys(self, index: ndarray) -> list[ndarray]:
        return [*index, index[0] * self.sizes[1] + index[1]]

    def counts(self, cells: ndarray, time: float) -> ndarray:
        """At one time. Each is there for all events and for the true ones."""
        seen = self.times < time
        found = []
        for own, asked in zip(self._keys(self.index[:, seen]), self._keys(cells), strict=True):
            keys, place = np.unique(np.r_[own, asked], return_inverse=True)
            for rate in _RATES:
                weights = np.exp(-rate * (time - self.times[seen]) / self.span)
                total, true = (
                    np.bincount(place[: len(own)], x, len(keys))[place[len(own) :]]
                    for x in (weights, weights * self.labels[seen])
                )
                found += [total, true / (total + 1)]
        return np.transpose(found)

    def rows(self, index: ndarray, times: ndarray, context: Any) -> ndarray:
        found = np.empty((len(times), 6 * len(_RATES)))
        for time in np.unique(times):
            found[times == time] = self.counts(index[:, times == time], time)
        return np.c_[found, context]

    def update(self, index: Tensor, times: Tensor, labels: Any = None, **_: Any) -> "Trees":
        labels = np.ones(len(times)) if labels is None else labels
        more = np.c_[self.index, index], np.r_[self.times, times], np.r_[self.labels, labels]
        return replace(self, index=more[0], times=more[1], labels=more[2])

    def score(self, index: Tensor, times: Tensor, context: Any) -> ndarray:
        return self.trees.predict_proba(self.rows(index.numpy(), times.numpy(), context))[:, 1]

    def score_all(self, queries: Tensor, mode: int) -> Tensor:
        """After the last event. Only pairs that came before are candidates."""
        pairs = np.unique(self.index, axis=1)
        table = np.zeros(self.sizes)
        table[*pairs] = self.trees.predict_proba(self.counts(pairs, self.times.max() + 1))[:, 1]
        return torch.tensor(table[queries[0]])


def boosted_trees(case: Case) -> Trees:
    index, times, asked = case.train.numpy(), case.times.numpy(), case.question
    labels = np.asarray(asked.get("labels", np.ones(len(times))))
    trees = HistGradientBoostingClassifier(
        max_depth=4, learning_rate=0.05, max_iter=500, early_stopping=True, random_state=case.seed
    )
    model = Trees(case.sizes, index, times, labels, float(np.ptp(times)), trees)
    if "horizon" not in asked:
        trees.fit(model.rows(index, times, asked["context"]), labels)
        return model
    rows, targets = [], []
    for cut in times.max() + 1 - asked["horizon"] * np.arange(1, _CUTS + 1):
        pairs = np.unique(index[:, times < cut], axis=1)
        later = index[:, (times >= cut) & (times < cut + asked["horizon"])]
        rows.append(model.counts(pairs, cut))
        targets.append(np.isin(model._keys(pairs)[2], model._keys(later)[2]))
    trees.fit(np.concatenate(rows), np.concatenate(targets))
    return model
