"""What a few sparse products tell about a whole spectrum."""

import math

import torch
from torch import Tensor

from tgp_top.graphs import Adjacency
from tgp_top.spectral.filters import chebyshev_terms

_LANCZOS_STEPS = 24
_MOMENTS = 200
_PROBES = 32
_GRID = 4096


def random_block(matrix: Adjacency, width: int, seed: int = 0) -> Tensor:
    """Normal entries that do not depend on the global random state."""
    like = matrix.weight
    generator = torch.Generator(like.device).manual_seed(seed)
    return like.new_empty(matrix.num_nodes, width).normal_(generator=generator)


def lower_bound(matrix: Adjacency) -> float:
    """A little below the smallest eigenvalue of a normalised graph, by Lanczos steps."""
    vector = torch.nn.functional.normalize(random_block(matrix, 1), dim=0)
    previous, beta = torch.zeros_like(vector), vector.new_zeros(())
    alphas, betas = [], []
    for _ in range(_LANCZOS_STEPS):
        product = matrix @ vector - beta * previous
        alphas.append((product * vector).sum())
        product -= alphas[-1] * vector
        beta = product.norm()
        betas.append(beta)
        previous, vector = vector, product / beta.clamp(min=1e-12)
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
    k, step = torch.arange(_MOMENTS, dtype=torch.float64, device="cpu"), math.pi / (_MOMENTS + 1)
    damping = (_MOMENTS - k + 1) * (step * k).cos() + (step * k).sin() / math.tan(step)
    series = 2 * moments * damping / (_MOMENTS + 1)
    series[0] /= 2
    angle = (torch.arange(_GRID, dtype=torch.float64, device="cpu") + 0.5) * (math.pi / _GRID)
    return angle.cos(), ((angle[:, None] * k).cos() @ series / _GRID).clamp(min=0)
