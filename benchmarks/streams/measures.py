"""Each protocol's figures."""

from collections.abc import Callable

import numpy as np
import torch
from sklearn.metrics import average_precision_score
from torch import Tensor

from benchmarks.streams.data import Stream
from tgp_top.tuples import Answers

#: DyGLib's batch, whose events do not see each other.
BATCH = 200


def top_unseen(scores: Callable[[Tensor], Tensor], users: Tensor, past: Stream, k: int) -> Tensor:
    """The best items of each user, but for those of the past."""
    seen, parts = Answers(past.index, 1), []
    for part in users.split(1024):
        table = scores(part).float().clone()
        table[seen.of(part.expand(2, -1))] = -torch.inf
        parts.append(table.topk(k).indices)
    return torch.cat(parts)


def recall_and_ndcg(top: Tensor, users: Tensor, later: Stream) -> list[float]:
    """With one later item a user, recall is the hit rate."""
    row, item = Answers(later.index, 1).of(users.expand(2, -1))
    hits = torch.zeros(top.shape).index_add_(0, row, (top[row] == item[:, None]).float())
    counts, gains = torch.bincount(row), 1 / torch.arange(2, top.size(1) + 2).log2()
    ideal = gains.cumsum(0)[counts.clamp(max=top.size(1)) - 1]
    return [float((hits.sum(1) / counts).mean()), float((hits @ gains / ideal).mean())]


def reciprocal_ranks(scores: Tensor, answers: Tensor) -> Tensor:
    """A tied answer gets the middle rank."""
    own = scores.gather(1, answers[:, None])
    return 1 / ((scores > own).sum(1) + ((scores == own).sum(1) + 1) / 2)


def filtered_mrr(scores: Callable[[Tensor, int, Tensor], Tensor], later: Stream) -> float:
    """Of heads and tails, less the other answers of the same time."""
    timed, parts = torch.cat([later.index, later.times[None]]), []
    for mode in (0, 2):
        answers = Answers(timed, mode)
        for batch in timed.split(512, 1):
            table, row = scores(batch[:3], mode, batch[3]), torch.arange(batch.size(1))
            own = table[row, batch[mode]]
            table[answers.of(batch)] = -torch.inf
            table[row, batch[mode]] = own
            parts.append(reciprocal_ranks(table, batch[mode]))
    return float(torch.cat(parts).mean())


def random_receivers(whole: Stream, count: int) -> Tensor:
    return torch.from_numpy(np.random.default_rng(0).choice(whole.index[1].unique(), count))


def batch_precision(scores: Tensor, right: Tensor, wrong: Tensor) -> float:
    """The mean over batches of the average precision, with one wrong node for each right one."""
    true, false = (scores.gather(1, nodes[:, None])[:, 0] for nodes in (right, wrong))
    pairs = zip(true.split(BATCH), false.split(BATCH), strict=True)
    each = [
        average_precision_score([1] * len(x) + [0] * len(y), torch.cat([x, y])) for x, y in pairs
    ]
    return float(np.mean(each))
