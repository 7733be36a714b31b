"""Kernels: matrices ``K`` over the nodes of one type, where ``K_ij`` is how much evidence node
``i`` takes from node ``j``. A term of a score is a product of one kernel for each mode.

The formulas here use:

- ``A``: a given graph, normalised as ``D^-1/2 A D^-1/2``.
- ``S``: a given dense similarity, or the cosine of features.
- ``M``: the known tuples unfolded along the mode, with a row for each node and a column for each
  *context*, the rest of a tuple. For users and items it is the interaction matrix. A node's row
  is its *slice*. ``D_r`` and ``D_c`` are the diagonal matrices of its row and column sums.
- ``R``: the known links within one node type as an undirected graph, with the degrees ``D``.
"""

from tgp_top.kernels.base import Kernel, Source, Term
from tgp_top.kernels.graph import Diffusion, OneStep
from tgp_top.kernels.mixes import Reaching, Resembling
from tgp_top.kernels.nearest_slices import Chained, Neighbors, Reverse, Slim
from tgp_top.kernels.pairs import Adjacent, LazyWalk, Paths, Refilled, Smoothed
from tgp_top.kernels.shared_tuples import LinkDiffusion, TwoStep
from tgp_top.kernels.side_graphs import Hops, Nearby, Similar
from tgp_top.kernels.similarity import Similarity
from tgp_top.kernels.slices import EASE, Band, PolynomialFilter, SharedContexts
from tgp_top.kernels.trivial import Identity, Mean

__all__ = ["KERNELS", "Kernel", "Source", "Term", "kernels_of"]

#: Every kernel, in the order in which the routes try them.
KERNELS: tuple[type[Kernel], ...] = (
    *(Diffusion, Similarity, LinkDiffusion, Identity, Mean, TwoStep, OneStep),
    *(SharedContexts, PolynomialFilter, Neighbors, Band, EASE, Reverse, Chained, Slim),
    *(Hops, Nearby, Similar, Paths, LazyWalk, Smoothed, Refilled, Adjacent),
    *(Resembling, Reaching),
)


def kernels_of(source: Source, route: str) -> dict[str, Kernel]:
    """A route's kernels by name. Several of one class are ``graph``, ``graph2``, ``graph3``."""
    return {
        f"{cls.name}{number + 1 if number else ''}": cls(source, number)
        for cls in KERNELS
        if route in cls.routes
        for number in range(cls.count(source))
    }
