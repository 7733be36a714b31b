"""PyG's TGN (Rossi et al., 2020), for a given time."""

import copy
from collections.abc import Iterator

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch_geometric.nn import TGNMemory, TransformerConv
from torch_geometric.nn.models.tgn import IdentityMessage, LastAggregator, LastNeighborLoader

from benchmarks.peers.rules import Follower
from benchmarks.peers.tuning import trained_for
from benchmarks.problems.case import Case

_CHANNELS, _BATCH, _NEGATIVES, _NEIGHBORS = 100, 200, 32, 10
_GRID = [{"rate": 0.001}, {"rate": 0.0003}]


class TGN(nn.Module):
    """Memory and one layer of attention, under a softmax over shared negatives."""

    def __init__(self, case: Case, rate: float) -> None:
        super().__init__()
        self.case, self.rate, self.count, size = case, rate, case.sizes[0], _CHANNELS
        messages = IdentityMessage(1, size, size), LastAggregator()
        self.memory = TGNMemory(self.count, 1, size, size, *messages)
        # PyG's random frequencies make noise of seconds. These span all scales, as DyGLib's do.
        encoder = self.memory.time_enc.lin.requires_grad_(False)
        encoder.weight.copy_(torch.logspace(0, -9, size)[:, None])
        encoder.bias.zero_()
        self.silence = nn.Linear(size, size)
        self.conv = TransformerConv(size, size // 2, heads=2, dropout=0.1, edge_dim=size)
        self.source, self.target = nn.Linear(size, size), nn.Linear(size, size)
        self.last = nn.Linear(size, 1)
        self.neighbors = LastNeighborLoader(self.count, _NEIGHBORS)
        self.restart()

    def restart(self) -> None:
        self.memory.reset_state()
        self.neighbors.reset_state()
        self.times = torch.empty(0, dtype=torch.long)

    def forward(self, sources: Tensor, targets: Tensor, now: Tensor) -> Tensor:
        """The logits of sources ``[B, 1]`` with targets ``[B, m]`` or ``[1, m]``."""
        asked = torch.cat([sources.flatten(), targets.flatten()]).unique()
        nodes, edge_index, event = self.neighbors(asked)
        x, updated = self.memory(nodes)
        x = x + self.silence(self.memory.time_enc((now - updated).float()))
        ages = self.memory.time_enc((now - self.times[event]).float())
        x = self.conv(x, edge_index, ages)
        place = torch.zeros(self.count, dtype=torch.long).index_put_((nodes,), torch.arange(len(x)))
        hidden = self.source(x)[place[sources]] + self.target(x)[place[targets]]
        return self.last(hidden.relu_())[:, :, 0]

    def observe(self, index: Tensor, times: Tensor) -> None:
        self.memory.update_state(*index, times, torch.zeros(len(times), 1))
        self.neighbors.insert(*index)
        self.times = torch.cat([self.times, times])

    def steps(self) -> Iterator[None]:
        optimizer, case = torch.optim.Adam(self.parameters(), self.rate), self.case
        while True:
            self.restart()
            for index, times in zip(
                case.train.split(_BATCH, 1), case.times.split(_BATCH), strict=True
            ):
                drawn = torch.randint(self.count, (1, _NEGATIVES)).expand(len(times), -1)
                logits = self(index[0, :, None], torch.cat([index[1, :, None], drawn], 1), times[0])
                self.observe(index, times)
                optimizer.zero_grad()
                cross_entropy(logits, torch.zeros_like(times)).backward()
                optimizer.step()
                self.memory.detach()
                yield

    def rank(self, past: Follower, queries: Tensor, mode: int, seen: Tensor) -> Tensor:
        """Replays the stream, and answers each query just before the first event that it may not
        see, at that event's time."""
        self.restart()
        scores, nodes = torch.empty(len(seen), self.count), torch.arange(self.count)[None]
        for end in seen.unique().tolist():
            for start in range(len(self.times), end, _BATCH):
                part = slice(start, min(start + _BATCH, end))
                self.observe(past.index[:, part], past.times[part])
            now = past.times[min(end, len(past.times) - 1)]
            scores[seen == end] = self(queries[0, seen == end, None], nodes, now)
        return scores

    def frozen(self) -> Follower:
        return Follower.of(copy.deepcopy(self).eval().rank, self.case)


def tgn(case: Case, seconds: float) -> Follower:
    """It does not learn from the events on which it is validated, but reads them when asked."""
    model = trained_for(TGN, case, _GRID, seconds)
    return model.update(case.train[:, len(model.times) :], case.times[len(model.times) :])
