"""Draws docs/eigenvectors.png, the leading eigenvectors of a product graph.

python -m benchmarks.eigenvectors
"""

from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from torch_geometric.utils import from_networkx

from benchmarks.problems.sources import ROOT
from benchmarks.results.plots import save
from tgp_top import SpectralGraphProduct

_SIZES = (40, 30)
_RANK = 4
_ROWS, _COLUMNS = 2, 4


def eigenvector_table() -> pd.DataFrame:
    """The leading eigenvectors of two paths."""
    # A loop at each end makes all degrees equal; otherwise normalising puts a kink there.
    paths = [nx.path_graph([0, *range(size), size - 1]) for size in _SIZES]
    spectra = SpectralGraphProduct(_RANK)([from_networkx(path) for path in paths])
    return pd.DataFrame(
        {"graph": graph, "vector": k, "eigenvalue": value, "node": node, "entry": entry}
        for graph, data in enumerate(spectra)
        for k, value in enumerate(data.eigenvalues[0].tolist())
        for node, entry in enumerate(data.eigenvectors[:, k].tolist())
    )


def eigenvector_plot(table: pd.DataFrame) -> Figure:
    """Their outer products, in order of the exponential kappa, without the trivial first."""
    groups = table.groupby(["graph", "vector"])
    values, vectors = (
        groups.eigenvalue.first(),
        {key: part.entry.to_numpy() for key, part in groups},
    )
    kappa = {(i, j): np.exp(values[0, i] + values[1, j]) for i, j in np.ndindex(_RANK, _RANK)}
    figure = Figure(figsize=(11, 5.6), layout="constrained")
    leading = sorted(kappa, key=lambda pair: -kappa[pair])[1 : 1 + _ROWS * _COLUMNS]
    for place, (i, j) in enumerate(leading, 1):
        axis: Any = figure.add_subplot(_ROWS, _COLUMNS, place, projection="3d")
        u, v = (vector / abs(vector).max() for vector in (vectors[0, i], vectors[1, j]))
        x, y = np.arange(len(u)), np.arange(len(v))
        grid = np.meshgrid(x, y, indexing="ij")
        axis.plot_surface(*grid, np.outer(u, v), cmap="viridis", vmin=-1, vmax=1)
        # Each factor is drawn on a back wall.
        axis.plot(x, u, zs=1.3 * len(v), zdir="y", color="tab:blue", lw=2)
        axis.plot(y, v, zs=-0.3 * len(u), zdir="x", color="tab:red", lw=2)
        axis.set(xticks=[], yticks=[], zticks=[], zlim=(-1.6, 1.2))
        axis.set_title(rf"$u_{i + 1} \otimes v_{j + 1}$,  $\kappa$ = {kappa[i, j]:.2f}")
    return figure


if __name__ == "__main__":
    save(eigenvector_plot(eigenvector_table()), ROOT / "docs" / "eigenvectors.png")
