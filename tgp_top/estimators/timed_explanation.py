"""Splitting a score at a time among terms, and among the earlier events."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from tgp_top._host import on_host
from tgp_top.events.walks import PARTNERS, EventWalks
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


def _event_credits(
    line: Timeline, snapshot: Snapshot, past: Events, cell: ndarray, time: ndarray, shares: Tensor
) -> Tensor:
    """What each event adds, from the ``shares`` of the terms of events."""
    credits, counts = torch.zeros(len(past), dtype=shares.dtype, device="cpu"), line.counts
    weights = past.weights / (1 + _FADING * (time - past.times) / line.clock.span)
    for view, terms in counts.terms_by_view.items():
        alike = (past.index[list(view.modes)] == cell[list(view.rows), None]).all(0)
        credits += share_out(shares[terms].sum(), torch.from_numpy(weights * alike).to(shares))
    if line.shape.is_one_way:
        own = (past.index[line.shape.source] == cell[line.shape.source]).nonzero()[0]
        parts = torch.from_numpy(_by_partner(line.walks(snapshot), cell, time)).to(shares)
        each = [share_out(*x) for x in zip(shares[len(counts.titles) :], parts, strict=False)]
        credits[own[::-1][:PARTNERS].copy()] += torch.stack(each).sum(0)
    return credits


def timed_credits(
    scorer: TimedScorer, nodes: Tensor, moment: ndarray, known: Tensor
) -> tuple[Tensor, dict[str, float], ndarray, Snapshot | None]:
    """For one tuple ``[J]``: what each ``known`` tuple adds, what each term does, and how long ago
    each known tuple last came. Also the snapshot, if it has the tuple's nodes."""
    line, cell, time = scorer.line, nodes[:, None], moment["time"].copy()
    [(snapshot, _, usable)] = line.by_snapshot(moment)
    bank, outline, tuples = snapshot.bank, line.outline(snapshot), TupleSet(known)
    features = line.features(cell, moment)[0]
    shares = feature_shares(scorer.head, features, 1 + len(outline.terms)).cpu()
    terms: dict[str, float] = {}
    for title, share in zip(
        [
            "popularity" if line.history.units is None else "the regression",
            *(x.title for x in outline.terms),
        ],
        shares.tolist(),
        strict=False,
    ):
        terms[title] = terms.get(title, 0.0) + share

    past, first = line.history[: int(line.history.seen(time)[0])], 1 + len(bank.terms)
    places = tuples.find(torch.from_numpy(past.index).to(known.device)).cpu()
    credits = _event_credits(line, snapshot, past, on_host(nodes), time, shares[first:])
    amounts = shares.new_zeros(len(tuples)).index_add_(0, places, credits).to(features)
    ages = np.full(len(tuples), np.inf)
    np.minimum.at(ages, on_host(places), time - past.times)
    inside = snapshot.inside(cell)
    if usable:
        parts = bank.as_sum.contributions(inside[:, 0], known)[1:]
        for share, part in zip(shares[1:first].tolist(), parts, strict=True):
            amounts += share_out(share, part)
    return amounts, terms, ages, snapshot if usable and inside.equal(cell) else None
