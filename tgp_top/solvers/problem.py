"""The paper's truncated problem, which all of its solvers share, and how a solver ended."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

#: Called after each iteration with a function that gives the current solution. It returns true
#: to stop the solver.
Callback = Callable[[Callable[[], Tensor]], bool | None]


class SolverResult(NamedTuple):
    """How a fit ended.

    Example:
        >>> from tgp_top import TOP
        >>> TOP.paper().fit([3, 3], [[0, 1], [0, 2]]).result.converged
        True
    """

    #: The solver's name.
    solver: str
    #: The objective that it reached.
    objective: float
    #: A bound on how far ``objective`` is above the optimum; infinite if none is known.
    gap: float
    #: The iterations that it took.
    iterations: int
    #: Whether it reached its tolerance.
    converged: bool


@dataclass
class CoreProblem:
    """Minimise the ranking loss plus ``gamma / 2 * sum(alpha^2 / kappa)`` over ``alpha``."""

    bases: list[Tensor]
    kappa: Tensor
    known: Tensor  # distinct tuples, [J, N]
    gamma: float

    @property
    def sizes(self) -> list[int]:
        return [len(basis) for basis in self.bases]

    @property
    def num_unknown(self) -> float:
        return float(math.prod(self.sizes) - self.known.size(1))


class CoreSolution(NamedTuple):
    """A solved core, and how its solver ended."""

    alpha: Tensor
    #: Each known tuple's weight when ``alpha`` is written as a sum over tuples.
    coefficients: Tensor
    result: SolverResult
