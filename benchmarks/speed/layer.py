"""The cost of the layer: against the size of the graphs, and against a matrix product."""

from collections.abc import Iterator

import torch
from torch_geometric.data import Data

from benchmarks.speed.measure import random_tuples, seconds
from tgp_top import TOPLayer


def _layer(sizes: tuple[int, ...], ranks: tuple[int, ...]) -> TOPLayer:
    """Time does not depend on the values in the bases, so they are random."""
    pairs = zip(sizes, ranks, strict=True)
    return TOPLayer(
        [
            Data(eigenvectors=torch.randn(n, d) / n**0.5, eigenvalues=torch.rand(1, d))
            for n, d in pairs
        ]
    )


def _step_time(sizes: tuple[int, ...], ranks: tuple[int, ...]) -> float:
    layer = _layer(sizes, ranks)
    batches = iter([random_tuples(sizes, 2048, seed) for seed in range(100)])
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.01)

    def step() -> None:
        optimizer.zero_grad()
        layer.loss(next(batches)).backward()
        optimizer.step()

    return seconds(step, 100)


def growth() -> Iterator[str]:
    for ranks in ((64, 64), (128, 128), (32, 32, 32)):
        small, large = (_step_time((n,) * len(ranks), ranks) for n in (10_000, 1_000_000))
        yield (
            f"rank {ranks}: {small * 1e3:.2f} ms at 10,000 nodes, {large * 1e3:.2f} ms at "
            f"1,000,000, {large / small:.2f}x"
        )


def _flop_shares(sizes: tuple[int, ...], ranks: tuple[int, ...], count: int) -> str:
    """Only the flops of the product with the two large modes count as useful."""
    layer, index = _layer(sizes, ranks), random_tuples(sizes, count)
    left, right = torch.randn(count, ranks[0]), torch.randn(ranks[:2])
    out = left @ right
    shares = []
    for _ in range(9):  # In turns, so that a change in the machine's speed touches all three.
        scores: list[torch.Tensor] = []
        plain = seconds(lambda: torch.mm(left, right, out=out), 3)
        forward = seconds(lambda: scores.append(layer(index)))  # noqa: B023
        shares.append((plain / forward, plain / seconds(scores[0].sum().backward)))
        layer.zero_grad()
    forward, backward = torch.tensor(shares).median(0).values.tolist()
    return (
        f"rank {ranks}, {count} tuples: forward {forward:.2f} and backward {backward:.2f} of the "
        "flop rate of a matrix product"
    )


def flop_rate() -> Iterator[str]:
    for count in (10342, 4096, 1024):
        yield _flop_shares((5517, 11879, 22), (1281, 2170, 6), count)
    yield _flop_shares((5517, 11879), (1281, 2170), 4096)
    yield _flop_shares((445, 664), (150, 159), 1950)
