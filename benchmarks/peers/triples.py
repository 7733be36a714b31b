"""PyG's ComplEx and RotatE on a knowledge graph, for a given time.

They get the training that is known to suit them (Lacroix et al., ICML 2018; Ruffinelli et al., ICLR
2020) and not PyG's loss of one negative: inverse relations, and a softmax over shared negatives.
"""

import copy
import time
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch_geometric.nn as pyg
from torch import Tensor

from benchmarks.peers.kge import ComplExVectors

_CHANNELS, _BATCH, _NEGATIVES = 128, 1024, 1024
# The share of the time in which all settings are tried, and the checks in the rest of it.
_RACE, _CHECKS = 0.3, 8


class ComplEx(ComplExVectors):
    #: Adagrad's step size, and the weight of the N3 norm.
    settings: Sequence[tuple[float, float]] = ((0.1, 0.01), (0.1, 0.05), (0.3, 0.1))

    def entities(self, nodes: Tensor) -> Tensor:
        return torch.cat([self.node_emb(nodes), self.node_emb_im(nodes)], 1)

    def against(self, queries: Tensor, entities: Tensor) -> Tensor:
        return queries @ entities.t()

    def paired(self, queries: Tensor, entities: Tensor) -> Tensor:
        return (queries * entities).sum(1)

    def penalty(self, head: Tensor, relation: Tensor, tail: Tensor) -> Tensor:
        nodes = torch.cat([head, tail])
        squares = (
            self.node_emb(nodes).square() + self.node_emb_im(nodes).square(),
            self.rel_emb(relation).square() + self.rel_emb_im(relation).square(),
        )
        return sum((x * (x + 1e-12).sqrt()).sum() for x in squares)


class RotatE(pyg.RotatE):
    settings: Sequence[tuple[float, float]] = ((0.1, 0.0), (0.3, 0.0), (1.0, 0.0))
    entities = ComplEx.entities

    def heads(self, head: Tensor, relation: Tensor) -> Tensor:
        real, imaginary, angle = self.node_emb(head), self.node_emb_im(head), self.rel_emb(relation)
        cos, sin = angle.cos(), angle.sin()
        return torch.cat([real * cos - imaginary * sin, imaginary * cos + real * sin], 1)

    def against(self, queries: Tensor, entities: Tensor) -> Tensor:
        norms = queries.square().sum(1, keepdim=True) + entities.square().sum(1)
        squares = torch.addmm(norms, queries, entities.t(), alpha=-2)
        return self.margin - squares.clamp(min=1e-6).sqrt()

    def paired(self, queries: Tensor, entities: Tensor) -> Tensor:
        return self.margin - ((queries - entities).square().sum(1) + 1e-6).sqrt()


class Training:
    """One setting, which can be trained on and on."""

    def __init__(self, cls: Any, sizes: Sequence[int], train: Tensor, setting: Sequence[float]):
        (entities, self._relations), (rate, self._decay) = sizes, setting
        self.model = cls(entities, 2 * self._relations, _CHANNELS, sparse=True)
        self.settings, self.seen = {"rate": rate, "decay": self._decay}, 0
        self._optimizer = torch.optim.Adagrad(self.model.parameters(), rate)
        inverse = train.flip(0) + train.new_tensor([[0], [self._relations], [0]])
        self._triples = torch.cat([train, inverse], 1)
        chance = torch.bincount(self._triples[2], minlength=entities) ** 0.75 + 1
        self._chance = chance / chance.sum()

    def _step(self) -> None:
        model, triples = self.model, self._triples
        head, relation, tail = triples[:, torch.randint(triples.size(1), (_BATCH,))]
        drawn = torch.multinomial(self._chance, _NEGATIVES, True)
        queries = model.heads(head, relation)
        right = model.paired(queries, model.entities(tail))
        wrong = model.against(queries, model.entities(drawn))
        wrong = wrong - (self._chance[drawn] * _NEGATIVES).log()
        wrong = wrong.masked_fill(drawn == tail[:, None], -torch.inf)
        loss = torch.nn.functional.softplus(wrong.logsumexp(1) - right).sum()
        if self._decay:
            loss = loss + self._decay * model.penalty(head, relation, tail)
        self._optimizer.zero_grad()
        loss.backward()
        self._optimizer.step()
        self.seen += _BATCH

    def run(self, seconds: float) -> None:
        end = time.process_time() + seconds
        self._step()
        while time.process_time() < end:
            self._step()
        self.settings["epochs"] = round(self.seen / self._triples.size(1), 1)

    @torch.no_grad()
    def score_all(self, index: Tensor, mode: int) -> Tensor:
        model, relation = self.model, index[1] + self._relations * (mode == 0)
        entities = model.entities(torch.arange(model.num_nodes))
        return model.against(model.heads(index[2 - mode], relation), entities)


def train_for(
    cls: Any,
    sizes: Sequence[int],
    train: Tensor,
    quality: Callable[[Training], float],
    seconds: float,
) -> Training:
    """Tries each setting, goes on with the best, and returns its best state. ``seconds`` are those
    of the processor, and the checks of ``quality`` are free."""
    torch.manual_seed(0)
    trainings = [Training(cls, sizes, train, setting) for setting in cls.settings]
    for training in trainings:
        training.run(_RACE * seconds / len(trainings))
    leader = max(trainings, key=quality)
    best = quality(leader), copy.deepcopy(leader)
    for _ in range(_CHECKS):
        leader.run((1 - _RACE) * seconds / _CHECKS)
        if (figure := quality(leader)) > best[0]:
            best = figure, copy.deepcopy(leader)
    return best[1]
