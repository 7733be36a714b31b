"""A fit and every user's top twenty, against the peers of recommendation."""

from collections.abc import Callable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from torch import Tensor
from torch_geometric.nn import LightGCN
from torch_geometric.nn.conv.gcn_conv import gcn_norm
from torch_geometric.utils import to_torch_csr_tensor, to_undirected

from benchmarks.fields.measures import TopK
from benchmarks.fields.methods import top
from benchmarks.fields.peers import als
from benchmarks.fields.peers.tuning import Fitted
from benchmarks.fields.problems import PROBLEMS, Case
from benchmarks.speed.measure import compile_loops, timed
from tgp_top.tuples import Answers

#: The settings that ALS chooses in docs/fields.md. Choosing them is not timed.
ALS_SETTINGS: dict = {
    "gowalla": {"regularization": 4, "factors": 128, "alpha": 32},
    "ml1m": {"regularization": 64, "factors": 256, "alpha": 4},
}
# LightGCN is stopped at this multiple of our time.
_PATIENCE = 3


def _top_twenty(
    score_all: Callable[[Tensor, int], Tensor], users: Tensor, known: Answers
) -> Tensor:
    parts = []
    for part in users.split(512, 1):
        scores = score_all(part, 1)
        scores[known.of(part)] = -torch.inf
        parts.append(scores.topk(20).indices)
    return torch.cat(parts)


def _light_gcn(case: Case) -> Iterator[Fitted]:
    """The published model, in batches that suit a CPU: each step passes over the whole graph."""
    users, items = case.sizes
    pairs = case.train + torch.tensor([[0], [users]])
    edges = gcn_norm(to_undirected(pairs), None, users + items, add_self_loops=False)
    matrix, model = to_torch_csr_tensor(*edges), LightGCN(users + items, 64, 3, normalize=False)
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    while True:
        for user, item in pairs[:, torch.randperm(pairs.size(1))].split(2**16, 1):
            other, z = torch.randint_like(item, users, users + items), model.get_embedding(matrix)
            at = [z.index_select(0, nodes) for nodes in (user, item, other)]
            ranks, nodes = [(at[0] * x).sum(1) for x in at[1:]], torch.cat([user, item, other])
            optimizer.zero_grad()
            model.recommendation_loss(*ranks, node_id=nodes, lambda_reg=5e-5).backward()
            optimizer.step()
        left, right = z.detach().split([users, items])
        yield Fitted(score_all=lambda index, _, a=left, b=right: a[index[0]] @ b.t())


def against_als(name: str, *, light_gcn: bool = False) -> Iterator[str]:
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

    torch.manual_seed(0)
    epochs, theirs, count = _light_gcn(case), 0.0, 0
    while light_gcn and theirs < _PATIENCE * ours:
        fitted, elapsed = timed(lambda: next(epochs))
        theirs, count = theirs + elapsed, count + 1
    if count:
        nodes = _top_twenty(fitted.score_all, users, known)
        yield f"LightGCN: {count} epochs, {theirs:.0f} s, {quality(nodes)}, {theirs / ours:.1f}x"
