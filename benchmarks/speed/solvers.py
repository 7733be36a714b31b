"""The default solver of the paper's model against its Algorithm 1."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

from torch import Tensor
from torch_geometric.data import HeteroData

from benchmarks.speed.measure import (
    ROOT,
    Stopwatch,
    in_new_process,
    random_graph,
    random_tuples,
    seconds,
)
from tgp_top import TOP, SpectralGraphProduct, TOPLayer, evaluate, split_tuples
from tgp_top._draws import Draws
from tgp_top.data.tuples.sets import TupleSet
from tgp_top.datasets import DBLP, Enzyme
from tgp_top.solvers.paper import all_pairs_loss, solve_adagrad, solve_exact, solve_moments, whiten
from tgp_top.solvers.problem import CoreProblem
from tgp_top.terms.convex.scorers import CoreScorer

LIMIT = 60.0
Trace = list[tuple[float, float]]


def _problem(data: HeteroData, rank: tuple[int, ...]) -> tuple[CoreProblem, Tensor]:
    train, val, _ = split_tuples(data.tuples, seed=0)
    layer = TOPLayer(SpectralGraphProduct(rank)(data))
    return CoreProblem(layer.eigenvectors, layer.kappa, TupleSet(train).index, layer.gamma), val


def _trace(
    solve: Callable[..., Any],
    measure: Callable[[Tensor], float],
    limit: float,
    done: Callable[[float], bool] = lambda value: False,
    spacing: float = 1.0,
) -> Trace:
    """A solver's measure against its own time, read whenever that has grown by ``spacing``."""
    trace: Trace = []
    watch = Stopwatch()

    def check(alpha: Callable[[], Tensor]) -> bool:
        if trace and watch.read() < min(limit, trace[-1][0] * spacing):
            return False
        current = alpha()
        with watch.paused() as elapsed:
            trace.append((elapsed, measure(current)))
        return elapsed >= limit or done(trace[-1][1])

    solve(callback=check, max_iter=10**9)
    return trace


def _algorithm_1(problem: CoreProblem, batch_size: int, lr: float) -> Callable[..., Any]:
    return partial(solve_adagrad, problem, lr=lr, batch_size=batch_size, tol=0, draws=Draws(0))


def enzyme() -> Iterator[str]:
    problem, _ = _problem(Enzyme(ROOT)[0], (150, 159))
    wide = CoreProblem(
        [b.double() for b in problem.bases], problem.kappa.double(), problem.known, problem.gamma
    )
    optimum = solve_exact(wide, tol=1e-10, max_iter=200).result.objective

    def excess(alpha: Tensor) -> float:
        penalty = whiten(alpha.double(), wide.kappa.sqrt()).square().sum() * wide.gamma / 2
        return float(all_pairs_loss(wide, alpha.double())[0] + penalty) / optimum - 1

    exact = partial(solve_exact, problem, tol=1e-7)
    runs = sorted(_trace(exact, excess, LIMIT, lambda gap: gap <= 1e-4)[-1] for _ in range(5))
    ours = runs[2][0]
    yield f"exact solver: within {runs[2][1]:.1e} of the optimum after {ours:.3f} s"

    screened = {
        setting: _trace(_algorithm_1(problem, *setting), excess, 3, spacing=3)[-1][1]
        for setting in product((1, 64, 512, 4096, 16384), (0.01, 0.03, 0.1, 0.3, 1.0))
    }
    best, closest = math.inf, math.inf
    for setting in sorted(screened, key=screened.__getitem__)[:3]:
        solve = _algorithm_1(problem, *setting)
        elapsed, gap = _trace(solve, excess, min(LIMIT, best), lambda gap: gap <= 1e-2, 1.05)[-1]
        yield f"Algorithm 1, (batch, step) = {setting}: within {gap:.1e} after {elapsed:.1f} s"
        best, closest = min(best, elapsed if gap <= 1e-2 else math.inf), min(closest, gap)
    bound = "" if closest <= 1e-2 else "more than "
    yield f"ratio: {bound}{min(best, LIMIT) / ours:.0f}x"


def networks() -> Iterator[str]:
    # The shares of the two large spectra that the paper kept, and every venue.
    problem, val = _problem(DBLP(ROOT, "networks")[0], (1305, 1326, 9))

    def auc(alpha: Tensor) -> float:
        scorer = CoreScorer(problem.bases, alpha, problem.kappa, alpha.new_empty(0))
        return evaluate(scorer, val, 1, problem.known, ks=(), batch_size=1500)["auc"]

    ours = _trace(partial(solve_moments, problem, tol=1e-5), auc, LIMIT)
    yield "default solver: " + ", ".join(f"{value:.4f} at {t:.2f} s" for t, value in ours)
    for setting in product((256, 2048), (0.03, 0.1, 1.0)):
        trace = _trace(_algorithm_1(problem, *setting), auc, LIMIT, spacing=1.5)
        level = max(value for _, value in trace) - 0.002
        theirs, reached = (
            next((t for t, v in run if v >= level), math.inf) for run in (trace, ours)
        )
        yield (
            f"Algorithm 1, (batch, step) = {setting}: within 0.002 of its best AUC, "
            f"{level + 0.002:.4f}, after {theirs:.1f} s; ratio {theirs / reached:.1f}x"
        )


def _fit_paper_size() -> float:
    sizes = (5517, 11879, 22)
    graphs = [random_graph(n, n * degree) for n, degree in zip(sizes, (17, 50, 7), strict=True)]
    train, val, test = split_tuples(random_tuples(sizes, 15514))
    model = TOP.paper(rank=(1281, 2170, 6))
    return seconds(lambda: evaluate(model.fit(graphs, train, val, mode=1), test, 1, train))


def paper_size() -> Iterator[str]:
    elapsed, peak = in_new_process(_fit_paper_size)
    yield f"decompose, choose gamma, fit and evaluate: {peak:.2f} GiB, {elapsed:.0f} s"
