"""Rules that name a node: whoever was born in Lyon is likely to speak French.

A *trait* is an edge of some kind to some node, so its holders are one group of the graph. Each
trait is regressed on those that most often go with it, as in SLIM (Ning and Karypis, 2011).
"""

import numpy as np
import torch

from tgp_top import _thresholds as thresholds
from tgp_top._host import on_host
from tgp_top.terms.kernels.nearest import nearest_rows, regress_on_nearest
from tgp_top.terms.kernels.operators import Sparse
from tgp_top.terms.paths.typed_graph import TypedGraph

# The traits that one is regressed on, the ridge, and the smallest coefficient that is kept.
_NEAREST = 63
_RIDGE = 40.0
_LEAST = 1e-3
# In a cosine, a trait counts as if it had this many more holders.
_SHRINKAGE = 5


def regress_traits(graph: TypedGraph, device: torch.device) -> Sparse:
    """The coefficients, with a row and a column for each group."""
    groups = graph.groups
    count = len(graph.owner)
    holders = np.diff(groups.start)
    trait = np.arange(count).repeat(holders)
    node = groups.target.astype(np.int64)
    shared = holders[trait] > 1
    # A node with very many traits says little of any two, and costs the square of their number.
    usual = (
        shared & (np.bincount(node[shared], minlength=graph.num_nodes) <= thresholds.BUSIEST)[node]
    )

    def matrix(kept: np.ndarray) -> Sparse:
        weight = (holders[trait[kept]] + _SHRINKAGE).astype(np.float32) ** -0.5
        row, col, value = map(torch.from_numpy, (trait[kept], node[kept], weight))
        return Sparse.of(row, col, value, (count, graph.num_nodes))

    cheap = matrix(usual & (holders[trait] <= groups.hub))
    found = nearest_rows(matrix(usual), cheap.t(), _NEAREST)
    rows = regress_on_nearest(matrix(shared), found, _RIDGE).rows
    kept = rows.weight.abs() > _LEAST
    row, col, value = (x[kept].to(device) for x in (rows.row, rows.col, rows.weight))
    return Sparse.of(row, col, value, found.shape)


def trait_arrays(graph: TypedGraph, traits: Sparse | None) -> tuple[np.ndarray, ...]:
    """For the loops: the coefficients by the trait that they predict; and by the one that they
    start from, in runs that predict traits of one kind."""
    count = len(graph.owner)
    kinds = len(graph.alias)
    ptr = np.zeros(count + 1, np.int64)
    col = np.empty(0, np.int64)
    value = np.empty(0, np.float32)
    if traits is not None:
        ptr, col = (on_host(x).astype(np.int64) for x in (traits.rows.ptr, traits.rows.col))
        value = on_host(traits.rows.weight).copy()
    whole = len(ptr) == count + 1 and ptr[0] == 0 and ptr[-1] == len(col) == len(value)
    if not whole or (np.diff(ptr) < 0).any() or ((col < 0) | (col >= count)).any():
        raise ValueError("the model is damaged: its traits do not fit its graph")
    row = np.arange(count).repeat(np.diff(ptr))
    keys = col * kinds + graph.groups.kind[row]
    order = np.argsort(keys, kind="stable")
    starts = np.diff(keys[order], prepend=-1).nonzero()[0]
    trait, kind = np.divmod(keys[order[starts]], kinds)
    first_run = np.searchsorted(trait, np.arange(count + 1))
    runs = np.r_[starts, len(col)]
    return (
        ptr,
        col,
        value,
        graph.opposite,
        first_run,
        kind,
        runs,
        graph.owner[row[order]],
        value[order],
    )
