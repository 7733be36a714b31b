"""Whole jobs at each effort, beside a peer whose settings are known."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from scipy.sparse import csr_matrix
from threadpoolctl import threadpool_limits
from torch_geometric.data import Data
from torch_geometric.nn import GCN
from torch_geometric.utils import to_undirected

from benchmarks.problems import PROBLEMS, Case
from benchmarks.problems.across import noisy_copies
from benchmarks.problems.generated import near
from benchmarks.results.methods import top
from benchmarks.speed.measure import compile_all_loops, in_new_process, seconds, timed
from tgp_top import TOP

#: What tuning chose for ALS on the results page.
_ALS = {"ml1m": (256, 64, 4), "gowalla": (256, 4, 32)}
_Job = Callable[[], Callable[[], dict[str, float]]]


def _users(case: Case) -> torch.Tensor:
    return torch.arange(case.sizes[0]).repeat(2, 1)


def _als(case: Case, settings: tuple[int, ...]) -> Callable[[], dict[str, float]]:
    from implicit.cpu.als import AlternatingLeastSquares

    table = csr_matrix((np.ones(case.train.size(1), "f"), case.train.numpy()), case.sizes)
    model = AlternatingLeastSquares(*settings, num_threads=torch.get_num_threads(), random_state=0)
    with threadpool_limits(1, "blas"):
        model.fit(table, show_progress=False)
    items = model.recommend(np.arange(table.shape[0]), table, 20)[0]
    return partial(case.measure.of_lists, _users(case), torch.from_numpy(items).long())


def _recommending(case: Case, effort: str) -> Callable[[], dict[str, float]]:
    items = top(case, effort=effort).recommend(_users(case), 1, 20)[1]
    return partial(case.measure.of_lists, _users(case), items)


def _gcn(case: Case) -> Callable[[], dict[str, float]]:
    x = case.graphs["node"].x
    edges = to_undirected(case.train)
    encoder = GCN(x.size(1), 128, num_layers=2, out_channels=64)
    optimizer = torch.optim.Adam(encoder.parameters(), 0.01)
    for _ in range(100):
        z = encoder(x, edges)
        index = torch.cat([case.train, torch.randint_like(case.train, len(x))], 1)
        true, false = (z[index[0]] * z[index[1]]).sum(1).chunk(2)
        optimizer.zero_grad()
        torch.nn.functional.softplus(torch.cat([-true, false])).mean().backward()
        optimizer.step()
    return dict


def _linking(case: Case, effort: str) -> Callable[[], dict[str, float]]:
    metrics = case.measure(top(case, effort=effort))
    return lambda: {"auc": metrics["auc"]}


def _compared(name: str, peer: str, theirs: _Job, ours: Callable[[str], object]) -> Iterator[str]:
    jobs = {peer: theirs, **{effort: partial(ours, effort) for effort in ("low", "medium")}}
    unit = None
    for method, job in jobs.items():
        measure, elapsed = timed(job)
        unit = unit or elapsed
        figures = "".join(f", {key} {x:.3f}" for key, x in measure().items())
        yield f"{name}, {method}: {elapsed:.1f} s, a ratio of {unit / elapsed:.2f}{figures}"


def peers() -> Iterator[str]:
    compile_all_loops()
    for name, settings in _ALS.items():
        case = PROBLEMS[name].case()
        yield from _compared(
            name, "ALS", partial(_als, case, settings), partial(_recommending, case)
        )
    case = PROBLEMS["cora"].case()
    yield from _compared("cora", "GCN", partial(_gcn, case), partial(_linking, case))


def _decagon() -> tuple[float, float]:
    case = PROBLEMS["decagon"].case()
    metrics, elapsed = timed(lambda: case.measure(top(case)))
    return metrics["auc"], elapsed


def _matching(nodes: int) -> tuple[float, float]:
    case = noisy_copies(nodes)[0]
    top(noisy_copies(500)[0])
    model, elapsed = timed(partial(top, case))
    return case.measure(model)["hits@1 of all"], elapsed


def _words() -> tuple[float, float]:
    case = PROBLEMS["citeulike"].case()
    metrics, elapsed = timed(lambda: case.measure(top(case)))
    return metrics["recall"], elapsed


def across() -> Iterator[str]:
    """The growth of a matching's time, the memory of text, and the time of ``on``."""
    compile_all_loops()
    for nodes in (10_000, 100_000):
        (hits, elapsed), gib = in_new_process(_matching, nodes)
        yield f"noisy copies, {nodes:,} nodes: Hits@1 {hits:.3f} in {elapsed:.1f} s, {gib:.1f} GiB"
    (recall, elapsed), gib = in_new_process(_words)
    yield f"citeulike: recall {recall:.3f}; with the test, {elapsed:.0f} s and {gib:.1f} GiB"
    case = PROBLEMS["grail-fb237"].case()
    on = partial(top(case).on, case.measure.graphs, case.measure.known)
    yield f"fb237_v1: on takes {seconds(on):.2f} s"


def sizes() -> Iterator[str]:
    """Fits of one kind at several sizes, and the memory of a large dense table."""
    compile_all_loops()
    case = PROBLEMS["ml1m"].case()
    for users in (500, 1500, 4200):
        links = case.train[:, case.train[0] < users]
        fit = partial(TOP().fit, [users, case.sizes[1]], links, mode=1)
        yield f"ml1m, {users:,} users: {seconds(fit):.1f} s"
    for nodes in (1000, 10_000, 100_000):
        torch.manual_seed(0)
        graphs = [Data(edge_index=near(nodes, 5 * nodes, 1, 200), num_nodes=nodes) for _ in "ab"]
        fit = partial(TOP().fit, graphs, near(nodes, nodes, 0, 50), mode=1)
        yield f"wide bands, {nodes:,} nodes: {seconds(fit):.1f} s"
    (auc, elapsed), gib = in_new_process(_decagon)
    yield f"decagon: AUC {auc:.3f}; the fit and the test take {elapsed:.0f} s and {gib:.1f} GiB"
