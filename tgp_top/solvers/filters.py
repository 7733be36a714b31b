"""Chebyshev polynomials of a sparse symmetric matrix, and what they tell of its spectrum."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from tgp_top._draws import Draws
from tgp_top._host import block_cells
from tgp_top.data import Adjacency

#: Sparse products take this many columns at a time, which keeps the gathered rows in cache.
PANEL = 64
# A product is finished in pieces of this size, each while it is still in cache.
_PIECE_CELLS = 2**19
_MAX_DEGREE = 255


def chebyshev_terms(
    matrix: Adjacency, block: Tensor, degree: int, low: float = -1.0, high: float = 1.0
) -> Iterator[Tensor]:
    """Yields ``T_k(M) @ block`` for k = 0 to ``degree``, with ``[low, high]`` as ``[-1, 1]``.

    Two buffers take turns, so a term is overwritten two steps after it is yielded.
    """
    center = (high + low) / 2
    radius = (high - low) / 2
    pieces = matrix.row_blocks(
        max(1, block_cells(_PIECE_CELLS, block.device) // max(1, block.size(1)))
    )
    current = block.clone(memory_format=torch.contiguous_format)
    previous = torch.zeros_like(current)
    yield current
    for step in range(degree):
        for rows, piece in pieces:
            product = piece @ current
            if center != 0:
                product.sub_(current[rows], alpha=center)
            previous[rows].neg_().add_(product, alpha=(2 if step else 1) / radius)
        previous, current = current, previous
        yield current


def chebyshev_series(function: Callable[[Tensor], Tensor], tol: float) -> list[float]:
    """The shortest series within ``tol`` of a function on ``[-1, 1]``, relative to its mean."""
    count = 4 * (_MAX_DEGREE + 1)
    angle = (torch.arange(count, dtype=torch.float64, device="cpu") + 0.5) * (math.pi / count)
    waves = (torch.arange(_MAX_DEGREE + 1, device="cpu")[:, None] * angle).cos()
    series = waves @ function(angle.cos()) * (2 / count)
    series[0] /= 2
    tail = series.abs().flip(0).cumsum(0).flip(0)
    return series[: max(1, int((tail > tol * series[0].abs()).sum()))].tolist()


def apply_series(matrix: Adjacency, series: list[float], block: Tensor) -> Tensor:
    """``p(M) @ block``, for the polynomial ``p`` with these Chebyshev coefficients."""
    out = torch.zeros_like(block, memory_format=torch.contiguous_format)
    terms = chebyshev_terms(matrix, block, len(series) - 1)
    for coefficient, term in zip(series, terms, strict=True):
        out.add_(term, alpha=coefficient)
    return out


_LANCZOS_STEPS = 24
_MOMENTS = 200
_PROBES = 32
_GRID = 4096


def random_block(matrix: Adjacency, width: int, seed: int = 0) -> Tensor:
    """Normal entries that do not depend on the global random state."""
    like = matrix.weight
    return Draws(seed, like.device).normal(matrix.num_nodes, width, dtype=like.dtype)


def lower_bound(matrix: Adjacency) -> float:
    """A little below the smallest eigenvalue of a normalised graph, by Lanczos steps."""
    vector = torch.nn.functional.normalize(random_block(matrix, 1), dim=0)
    previous = torch.zeros_like(vector)
    beta = vector.new_zeros(())
    alphas = []
    betas = []
    for _ in range(_LANCZOS_STEPS):
        product = matrix @ vector - beta * previous
        alphas.append((product * vector).sum())
        product -= alphas[-1] * vector
        beta = product.norm()
        betas.append(beta)
        previous = vector
        vector = product / beta.clamp(min=1e-12)
    tridiagonal = torch.stack(alphas).diag() + torch.stack(betas[:-1]).diag(-1)
    values, vectors = torch.linalg.eigh(tridiagonal.cpu())
    return max(-1.0, float(values[0] - (beta.cpu() * vectors[-1, 0]).abs()) - 0.03)


def spectral_density(matrix: Adjacency) -> tuple[Tensor, Tensor]:
    """Points of ``[-1, 1]``, and about how many eigenvalues lie at each.

    This is the kernel polynomial method: random probes give the Chebyshev moments, and
    Jackson's damping keeps their series nonnegative.
    """
    probes = random_block(matrix, _PROBES).sign()
    terms = chebyshev_terms(matrix, probes, _MOMENTS - 1)
    moments = torch.stack([(term * probes).sum() for term in terms]).cpu().double() / _PROBES
    k = torch.arange(_MOMENTS, dtype=torch.float64, device="cpu")
    step = math.pi / (_MOMENTS + 1)
    damping = (_MOMENTS - k + 1) * (step * k).cos() + (step * k).sin() / math.tan(step)
    series = 2 * moments * damping / (_MOMENTS + 1)
    series[0] /= 2
    angle = (torch.arange(_GRID, dtype=torch.float64, device="cpu") + 0.5) * (math.pi / _GRID)
    return angle.cos(), ((angle[:, None] * k).cos() @ series / _GRID).clamp(min=0)
