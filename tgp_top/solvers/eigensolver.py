"""The leading eigenpairs of a normalised graph, by Chebyshev-filtered subspace iteration.

A whole block of vectors is filtered at once, so a repeated eigenvalue is found as often as
it occurs. The work is sparse and dense matrix products on the graph's own device.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable

import torch
from scipy.linalg import eigh
from torch import Tensor

from tgp_top._notices import warn
from tgp_top.data import Adjacency
from tgp_top.solvers.filters import PANEL, chebyshev_terms, lower_bound, random_block

_MAX_PASSES = 60
_MAX_DEGREE = 120
# How far one pass may lift the eigenvalue 1 over the unwanted ones. Random vectors would turn
# parallel in single precision beyond the first gain; Ritz vectors hold almost none of the
# leading eigenvectors, and can take more.
_FIRST_GAIN = 1e3
_GAIN = 1e8
_LOCK = 0.1
# Where the block's eigenvalues crowd below 1, as on a long path, a residual of `tol` cannot tell
# them apart. It must then be this share of their range, if rounding (in units of eps) allows.
_RESOLUTION = 0.01
_ROUNDING = 100


def block_width(rank: int, num_nodes: int) -> int:
    """The wanted vectors, and the spare ones that set them apart from the rest."""
    return min(num_nodes, rank + max(24, rank // 6))


def small_eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """A dense eigendecomposition, largest first. MPS has none, so it borrows the host's."""
    try:
        values, vectors = torch.linalg.eigh(matrix.cpu() if matrix.is_mps else matrix)
        has_failed = bool(values.isnan().any() | vectors.isnan().any())
    except torch.linalg.LinAlgError:
        has_failed = True
    if has_failed:  # Divide and conquer may, on many equal eigenvalues. QR iteration is slower.
        values, vectors = map(torch.from_numpy, eigh(matrix.cpu().double().numpy(), driver="ev"))
    return values.flip(0).to(matrix), vectors.flip(1).to(matrix)


def _filter(matrix: Adjacency, block: Tensor, degree: int, low: float, cut: float) -> None:
    for panel in block.split(PANEL, 1):
        last = deque(chebyshev_terms(matrix, panel, degree, low, cut), maxlen=1)[0]
        panel.copy_(last.div_(last.square().sum(0).sqrt_().clamp_(min=1e-30)))


def _gram(left: Tensor, right: Tensor) -> Tensor:
    """The lower triangle of the symmetric ``left.T @ right``, in little over half the flops."""
    width = left.size(1)
    out = left.new_zeros(width, width)
    step = max(256, -(-width // 5))
    for start in range(0, width, step):
        stop = start + step
        out[start:stop, :stop] = left[:, start:stop].t() @ right[:, :stop]
    return out.tril_() + out.tril(-1).t()


def _product(matrix: Adjacency, block: Tensor, out: Tensor) -> Tensor:
    for source, target in zip(block.split(PANEL, 1), out.split(PANEL, 1), strict=True):
        target.copy_(matrix @ source)
    return out


def _deflate(block: Tensor, done: Tensor) -> None:
    """Removes from a block of unit vectors their part along the finished ones."""
    for _ in range(2 if done.size(1) else 0):
        overlap = done.t() @ block
        block.addmm_(done, overlap, alpha=-1)
        if overlap.square().sum(0).max() < 0.9:
            return  # Little cancelled, so once was enough.
        block /= block.square().sum(0).sqrt_().clamp_(min=1e-30)


def _rayleigh_ritz(matrix: Adjacency, block: Tensor, spare: Tensor) -> Tensor:
    """Turns a block into the Ritz vectors of its span, and returns their values."""
    spare = spare.view(-1)[: block.numel()].view(block.shape)
    factor, failed = torch.linalg.cholesky_ex(_gram(block, block))
    eye = torch.eye(len(factor), dtype=factor.dtype, device=factor.device)
    inverse = torch.linalg.solve_triangular(factor, eye, upper=False)
    # The Gram matrix squares the condition number; Householder QR is slower, but does not.
    error = torch.finfo(block.dtype).eps * inverse.square().sum(1).max()
    if failed or not error < 1e-2:
        block.copy_(householder(block))
        inverse = eye
    reduced = _gram(block, _product(matrix, block, spare))
    values, rotation = small_eigh(inverse @ reduced @ inverse.t())
    block.copy_(torch.mm(block, inverse.t() @ rotation, out=spare))
    return values


def residuals(matrix: Adjacency, values: Tensor, vectors: Tensor) -> Tensor:
    """The length of ``M v - value v`` for each pair."""
    pairs = zip(values.split(PANEL), vectors.split(PANEL, 1), strict=True)
    return torch.cat(
        [(matrix @ v).addcmul_(v, x, value=-1).square_().sum(0).sqrt_() for x, v in pairs]
    )


def _orthonormal(vectors: Tensor) -> Tensor | None:
    """Nearly orthonormal vectors made exactly so; ``None`` if they were not nearly so."""
    excess = _gram(vectors, vectors)
    excess.diagonal().sub_(1)
    error = float(excess.abs().max())
    eps = torch.finfo(vectors.dtype).eps
    if error > math.sqrt(eps):
        return None
    return vectors.clone() if error < 50 * eps else vectors.addmm(vectors, excess, alpha=-0.5)


def leading_eigenpairs(
    matrix: Adjacency, rank: int, tol: float, known: Tensor
) -> tuple[Tensor, Tensor]:
    """The ``rank`` largest eigenvalues and their vectors, each with a residual within ``tol``.

    ``known`` holds the eigenvectors of the eigenvalue 1, which are fewer than ``rank``.
    """
    block = random_block(matrix, block_width(rank, matrix.num_nodes))
    given = known.size(1)
    block[:, :given] = known
    spare = torch.empty_like(block)
    low = lower_bound(matrix)
    cut = max(0.0, low + 0.1)
    gain = _FIRST_GAIN
    needed = float(_MAX_DEGREE)

    def growth(value: float) -> float:
        return math.acosh(max(1 + 1e-9, 1 + 2 * (value - cut) / (cut - low)))

    values = block.new_ones(block.size(1))
    errors = block.new_zeros(rank)
    locked = given
    finest = _ROUNDING * torch.finfo(block.dtype).eps
    for _ in range(_MAX_PASSES):
        degree = min(math.acosh(gain) / growth(1.0), needed, _MAX_DEGREE)
        done = block[:, :locked]
        active = block[:, locked:]
        _filter(matrix, active, max(2, int(degree)), low, cut)
        _deflate(active, done)
        values[locked:] = _rayleigh_ritz(matrix, active, spare)
        errors[locked:] = residuals(matrix, values[locked:rank], block[:, locked:rank])
        worst, wanted, last = torch.stack([errors.max(), values[rank - 1], values[-1]]).tolist()
        goal = min(tol, max(finest, _RESOLUTION * (1 - last)))
        if worst <= goal:
            vectors = _orthonormal(block[:, :rank])
            if vectors is not None:
                ordered, order = values[:rank].sort(descending=True, stable=True)
                return ordered, vectors if locked == 0 else vectors[:, order]
            errors[given:] = math.inf  # Unlock them all.
        # Leading vectors that are well within the tolerance take no more work.
        locked = min(int((errors <= goal * _LOCK).cumprod(0).sum()), rank - 1)
        locked = locked if locked >= rank // 4 else given
        if last < low:
            low = -1.0  # The estimated bound was too high.
        # Where the block ends inside a repeated eigenvalue, the filter must still lift it.
        cut = max(min(last, wanted - min(worst, 0.01)), low + 0.01)
        gain = _GAIN
        needed = math.acosh(max(2.0, 10 * worst / goal)) / growth(wanted) + 1
    if worst > tol:
        warn(
            f"the eigensolver stopped at a residual of {worst:.1e}, above tol={tol:g}. "
            "Raise tol, or use float64 weights",
            RuntimeWarning,
        )
    ordered, order = values[:rank].sort(descending=True, stable=True)
    return ordered, householder(block[:, :rank])[:, order]


def householder(block: Tensor) -> Tensor:
    return torch.linalg.qr(block.cpu() if block.is_mps else block).Q.to(block.device)


def _divided(block: Tensor, lower: Tensor) -> Tensor:
    identity = torch.ones_like(lower[0]).diag()
    return block @ torch.linalg.solve_triangular(lower, identity, upper=False).t().to(block.device)


def orthonormal(block: Tensor) -> Tensor:
    """By Cholesky QR, unless the columns are too nearly dependent for that."""
    wide = block.cpu() if block.is_mps else block
    lower, failed = torch.linalg.cholesky_ex(wide.t() @ wide)
    if failed or lower.diagonal().min() < 0.03 * lower.diagonal().max():
        return householder(block)
    return _divided(block, lower)


def whitened(block: Tensor, ridge: float = 1e-20) -> Tensor:
    """``Q`` with ``Q Q^T = X (X^T X + ridge I)^-1 X^T``, the hat matrix of a ridge regression.

    By default that is an orthonormal basis, but the columns of ``X`` may be dependent.
    """
    gram = block.t() @ block
    gram = gram.cpu() if gram.is_mps else gram
    # The second part keeps the matrix definite in single precision.
    gram.diagonal().add_(ridge + 2e-6 * gram.diagonal().sum())
    return _divided(block, torch.linalg.cholesky(gram))


def subspace_iteration(
    block: Tensor,
    products: Iterable[Callable[[Tensor], Tensor]],
    basis_of: Callable[[Tensor], Tensor] = orthonormal,
) -> Tensor:
    """A basis of what some products, one after another, make of a random block."""
    for multiplied in products:
        block = basis_of(multiplied(block))
    return block
