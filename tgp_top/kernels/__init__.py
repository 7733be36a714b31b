"""Matrices over the nodes of one type. A term of a score is a product of one kernel a mode."""

from tgp_top.kernels.base import Kernel, Source, Term
from tgp_top.kernels.graph import Diffusion, Step
from tgp_top.kernels.links import LinkDiffusion, TwoStep
from tgp_top.kernels.mixes import Reaching, Resembling
from tgp_top.kernels.neighbors import Chained, Neighbors, Reverse, Slim
from tgp_top.kernels.pairs import Adjacent, LazyWalk, Paths, Refilled, Smoothed
from tgp_top.kernels.side import Hops, Nearby, Similar
from tgp_top.kernels.similarity import Similarity
from tgp_top.kernels.slices import Band, Filter, Regression, SharedContexts
from tgp_top.kernels.trivial import Identity, Mean

__all__ = ["KERNELS", "Kernel", "Source", "Term", "kernels_of"]

#: Every kernel, in the order in which the routes try them.
KERNELS: tuple[type[Kernel], ...] = (
    *(Diffusion, Similarity, LinkDiffusion, Identity, Mean, TwoStep, Step),
    *(SharedContexts, Filter, Neighbors, Band, Regression, Reverse, Chained, Slim),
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
