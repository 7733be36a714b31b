"""The few nodes of a mode that a query's terms make likeliest, and the features there.

Candidates are retrieved by popularity, and by a few features, the *retrievers*. Those rank the
nodes that a query may get by ``sum_r weight_r sqrt(f_r / max f_r)``.
"""

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top._host import on_host, slices
from tgp_top.terms.sum import ProductSum
from tgp_top.terms.ways import Way
from tgp_top.tuples.candidates import Excluded, NodePopularity

if TYPE_CHECKING:
    from tgp_top.terms.local import Batch

# Compiled loops and torch take turns, so that their threads do not compete: so many cells a turn.
_TURN_CELLS = 2**19


class Request(NamedTuple):
    queries: Tensor  # [J, B]
    mode: int
    length: int  # of a shortlist, which is at most that of the mode
    excluded: Excluded
    popularity: NodePopularity
    retrievers: Mapping[int, float]  # the features that pick the nodes, with weights of at most 1
    tolerance: float = 0.0
    places: Tensor | None = None  # [B, m]: if given, only these places of each list get features
    further: Tensor | None = None  # [B, m]: more nodes that get features, or -1

    def part(self, rows: slice) -> "Request":
        return self._replace(
            queries=self.queries[:, rows],
            excluded=self.excluded.part(rows),
            places=None if self.places is None else self.places[rows],
            further=None if self.further is None else self.further[rows],
        )


class Shortlist(NamedTuple):
    """Where nodes run out they are -1, and their terms mean nothing."""

    likeliest: Tensor  # [B, length], in order
    nodes: Tensor  # [B, m]: the places that were asked for, and then the further nodes
    terms: Tensor  # [F, B, m]

    def cells(self, queries: Tensor, mode: int) -> list[Tensor]:
        """Their nodes in each mode, in shapes that broadcast to ``[B, m]``."""
        return [self.nodes.clamp(min=0) if j == mode else x[:, None] for j, x in enumerate(queries)]


def shortlists(terms: ProductSum, request: Request) -> Iterator[tuple[slice, Shortlist]]:
    """For one part of the queries after another."""
    way = terms.costs(request.mode).way(request.length, request.tolerance)
    local = terms.is_local(request.mode, request.length, request.tolerance)
    step = max(torch.get_num_threads(), _TURN_CELLS // request.length) if local else terms.width
    for rows in slices(request.queries.size(1), step):
        part = request.part(rows)
        yield rows, _locally(terms, part, way) if local else _in_a_block(terms, part)


def _in_a_block(terms: ProductSum, request: Request) -> Shortlist:
    queries, mode, count, excluded, popularity, retrievers, _, places, further = request
    fibres, size = terms.whole(queries, mode), terms.sizes[mode]
    is_open = (~excluded.mask(queries.size(1), size)).t().contiguous().to(fibres[0])
    order = popularity.order(excluded.allowed)
    # Too small to outweigh any evidence.
    faint = torch.linspace(2e-4, 1e-4, len(order), dtype=is_open.dtype, device=order.device)
    faint[: math.floor(count * popularity.share)] += len(retrievers)
    rough = faint.new_zeros(size).index_copy_(0, order, faint)[:, None] * is_open
    for retriever, weight in retrievers.items():
        part = (fibres[retriever] * is_open).clamp_(min=0)
        rough.add_(part.div_(part.amax(0).clamp(min=1e-30)).sqrt_(), alpha=weight)
    top, likeliest = rough.t().contiguous().topk(count)
    likeliest = likeliest.where(top > 0, -1)
    nodes = likeliest if places is None else likeliest.gather(1, places)
    nodes = nodes if further is None else torch.cat([nodes, further], 1)
    at = nodes.clamp(min=0).t()
    return Shortlist(likeliest, nodes, torch.stack([part.gather(0, at).t() for part in fibres]))


def _locally(terms: ProductSum, request: Request, way: Way) -> Shortlist:
    queries, mode, count, excluded, popularity, retrievers, tolerance, *wanted = request
    costs, popular = terms.costs(mode), on_host(popularity.order(excluded.allowed))
    along = terms.walked
    of_paths = range(terms.num_features)[along.features] if along else ()
    walking = {f: x for f, x in retrievers.items() if f in of_paths}
    retrievers = {f: x for f, x in retrievers.items() if f in costs.sparse} or dict.fromkeys(
        way.local, 1
    )
    weights = np.array([*retrievers.values(), *walking.values()], np.float32)
    rough = {retriever: tolerance or costs.rough_tolerance(retriever) for retriever in retrievers}
    ptr = on_host(excluded.starts(queries.size(1)))
    closed = on_host(excluded.node.clamp(0, terms.sizes[mode] - 1))
    allowed = np.empty(0, bool) if excluded.allowed is None else on_host(excluded.allowed)
    places, further = (None if x is None else on_host(x) for x in wanted)
    reserved = math.floor(count * popularity.share)

    def work(batch: "Batch", rows: slice) -> tuple[np.ndarray, ...]:
        from tgp_top.terms.vectors import Vectors  # It imports numba.

        fibres = [batch.fibre(*each) for each in rough.items()]
        if along:
            reached = along.walks.reach(queries[:, rows], mode)
            fibres += [Vectors(*reached[:2], reached.terms[:, f - along.first]) for f in walking]
        listed = ptr[rows.start : rows.stop + 1], closed
        likeliest = batch.space.likeliest(
            fibres, weights, listed, allowed, popular, count, reserved
        )
        nodes = likeliest if places is None else np.take_along_axis(likeliest, places[rows], 1)
        nodes = nodes if further is None else np.concatenate([nodes, further[rows]], 1)
        ends = np.concatenate([[0], (nodes >= 0).sum(1).cumsum()])
        local = batch.cells(way.local, ends, cells := nodes[nodes >= 0], tolerance)
        return likeliest, nodes, local, along.walks.at(reached, ends, cells) if along else local[:0]

    entries = way.entries + (along.walks.rules.entries if along else 0)
    done = costs.chains.map(queries, entries + thresholds.FEW_ENTRIES, work)
    *lists, local, walked = zip(*done, strict=True)
    likeliest, nodes = (torch.from_numpy(np.concatenate(each)) for each in lists)
    filled = (nodes >= 0).flatten().nonzero()[:, 0]
    row, node = filled // nodes.size(1), nodes.flatten()[filled]
    found = terms.products_at(queries, mode, row, node, way, list(local))
    if along:
        found[along.features] = torch.from_numpy(np.concatenate(walked, 1))
    if len(filled) < nodes.numel():
        found = found.new_zeros(len(found), nodes.numel()).index_copy_(1, filled, found)
    found = found.view(-1, *nodes.shape)
    for table in terms.tables:
        found[table.feature] += table.at(queries, mode, nodes.clamp(min=0))
    return Shortlist(likeliest, nodes, found)
