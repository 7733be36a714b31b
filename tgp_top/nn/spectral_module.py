"""What the modules share: each mode's eigenvectors, held as buffers."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import reduce

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake
from torch_geometric.data import Data, HeteroData

from tgp_top._notices import warn
from tgp_top.data import (
    graph_label,
    guard_index,
    has_edges,
    merge,
    own_graphs,
    select_types,
    to_adjacency,
    with_weights,
)
from tgp_top.solvers import check_kappa, residuals
from tgp_top.typing import Kappa, Spectra

# Ten times the eigensolver's tolerance, and far less than a split moves an eigenvector.
_CHECKED_VECTORS = 64
_STALE_RESIDUAL = 1e-2


def _stores(
    spectra: Spectra, node_types: Sequence[str] | None
) -> tuple[list[Data], list[str] | None]:
    if isinstance(spectra, HeteroData):
        decomposed = [name for name, store in spectra.node_items() if "eigenvectors" in store]
        names = select_types(spectra.node_types, node_types or decomposed or None)
        return [spectra[name] for name in names], names
    stores = [spectra] if isinstance(spectra, Data) else list(spectra)
    if node_types is not None and len(node_types) != len(stores):
        raise ValueError(f"there are {len(stores)} graphs but {len(node_types)} node_types")
    return stores, None if node_types is None else list(node_types)


def _check_store(store: Data, label: str) -> None:
    if not (hasattr(store, "eigenvectors") and hasattr(store, "eigenvalues")):
        raise ValueError(f"{label} has no eigenvectors: apply SpectralGraphProduct first")
    vectors = store.eigenvectors
    values = store.eigenvalues
    if vectors.dim() != 2 or values.numel() != vectors.size(1):
        raise ValueError(
            f"{label}: eigenvectors must have shape [n, d] and eigenvalues [1, d], got "
            f"{list(vectors.shape)} and {list(values.shape)}"
        )


def _warn_if_stale(spectra: Spectra, store: Data, name: str, label: str) -> None:
    """Eigenvectors from before a split carry the held-out links, and fit the edges no more."""
    vectors = store.eigenvectors[:, :_CHECKED_VECTORS].detach()
    data = spectra if isinstance(spectra, HeteroData) else store
    fits = []
    if (
        vectors.is_meta
        or is_fake(vectors)
        or not isinstance(data, Data | HeteroData)
        or "num_links" in store
    ):
        return
    values = store.eigenvalues.detach().flatten()[:_CHECKED_VECTORS].float()
    # The transform may have been told to ignore the weights, or to take another attribute.
    attributes = (key for edges in data.edge_stores for key in edges if key != "edge_index")
    for weights in dict.fromkeys(["auto", None, *attributes]):
        # Edges that fail here are none that the transform could have read.
        with (
            suppress(ValueError, TypeError, RuntimeError),
            warnings.catch_warnings(action="ignore"),
        ):
            weighted = with_weights(data, weights)
            if isinstance(weighted, HeteroData):
                graphs = list(own_graphs(weighted, name, label).values())
            else:
                graphs = [to_adjacency(weighted, label)] if has_edges(weighted) else []
            if not graphs:
                return
            graph = merge(graphs, len(vectors), vectors.device, label)
            if graph.num_nodes == len(vectors):
                graph = graph.to(vectors.device, torch.float32).normalized()
                fits.append(residuals(graph, values, vectors.float()).max() <= _STALE_RESIDUAL)
        if any(fits):
            return
    if fits:
        warn(
            f"the eigenvectors of {label} came from other edges than it now holds. If links were "
            "held out since, they leak: split first, and transform only the training part"
        )


class SpectralModule(torch.nn.Module):
    """A module over the eigenvectors of several graphs."""

    def _hold(
        self, spectra: Spectra, kappa: Kappa, node_types: Sequence[str] | None
    ) -> list[Tensor]:
        """Takes in the eigenvectors, and returns each mode's eigenvalues ``[d_j]``."""
        stores, self.node_types = _stores(spectra, node_types)
        if not stores:
            raise ValueError("at least one graph is needed")
        for mode, store in enumerate(stores):
            _check_store(store, graph_label(mode, self.node_types))
        for mode, store in enumerate(stores):
            if not any(store is other for other in stores[:mode]):
                name = self.node_types[mode] if self.node_types else ""
                _warn_if_stale(spectra, store, name, graph_label(mode, self.node_types))
        self.sizes = tuple(len(store.eigenvectors) for store in stores)
        self._kappa_name = getattr(check_kappa(kappa), "__name__", kappa)

        # Modes that share a graph share one buffer.
        bases = [store.eigenvectors for store in stores]
        self._owners = [next(i for i, b in enumerate(bases) if b is basis) for basis in bases]
        dtype = reduce(torch.promote_types, (basis.dtype for basis in bases))
        for owner in dict.fromkeys(self._owners):
            # A copy: loading a state_dict writes into it, and must leave the caller's alone.
            basis = bases[owner].detach().to(dtype, copy=True)
            self.register_buffer(f"eigenvectors_{owner}", basis)
        return [store.eigenvalues.detach().flatten().to(dtype) for store in stores]

    @property
    def eigenvectors(self) -> list[Tensor]:
        """The basis of each mode, ``[n_j, d_j]``."""
        return [getattr(self, f"eigenvectors_{owner}") for owner in self._owners]

    def _checked(self, index: Tensor, skip: int | None = None) -> Tensor:
        index = guard_index(index, self.sizes, self.node_types, skip)
        return index.to(self.eigenvectors[0].device)

    def __repr__(self) -> str:
        rank = tuple(basis.size(1) for basis in self.eigenvectors)
        return f"{type(self).__name__}(sizes={self.sizes}, rank={rank}, kappa={self._kappa_name!r})"
