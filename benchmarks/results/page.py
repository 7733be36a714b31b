"""Writes docs/results.md and its pictures, and the headline table wherever that stands."""

import re
from collections.abc import Mapping
from pathlib import Path
from string import Template

from benchmarks.peers.tuning import FEW_TRIES, TRIES
from benchmarks.problems import JOBS, PROBLEMS
from benchmarks.results import paper, plots, tables
from benchmarks.results.plan import MOST_SECONDS, TIME_FACTOR, Run
from benchmarks.results.runs import Result
from benchmarks.results.summary import Summary
from tgp_top._files import atomic_write
from tgp_top.baselines.tucker import MAX_SETTINGS

_HEADLINE = re.compile(r"^\| Job \| Set \| Metric \|.*?(?=\n\n)", re.M | re.S)


def _write(path: Path, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode())


def page_text(summary: Summary, folder: Path) -> str:
    compared = paper.comparison(summary, folder / "paper.csv")
    return Template(Path(__file__).with_name("page.md").read_text("utf-8")).substitute(
        {job: tables.job_tables(summary, job) for job in JOBS},
        standing=tables.standing(summary),
        winners=paper.winners(compared),
        levels=paper.levels(compared),
        tries=TRIES,
        few_tries=FEW_TRIES,
        baseline_tries=MAX_SETTINGS,
        time_factor=TIME_FACTOR,
        most_minutes=MOST_SECONDS // 60,
    )


def write_page(results: Mapping[Run, Result], root: Path) -> None:
    """Everything on the page follows from ``results`` and the published values."""
    summary, folder = Summary(results), root / "docs" / "results"
    compared = paper.comparison(summary, folder / "paper.csv")
    _write(folder / "paper.csv", compared.to_csv(index=False, float_format="%.4g"))
    _write(folder / "all.csv", tables.all_figures(summary).to_csv(index=False, float_format="%.4g"))
    _write(root / "docs" / "results.md", page_text(summary, folder))
    plots.save(paper.plot(summary, compared), folder / "paper.png")
    plots.save(plots.accuracy_against_time(summary, [*PROBLEMS]), folder / "all.png")
    plots.save(plots.accuracy_against_time(summary, [*tables.HEADLINE]), folder / "headline.png")
    if (readme := root / "README.md").exists():
        _write(readme, _HEADLINE.sub(tables.headline(summary), readme.read_text("utf-8")))
