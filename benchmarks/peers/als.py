"""The ``implicit`` library's alternating least squares."""

from typing import ClassVar

import numpy as np
import scipy.sparse
import torch

from benchmarks.peers.base import Peer, summed
from tgp_top.baselines.training import Trial
from tgp_top.tuning.task import Task
from tgp_top.tuning.validation import validate
from tgp_top.typing import Settings


class ALS(Peer):
    """Weighted matrix factorisation (Hu et al., ICDM 2008), which has no place for a graph.

    Every given node is a user, so with three graphs a query is the sum of two users.
    """

    requires = ("implicit.cpu.als",)
    start: ClassVar = {"regularization": 10.0, "alpha": 10.0, "factors": 32}
    grids: ClassVar = {
        "regularization": (1.0, 3.0, 10.0, 30.0, 100.0),
        "alpha": (3.0, 10.0, 30.0, 100.0),
        "factors": (8, 16, 32, 64, 128),
    }

    def attempt(self, task: Task, settings: Settings) -> Trial:
        from implicit.cpu.als import AlternatingLeastSquares

        mode, train = task.modes[0], task.train.numpy()
        given = [j for j in range(len(task.sizes)) if j != mode]
        ones = np.ones(train.shape[1], dtype=np.float32)
        links = scipy.sparse.vstack(
            [
                scipy.sparse.csr_matrix(
                    (ones, (train[j], train[mode])), (task.sizes[j], task.sizes[mode])
                )
                for j in given
            ]
        )
        model = AlternatingLeastSquares(**settings, num_threads=1, random_state=self.seed)
        model.fit(links.sign().tocsr(), show_progress=False)
        tables = list(torch.from_numpy(model.user_factors).split([task.sizes[j] for j in given]))
        tables.insert(mode, torch.from_numpy(model.item_factors))
        scorer = summed(tables, mode)
        return Trial(scorer, validate(task, scorer), {})
