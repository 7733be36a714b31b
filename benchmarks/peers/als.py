"""The ``implicit`` library's alternating least squares (Hu et al., ICDM 2008)."""

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse
import torch
from threadpoolctl import threadpool_limits

from benchmarks.peers.base import dot_products, summed
from benchmarks.peers.tuning import Fitted, tuned
from benchmarks.problems import Case

_ALPHAS = (1, 2, 4, 8, 16, 32, 64, 128)
_FEW_TUPLES = 10_000


def _train(case: Case, alpha: float, regularization: float, factors: int) -> Iterator[Fitted]:
    """The ranked mode holds the items. Every other node is a user, and a query sums its nodes."""
    from implicit.cpu.als import AlternatingLeastSquares

    mode, sizes, train = case.mode, case.sizes, case.train.numpy()
    given, ones = [j for j in range(len(sizes)) if j != mode], np.ones(train.shape[1], np.float32)
    counts = scipy.sparse.vstack(
        [
            scipy.sparse.csr_matrix((ones, (train[j], train[mode])), (sizes[j], sizes[mode]))
            for j in given
        ]
    )
    threads = torch.get_num_threads()
    with threadpool_limits(1, "blas"):
        model = AlternatingLeastSquares(
            factors, regularization, alpha, num_threads=threads, random_state=case.seed
        )
        model.fit(counts.tocsr(), show_progress=False)
    tables = [*torch.from_numpy(model.user_factors).split([sizes[j] for j in given])]
    tables.insert(mode, torch.from_numpy(model.item_factors))
    yield dot_products(summed(tables, mode), tables[mode], mode)


def als(case: Case, **budget: int) -> Fitted:
    # The sparser the table, the more a link must weigh against the empty cells.
    count = case.train.size(1)
    guess = math.sqrt(case.sizes[0] * case.sizes[case.mode] / count)
    alpha = min(_ALPHAS, key=lambda rung: abs(math.log(rung / guess)))
    ladders = {
        "regularization": (1, 2, 4, 8, 16, 32, 64, 128, 256, 512),
        "factors": (8, 16, 32, 64, 128, 256),
        "alpha": _ALPHAS,
    }
    regularization, factors = (64, 128) if count > _FEW_TUPLES else (16, 32)
    start = {"regularization": regularization, "factors": factors, "alpha": alpha}
    return tuned(_train, case, start, ladders, **budget)
