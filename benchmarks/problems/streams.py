"""Protocols with times: each stream, and the part that each of its events is in."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from benchmarks.problems.case import Case, Cases
from benchmarks.problems.measures import TopK
from benchmarks.problems.sources import data_path
from benchmarks.problems.stream_measures import NextFacts, NextReceivers, WithOwnInput

TRAIN, VALID, TEST = range(3)
_DEVELOPMENT_USERS, _DEVELOPMENT_EVENTS = 4000, 2000


class Stream(NamedTuple):
    graphs: dict[str, int]
    node_types: list[str]
    index: Tensor
    times: Tensor
    part: Tensor

    @staticmethod
    def of(types: list[str], index: np.ndarray, times: np.ndarray, part: np.ndarray) -> "Stream":
        sizes = {x: 1 + int(index[[x == other for other in types]].max()) for x in types}
        return Stream(sizes, types, *(torch.tensor(np.array(x)) for x in (index, times, part)))

    def only(self, *parts: int) -> "Stream":
        kept = torch.isin(self.part, torch.tensor(parts))
        return Stream(*self[:2], self.index[:, kept], self.times[kept], self.part[kept])

    def case(self, measure: Any) -> Case:
        return Case(self.graphs, tuple(self.node_types), self.index, measure, times=self.times)


def _next_items(whole: Stream, last: int, k: int, step: int = 1) -> Case:
    """For every ``step``-th user who has an event before the part ``last``."""
    past, later = whole.only(*range(last)), whole.only(last).index
    asked = torch.isin(later[0], past.index[0]) & (later[0] % step == 0)
    return past.case(TopK(later[:, asked], past.index, 1, k))


def beauty(learns_from_all: bool, seed: int) -> Cases:
    """The time of an item is its place from the end of its user's line. The last is the test, and
    the one before it is either learned from or only read as input."""
    lines = [
        [*map(int, x.split())] for x in data_path("beauty/Beauty.txt").read_text().splitlines()
    ]
    rows = np.array([(x[0], item, k) for x in lines for k, item in enumerate(x[1:], 2 - len(x))]).T
    whole = Stream.of(["user", "item"], rows[:2] - 1, rows[2], (TEST + rows[2]).clip(TRAIN))
    case = _next_items(whole, TEST, 10)
    inner = _next_items(whole, VALID, 10, len(lines) // _DEVELOPMENT_USERS)
    if not learns_from_all:
        shown = whole.only(VALID)
        case = replace(inner, measure=WithOwnInput(shown.index, shown.times, case.measure))
    return case, inner


def ml100k(seed: int) -> Cases:
    files = (data_path(f"ml100k/movielens_100k_u1.{part}") for part in ("base", "test"))
    rows = np.concatenate([np.loadtxt(file, np.int64) for file in files])
    rows = rows[rows[:, 3].argsort(kind="stable")].T
    part = np.searchsorted([80_000, 90_000], np.arange(rows.shape[1]), "right")
    whole = Stream.of(["user", "film"], rows[:2] - 1, rows[3], part)
    return _next_items(whole, TEST, 20), _next_items(whole, VALID, 20)


def uci(seed: int) -> Cases:
    table = pd.read_csv(data_path("uci/ml_uci.csv"))
    part = np.searchsorted(table.ts.quantile([0.7, 0.85]), table.ts)
    whole = Stream.of(["node", "node"], table[["u", "i"]].to_numpy().T - 1, table.ts, part)

    def case(last: int, count: int | None) -> Case:
        later = whole.only(last)
        index, times = later.index[:, :count], later.times[:count]
        wrong = np.random.default_rng(seed).choice(whole.index[1].unique(), len(times))
        measure = NextReceivers(index, times, torch.from_numpy(wrong), one_by_one=count is None)
        return whole.only(*range(last)).case(measure)

    return case(TEST, None), case(VALID, _DEVELOPMENT_EVENTS)


def icews14(seed: int) -> Cases:
    names = ("train", "valid", "test")
    files = [np.loadtxt(data_path(f"icews14/{name}.txt"), np.int64) for name in names]
    rows, part = np.concatenate(files).T, np.arange(3).repeat([*map(len, files)])
    whole = Stream.of(["entity", "relation", "entity"], rows[:3], rows[3], part)

    def case(last: int) -> Case:
        later = whole.only(*range(VALID, last + 1))
        return whole.only(TRAIN).case(NextFacts(later.index, later.times, later.part == last))

    return case(TEST), case(VALID)


def shop(count: int, seed: int = 0) -> Stream:
    """Made-up purchases: ten a customer and fifty an item. Half follow from the one before."""
    random, users, items = np.random.default_rng(seed), count // 10, count // 50
    user = random.integers(users, size=count)
    item, follows = (items * random.random(count) ** 2).astype(np.int64), random.random(count) < 0.5
    last, sequel = np.full(users, -1), random.permutation(items)
    for k in range(count):
        if follows[k] and last[user[k]] >= 0:
            item[k] = sequel[last[user[k]]]
        last[user[k]] = item[k]
    part = np.full(count, TRAIN)
    return Stream.of(["user", "item"], np.stack([user, item]), np.arange(count), part)
