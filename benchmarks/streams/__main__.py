"""`TOP()` on streams, beside simple rules and beside peers that get ten times its time.

python -m benchmarks.streams [--no-peers] [--validation] [beauty ml100k uci icews14 scaling]
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from benchmarks.streams import data, measures
from benchmarks.streams.data import TEST, TRAIN, VALID, Stream
from benchmarks.streams.peers import TGN, SASRec, sequences, train_for
from tgp_top import TOP
from tgp_top.baselines.event_rules import event_rules

_PEER_TIME, _CHECKED, _RECENT, _APPENDED = 10, 2000, 5000, 1000


def _row(*cells: object) -> None:
    shown = (f"{cell:.4f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(shown), "|", flush=True)


def _timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return call(), time.process_time() - start


def _fit(past: Stream) -> tuple[TOP, float]:
    given = {"node_types": past.node_types, "times": past.times}
    return _timed(lambda: TOP().fit(past.graphs, past.index, **given))


def _with(model: TOP, more: Stream) -> TOP:
    return model.update(more.index, times=more.times) if len(more.times) else model


def _costs(fit: float, asking: float, queries: int) -> tuple[str, str]:
    return f"{fit:.0f} s", f"{1000 * asking / queries:.2f} ms"


def _recommended(model: TOP, users: Tensor, later: Stream, k: int, fit: float) -> list:
    top, seconds = _timed(lambda: model.recommend(users.expand(2, -1), 1, k)[1])
    return [*measures.recall_and_ndcg(top, users, later), *_costs(fit, seconds, len(users))]


def beauty(last: int, peers: bool) -> None:
    whole = data.beauty()
    past, later, train = whole.only(*range(last)), whole.only(last), whole.only(TRAIN)
    users = torch.arange(whole.graphs["user"])
    model, seconds = _fit(past)
    _row("beauty, all earlier items", "`TOP()`", *_recommended(model, users, later, 10, seconds))
    model, seconds = _fit(train)
    # One update with everyone's validation items would let each user's walks read the others'.
    own, name = past.only(VALID), "beauty, validation items as input"
    each = zip(own.index.split(1, 1), own.times.split(1), strict=True)
    tops = [model.update(x, times=t).recommend(x, 1, 10)[1] for x, t in each]
    if tops:
        _row(
            name,
            "`TOP()`",
            *measures.recall_and_ndcg(torch.cat(tops), own.index[0], later),
            f"{seconds:.0f} s",
        )

    def figures(peer: SASRec, past: Stream, later: Stream, users: Tensor) -> list[float]:
        table = sequences(past, peer.length)
        top = measures.top_unseen(lambda part: peer.scores(table[part]), users, past, 10)
        return measures.recall_and_ndcg(top, users, later)

    if peers:
        checked = train, whole.only(VALID), users[:: len(users) // (2 * _CHECKED)]
        peer = train_for(SASRec, train, lambda x: figures(x, *checked)[1], _PEER_TIME * seconds)
        found, asking = _timed(lambda: figures(peer, past, later, users))
        _row(
            name, "SASRec", *found, *_costs(_PEER_TIME * seconds, asking, len(users)), peer.setting
        )


def ml100k(last: int, peers: bool) -> None:
    past, later = data.ml100k().only(*range(last)), data.ml100k().only(last)
    users = later.index[0][torch.isin(later.index[0], past.index[0])].unique()
    model, seconds = _fit(past)
    _row("ml100k", "`TOP()`", *_recommended(model, users, later, 20, seconds))
    counts = torch.bincount(past.index[1, -_RECENT:], minlength=past.graphs["film"])
    top = measures.top_unseen(lambda part: counts.expand(len(part), -1), users, past, 20)
    _row("ml100k", "Recent popularity", *measures.recall_and_ndcg(top, users, later))


def uci(last: int, peers: bool) -> None:
    whole = data.uci()
    past, later = whole.only(*range(last)), whole.only(last)
    model, seconds = _fit(past)
    model, (index, times, _) = _with(model, later), later[2:]
    wrong = measures.random_receivers(whole, len(times))
    starts = times[:: measures.BATCH].repeat_interleave(measures.BATCH)[: len(times)]

    def figures(fresh: Tensor, stale: Tensor) -> list[float]:
        """From every node's score at each event's own time, and at the start of its batch."""
        precisions = (measures.batch_precision(x, index[1], wrong) for x in (stale, fresh))
        return [float(measures.reciprocal_ranks(fresh, index[1]).mean()), *precisions]

    for name, ranker in {"`TOP()`": model, **event_rules(model)}.items():
        table, asking = _timed(lambda x=ranker: x.score_all(index, 1, times=times))
        found = figures(table, ranker.score_all(index, 1, times=starts))
        _row("uci", name, *found, *_costs(seconds, asking, len(times)) * (ranker is model))
    asking = _timed(lambda: model.recommend(index, 1, times=times))[1]
    _row("uci", "`recommend`", *_costs(seconds, asking, len(times)))

    valid = whole.only(VALID)
    valid = Stream(*valid[:2], *(x[..., :_CHECKED] for x in valid[2:]))

    def check(peer: TGN) -> float:
        table = peer.follow(whole.only(TRAIN), valid, measures.BATCH)
        return float(measures.reciprocal_ranks(table, valid.index[1]).mean())

    if peers:
        peer = train_for(TGN, whole.only(TRAIN), check, _PEER_TIME * seconds)
        table, asking = _timed(lambda: peer.follow(past, later, 1))
        found = figures(table, peer.follow(past, later, measures.BATCH))
        _row("uci", "TGN", *found, *_costs(_PEER_TIME * seconds, asking, len(times)), peer.setting)


def icews14(last: int, peers: bool) -> None:
    whole = data.icews14()
    model, seconds = _fit(whole.only(TRAIN))
    model, later = _with(model, whole.only(*range(VALID, last + 1))), whole.only(last)
    for name, ranker in {"`TOP()`": model, **event_rules(model)}.items():

        def scores(index: Tensor, mode: int, times: Tensor, ranker: Any = ranker) -> Tensor:
            return ranker.score_all(index, mode, times=times)

        mrr, asking = _timed(lambda: measures.filtered_mrr(scores, later))
        _row(
            "icews14", name, mrr, *_costs(seconds, asking, 2 * len(later.times)) * (ranker is model)
        )


def scaling(last: int, peers: bool) -> None:
    """The first query after an update lists the new events, so it counts too."""
    for count in (10**4, 10**5, 10**6):
        whole = data.shop(count + 5 * _APPENDED)
        whole.part[count:] = 1 + torch.arange(5 * _APPENDED) // _APPENDED
        (model, seconds), query, spent = _fit(whole.only(TRAIN)), whole.index[:, :1], []
        model.recommend(query, 1)
        for more in (whole.only(part) for part in range(1, 6)):
            model, update = _timed(lambda x=model, more=more: _with(x, more))
            spent.append([update, _timed(lambda x=model, query=query: x.recommend(query, 1))[1]])
        update, asking = torch.tensor(spent).median(0).values.tolist()
        _row(
            f"{count:,} events",
            f"{seconds:.1f} s",
            f"{update * 1000:.0f} ms",
            f"{asking * 1000:.0f} ms",
            f"1/{seconds / (update + asking):,.0f}",
        )


RUNS = {run.__name__: run for run in (beauty, ml100k, uci, icews14, scaling)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.streams", description=__doc__)
    parser.add_argument("names", nargs="*", default=[*RUNS])
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--validation", action="store_true", help="leave the test events unread")
    args = parser.parse_args()
    torch.set_num_threads(1)
    _fit(data.shop(5000))  # So that no row pays for compiling.
    for name in args.names:
        RUNS[name](VALID if args.validation else TEST, not args.no_peers)
