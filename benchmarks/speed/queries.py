"""The default model's queries and pair scores on large graphs, against one sparse product."""

from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from scipy.sparse import csr_array
from torch_geometric.data import Data

from benchmarks.speed.measure import compile_loops, in_new_process, peak_gib, random_graph, seconds
from tgp_top import TOP, SimilarityGraph

DOCS = Path(__file__).resolve().parents[2] / "docs"
_QUERIES, _CHECKED, _BAND = 1000, 16 * 10**6, 50


def banded_graph(size: int, entries: int, seed: int) -> Data:
    """Each edge joins two nodes whose numbers differ by at most 50."""
    generator = torch.Generator().manual_seed(seed)
    first = torch.randint(size, (entries // 2,), generator=generator)
    gap = torch.randint(1, _BAND + 1, first.shape, generator=generator)
    return Data(edge_index=torch.stack([first, (first + gap) % size]), num_nodes=size)


def power_law_graph(size: int, entries: int, seed: int) -> Data:
    """Chung and Lu's model with an exponent of 2.5, in a random order of the nodes."""
    generator = torch.Generator().manual_seed(seed)
    places = torch.rand(2, entries // 2, generator=generator, dtype=torch.float64) ** 3 * size
    return Data(edge_index=torch.randperm(size, generator=generator)[places.long()], num_nodes=size)


GRAPHS = {"banded": banded_graph, "random": random_graph, "power-law": power_law_graph}


def problem(kind: str, size: int) -> tuple[list[Data], torch.Tensor]:
    """Tuples come in pairs, one edge apart in each graph, so the graphs carry evidence."""
    graphs = [GRAPHS[kind](size, 10 * size, seed) for seed in (1, 2)]
    return graphs, torch.stack([graph.edge_index[:, : size // 2].flatten() for graph in graphs])


def _product_time(graph: Data) -> float:
    row, col = graph.edge_index.numpy().astype(np.int32)
    matrix = csr_array((np.ones(len(row), np.float32), (row, col)), (graph.num_nodes,) * 2)
    matrix, vector = (matrix + matrix.T).tocsr(), np.ones(graph.num_nodes, np.float32)
    return seconds(lambda: matrix @ vector, 9)


def _agreement(model: TOP, asked: torch.Tensor) -> dict[str, float]:
    """Against dense blocks. A node that ties with the tenth is as right as the tenth."""
    kept, errors = [], []
    for part in asked.split(32, 1):
        (scores, nodes), table = model.recommend(part, 1), model._unknown_scores(part, 1)
        best, exact = table.topk(10).values, table.gather(1, nodes)
        kept.append(exact >= best[:, -1:] - 1e-5 * best[:, -1:].abs())
        errors.append((scores - exact).abs().amax(1) / best.abs().amax(1))
    return {
        "kept": float(torch.cat(kept).float().mean()),
        "error": float(torch.cat(errors).median()),
    }


def _gain_of_a_thread(call: Callable[[], object]) -> float:
    """The median time on one thread over that on two, which take turns."""
    times: dict[int, list[float]] = {2: [], 1: []}
    for _, threads in product(range(3), times):
        torch.set_num_threads(threads)
        times[threads].append(seconds(call))
    return float(np.median(times[1]) / np.median(times[2]))


def _measure(kind: str, size: int) -> dict:
    torch.set_num_threads(1)
    compile_loops()
    graphs, known = problem(kind, size)
    generator, model = torch.Generator().manual_seed(0), TOP()
    first, asked = torch.randint(size, (2, 2, _QUERIES), generator=generator)
    many = torch.randint(size, (2, 2 * _QUERIES), generator=generator)
    found: dict = {"fit": seconds(lambda: model.fit(graphs, known)), "head": model.settings["head"]}
    found["first"] = seconds(lambda: model.recommend(first, 1))
    found["query"] = seconds(lambda: model.recommend(asked, 1)) / _QUERIES
    alone = iter(first.split(1, 1))
    found["alone"] = seconds(lambda: model.recommend(next(alone), 1), 51)
    found["threads"] = _gain_of_a_thread(lambda: model.recommend(many, 1))
    found["peak"] = peak_gib()
    model.score(first)
    found["pair"] = seconds(lambda: model.score(asked)) / _QUERIES
    found["product"] = _product_time(graphs[1])
    found["block"] = seconds(lambda: model.score_all(asked[:, :8], 1)) / 8
    return found | _agreement(model, asked[:, : min(128, _CHECKED // size)])


def _plot(rows: pd.DataFrame) -> None:
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for (kind, part), color in zip(
        rows.groupby("graphs"), ("#0b5cad", "#c2571a", "#2b8a3e"), strict=False
    ):
        left.loglog(part.nodes, part.fit, "o-", color=color, label=kind)
        right.loglog(part.nodes, 1e3 * part["query"], "o-", color=color)
        right.loglog(part.nodes, 1e3 * part.block, "o:", color=color, mfc="white")
    left.set(title="Fit", ylabel="seconds", xlabel="nodes in each graph")
    right.set(
        title="One query of 1,000 (dotted: all scores)",
        ylabel="milliseconds",
        xlabel="nodes in each graph",
    )
    left.legend(frameon=False)
    for axis in (left, right):
        axis.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "speed.png", dpi=110, metadata={"Software": None})


def queries() -> Iterator[str]:
    """Also draws docs/speed.png."""
    rows = []
    for kind, size in product(GRAPHS, (10**4, 10**5, 10**6)):
        rows.append({"graphs": kind, "nodes": size, **in_new_process(_measure, kind, size)[0]})
        yield ", ".join(
            f"{k} {v:.3g}" if isinstance(v, float) else f"{k} {v}" for k, v in rows[-1].items()
        )
        _plot(pd.DataFrame(rows))


def features() -> Iterator[str]:
    """Neighbours of 32 features, in 1,000 overlapping clusters."""
    generator, times = torch.Generator().manual_seed(0), []
    centers = torch.randn(1000, 32, generator=generator)
    for size in (10**5, 10**6):
        x = centers[torch.arange(size) % 1000] + torch.randn(size, 32, generator=generator) * 0.7
        found: list[Data] = []
        times.append(seconds(lambda: found.append(SimilarityGraph(10)(Data(x=x)))))  # noqa: B023
        unit, (row, col) = torch.nn.functional.normalize(x), found[0].edge_index
        exact = (unit[:200] @ unit.t()).topk(11).indices[:, 1:] + size * torch.arange(200)[:, None]
        kept = torch.isin(exact, (row * size + col)[row < 200]).float().mean()
        yield f"{size:,} nodes: {times[-1]:.1f} s, {kept:.3f} of the exact neighbours"
    yield f"growth: {times[1] / times[0]:.0f}x"
