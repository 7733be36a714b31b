"""The kernels that need no graph."""

from torch import Tensor

from tgp_top.kernels.base import Factored, Kernel
from tgp_top.kernels.operators import Operator


class Identity(Factored):
    """``K = I``: a node takes evidence only from itself."""

    name, routes = "self", ("spectral", "filter")

    def factors(self) -> Operator:
        return []


class Mean(Kernel):
    """``K_ij = 1 / n``: the mean over nodes, which carries popularity."""

    name, routes, weights = "all", ("spectral", "filter"), (0.005, (0.005, 0.05, 0.5))

    def apply(self, block: Tensor) -> Tensor:
        return block.mean(0, keepdim=True).expand_as(block)
