"""Kappa, which couples the graphs' eigenvalues into those of the product graph, and its core."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import combinations
from typing import cast

import numpy as np
import torch
from torch import Tensor

from tgp_top._checks import check_choice
from tgp_top._memory import memory_limit, require_memory
from tgp_top.typing import Kappa, KappaName

#: The ``b`` of the resolvent that goes by name.
RESOLVENT_REACH = 0.9


def resolvent(x: Tensor, reach: float = RESOLVENT_REACH) -> Tensor:
    """``(1 - b) / (1 - b x)``: a random walk that goes on with probability ``b``."""
    return (1 - reach) / (1 - reach * x)


def _clip(x: Tensor) -> Tensor:
    return x.clamp(min=0)


def _pair_sum(values: Sequence[Tensor]) -> Tensor:
    if len(values) == 1:
        return values[0]
    return reduce(operator.add, (x * y for x, y in combinations(values, 2)))


# Kappa must be nonnegative and nondecreasing. The polynomial ones are both once negative
# eigenvalues count as zero.
_COUPLED: dict[str, Callable[[Sequence[Tensor]], Tensor]] = {
    "cartesian": lambda values: reduce(operator.add, map(_clip, values)),
    "pairwise": lambda values: _pair_sum([_clip(x) for x in values]),
    "exponential": lambda values: _pair_sum(values).exp(),
}
_FACTORS: dict[str, Callable[[Tensor], Tensor]] = {
    "tensor": _clip,
    "flat": torch.ones_like,
    "resolvent": resolvent,
    "exponential": torch.exp,
}
KAPPAS = tuple(sorted({*_COUPLED, *_FACTORS}))


#: The product-form kappas that have a reach, and so serve the whole-spectrum routes.
DIFFUSIONS = ("resolvent", "exponential")


def diffusion(kappa: str, reach: float) -> Callable[[Tensor], Tensor]:
    """One graph's factor of a product-form kappa: a walk of ``b / (1 - b)`` steps on average."""
    if kappa == "resolvent":
        return lambda x: resolvent(x, reach)
    return lambda x: ((x - 1) * (reach / (1 - reach))).exp()


def check_kappa(kappa: Kappa) -> Kappa:
    if callable(kappa):
        return kappa
    name = kappa.lower() if isinstance(kappa, str) else kappa
    return cast(KappaName, check_choice(name, "kappa", KAPPAS))


def _factor(kappa: Kappa, num_modes: int) -> Callable[[Tensor], Tensor] | None:
    """``g``, where kappa is the product ``g(x) g(y) ...``."""
    if callable(kappa) or (kappa == "exponential" and num_modes > 2):
        return None
    return _FACTORS.get(kappa)


def kappa_tensor(kappa: Kappa, eigenvalues: Sequence[Tensor]) -> Tensor:
    """Kappa at every combination of eigenvalues, ``[d_1, ..., d_J]``."""
    kappa = check_kappa(kappa)
    shape = [len(values) for values in eigenvalues]
    axes = [x.view(-1, *[1] * (len(shape) - 1 - j)) for j, x in enumerate(eigenvalues)]
    factor = _factor(kappa, len(shape))
    if factor is not None:
        values = reduce(operator.mul, map(factor, axes))
    elif isinstance(kappa, str):
        values = _COUPLED[kappa](axes)
    else:
        values = torch.as_tensor(
            kappa(*torch.broadcast_tensors(*axes)), dtype=axes[0].dtype, device=axes[0].device
        )
        if values.dim() > len(shape) or any(
            got not in (1, wanted)
            for got, wanted in zip(values.shape[::-1], shape[::-1], strict=False)
        ):
            raise ValueError(f"kappa must return shape {shape}, got {list(values.shape)}")
        if not (values.isfinite() & (values >= 0)).all():
            raise ValueError(
                f"kappa must be finite and nonnegative on eigenvalues in [-1, 1], but ranges from "
                f"{values.min():g} to {values.max():g}. Use .clamp(min=0) to drop negative values"
            )
    return values.expand(shape).contiguous()


def root_terms(kappa: Kappa, eigenvalues: Sequence[Tensor]) -> list[Tensor]:
    """The square root of kappa as a sum of ``Q`` products: one ``[Q, d_j]`` for each graph."""
    kappa = check_kappa(kappa)
    num_modes = len(eigenvalues)
    factor = _factor(kappa, num_modes)
    if factor is not None:
        return [factor(x).sqrt()[None] for x in eigenvalues]
    if kappa != "exponential":
        raise ValueError(f"a factored core needs kappa to be one of {', '.join(_FACTORS)}")
    # With s the sum of the eigenvalues, the root is exp(s^2 / 4) prod exp(-x^2 / 4), and
    # exp(s^2 / 4) is the mean of exp(z s / sqrt 2) over a standard normal z. Gauss-Hermite
    # quadrature of this order gives that mean to single precision.
    nodes, weights = np.polynomial.hermite_e.hermegauss(3 * num_modes + 2)
    z = eigenvalues[0].new_tensor(nodes / math.sqrt(2))[:, None]
    share = eigenvalues[0].new_tensor((weights / weights.sum()) ** (1 / num_modes))[:, None]
    return [share * (z * x - x.square() / 4).exp() for x in eigenvalues]


#: The default ``gamma * scale^2``: the weight of the regulariser in units that suit every size.
DEFAULT_DECAY = 3e-3
# Kappa, the weights, their gradient, an optimiser's two moments, and temporaries.
_COPIES = 8


def require_core(ranks: Sequence[int], device: torch.device, itemsize: int) -> None:
    """Refuses a dense core that could not be trained in memory."""
    cap = max(ranks)
    room = memory_limit(device) / (2 * _COPIES * itemsize)
    while math.prod(min(rank, cap) for rank in ranks) > room and cap > 1:
        cap = cap * 3 // 4
    require_memory(
        _COPIES * itemsize * math.prod(ranks),
        device,
        f"a core of rank {' x '.join(map(str, ranks))}",
        f"Use rank={cap}, a TOPLayer with core='cp' or core='tt', or TOP(), which has no core.",
    )


def unit_scale(kappa_sum: Tensor, cells: int) -> Tensor:
    """The factor at which weights of size one give scores of size one."""
    return (math.sqrt(cells) * kappa_sum.rsqrt()).where(kappa_sum > 0, 1)
