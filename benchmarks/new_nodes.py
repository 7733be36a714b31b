"""New rows, new columns and both, on Enzyme and Davis, beside NRLMF and Kronecker ridge.

python -m benchmarks.new_nodes [enzyme davis]
"""

import sys
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from benchmarks.accuracy.problems import MODE, PROBLEMS
from benchmarks.fields import sources
from benchmarks.peers.nrlmf import NRLMF, Side
from tgp_top import TOP, split_tuples
from tgp_top.baselines.training import Trial
from tgp_top.evaluation.pairwise import label_metrics
from tgp_top.tuning.task import Task
from tgp_top.tuples import TupleSet
from tgp_top.typing import Settings

_OLD, _SPLITS = 0.8, 3
#: The power of each similarity, and the ridge: twelve settings, as NRLMF has.
_RIDGE_GRID = list(product((1, 2, 4), (0.03, 0.3, 1.0, 3.0)))
_CONSTANT = 0.1  # Added to each kernel, so that their product holds the effects of single nodes.


class Table(NamedTuple):
    """The last fifth of its rows and of its columns are new."""

    similarities: list[Tensor]
    truth: Tensor
    has_values: bool

    @property
    def old(self) -> list[int]:
        return [round(_OLD * size) for size in self.truth.shape]

    def of(self, nodes: Sequence[Tensor]) -> "Table":
        pairs = zip(self.similarities, nodes, strict=True)
        similarities = [matrix[kept][:, kept] for matrix, kept in pairs]
        return Table(similarities, self.truth[nodes[0]][:, nodes[1]], self.has_values)

    def without_new(self) -> "Table":
        return self.of([torch.arange(count) for count in self.old])

    def measure(self, scores: Tensor) -> Tensor:
        """For new rows, new columns and both: the MSE, or the AUPR and the AUC."""
        rows, columns = ((slice(count), slice(count, None)) for count in self.old)
        found = []
        for block in ((rows[1], columns[0]), (rows[0], columns[1]), (rows[1], columns[1])):
            truth, own = self.truth[block].flatten(), scores[block].flatten()
            if self.has_values:
                found.append([float((truth - own).square().mean())])
            else:
                found.append([label_metrics(truth, own)[name] for name in ("aupr", "auc")])
        return torch.tensor(found)


def _enzyme() -> Table:
    problem = PROBLEMS["enzyme"]
    similarities = [store.similarity for store in problem.graphs().node_stores]
    truth = torch.zeros([len(matrix) for matrix in similarities])
    truth[tuple(torch.cat(problem.split(0), 1))] = 1
    return Table(similarities, truth, False)


def _davis() -> Table:
    graphs, table, _, _ = sources.davis()
    return Table([*graphs.values()], table, True)


class _Refitted(NRLMF):
    """Chooses its settings on validation links and then, as TOP does, trains on those too."""

    def __init__(self, known: Tensor, seed: int) -> None:
        super().__init__(seed=seed)
        self._known = known

    def _search(self, task: Task, attempt: Callable[[Settings], Trial]) -> tuple[Any, Settings]:
        _, settings = super()._search(task, attempt)
        self._sides = [
            Side.of(task.nodes[0], self._known),
            Side.of(task.nodes[1], TupleSet(self._known.flip(0)).index),
        ]
        return attempt(settings).scorer, settings


def _ridge(table: Table, power: int, ridge: float) -> Tensor:
    known, bases, spectra = table.without_new().truth.double(), [], []
    for matrix, count in zip(table.similarities, table.old, strict=True):
        kernel = ((matrix + matrix.t()).double() / 2) ** power + _CONSTANT
        values, vectors = torch.linalg.eigh(kernel[:count, :count])
        bases.append((kernel[:, :count] @ (vectors * (values > 0)), vectors))
        spectra.append(values.clamp(min=0))
    (left, rows), (right, columns) = bases
    core = rows.t() @ (known - known.mean()) @ columns / (torch.outer(*spectra) + ridge)
    return (known.mean() + left @ core @ right.t()).float()


def _kronecker_ridge(table: Table) -> Tensor:
    """Its settings are chosen by the same protocol within the old nodes."""
    inner, sign = table.without_new(), -1 if table.has_values else 1
    best = max(_RIDGE_GRID, key=lambda x: sign * inner.measure(_ridge(inner, *x)).sum())
    return _ridge(table, *best)


def measure(table: Table, seed: int) -> dict[str, Tensor]:
    generator = torch.Generator().manual_seed(seed)
    table = table.of([torch.randperm(size, generator=generator) for size in table.truth.shape])
    small, whole, (n, m) = table.without_new(), table.similarities, table.old
    known = (small.truth.isfinite() if table.has_values else small.truth).nonzero().t()
    values: Any = {"values": small.truth.flatten()} if table.has_values else {}
    first = TOP().fit(small.similarities, known, **values)
    models: dict[str, Any] = {
        "`TOP().fit`": TOP().fit(whole, known, **values),
        "`add_nodes`": first.add_nodes(whole[0][n:, :n], 0).add_nodes(whole[1][m:, :m], 1),
        "`update`": first.update(graphs=whole),
        '`hold_out="tuples"`': TOP(hold_out="tuples").fit(whole, known, **values),
    }
    if not table.has_values:
        train, val = split_tuples(known, seed, ratios=(4, 1), by="nodes", mode=(0, 1))
        models["NRLMF"] = _Refitted(known, seed=seed).fit(whole, train, val, MODE)
    queries = torch.arange(len(table.truth)).repeat(2, 1)
    scores = {name: model.score_all(queries, MODE) for name, model in models.items()}
    scores["Kronecker ridge"] = _kronecker_ridge(table)
    return {name: table.measure(each) for name, each in scores.items()}


DATA = {
    "enzyme": (_enzyme, "| Enzyme, AUPR / AUC | New compounds | New proteins | Both |"),
    "davis": (_davis, "| Davis, MSE | New drugs | New kinases | Both |"),
}

if __name__ == "__main__":
    for load, header in (DATA[name] for name in sys.argv[1:] or DATA):
        runs = [measure(load(), seed) for seed in range(_SPLITS)]
        print(f"\n{header}\n| --- | --- | --- | --- |")
        for name in runs[0]:
            means = torch.stack([run[name] for run in runs]).mean(0).tolist()
            cells = (" / ".join(f"{x:.3f}" for x in block) for block in means)
            print(f"| {name} |", " | ".join(cells), "|", flush=True)
