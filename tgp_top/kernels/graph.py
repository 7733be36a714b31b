"""Functions of a normalised graph."""

from functools import cached_property

import torch
from torch import Tensor

from tgp_top.kernels.base import Factored, Source, unit_gram
from tgp_top.kernels.operators import Operator, Series, Sparse
from tgp_top.spectral.eigensolver import small_eigh
from tgp_top.spectral.filters import PANEL

_PROBES = 256


class _OfGraph(Factored):
    @classmethod
    def count(cls, source: Source) -> int:
        return len(source.graphs)


class Step(_OfGraph):
    """The graph itself."""

    name, routes = "edges", ("filter",)

    def factors(self) -> Operator:
        return [Sparse(self.source.graphs[self.number])]


class Diffusion(_OfGraph):
    """``kappa`` of the graph: through its series on a block, and its eigenvalues as a whole."""

    name, routes, weights = "graph", ("spectral", "filter"), (0.6, (0.0, 0.1, 0.6, 2.4))

    @property
    def _unscaled(self) -> Series:
        return Series(self.source.graphs[self.number], self.source.series)

    def factors(self) -> Operator:
        if (scale := self.source.scale) is None:
            return [self._unscaled]
        return [scale[:, 0], self._unscaled, scale[:, 0]]

    @cached_property
    def standard(self) -> Tensor:
        graph, kappa = self.source.graphs[self.number], self.source.kappa
        assert kappa is not None
        values, vectors = self.source.once(graph, lambda: small_eigh(graph.dense()))
        gains = kappa(values.clamp(max=1))
        return self.source.latest(graph, gains.tolist(), lambda: unit_gram(gains, vectors))

    def unit_scale(self, generator: torch.Generator) -> Tensor:
        """The ``scale`` for a unit diagonal: exact up to 256 nodes, and by probing above."""
        size, device = self.source.num_nodes, generator.device
        group = torch.randperm(size, generator=generator, device=device) % _PROBES
        sign = torch.randint(2, (size, 1), generator=generator, device=device) * 2.0 - 1
        diagonal = torch.zeros_like(sign)
        for groups in torch.arange(min(size, _PROBES), device=device).split(PANEL):
            probes = (group[:, None] == groups) * sign
            diagonal += (self._unscaled @ probes * probes).sum(1, keepdim=True)
        return diagonal.clamp(min=diagonal.mean() / 100).rsqrt()
