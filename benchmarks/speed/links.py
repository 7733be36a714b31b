"""Links within one graph, from the graph to the last score."""

from collections.abc import Iterator

import torch
from sklearn.metrics import roc_auc_score
from torch import Tensor
from torch_geometric.data import Data
from torch_geometric.nn import GAE, GCNConv
from torch_geometric.utils import to_undirected

from benchmarks.fields import sources
from benchmarks.fields.methods import top
from benchmarks.fields.problems import PROBLEMS, Case
from benchmarks.speed.measure import in_new_process, seconds, timed
from tgp_top import TOP


def _ddi(validated: bool) -> tuple[float, float, float, float]:
    nodes, pairs = sources.ddi()
    model, names = TOP(symmetric=(0, 1)), ("valid", "valid_neg", "test", "test_neg")
    given = {"drug": nodes}, pairs["train"], pairs["valid"] if validated else None
    fit = seconds(lambda: model.fit(*given, node_types=["drug"] * 2))
    scores, scoring = timed(lambda: [model.score(pairs[name]) for name in names])
    valid, test = (
        float((true > false.topk(20).values[-1]).float().mean())
        for true, false in (scores[:2], scores[2:])
    )
    return fit, scoring, valid, test


def ddi() -> Iterator[str]:
    for validated in (True, False):
        (fit, scoring, valid, test), peak = in_new_process(_ddi, validated)
        yield (
            f"{'with' if validated else 'without'} validation pairs: fit {fit:.0f} s, all pairs "
            f"{scoring:.0f} s, {peak:.1f} GiB; Hits@20 {valid:.3f} on validation, {test:.3f} test"
        )


class _Encoder(torch.nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = GCNConv(width, 32, cached=True), GCNConv(32, 16, cached=True)

    def forward(self, x: Tensor, edges: Tensor) -> Tensor:
        return self.second(self.first(x, edges).relu(), edges)


def _autoencoder(case: Case) -> tuple[float, float, float]:
    """Kipf and Welling's sizes, for 400 epochs: the best AUC, and the training time until then and
    in all. Without features, it learns a vector for each node."""
    graph, edges = case.graphs["node"], to_undirected(case.train)
    x = (
        graph.x / graph.x.sum(1, keepdim=True)
        if isinstance(graph, Data)
        else torch.eye(graph).to_sparse()
    )
    model = GAE(_Encoder(x.size(1)))
    optimizer, elapsed, found = torch.optim.Adam(model.parameters(), 0.01), 0.0, []

    def step() -> Tensor:
        optimizer.zero_grad()
        model.recon_loss(z := model.encode(x, edges), case.train).backward()
        optimizer.step()
        return z.detach()

    for _ in range(400):
        z, each = timed(step)
        elapsed += each
        auc = roc_auc_score(case.measure.truth, model.decode(z, case.measure.test))
        found.append((float(auc), elapsed))
    return *max(found), elapsed


def against_autoencoder(*names: str) -> Iterator[str]:
    """Both sides train on three development cases, and are measured on their held-out edges."""
    for name in names:
        rows = []
        for seed in range(3):
            torch.manual_seed(seed)
            case = PROBLEMS[name].case(seed, development=True)
            theirs, (found, ours) = _autoencoder(case), timed(lambda: case.measure(top(case)))  # noqa: B023
            rows.append([*theirs, found["auc"], ours])
        best, until, whole, auc, ours = torch.tensor(rows).mean(0).tolist()
        yield f"{name}: TOP() has an AUC of {auc:.3f} in {ours:.2f} s"
        yield (
            f"  the autoencoder trains in {whole:.2f} s, {whole / ours:.2f}x; its best AUC, "
            f"{best:.3f}, comes after {until:.2f} s, {until / ours:.2f}x"
        )
