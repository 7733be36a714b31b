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


class OneStep(_OfGraph):
    """``K = A``."""

    name, routes = "edges", ("filter",)

    def factors(self) -> Operator:
        return [Sparse(self.source.graphs[self.number])]


class Diffusion(_OfGraph):
    """``K = kappa(A) = V diag(kappa(lambda)) V^T``: graph diffusion (Smola and Kondor, 2003).

    It is scaled to a unit diagonal. A block is multiplied through a Chebyshev series of ``kappa``,
    and the whole matrix comes from the eigenvalues.
    """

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
