"""The few nodes that a query at a time makes likeliest, and the features there."""

from collections.abc import Iterator

import numpy as np
import torch
from numpy import ndarray
from scipy.sparse import csr_array
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top._host import on_host, slices
from tgp_top.events.event_walks import rows_of
from tgp_top.events.history import Listing
from tgp_top.heads.snapshots import Snapshot
from tgp_top.heads.timeline import Timeline
from tgp_top.paths.walks import Reached
from tgp_top.terms import Request, shortlists
from tgp_top.terms.shortlists import Shortlist
from tgp_top.terms.vectors import Vectors, Workspace
from tgp_top.tuples.candidates import Excluded

_QUERIES_AT_ONCE, _CELLS_AT_ONCE = 256, 2**16
# What the bank and the longer walks say counts this much beside the other retrievers.
_STRONG = 2.0


def _vectors(rows: csr_array) -> Vectors:
    rows.sum_duplicates()
    whole = rows.indptr.astype(np.int64), rows.indices.astype(np.int64)
    return Vectors(*whole, rows.data.astype(np.float32))


def _met_lately(line: Timeline, queries: ndarray, times: ndarray, mode: int) -> Iterator[Vectors]:
    """The latest partners of a query's nodes, together, each alone, and the other way round."""
    shape, given = line.shape, tuple(j for j in range(len(queries)) if j != mode)
    views = [(Listing(x, mode), x) for x in dict.fromkeys([given, *((j,) for j in given)])]
    if shape.is_within and mode in (shape.source, shape.answer):
        views.append((Listing((mode,), *(turned := shape.turned([mode]))), turned))
    for listing, rows in views:
        ptr, found = line.history.latest(listing, queries[list(rows)], times, thresholds.SHORTLIST)
        place = np.arange(ptr[-1]) - ptr[:-1].repeat(np.diff(ptr))
        yield _vectors(rows_of(ptr, found.other, found.amount / (1 + place), line.sizes[mode]))


def _popular_lately(line: Timeline, times: ndarray, mode: int) -> Vectors:
    """Times that are a few events apart share one count."""
    seen, step = line.history.seen(times), thresholds.POPULAR_EVENTS // 16
    seen, which = np.unique(seen - seen % step * (seen > 16 * step), return_inverse=True)
    nodes = [
        line.history[max(0, x - thresholds.POPULAR_EVENTS) : x].index[mode] for x in seen.tolist()
    ]
    ptr = np.cumsum([0, *map(len, nodes)])
    rows = rows_of(ptr, np.concatenate(nodes), np.ones(ptr[-1]), line.sizes[mode])
    rows.sum_duplicates()
    return _vectors(rows[which])


def _of_bank(snapshot: Snapshot, queries: Tensor, mode: int, closed: Excluded) -> Vectors:
    """The snapshot's own shortlist, by the places in it."""
    terms, retrievers = snapshot.bank.as_sum, dict.fromkeys(snapshot.bank.retrievers, 1.0)
    count = min(thresholds.SHORTLIST, size := terms.sizes[mode])
    given = closed.within(size), snapshot.popularity[mode], retrievers, terms.tolerance(mode, count)
    request = Request(snapshot.inside(queries), mode, count, *given, queries[:1].t() * 0)
    nodes = on_host(torch.cat([found.likeliest for _, found in shortlists(terms, request)]))
    kept, values = nodes >= 0, 1 / (1 + np.arange(count, dtype=np.float32) / 10)
    return Vectors(np.r_[0, kept.sum(1).cumsum()], nodes[kept], values[kept.nonzero()[1]])


def timed_shortlists(
    line: Timeline,
    queries: Tensor,
    moments: ndarray,
    mode: int,
    length: int,
    excluded: Excluded,
    places: Tensor | None = None,
    further: Tensor | None = None,
) -> Iterator[tuple[Tensor, Shortlist]]:
    """For one part of the queries after another, with its places. Their ``terms`` are all of the
    head's features. The last two arguments are those of a ``Request``."""
    shape, size, device = line.shape, line.sizes[mode], line.device
    allowed = np.zeros(size + thresholds.SPARE_NODES, bool)
    space = Workspace(len(allowed))
    allowed[:size] = True if excluded.allowed is None else on_host(excluded.allowed)
    excluded = excluded._replace(allowed=torch.from_numpy(allowed).to(device))
    walked = mode == shape.answer or (mode == shape.source and not shape.is_one_way)
    step = max(1, min(_QUERIES_AT_ONCE, _CELLS_AT_ONCE // (length if places is None else 1)))
    for snapshot, members, usable in line.by_snapshot(moments):
        walks, popular = line.walks(snapshot), allowed.nonzero()[0]
        if usable:
            later = np.arange(snapshot.bank.sizes[mode], size)
            popular = np.r_[on_host(snapshot.popularity[mode].order(None)), later]
            popular = popular[allowed[popular]]
        for part in (members[x] for x in slices(len(members), step)):
            own = queries[:, rows := torch.from_numpy(part).to(device)]
            index, times, closed = on_host(own), moments["time"][part], excluded.of(rows)
            retrievers = [(1.0, x) for x in _met_lately(line, index, times, mode)]
            retrievers.append((1.0, _popular_lately(line, times, mode)))
            reached = [*walks.reach(index[shape.turned([mode])[0]], times)] if walked else []
            for ends, node, terms in (x for x in reached if isinstance(x, Reached)):
                total = terms @ np.ones(terms.shape[1], np.float32)
                retrievers.append((min(_STRONG, terms.shape[1] / 2), Vectors(ends, node, total)))
            if usable and line.snapshots.task.has_side:
                retrievers.append((_STRONG, _of_bank(snapshot, own, mode, closed)))
            weights, vectors = zip(*retrievers, strict=True)
            listed = on_host(closed.starts(len(part))), on_host(closed.node)
            given = np.array(weights, np.float32), listed, allowed, popular, length, 0
            nodes = likeliest = torch.from_numpy(space.likeliest(vectors, *given)).to(device)
            nodes = nodes if places is None else nodes.gather(1, places[rows])
            nodes = nodes if further is None else torch.cat([nodes, further[rows]], 1)
            cells, width = own.repeat_interleave(nodes.size(1), 1), nodes.size(1)
            cells[mode] = nodes.flatten().clamp(min=0)
            static = snapshot.bank.at(snapshot.inside(cells)).t()
            ptr = width * np.arange(len(part) + 1)
            along = walks.at(reached, ptr, on_host(cells[mode])) if reached else None
            found = line.joined(snapshot, usable, static, cells, moments[part].repeat(width), along)
            yield rows, Shortlist(likeliest, nodes, found.view(-1, *nodes.shape))
