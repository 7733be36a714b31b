"""SASRec (Kang and McAuley, ICDM 2018), for a given time."""

import copy
from collections.abc import Iterator

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from benchmarks.peers.rules import Follower
from benchmarks.peers.tuning import trained_for
from benchmarks.problems.case import Case

_LENGTH, _CHANNELS, _BATCH, _NEGATIVES = 20, 64, 256, 1024
_GRID = [{"rate": 0.003, "dropout": 0.5}, {"rate": 0.006, "dropout": 0.3}]


def sequences(past: Follower, length: int) -> Tensor:
    """Each user's last items, counted from 1, with zeros before them."""
    (user, order), count = past.index[0].sort(stable=True), past.sizes[0]
    place = length + torch.arange(len(user)) - torch.bincount(user, minlength=count).cumsum(0)[user]
    table, kept = torch.zeros(count, length, dtype=torch.long), place >= 0
    table[user[kept], place[kept]] = past.index[1, order][kept] + 1
    return table


class SASRec(nn.Module):
    """With a softmax over shared negatives, which suits it far better than its paper's loss."""

    def __init__(self, case: Case, rate: float, dropout: float) -> None:
        super().__init__()
        self.items, size = nn.Embedding(case.sizes[1] + 1, _CHANNELS, padding_idx=0), _CHANNELS
        self.places = nn.Parameter(torch.randn(_LENGTH, size) * 0.02)
        nn.init.normal_(self.items.weight, std=0.02)
        self.first = nn.Sequential(nn.LayerNorm(size), nn.Dropout(dropout))
        layer = nn.TransformerEncoderLayer(size, 1, size, dropout, "gelu", batch_first=True)
        self.blocks = nn.ModuleList([layer, copy.deepcopy(layer)])
        self.case, self.rate = case, rate

    def forward(self, items: Tensor) -> Tensor:
        count = items.size(1)
        x = self.first(self.items(items) + self.places[-count:])
        hidden = (items == 0)[:, None] | torch.ones(count, count, dtype=torch.bool).triu(1)
        for block in self.blocks:
            x = block(x, hidden & ~torch.eye(count, dtype=torch.bool))
        return x

    def steps(self) -> Iterator[None]:
        optimizer = torch.optim.Adam(self.parameters(), self.rate)
        table = sequences(Follower.of(self.rank, self.case), _LENGTH + 1)
        # Users of like lengths share a batch, so that little of it is padding.
        batches = table[(table > 0).sum(1).argsort()].split(_BATCH)
        while True:
            for place in torch.randperm(len(batches)).tolist():
                rows = batches[place]
                rows = rows[:, -max(2, int((rows > 0).sum(1).max())) :]
                kept = rows[:, :-1] > 0
                x, true = self(rows[:, :-1])[kept], rows[:, 1:][kept]
                drawn = self.items(torch.randint(1, self.items.num_embeddings, (_NEGATIVES,)))
                logits = torch.cat([(x * self.items(true)).sum(1, keepdim=True), x @ drawn.t()], 1)
                optimizer.zero_grad()
                cross_entropy(logits, torch.zeros_like(true)).backward()
                optimizer.step()
                yield

    def rank(self, past: Follower, queries: Tensor, mode: int, seen: Tensor) -> Tensor:
        if (seen < len(past.times)).any():
            raise ValueError("SASRec is only asked after the last event")
        return self(sequences(past, _LENGTH)[queries[0]])[:, -1] @ self.items.weight[1:].t()

    def frozen(self) -> Follower:
        return Follower.of(copy.deepcopy(self).eval().rank, self.case)


def sasrec(case: Case, seconds: float) -> Follower:
    return trained_for(SASRec, case, _GRID, seconds)
