"""PyG's ComplEx on a knowledge graph, for a given time.

It gets the training that is known to suit it (Lacroix et al., ICML 2018; Ruffinelli et al., ICLR
2020) and not PyG's loss of one negative: inverse relations, the N3 norm, and a softmax over shared
negatives.
"""

import copy
from collections.abc import Iterator

import torch
from torch import Tensor

from benchmarks.peers.kge import ComplExVectors
from benchmarks.peers.tuning import Fitted, trained_for
from benchmarks.problems.case import Case

_CHANNELS, _BATCH, _NEGATIVES = 128, 1024, 1024
# Adagrad's step size, and the weight of the N3 norm.
_GRID = [{"rate": rate, "decay": x} for rate, x in ((0.1, 0.01), (0.1, 0.05), (0.3, 0.1))]


class _ComplEx(ComplExVectors):
    def entities(self, nodes: Tensor) -> Tensor:
        return torch.cat([self.node_emb(nodes), self.node_emb_im(nodes)], 1)

    def penalty(self, head: Tensor, relation: Tensor, tail: Tensor) -> Tensor:
        nodes = torch.cat([head, tail])
        squares = (
            self.node_emb(nodes).square() + self.node_emb_im(nodes).square(),
            self.rel_emb(relation).square() + self.rel_emb_im(relation).square(),
        )
        return sum((x * (x + 1e-12).sqrt()).sum() for x in squares)


class Learner:
    def __init__(self, case: Case, rate: float, decay: float) -> None:
        (entities, self._relations, _), self._decay = case.sizes, decay
        self.model = _ComplEx(entities, 2 * self._relations, _CHANNELS, sparse=True)
        self._optimizer = torch.optim.Adagrad(self.model.parameters(), rate)
        inverse = case.train.flip(0) + case.train.new_tensor([[0], [self._relations], [0]])
        self._triples = torch.cat([case.train, inverse], 1)
        chance = torch.bincount(self._triples[2], minlength=entities) ** 0.75 + 1
        self._chance = chance / chance.sum()

    def steps(self) -> Iterator[None]:
        model, triples = self.model, self._triples
        while True:
            head, relation, tail = triples[:, torch.randint(triples.size(1), (_BATCH,))]
            drawn = torch.multinomial(self._chance, _NEGATIVES, True)
            queries = model.heads(head, relation)
            right = (queries * model.entities(tail)).sum(1)
            wrong = queries @ model.entities(drawn).t() - (self._chance[drawn] * _NEGATIVES).log()
            wrong = wrong.masked_fill(drawn == tail[:, None], -torch.inf)
            loss = torch.nn.functional.softplus(wrong.logsumexp(1) - right).sum()
            self._optimizer.zero_grad()
            (loss + self._decay * model.penalty(head, relation, tail)).backward()
            self._optimizer.step()
            yield

    def frozen(self) -> Fitted:
        model = copy.deepcopy(self.model).requires_grad_(False)
        entities = model.tails()

        def score_all(index: Tensor, mode: int) -> Tensor:
            relation = index[1] + self._relations * (mode == 0)
            return model.heads(index[2 - mode], relation) @ entities.t()

        return Fitted(score_all=score_all)


def complex_n3(case: Case, seconds: float) -> Fitted:
    return trained_for(Learner, case, _GRID, seconds)
