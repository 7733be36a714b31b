"""Every kernel, by its name."""

from tgp_top.terms.kernels.base import Kernel, Source
from tgp_top.terms.kernels.convex import (
    Diffusion,
    Identity,
    LinkDiffusion,
    Mean,
    OneStep,
    Similarity,
    TwoStep,
)
from tgp_top.terms.kernels.mixes import Reaching, Resembling, SharingWords
from tgp_top.terms.kernels.pairs import Adjacent, LazyWalk, Paths, Refilled, Smoothed
from tgp_top.terms.kernels.side_graphs import Hops, Nearby, Similar
from tgp_top.terms.kernels.slices import (
    EASE,
    Band,
    Chained,
    Neighbors,
    PolynomialFilter,
    Reverse,
    SharedContexts,
    Slim,
)

#: Every kernel, in the order in which the routes try them.
KERNELS: tuple[type[Kernel], ...] = (
    *(Diffusion, Similarity, LinkDiffusion, Identity, Mean, TwoStep, OneStep),
    *(SharedContexts, PolynomialFilter, Neighbors, Band, EASE, Reverse, Chained, Slim),
    *(Hops, Nearby, Similar, Paths, LazyWalk, Smoothed, Refilled, Adjacent),
    *(Resembling, Reaching, SharingWords),
)


def kernels_of(source: Source, route: str) -> dict[str, Kernel]:
    """A route's kernels by name. Several of one class are ``graph``, ``graph2``, ``graph3``."""
    return {
        f"{cls.name}{number + 1 if number else ''}": cls(source, number)
        for cls in KERNELS
        if route in cls.routes
        for number in range(cls.count(source))
    }
