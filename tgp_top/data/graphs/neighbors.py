"""Nearest-neighbour graphs: exact, or for many nodes through an inverted index of faiss."""

import math
import os
from collections.abc import Iterable
from importlib.util import find_spec
from numbers import Integral, Real

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top._draws import Draws
from tgp_top._notices import warn
from tgp_top.data.graphs.adjacency import Adjacency
from tgp_top.data.graphs.features import Features
from tgp_top.data.graphs.largest_products import largest_products
from tgp_top.data.tuples.sets import TupleSet, places_in_runs

_PROBED_LISTS = 12
_TRAINING_ROWS = 40
_PIECE = 2**13


def approximate_graph(unit: Tensor, k: int) -> Adjacency:
    """Joins each unit row to about its ``k`` nearest. The time grows as ``n^1.5``."""
    import faiss

    rows = unit.detach().cpu().float().contiguous()
    draws = Draws(0)
    size, width = rows.shape
    # Equal rows would fill one list. They share one search, and only the first few can be found.
    probes = draws.below(2**62, 2, width)
    hashes = [
        (part.view(torch.int32)[None].long() * probes[:, None]).sum(2)
        for part in rows.split(_PIECE)
    ]
    groups = TupleSet(torch.cat(hashes, 1) & (2**62 - 1))
    group, order = groups.inverse.sort(stable=True)
    place = torch.arange(size, device="cpu") - torch.searchsorted(group, group)
    distinct = order[place == 0]
    findable = order[place <= k]

    lists = max(1, min(round(2 * math.sqrt(len(distinct))), len(distinct) // _TRAINING_ROWS))
    index = faiss.IndexIVFFlat(faiss.IndexFlatIP(width), width, lists, faiss.METRIC_INNER_PRODUCT)
    index.nprobe = _PROBED_LISTS
    index.cp.min_points_per_centroid = 1
    sample = draws.order(len(distinct))
    index.train(rows[distinct[sample[: _TRAINING_ROWS * lists]]].numpy())
    for part in findable.split(_PIECE):
        index.add_with_ids(rows[part].numpy(), part.numpy())
    found = [index.search(rows[part].numpy(), k + 1) for part in distinct.split(_PIECE)]
    weight, col = (
        torch.cat([torch.from_numpy(part) for part in parts])[groups.inverse]
        for parts in zip(*found, strict=True)
    )
    other = (col != torch.arange(size, device="cpu")[:, None]) & (col >= 0) & (weight > 0)
    row, place = (other & (other.cumsum(1) <= k)).nonzero().t()
    graph = Adjacency.from_edges(torch.stack([row, col[row, place]]), weight[row, place], size)
    return graph.to(unit.device, unit.dtype)


_BLOCK_CELLS = 2**22
_FADE = 4.0  # The k-th neighbour weighs about e^-4 of the first.
_MAX_TIED = 64


def check_neighbors(k: float) -> float:
    count = isinstance(k, Integral) and not isinstance(k, bool) and k >= 1
    if not count and not (isinstance(k, Real) and 0 < k < 1):
        raise ValueError(
            f"the number of neighbours must be a count of at least 1, or a share of the nodes "
            f"between 0 and 1; got {k!r}"
        )
    return k


def neighbor_count(k: float, num_nodes: int) -> int:
    """``k`` as a count, where it may be a share of the nodes."""
    count = int(k) if check_neighbors(k) >= 1 else max(1, round(k * num_nodes))
    return min(count, num_nodes - 1)


def nearest(block: Tensor, k: int) -> Tensor:
    """Marks the ``k`` largest positive entries of each row; lower columns win ties."""
    if k == 0:
        return torch.zeros_like(block, dtype=torch.bool)
    threshold = block.topk(k, dim=1).values[:, -1:]
    above = block > threshold
    tied = block == threshold
    room = k - above.sum(1, keepdim=True)
    return (above | (tied & (tied.cumsum(1) <= room))) & (block > 0)


def _graph(blocks: Iterable[Tensor], k: float, num_nodes: int) -> Adjacency:
    count = neighbor_count(k, num_nodes)
    start = 0
    edges = []
    weights = []
    for block in blocks:
        block.diagonal(start).zero_()
        row, col = nearest(block, count).nonzero().t()
        edges.append(torch.stack([row + start, col]))
        weights.append(block[row, col])
        start += len(block)
    return Adjacency.from_edges(torch.cat(edges, 1), torch.cat(weights), num_nodes)


def similarity_graph(similarity: Tensor, k: float) -> Adjacency:
    """Joins two nodes where either is among the other's ``k`` most similar."""
    blocks = similarity.split(max(1, _BLOCK_CELLS // len(similarity)))
    return _graph((block.clone() for block in blocks), k, len(similarity))


def nearest_by_features(asked: csr_array, among: csr_array, k: int, is_square: bool) -> csr_array:
    """The ``k`` largest cosines of each unit row. If those would take long, a node looks for its
    neighbours by its heaviest features alone."""
    columns = among.T.tocsr()
    if np.diff(columns.indptr)[asked.indices].sum() > thresholds.SPARSE_NEIGHBOR_PAIRS:
        asked = Adjacency.of(asked).heaviest(thresholds.HEAVIEST_FEATURES).on_host(asked.shape[1])
    return largest_products(asked, columns, k, is_square, drops_ties=False)


def feature_graph(unit: Features, k: float) -> Adjacency:
    """As :func:`similarity_graph` for the cosine of unit rows, which is never held whole."""
    if not isinstance(unit, Tensor):
        found = Adjacency.of(
            nearest_by_features(unit, unit, neighbor_count(k, unit.shape[0]), True)
        )
        return Adjacency.from_edges(found.edge_index, found.weight, found.num_nodes)
    if len(unit) > thresholds.EXACT_NEIGHBOR_NODES and os.environ.get("TGP_TOP_FAISS") != "0":
        if find_spec("faiss") is not None:
            return approximate_graph(unit, neighbor_count(k, len(unit)))
        warn(
            f"finding neighbours among {len(unit):,} nodes compares all pairs, which is slow. "
            "With the extra 'ann' (faiss-cpu) installed, an approximate index finds them"
        )
    blocks = unit.split(max(1, _BLOCK_CELLS // len(unit)))
    return _graph((block @ unit.t() for block in blocks), k, len(unit))


def _thinned(block: Tensor, bar: Tensor, start: int, most: int) -> Tensor:
    """Marks the positive entries above a bar, and at most ``most`` of those on it. Each row
    takes another run of them, so that no node becomes a hub."""
    tied = (block == bar) & (block > 0)
    count = tied.sum(1, keepdim=True)
    if count.max() > most:
        shift = torch.arange(start, start + len(block), device=block.device)[:, None] * 40503
        tied &= (tied.cumsum(1) + shift) % count.clamp(min=1) < most
    return tied | (block > bar)


def fading_graph(similarity: Tensor, k: float) -> Adjacency:
    """Each node's ``k`` most similar, with weights that fade with their place in that list.

    The nearest neighbours count most whatever the scale of the similarity, and no single ``k``
    is critical. Tied nodes share their places, so the order of the nodes does not matter. Only
    a group of over 64 nodes that tie for the last place is thinned, to keep the graph sparse.
    """
    size = len(similarity)
    count = max(1, neighbor_count(k, size))
    start = 0
    edges = []
    weights = []
    for block in similarity.split(max(1, _BLOCK_CELLS // size)):
        block = block.clone()
        block.diagonal(start).zero_()
        top = block.topk(count, dim=1).values
        row, col = _thinned(block, top[:, -1:], start, max(_MAX_TIED, count)).nonzero().t()
        slot = places_in_runs(row.contiguous())
        kept = block.new_zeros(len(block), int(slot.max()) + 1 if len(slot) else 1).index_put_(
            (row, slot), block[row, col]
        )
        place = torch.searchsorted(-top, -kept)[row, slot]
        _, group, tied = (row * count + place).unique(return_inverse=True, return_counts=True)
        rate = _FADE / count
        tied = tied[group]
        fade = (-rate * place).exp() * -(-rate * tied).expm1() / tied
        edges.append(torch.stack([row + start, col]))
        weights.append(block[row, col] * fade)
        start += len(block)
    edge_index = torch.cat(edges, 1)
    both = torch.cat([edge_index, edge_index.flip(0)], 1)
    return Adjacency.from_edges(both, torch.cat(weights).repeat(2), size)


def prune(row: Tensor, weight: Tensor, k: int) -> Tensor:
    """The positions of each row's ``k`` heaviest entries in a sparse matrix."""
    order = weight.argsort(descending=True, stable=True)
    row, by_row = row[order].sort(stable=True)
    place = places_in_runs(row)
    return order[by_row][place < k]
