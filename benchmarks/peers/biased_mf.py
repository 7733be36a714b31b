"""Matrix factorisation of ratings with an offset for each node (Koren et al., 2009), by
alternating least squares."""

from collections.abc import Iterator
from itertools import product

import torch

from benchmarks.peers.tuning import Fitted, tuned
from benchmarks.problems.case import Case
from tgp_top.terms.kernels.operators import Sparse

_SWEEPS = 15


def _train(case: Case, rank: int, ridge: float) -> Iterator[Fitted]:
    """A node's row is its offset, its factors and a one. It meets the other node's, reversed."""
    sizes, cells, values, mean = case.sizes, case.train, case.values, case.values.mean()
    rows = [torch.cat([0.1 * torch.randn(n, rank + 1), torch.ones(n, 1)], 1) for n in sizes]
    mask, table = (Sparse.of(cells[0], cells[1], x, sizes) for x in (values**0, values - mean))
    for _, own in product(range(_SWEEPS), (0, 1)):
        other = rows[1 - own].flip(1)
        outer = (other[:, :-1, None] * other[:, None]).flatten(1)
        gram = ((mask.t() if own else mask) @ outer).view(-1, rank + 1, rank + 2)
        pull = (table.t() if own else table) @ other[:, :-1] - gram[:, :, -1]
        rows[own][:, :-1] = torch.linalg.solve(gram[:, :, :-1] + ridge * torch.eye(rank + 1), pull)
    yield Fitted(lambda index: mean + (rows[0][index[0]] * rows[1][index[1]].flip(1)).sum(1))


def biased_mf(case: Case) -> Fitted:
    ladders = {"ridge": (1, 3, 6, 10, 15, 30), "rank": (4, 8, 16, 32)}
    return tuned(_train, case, {"ridge": 10, "rank": 8}, ladders)
