"""A fit and every user's top twenty, against alternating least squares."""

from collections.abc import Callable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from torch import Tensor

from benchmarks.fields.peers import als
from benchmarks.problems import PROBLEMS
from benchmarks.problems.measures import TopK
from benchmarks.results.methods import top
from benchmarks.speed.measure import compile_loops, timed
from tgp_top.tuples import Answers

#: The settings that ALS chooses in docs/fields.md. Choosing them is not timed.
ALS_SETTINGS: dict = {
    "gowalla": {"regularization": 4, "factors": 128, "alpha": 32},
    "ml1m": {"regularization": 64, "factors": 256, "alpha": 4},
}


def _top_twenty(
    score_all: Callable[[Tensor, int], Tensor], users: Tensor, known: Answers
) -> Tensor:
    parts = []
    for part in users.split(512, 1):
        scores = score_all(part, 1)
        scores[known.of(part)] = -torch.inf
        parts.append(scores.topk(20).indices)
    return torch.cat(parts)


def against_als(name: str) -> Iterator[str]:
    case = PROBLEMS[name].case()
    measure, known = case.measure, Answers(case.train, 1)
    assert isinstance(measure, TopK)
    users = torch.arange(case.sizes[0]).repeat(2, 1)

    def quality(nodes: Tensor) -> str:
        found = measure.of_lists(users, nodes)
        return f"recall {found['recall']:.4f}, NDCG {found['ndcg']:.4f}"

    compile_loops()
    model, fit = timed(lambda: top(case))
    nodes, answering = timed(lambda: model.recommend(users, 1, 20)[1])
    ours, exact = fit + answering, model.recommend(users[:, ::60], 1, 20, tolerance=0)[1]
    kept = (exact[:, :, None] == nodes[::60, None]).any(2).float().mean()
    with TemporaryDirectory() as folder:
        model.save(path := Path(folder, "model"))
        size = path.stat().st_size / 1e6
    yield f"TOP(): fit {fit:.1f} s, answers {answering:.1f} s, {quality(nodes)}"
    yield f"  {kept:.3f} of the top twenty among all items; a file of {size:.1f} MB"

    nodes, theirs = timed(
        lambda: _top_twenty(next(als._train(case, **ALS_SETTINGS[name])).score_all, users, known)
    )
    yield f"ALS: {theirs:.1f} s, {quality(nodes)}, {theirs / ours:.2f}x"
