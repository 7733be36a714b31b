"""Simple rules, and the events that a rule or a peer reads when it is asked."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch
from scipy.sparse import csr_array
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.preprocessing import normalize
from torch import Tensor

from benchmarks.peers.tuning import Fitted, Settings
from benchmarks.problems.across import PLANTED_FEATURES
from benchmarks.problems.case import Case
from benchmarks.problems.planted import count_paths
from tgp_top.data.tuples.sets import Answers

_RECENT = 5000


@dataclass
class Follower:
    """Keeps a stream in the order of time. ``rank`` gets it, with the queries, the mode and the
    number of events that each query may see."""

    rank: Callable[["Follower", Tensor, int, Tensor], Tensor]
    sizes: tuple[int, ...]
    index: Tensor
    times: Tensor
    settings: Settings = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.times, order = self.times.sort(stable=True)
        self.index = self.index[:, order]

    @staticmethod
    def of(rank: Callable[..., Tensor], case: Case) -> "Follower":
        return Follower(rank, case.sizes, case.train, case.times)

    def update(self, index: Tensor, times: Tensor) -> "Follower":
        index, times = torch.cat([self.index, index], 1), torch.cat([self.times, times])
        return replace(self, index=index, times=times)

    @torch.no_grad()
    def score_all(self, index: Tensor, mode: int, times: Tensor | None = None) -> Tensor:
        if times is None:
            return self.rank(self, index, mode, torch.full_like(index[0], len(self.times)))
        return self.rank(self, index, mode, torch.searchsorted(self.times, times.contiguous()))


def _by_recent_popularity(past: Follower, queries: Tensor, mode: int, seen: Tensor) -> Tensor:
    """Each node's share of the latest events. Later events break a tie."""
    weights = torch.linspace(1, 1 + 1e-3, _RECENT)
    ends, which = seen.unique(return_inverse=True)
    latest = (past.index[mode, max(0, end - _RECENT) : end] for end in ends.tolist())
    counts = torch.stack([torch.bincount(x, weights[: len(x)], past.sizes[mode]) for x in latest])
    return (counts / _RECENT)[which]


def _by_latest_partners(past: Follower, queries: Tensor, mode: int, seen: Tensor) -> Tensor:
    """The query's earlier answers, latest first; and then what is popular."""
    scores, numbered = _by_recent_popularity(past, queries, mode, seen), past.index.clone()
    numbered[mode] = torch.arange(len(past.times))
    row, event = Answers(numbered, mode).of(queries)
    row, event = row[event < seen[row]], event[event < seen[row]]
    cells = row * scores.size(1) + past.index[mode, event]
    return scores.flatten().scatter_reduce(0, cells, event + 2.0, "amax").view_as(scores)


def _by_counts(past: Follower, queries: Tensor, mode: int, seen: Tensor) -> Tensor:
    """How often each of two modes' pairs came in all the events."""
    counts = torch.sparse_coo_tensor(past.index, torch.ones(len(past.times)), past.sizes).to_dense()
    return counts.movedim(mode, 1)[queries[1 - mode]] + _by_recent_popularity(
        past, queries, mode, seen
    )


class OwnItems:
    """A session's own items, latest first; then those that most often followed its last."""

    def __init__(self, case: Case) -> None:
        self.settings: Settings = {}
        session, item = case.train.numpy()
        pairs = np.stack([item[:-1], item[1:]])[:, session[:-1] == session[1:]]
        self._next = csr_array((np.ones(pairs.shape[1]), pairs), (case.sizes[1],) * 2)

    def complete(self, sessions: list[list[int]], count: int) -> np.ndarray:
        rows = []
        for own in sessions:
            after = self._next[[own[-1]]]
            items = dict.fromkeys([*own[::-1], *after.indices[np.argsort(-after.data)]])
            rows.append([*items, *[-1] * count][:count])
        return np.array(rows)


class OwnBehaviours:
    """The items that a user has in the related tables, by how often each table's pairs are known
    tuples; then by popularity."""

    def __init__(self, case: Case) -> None:
        def matrix(pairs: np.ndarray) -> csr_array:
            return csr_array((np.ones(pairs.shape[1]), pairs), case.sizes).sign()

        self.settings: Settings = {}
        known = matrix(case.train.numpy())
        tables = [matrix(x.to_numpy().T) for x in case.question["related"].values()]
        self._own = sum(x * ((x * known).sum() / x.sum()) for x in tables)
        self._rate = (known.sum(0) + 1) / (sum(tables).sum(0) + 10)

    def score_all(self, queries: Tensor, mode: int) -> Tensor:
        return torch.tensor((self._own[queries[0].numpy()].toarray() + 1e-3) * self._rate)


earlier_purchases = partial(Follower.of, _by_counts)
recent_popularity = partial(Follower.of, _by_recent_popularity)
latest_partners = partial(Follower.of, _by_latest_partners)


def planted_path(case: Case) -> Fitted:
    """The count of the paths by which the links were made, which no method is told."""
    counts = count_paths(case.graphs)
    return Fitted(lambda index: counts[tuple(index)])


def planted_features(case: Case) -> Fitted:
    """The chances by which the links were drawn, which no method is told."""
    users, items = (graph.x[:, :PLANTED_FEATURES] for graph in case.graphs.values())
    chances = (1.5 * users @ items.t()).log_softmax(1)
    return Fitted(lambda index: chances[tuple(index)])


def _cosines(left: csr_array, right: csr_array) -> Fitted:
    left, right = normalize(left), normalize(right).T.tocsr()

    def score_all(index: Tensor, mode: int) -> Tensor:
        return torch.from_numpy((left[index[0].numpy()] @ right).toarray())

    return Fitted(lambda index: score_all(index, 1).gather(1, index[1, :, None])[:, 0], score_all)


def _table(index: Tensor, *shape: int) -> csr_array:
    return csr_array((np.ones(index.size(1), np.float32), index.numpy()), shape).sign()


def matched_neighbors(case: Case) -> Fitted:
    """The cosine of two nodes' neighbours among the known pairs, of which rare ones count most."""
    rows = []
    for graph, known in zip(case.graphs.values(), case.train.numpy(), strict=True):
        edges = torch.cat([graph.edge_index, graph.edge_index.flip(0)], 1)
        near = _table(edges, graph.num_nodes, graph.num_nodes)[:, known]
        rows.append(csr_array(near * (near.sum(0) + 1) ** -0.25))
    return _cosines(*rows)


def word_profiles(case: Case) -> Fitted:
    """The cosine of a paper's TF-IDF with the sum over a user's papers."""
    words = TfidfVectorizer(sublinear_tf=True).fit_transform(case.graphs["paper"]["text"])
    return _cosines(_table(case.train, *case.sizes) @ words, words)
