"""SASRec (Kang and McAuley, 2018) and PyG's TGN (Rossi et al., 2020), trained for a given time."""

import copy
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch_geometric.nn import TGNMemory, TransformerConv
from torch_geometric.nn.models.tgn import IdentityMessage, LastAggregator, LastNeighborLoader

from benchmarks.streams.data import Stream

_RACE = 0.3  # The share of the time in which all settings are tried.


def sequences(stream: Stream, length: int) -> Tensor:
    """Each user's last items, counted from 1, with zeros before them."""
    (user, item), count = stream.index[:, stream.times.argsort(stable=True)], stream.graphs["user"]
    user, order = user.sort(stable=True)
    place = length + torch.arange(len(user)) - torch.bincount(user, minlength=count).cumsum(0)[user]
    table, kept = torch.zeros(count, length, dtype=torch.long), place >= 0
    table[user[kept], place[kept]] = item[order][kept] + 1
    return table


class SASRec(nn.Module):
    """With a softmax over shared negatives, which suits it far better than its paper's loss."""

    #: The step size and the dropout.
    settings: Sequence[tuple[float, float]] = ((0.003, 0.5), (0.006, 0.3))
    length, channels, batch, negatives = 20, 64, 256, 1024

    def __init__(self, stream: Stream, setting: tuple[float, float]) -> None:
        super().__init__()
        self.setting, (rate, dropout), size = setting, setting, self.channels
        self.items = nn.Embedding(stream.graphs["item"] + 1, size, padding_idx=0)
        self.places = nn.Parameter(torch.randn(self.length, size) * 0.02)
        nn.init.normal_(self.items.weight, std=0.02)
        self.first = nn.Sequential(nn.LayerNorm(size), nn.Dropout(dropout))
        layer = nn.TransformerEncoderLayer(size, 1, size, dropout, "gelu", batch_first=True)
        self.blocks = nn.ModuleList([layer, copy.deepcopy(layer)])
        self.optimizer = torch.optim.Adam(self.parameters(), rate)
        table = sequences(stream, self.length + 1)
        # Users of like lengths share a batch, so that little of it is padding.
        self.batches = table[(table > 0).sum(1).argsort()].split(self.batch)

    def forward(self, items: Tensor) -> Tensor:
        count = items.size(1)
        x = self.first(self.items(items) + self.places[-count:])
        hidden = (items == 0)[:, None] | torch.ones(count, count, dtype=torch.bool).triu(1)
        for block in self.blocks:
            x = block(x, hidden & ~torch.eye(count, dtype=torch.bool))
        return x

    def epoch(self) -> Iterator[None]:
        for place in torch.randperm(len(self.batches)).tolist():
            rows = self.batches[place]
            rows = rows[:, -max(2, int((rows > 0).sum(1).max())) :]
            kept = rows[:, :-1] > 0
            x, true = self(rows[:, :-1])[kept], rows[:, 1:][kept]
            drawn = self.items(torch.randint(1, self.items.num_embeddings, (self.negatives,)))
            logits = torch.cat([(x * self.items(true)).sum(1, keepdim=True), x @ drawn.t()], 1)
            self.optimizer.zero_grad()
            cross_entropy(logits, torch.zeros_like(true)).backward()
            self.optimizer.step()
            yield

    @torch.no_grad()
    def scores(self, items: Tensor) -> Tensor:
        return self.eval()(items)[:, -1] @ self.items.weight[1:].t()


class TGN(nn.Module):
    """Memory and one layer of attention, under a softmax over shared negatives."""

    #: The step size and the neighbours that are kept.
    settings: Sequence[tuple[float, int]] = ((0.001, 10), (0.0003, 10))
    channels, batch, negatives = 100, 200, 32

    def __init__(self, stream: Stream, setting: tuple[float, int]) -> None:
        super().__init__()
        self.setting, self.stream, size = setting, stream, self.channels
        self.count = stream.graphs["node"]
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
        self.neighbors = LastNeighborLoader(self.count, setting[1])
        self.optimizer = torch.optim.Adam(self.parameters(), setting[0])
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

    def epoch(self) -> Iterator[None]:
        self.restart()
        stream = self.stream
        for index, times in zip(
            stream.index.split(self.batch, 1), stream.times.split(self.batch), strict=True
        ):
            drawn = torch.randint(self.count, (1, self.negatives)).expand(len(times), -1)
            logits = self(index[0, :, None], torch.cat([index[1, :, None], drawn], 1), times[0])
            self.observe(index, times)
            self.optimizer.zero_grad()
            cross_entropy(logits, torch.zeros_like(times)).backward()
            self.optimizer.step()
            self.memory.detach()
            yield

    @torch.no_grad()
    def follow(self, past: Stream, later: Stream, batch: int) -> Tensor:
        """The logit of every node for each later event, in batches that see all earlier ones."""
        self.eval().restart()
        for index, times in zip(
            past.index.split(self.batch, 1), past.times.split(self.batch), strict=True
        ):
            self.observe(index, times)
        parts = []
        for index, times in zip(later.index.split(batch, 1), later.times.split(batch), strict=True):
            parts.append(self(index[0, :, None], torch.arange(self.count)[None], times[0]))
            self.observe(index, times)
        return torch.cat(parts)


def train_for(cls: Any, stream: Stream, check: Callable[[Any], float], seconds: float) -> Any:
    """Each setting gets a part of the time, and the best one the rest. It keeps the weights of its
    best epoch by ``check``, which is not timed."""

    def train(model: Any, budget: float, best: tuple[float, Any]) -> tuple[float, Any]:
        while budget > 0:
            start = time.process_time()
            for _ in model.train().epoch():
                if time.process_time() - start > budget:
                    break
            budget -= time.process_time() - start
            if (quality := check(model)) > best[0]:
                best = quality, copy.deepcopy(model.state_dict())
        return best

    torch.manual_seed(0)
    models = [cls(stream, setting) for setting in cls.settings]
    raced = [(train(x, _RACE * seconds / len(models), (-1, None)), x) for x in models]
    best, model = max(raced, key=lambda each: each[0][0])
    model.load_state_dict(train(model, (1 - _RACE) * seconds, best)[1])
    return model
