"""Each stream, with the part that its protocol gives each event."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from benchmarks.fields.sources import data_path

TRAIN, VALID, TEST = range(3)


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


def beauty() -> Stream:
    """The time of an item is its place from the end of its user's line."""
    lines = [
        [*map(int, x.split())] for x in data_path("beauty/Beauty.txt").read_text().splitlines()
    ]
    rows = np.array([(x[0], item, k) for x in lines for k, item in enumerate(x[1:], 2 - len(x))]).T
    return Stream.of(["user", "item"], rows[:2] - 1, rows[2], (TEST + rows[2]).clip(TRAIN))


def ml100k() -> Stream:
    files = (data_path(f"ml100k/movielens_100k_u1.{part}") for part in ("base", "test"))
    rows = np.concatenate([np.loadtxt(file, np.int64) for file in files])
    rows = rows[rows[:, 3].argsort(kind="stable")].T
    part = np.searchsorted([80_000, 90_000], np.arange(rows.shape[1]), "right")
    return Stream.of(["user", "film"], rows[:2] - 1, rows[3], part)


def uci() -> Stream:
    table = pd.read_csv(data_path("uci/ml_uci.csv"))
    part = np.searchsorted(table.ts.quantile([0.7, 0.85]), table.ts)
    return Stream.of(["node", "node"], table[["u", "i"]].to_numpy().T - 1, table.ts, part)


def icews14() -> Stream:
    names = ("train", "valid", "test")
    files = [np.loadtxt(data_path(f"icews14/{name}.txt"), np.int64) for name in names]
    rows, part = np.concatenate(files).T, np.arange(3).repeat([*map(len, files)])
    return Stream.of(["entity", "relation", "entity"], rows[:3], rows[3], part)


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
