"""Builds docs/fields.md and its plot from the runs."""

from pathlib import Path
from string import Template

import pandas as pd
from matplotlib.figure import Figure

from benchmarks.fields.published import PUBLISHED, Published
from benchmarks.fields.runs import METRICS
from benchmarks.peers.tuning import BUDGET
from benchmarks.problems import PROBLEMS
from benchmarks.results.methods import DEFAULT, PEERS
from tgp_top._files import atomic_write

_NOT_RUN = "not run"
_HEADER = (
    "Set",
    "Metric",
    f"`{DEFAULT}`",
    "Peer",
    "Published",
    "Against peer",
    "Against published",
    "Fit, s: `TOP()` / peer",
)


def _runs(table: pd.DataFrame, key: str, method: str) -> pd.DataFrame:
    return table[(table.problem == key) & (table.method == method)].set_index("seed")


def _published(key: str, metric: str) -> list[Published]:
    return [entry for entry in PUBLISHED.get(key, []) if metric in entry.figures]


def _figure(values: pd.Series, splits: int) -> str:
    if values.empty:
        return _NOT_RUN
    spread = f" ± {values.std():.3f}" if len(values) > 1 else ""
    note = f" ({len(values)} of {splits} splits)" if len(values) < splits else ""
    return f"{values.mean():.3f}{spread}{note}"


def _verdict(differences: pd.Series, metric: str) -> str:
    """By how much the default is ahead, over the splits that have both figures."""
    if differences.dropna().empty:
        return ""
    lead = round(differences.mean(), 3) * (-1 if metric == "mse" else 1)
    return f"{'wins' if lead > 0 else 'loses'} by {abs(lead):.3f}" if lead else "ties"


def _seconds(runs: pd.DataFrame) -> str:
    if runs.empty:
        return _NOT_RUN
    return f"{runs.seconds.mean():.{1 if runs.seconds.mean() < 10 else 0}f}"


def _rows(table: pd.DataFrame, key: str) -> list[list[str]]:
    problem, rows = PROBLEMS[key], []
    ours, peer = _runs(table, key, DEFAULT), _runs(table, key, PEERS[key])
    for metric in problem.metrics:
        papers = _published(key, metric)
        quoted = (
            f"{p.figures[metric]:g}{'' if p.same_split else '†'} ({p.source})" for p in papers
        )
        rows.append(
            [
                "" if rows else problem.title,
                METRICS[metric],
                _figure(ours[metric], len(problem.seeds)),
                f"{_figure(peer[metric], len(problem.seeds))} ({PEERS[key]})",
                "; ".join(quoted) or "none",
                _verdict(ours[metric] - peer[metric], metric),
                _verdict(ours[metric] - papers[0].figures[metric], metric) if papers else "",
                "" if rows else f"{_seconds(ours)} / {_seconds(peer)}",
            ]
        )
    return rows


def field_table(table: pd.DataFrame, field: str) -> str:
    keys = (key for key, problem in PROBLEMS.items() if problem.field == field)
    rows = [_HEADER, ["---"] * len(_HEADER), *(row for key in keys for row in _rows(table, key))]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def plot(table: pd.DataFrame) -> Figure:
    """A panel for each problem, with its first metric."""
    figure = Figure(figsize=(11, 6), layout="constrained")
    axes = list(figure.subplots(-(-len(PROBLEMS) // 3), 3).flat)
    for axis in axes[len(PROBLEMS) :]:
        axis.remove()
    for axis, (key, problem) in zip(axes, PROBLEMS.items(), strict=False):
        metric = problem.metrics[0]
        bars = [
            (name, _runs(table, key, name)[metric].astype(float).mean(), colour)
            for name, colour in ((DEFAULT, "#0b5cad"), (PEERS[key], "#a6a6a6"))
        ]
        for paper in _published(key, metric)[:1]:
            name = paper.source.split(",")[0] + ("" if paper.same_split else "†")
            bars.append((name, paper.figures[metric], "#e0b872"))
        for place, (_, value, colour) in enumerate(bars):
            length, label = (0, _NOT_RUN) if pd.isna(value) else (value, f"{value:.3f}")
            axis.bar_label(axis.barh(place, length, color=colour), [label], padding=3, fontsize=9)
        axis.set_yticks(range(len(bars)), [name for name, *_ in bars], fontsize=9)
        axis.set(
            xticks=[],
            ylim=(2.5, -0.5),
            xlim=(0, 0.35 if problem.field == "recommendation" else 1.18),
        )
        axis.set_title(
            f"{problem.title}: {METRICS[metric]}", loc="left", fontsize=10, weight="bold"
        )
        axis.spines[["top", "right", "bottom"]].set_visible(False)
    legend = (
        "Blue: this package. Grey: a peer on the same split. Sand: published († on another split)."
    )
    figure.supxlabel(f"{legend} Bars start at 0; scales differ.", fontsize=9)
    return figure


def write_page(table: pd.DataFrame, docs: Path) -> None:
    tables = {p.field: field_table(table, p.field) for p in PROBLEMS.values()}
    threads = "; ".join(
        f"{' or '.join(map(str, sorted(set(runs.threads)))) or _NOT_RUN} for {name}"
        for name, runs in (
            (f"`{DEFAULT}`", table[table.method == DEFAULT]),
            ("the peers", table[table.method.isin(PEERS.values())]),
        )
    )
    template = Template(Path(__file__).with_name("page.md").read_text("utf-8"))
    with atomic_write(docs / "fields.md") as file:
        file.write(template.substitute(tables, budget=BUDGET, threads=threads).encode())
    with atomic_write(docs / "fields" / "fields.png") as file:
        # Without the library's version in it, the file changes only when the picture does.
        plot(table).savefig(file, format="png", dpi=110, metadata={"Software": None})
