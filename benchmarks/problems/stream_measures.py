"""Measures of what happens next. A model gets the later events through its ``update``, and a query
sees only those before its own time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.metrics import average_precision_score
from torch import Tensor

from benchmarks.problems.measures import Metrics, TopK
from tgp_top import TOP
from tgp_top.data.tuples.sets import Answers

#: DyGLib's batch, whose events do not see each other.
BATCH = 200


def _mrr(scores: Tensor, answers: Tensor) -> Tensor:
    """One over each answer's rank. A tied answer gets the middle rank."""
    own = scores.gather(1, answers[:, None])
    return 1 / ((scores > own).sum(1) + ((scores == own).sum(1) + 1) / 2)


@dataclass(frozen=True)
class WithOwnInput:
    """Each user's next items, given one more event of that user alone."""

    index: Tensor
    times: Tensor
    next_items: TopK

    def __call__(self, model: Any) -> Metrics:
        if not isinstance(model, TOP):  # A sequence model reads no other user's events.
            return self.next_items(model.update(self.index, times=self.times))
        # After one update with all of them, each user's walks would read the others' too.
        user, item = model.node_types
        rows = pd.DataFrame({user: self.index[0], item: self.index[1], "time": self.times})
        found = model.predict(rows[[user]], self.next_items.k, history=rows)
        best = torch.tensor(found[item].astype(int).to_numpy()).view(len(rows), -1)
        return self.next_items.of_lists(self.index, best)


@dataclass(frozen=True)
class NextReceivers:
    """The rank of each event's receiver among all nodes, and its average precision against one
    ``wrong`` node. "In batches", an event is asked at the time of its batch's first."""

    index: Tensor
    times: Tensor
    wrong: Tensor
    one_by_one: bool = True

    def __call__(self, model: Any) -> Metrics:
        model, found = model.update(self.index, times=self.times), {}
        asked = {" in batches": self.times[::BATCH].repeat_interleave(BATCH)[: len(self.times)]}
        for how, times in (asked | {"": self.times} if self.one_by_one else asked).items():
            scores = model.score_all(self.index, 1, times=times)
            pairs = scores.gather(1, torch.stack([self.index[1], self.wrong], 1)).split(BATCH)
            each = [average_precision_score([1, 0] * len(x), x.flatten()) for x in pairs]
            found[f"mrr{how}"] = float(_mrr(scores, self.index[1]).mean())
            found[f"ap{how}"] = float(np.mean(each))
        return found


@dataclass(frozen=True)
class NextFacts:
    """The rank of the head and of the tail of each ``tested`` event, less the other answers of the
    same time."""

    index: Tensor
    times: Tensor
    tested: Tensor

    def __call__(self, model: Any) -> Metrics:
        model, parts = model.update(self.index, times=self.times), []
        test = torch.cat([self.index, self.times[None]])[:, self.tested]
        for mode in (0, 2):
            answers = Answers(test, mode)
            for batch in test.split(512, 1):
                scores = model.score_all(batch[:3], mode, times=batch[3])
                cells = torch.arange(batch.size(1)), batch[mode]
                own = scores[cells]
                scores[answers.of(batch)] = -torch.inf
                scores[cells] = own
                parts.append(_mrr(scores, batch[mode]))
        return {"mrr": float(torch.cat(parts).mean())}
