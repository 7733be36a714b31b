"""Values on a sparse table: `TOP()` against offsets alone and alternating least squares.

python -m benchmarks.ratings [ml100k synthetic]
"""

import sys
import time
from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from benchmarks.fields import sources
from tgp_top import TOP
from tgp_top.kernels.operators import Sparse

_RANKS, _RIDGES, _SWEEPS = (4, 8, 16), (1, 3, 10, 15, 30), 15

Predict = Callable[[Tensor], Tensor]


class Ratings(NamedTuple):
    sizes: list[int]
    cells: Tensor
    values: Tensor

    def part(self, places: Tensor) -> "Ratings":
        return Ratings(self.sizes, self.cells[:, places], self.values[places])

    def split(self, held: int) -> tuple["Ratings", "Ratings"]:
        order = torch.randperm(len(self.values), generator=torch.Generator().manual_seed(0))
        return self.part(order[held:]), self.part(order[:held])

    def rmse(self, predict: Predict) -> float:
        return float((predict(self.cells) - self.values).square().mean().sqrt())


def _ml100k() -> tuple[Ratings, Ratings]:
    train, test = (Ratings([943, 1682], *sources.ml100k(part)) for part in ("base", "test"))
    return train, test


def _synthetic() -> tuple[Ratings, Ratings]:
    """Rank 5 with a variance of 1, plus offsets and noise with standard deviations of 0.3."""
    torch.manual_seed(0)
    sizes = [20_000, 10_000]
    cells = torch.stack([torch.randint(n, (520_000,)) for n in sizes]).unique(dim=1)
    left, right = (torch.randn(n, 6)[row] for n, row in zip(sizes, cells, strict=True))
    rest = left[:, 0] + right[:, 0] + torch.randn(len(left))
    values = (left * right)[:, 1:].sum(1) / 5**0.5 + 0.3 * rest
    return Ratings(sizes, cells, values).split(len(values) - 500_000)


def _als(train: Ratings, rank: int, ridge: float) -> Predict:
    """With offsets: a node's row is its offset, its factors and a one, and meets one reversed."""
    torch.manual_seed(0)
    (sizes, cells, values), mean = train, train.values.mean()
    rows = [torch.cat([0.1 * torch.randn(n, rank + 1), torch.ones(n, 1)], 1) for n in sizes]
    mask, table = (Sparse.of(cells[0], cells[1], x, sizes) for x in (values**0, values - mean))
    for _, own in product(range(_SWEEPS), (0, 1)):
        other = rows[1 - own].flip(1)
        outer = (other[:, :-1, None] * other[:, None]).flatten(1)
        gram = ((mask.t() if own else mask) @ outer).view(-1, rank + 1, rank + 2)
        pull = (table.t() if own else table) @ other[:, :-1] - gram[:, :, -1]
        rows[own][:, :-1] = torch.linalg.solve(gram[:, :, :-1] + ridge * torch.eye(rank + 1), pull)
    return lambda index: mean + (rows[0][index[0]] * rows[1][index[1]].flip(1)).sum(1)


def _tuned_als(train: Ratings) -> Predict:
    rest, held = train.split(len(train.values) // 10)
    return _als(train, *min(product(_RANKS, _RIDGES), key=lambda x: held.rmse(_als(rest, *x))))


def _top(model: TOP) -> Callable[[Ratings], Predict]:
    return lambda train: model.fit(train.sizes, train.cells, values=train.values).score


DATA = {"ml100k": _ml100k, "synthetic": _synthetic}
METHODS = {
    "`TOP()`": _top(TOP()),
    '`head="none"`': _top(TOP(head="none")),
    "Offsets alone": _top(TOP(regressor="offsets", head="none")),
    "Tuned ALS": _tuned_als,
}

if __name__ == "__main__":
    print("| Data | Method | RMSE | Time of a fit, over that of `TOP()` |")
    print("| --- | --- | ---: | ---: |")
    for name in sys.argv[1:] or DATA:
        (train, test), times = DATA[name](), []
        for method, fit in METHODS.items():
            start, predict = time.process_time(), fit(train)
            times.append(time.process_time() - start)
            error, ratio = test.rmse(predict), times[-1] / times[0]
            print(f"| {name} | {method} | {error:.3f} | {ratio:.2f} |", flush=True)
