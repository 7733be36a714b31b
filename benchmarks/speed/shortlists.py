"""How many of the best items a shortlist keeps, and the size of a model's file."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import torch

from benchmarks.problems import PROBLEMS
from benchmarks.results.methods import top


def shortlists() -> Iterator[str]:
    for name in ("ml1m", "gowalla"):
        model = top(PROBLEMS[name].case())
        users = torch.arange(0, model.sizes[0], 60).repeat(2, 1)
        found, exact = (model.recommend(users, 1, 20, tolerance=x)[1] for x in (None, 0))
        kept = (exact[:, :, None] == found[:, None]).any(2).float().mean()
        with TemporaryDirectory() as folder:
            model.save(path := Path(folder, "model"))
            size = path.stat().st_size / 1e6
        yield f"{name}: {kept:.3f} of the top twenty among all items; a file of {size:.0f} MB"
