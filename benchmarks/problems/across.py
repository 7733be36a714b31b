"""Protocols in which the graphs do the work: matching, words, features, and another graph."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.random import default_rng
from torch import Tensor
from torch_geometric.data import Data

from benchmarks.problems.case import Case, Cases
from benchmarks.problems.measures import Cells, FilteredRanks, Metrics, Model, TopK, areas
from benchmarks.problems.sources import data_path
from tgp_top import TOP

#: So many first features of each side decide the planted links.
PLANTED_FEATURES = 3
_MOST_CELLS = 2**27  # More are sampled.


@dataclass(frozen=True)
class Partners:
    """Whether a node's partner scores highest: among the ``targets``, and among all nodes."""

    test: Tensor
    targets: Tensor

    def __call__(self, model: Model) -> Metrics:
        hits = []
        for batch in self.test[:, : _MOST_CELLS // len(self.targets)].split(512, 1):
            scores = model.score_all(batch, 1)
            ahead = scores >= scores.gather(1, batch[1, :, None])
            hits.append(torch.stack([ahead[:, self.targets].sum(1), ahead.sum(1)]) == 1)
        among, anywhere = torch.cat(hits, 1).float().mean(1).tolist()
        return {"hits@1": among, "hits@1 of all": anywhere}


def _matching_cases(graphs: dict[str, Data], pairs: Tensor, known: int, **more: Any) -> Cases:
    case = Case(
        graphs, (*graphs,), pairs[:, :known], Partners(pairs[:, known:], pairs[1, known:]), **more
    )
    cut = 4 * known // 5
    return case, replace(
        case, train=pairs[:, :cut], measure=Partners(pairs[:, cut:known], pairs[1, cut:])
    )


def dbp15k(seed: int) -> Cases:
    """The files number partners alike, so the nodes are shuffled."""
    rng = default_rng(seed)
    graphs = {}
    pairs = rng.permutation(np.loadtxt(data_path("dbp15k/ref_ent_ids"), int)).T.copy()
    for side, name in enumerate(("zh", "en")):
        ids = np.loadtxt(data_path(f"dbp15k/ent_ids_{side + 1}"), int, usecols=0, encoding="utf-8")
        numbers = pd.Index(rng.permutation(ids)).get_indexer
        head, relation, tail = np.loadtxt(data_path(f"dbp15k/triples_{side + 1}"), int).T
        edges = torch.tensor(np.stack([numbers(head), numbers(tail)]))
        graphs[name] = Data(edge_index=edges, edge_type=torch.tensor(relation), num_nodes=len(ids))
        pairs[side] = numbers(pairs[side])
    return _matching_cases(graphs, torch.from_numpy(pairs), 4500, relations="edge_type")


def noisy_copies(size: int, seed: int = 0) -> Cases:
    """Each copy of a random graph of mean degree 8 loses a tenth of the nodes' edges whole, and a
    fifth of the other edges. A tenth of the nodes have a known partner."""
    rng = default_rng(seed)
    edges = rng.integers(size, size=(2, 4 * size))
    numbers = np.stack([rng.permutation(size) for _ in "ab"])
    present = rng.random((2, size)) < 0.9
    graphs = {}
    for name, own, marks in zip("ab", numbers, present, strict=True):
        kept = marks[edges].all(0) & (rng.random(edges.shape[1]) < 0.8)
        graphs[name] = Data(edge_index=torch.from_numpy(own[edges[:, kept]]), num_nodes=size)
    return _matching_cases(graphs, torch.from_numpy(numbers[:, present.all(0)].copy()), size // 10)


@dataclass(frozen=True)
class AmongNew:
    """Recall and NDCG of each user's best twenty of the ``new`` items."""

    test: Tensor
    new: Tensor

    def __call__(self, model: Any) -> Metrics:
        users = self.test[0].unique().repeat(2, 1)
        if isinstance(model, TOP):
            best = model.recommend(users, 1, 20, self.new)[1]
        else:
            scores = (model.score_all(batch, 1)[:, self.new] for batch in users.split(512, 1))
            best = self.new[torch.cat([each.topk(20).indices for each in scores])]
        return TopK(self.test, self.test[:, :0], 1, 20).of_lists(users, best)


def citeulike(seed: int) -> Cases:
    """Each paper's text is its words, as often as it has them."""

    def lines(name: str) -> list[list[str]]:
        return [x.split() for x in data_path(f"citeulike/{name}").read_text("utf-8").splitlines()]

    words = ["".join(line) for line in lines("vocabulary.dat")]
    counts = ([map(int, x.split(":")) for x in line[1:]] for line in lines("mult.dat"))
    texts = ["".join(f"{words[word]} " * times for word, times in each) for each in counts]
    users = lines("users.dat")
    links = torch.tensor([(u, int(x)) for u, line in enumerate(users) for x in line[1:]]).t()
    graphs = {
        "user": len(users),
        "paper": pd.DataFrame({"paper": range(len(texts)), "text": texts}),
    }
    fifths = torch.from_numpy(default_rng(seed).permutation(len(texts))).chunk(5)
    cases = []
    for new in fifths[:2]:
        is_new = torch.isin(links[1], new)
        measure = AmongNew(links[:, is_new], new)
        links = links[:, ~is_new]
        cases.append(Case(graphs, ("user", "paper"), links, measure, mode=1, new_nodes=True))
    return cases[0], cases[1]


def planted_features(seed: int, size: int = 2000) -> Cases:
    """Each user draws four items, and a fifth of the users are new. Its development case is
    another draw."""

    def case(seed: int) -> Case:
        generator = torch.Generator().manual_seed(seed)
        users, items = torch.randn(2, size, 40, generator=generator)
        logits = 1.5 * users[:, :PLANTED_FEATURES] @ items[:, :PLANTED_FEATURES].t()
        drawn = logits.softmax(1).multinomial(4, generator=generator)
        links = torch.stack([torch.arange(size).repeat_interleave(4), drawn.flatten()])
        true, train = links[:, links[0] < size // 5], links[:, links[0] >= size // 5]
        false = true.repeat(1, 10)
        false[1] = torch.randint(size, false[1].shape, generator=generator)
        test = torch.cat([true, false], 1)
        measure = Cells(test, (torch.arange(test.size(1)) < true.size(1)).float(), areas)
        graphs = {"user": Data(x=users), "item": Data(x=items)}
        return Case(graphs, ("user", "item"), train, measure, new_nodes=True)

    return case(seed), case(seed + 100)


@dataclass(frozen=True)
class OnAnother:
    """Filtered ranks in another graph, which a model is given through its ``on``."""

    graphs: dict[str, int]
    known: Tensor
    test: Tensor

    def __call__(self, model: Any) -> Metrics:
        return FilteredRanks(self.test, self.known)(model.on(self.graphs, self.known))


def grail(name: str, seed: int) -> Cases:
    """Its development case hides a seventh of the second graph's known triples."""

    def read(folder: str, *parts: str) -> list[np.ndarray]:
        return [np.loadtxt(data_path(f"grail/{folder}/{x}.txt"), str).T for x in parts]

    first, second = read(name, "train", "valid"), read(f"{name}_ind", "train", "valid", "test")
    relations = np.unique(first[0][1])

    def numbered(known: np.ndarray, *others: np.ndarray) -> OnAnother:
        entities = np.unique(np.concatenate([known, *others], 1)[::2])
        ids = entities, relations, entities
        parts = (
            torch.tensor(np.stack([*map(np.searchsorted, ids, part)]))
            for part in (known, np.concatenate(others, 1))
        )
        return OnAnother({"entity": len(entities), "relation": len(relations)}, *parts)

    own, other = numbered(*first), numbered(*second)
    case = Case(own.graphs, ("entity", "relation", "entity"), own.known, other)
    held = torch.from_numpy(default_rng(seed).random(other.known.size(1)) < 1 / 7)
    inner = replace(other, known=other.known[:, ~held], test=other.known[:, held])
    return case, replace(case, measure=inner)
