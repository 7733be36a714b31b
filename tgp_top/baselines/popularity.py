import torch

from tgp_top.baselines import schemas
from tgp_top.baselines.scorers import CountScorer
from tgp_top.data import Task
from tgp_top.model.estimator import Estimator
from tgp_top.typing import Settings


class Popularity(Estimator):
    """Scores a tuple by how often its nodes occur in the known tuples. It ignores the graphs.

    Example:
        >>> Popularity().fit([3, 3], [[0, 1], [2, 2]]).recommend([[2], [0]], 1, k=1)[1].item()
        2
    """

    _schema = schemas.COUNTS

    def _fit(self, task: Task) -> tuple[CountScorer, Settings]:
        pairs = zip(task.train, task.sizes, strict=True)
        return CountScorer([torch.bincount(row, minlength=n).log1p() for row, n in pairs]), {}
