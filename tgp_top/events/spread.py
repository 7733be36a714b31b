"""Kernels of the bank, applied to a node's latest events in the place of all its tuples."""

from dataclasses import dataclass
from functools import cached_property

from numpy import ndarray
from scipy.sparse import csr_array

from tgp_top.kernels.operators import Operator
from tgp_top.terms.vectors import Step


def _matrices(operator: Operator, turned: bool) -> list[csr_array]:
    steps = (Step(factor, turned) for factor in operator)
    return [csr_array(step.matrix[::-1], step.shape) for step in steps]


@dataclass(eq=False)
class Kernels:
    """Each by its title. They were built before some time, and so may lack the latest nodes. The
    last node of each has no neighbour, and stands for those."""

    answers: list[tuple[str, Operator]]  # over the answers: sparse, or two thin factors
    sources: list[tuple[str, Operator]]  # over the sources: one sparse factor

    @cached_property
    def sparse(self) -> list[tuple[str, list[csr_array]]]:
        """Transposed, for row vectors on their left."""
        return [(title, _matrices(x[::-1], True)) for title, x in self.answers]

    @cached_property
    def peers(self) -> list[tuple[str, csr_array]]:
        return [(title, _matrices(x, False)[0]) for title, x in self.sources]


def rows_of(ptr: ndarray, nodes: ndarray, weights: ndarray, size: int) -> csr_array:
    return csr_array((weights, nodes.clip(0, size - 1), ptr), (len(ptr) - 1, size))
