"""Every call through each interface, on a small and a large problem of each kind."""

import io
import warnings
from collections.abc import Iterator
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
import torch

from benchmarks.problems.generated import CASES, Job, calls_of, near
from benchmarks.speed.measure import compile_all_loops, seconds, timed
from tgp_top import TOP
from tgp_top.cli import main
from tgp_top.nn import TOPPredictor

#: The nodes of the large problem of each kind. The small one has 300.
_LARGE = {
    "two graphs": 30_000,
    "no graphs, network": 30_000,
    "one type, features": 10_000,
    "features, new nodes": 10_000,
    "words": 10_000,
    "matching": 30_000,
    "triples": 20_000,
    "times": 5000,
    "labels": 5000,
}
_BATCH = 1024


def _of_model(job: Job, path: Path) -> dict[str, float]:
    model, fit = timed(partial(job.fit, "cpu"))
    calls = calls_of(job, model)
    calls["save"] = lambda m: m.save(path)
    calls["load"] = lambda _: TOP.load(path)
    times = {"fit": fit} | {name: seconds(partial(call, model)) for name, call in calls.items()}
    predictor = TOPPredictor(model)
    when = job.columns.get("times")
    for step in ("first step", "next step"):
        index = torch.stack([torch.randint(size, (_BATCH,)) for size in model.sizes])
        times[step] = seconds(partial(predictor, index, when if when is None else job.cut // 11))
    return times


def _of_commands(nodes: int, folder: Path) -> dict[str, float]:
    """In this process, so without the seconds of Python's imports."""
    links = pd.DataFrame(near(nodes, 8 * nodes).t().numpy(), columns=["user", "item"])
    links = links.astype(str).radd(["u", "i"])
    links.to_csv(folder / "links.csv", index=False)
    links[:50].assign(item="i0").to_csv(folder / "more.csv", index=False)
    user, item = (f"--given={name}={x}" for name, x in links.iloc[0].items())
    model = str(folder / "model")
    commands = {
        "fit": ["--graph=user", "--graph=item", "--tuples", f"{folder}/links.csv", "--out", model],
        "predict": [model, user],
        "explain": [model, user, item],
        "similar": [model, item],
        "evaluate": [model, "--predict=item", "--tuples", f"{folder}/more.csv"],
        "update": [model, "--tuples", f"{folder}/more.csv", "--out", f"{model}2"],
    }
    times = {}
    for name, arguments in commands.items():
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as errors:
            status, times[name] = timed(partial(main, [name, *arguments]))
        assert not status, errors.getvalue()
    return times


def _line(name: str, nodes: int, times: dict[str, float]) -> str:
    return f"{name}, {nodes:,} nodes, s: " + ", ".join(f"{k} {x:.2f}" for k, x in times.items())


def calls() -> Iterator[str]:
    compile_all_loops()
    warnings.simplefilter("ignore")
    for name, large in {**_LARGE, "commands": 30_000}.items():
        for nodes in (300, large):
            torch.manual_seed(0)
            with TemporaryDirectory() as folder:
                if name in CASES:
                    times = _of_model(CASES[name][0](nodes), Path(folder, "model"))
                else:
                    times = _of_commands(nodes, Path(folder))
            yield _line(name, nodes, times)
