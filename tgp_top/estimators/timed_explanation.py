"""Splitting a score at a time among terms, and among the earlier events."""

from collections.abc import Iterator

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from tgp_top._host import on_host
from tgp_top.estimators.credits import Credits
from tgp_top.events.event_walks import PARTNERS, EventWalks
from tgp_top.heads.scorer import feature_shares, share_out
from tgp_top.heads.snapshots import Snapshot
from tgp_top.heads.timed_model import TimedScorer
from tgp_top.heads.timeline import Timeline
from tgp_top.tuples import TupleSet
from tgp_top.tuples.events import Events

# Among the events that a count has, an older one gets less credit, at this rate over the span.
_FADING = 50.0


def _by_partner(walks: EventWalks, cell: ndarray, time: ndarray) -> ndarray:
    """``[T, P]``: the terms of walks that start from just one of the latest partners, less those
    that start from none."""
    source, answer = cell[[walks.shape.source]], cell[[walks.shape.answer]]
    partners = walks.partners(walks.shape.source, source, time)
    count = len(partners.node)
    alone = partners._replace(ptr=np.r_[0, np.arange(count + 1)])
    reached = walks.reach(source.repeat(count + 1), time.repeat(count + 1), alone)
    terms = walks.at(reached, np.arange(count + 2), answer.repeat(count + 1))
    return terms[:, 1:] - terms[:, :1]


def _event_shares(
    line: Timeline, snapshot: Snapshot, past: Events, cell: ndarray, time: ndarray
) -> Iterator[tuple[list[int], ndarray, ndarray]]:
    """Some of the terms of events, the places of the events behind them, and the part of each."""
    weights = past.weights / (1 + _FADING * (time - past.times) / line.clock.span)
    for view, terms in line.counts.terms_by_view.items():
        alike = (past.index[list(view.modes)] == cell[list(view.rows), None]).all(0).nonzero()[0]
        yield terms, alike, weights[alike]
    if line.shape.is_one_way:
        own = (past.index[line.shape.source] == cell[line.shape.source]).nonzero()[0]
        parts = _by_partner(line.walks(snapshot), cell, time)
        for term, part in enumerate(parts, len(line.counts.titles)):
            yield [term], own[::-1][:PARTNERS], part


def timed_credits(
    scorer: TimedScorer, nodes: Tensor, moment: ndarray, known: Tensor
) -> tuple[Credits, Events, ndarray, Snapshot | None]:
    """For one tuple ``[J]``: the credits of the ``known`` tuples, the earlier events, and the place
    of each event's tuple. Also the snapshot, if it has the tuple's nodes."""
    line, cell, time = scorer.line, nodes[:, None], moment["time"].copy()
    [(snapshot, _, usable)] = line.by_snapshot(moment)
    bank, outline, inside = snapshot.bank, line.outline(snapshot), snapshot.inside(cell)
    features = line.features(cell, moment)[0]
    base, *shares = feature_shares(scorer.head, features, 1 + len(outline.terms)).tolist()
    past = line.history[: int(line.history.seen(time)[0])]
    places = TupleSet(known).find(torch.from_numpy(past.index).to(known.device))

    # For each term, every known tuple's fraction of it.
    fractions: dict[int, Tensor] = {}
    if usable:
        parts = bank.as_sum.contributions(inside[:, 0], known)[1:]
        fractions = {term: share_out(1, part) for term, part in enumerate(parts)}
    nothing = features.new_zeros(known.size(1))
    for terms, events, part in _event_shares(line, snapshot, past, on_host(nodes), time):
        own = share_out(1, features.new_tensor(part))
        fraction = nothing.index_add(0, places[events.copy()], own)
        fractions |= {len(bank.terms) + term: fraction for term in terms}

    found = Credits(nothing)
    found.add("popularity" if line.history.units is None else "the regression", base, None)
    for number, (term, share) in enumerate(zip(outline.terms, shares, strict=False)):
        credited = share * fractions[number] if number in fractions else None
        found.add_term(bank, term, share, None if term.support == "diagonal" else credited)
    return found, past, on_host(places), snapshot if usable and inside.equal(cell) else None
