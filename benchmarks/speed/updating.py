"""What it costs to keep a model up to date, without times and with them."""

from collections.abc import Iterator

import torch

from benchmarks.problems import PROBLEMS
from benchmarks.problems.streams import TRAIN, shop
from benchmarks.results.methods import top
from benchmarks.speed.measure import compile_all_loops, seconds, timed
from tgp_top import TOP, split_tuples

_APPENDED, _UPDATES, _QUERIES = 1000, 5, 4000


def update() -> Iterator[str]:
    """After a tenth more tuples, against a new fit."""
    compile_all_loops()
    for name, seed in (*(("fdataset", seed) for seed in range(5)), ("ml1m", 0)):
        case = PROBLEMS[name].case(seed)
        first, more = split_tuples(case.train, ratios=(10, 1))
        old = TOP().fit(case.graphs, first, mode=case.mode)
        updated, own = timed(lambda old=old, more=more: old.update(more))
        refitted, whole = timed(lambda case=case: top(case))
        share = case.quality(updated) / case.quality(refitted)
        yield f"{name}: {share:.1%} of a new fit's {case.metric}, {whole / own:.1f}x"


def events() -> Iterator[str]:
    """The first query after an update lists the new events, so it counts as part of it."""
    compile_all_loops()
    for count in (10**4, 10**5, 10**6):
        whole = shop(count + _UPDATES * _APPENDED)
        whole.part[count:] = 1 + torch.arange(_UPDATES * _APPENDED) // _APPENDED
        past, query, spent = whole.only(TRAIN), whole.index[:, :1], []
        model, fit = timed(lambda past=past: top(past.case(None)))
        model.recommend(query, 1)
        for more in map(whole.only, range(1, _UPDATES + 1)):
            model, own = timed(lambda old=model, x=more: old.update(x.index, times=x.times))
            spent.append(own + seconds(lambda model=model, x=query: model.recommend(x, 1)))
        own = sorted(spent)[_UPDATES // 2]
        yield f"{count:,} events: fit {fit:.1f} s, update {1000 * own:.0f} ms, {fit / own:,.0f}x"
    for name in ("beauty", "uci"):
        model = top(case := PROBLEMS[name].case())
        queries = case.train[:, -_QUERIES:]
        each = seconds(lambda model=model, x=queries: model.recommend(x, 1)) / _QUERIES
        yield f"{name}: {1000 * each:.2f} ms a query"
