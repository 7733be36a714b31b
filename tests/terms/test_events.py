"""The terms of events, against plain loops over a list of them."""

import math
from collections import defaultdict

import numpy as np
import pytest
from scipy.sparse import csr_array
from sklearn.metrics.pairwise import cosine_similarity

from tgp_top import _thresholds as thresholds
from tgp_top.data.tuples.events import Clock, Events
from tgp_top.terms.events import loops
from tgp_top.terms.events.counts import RATES, Counts, learn_sequels, rates_of
from tgp_top.terms.events.embedding import FADE, WINDOW, Embedding
from tgp_top.terms.events.history import History
from tgp_top.terms.events.shape import Shape
from tgp_top.terms.events.walks import FADES, PARTNERS, EventWalks, Kernels

SIZE, CLOCK = 9, Clock(False, 0, 40.0, 1.0, 3.0)
PAIRS = Shape(["a", "b"], 0, 1, None, False, False)
WITHIN = Shape(["a", "a"], 0, 1, None, True, False)
TRIPLES = Shape(["a", "r", "a"], 0, 2, 1, True, False)


@pytest.fixture(autouse=True)
def two_parts(monkeypatch):
    monkeypatch.setattr(thresholds, "UNSETTLED_EVENTS", 40)


def events_of(index, times, weights, targets):
    return Events(index, times, weights.astype(np.float32), targets.astype(np.float32))


def stream(seed, modes=2, count=260, units=None):
    """With many ties and repeats; and some cells, each with a time."""
    random = np.random.default_rng(seed)
    index, times = random.integers(SIZE, size=(modes, count)), random.integers(40, size=count)
    events = events_of(
        index, times * 1.0, random.random(count) + 0.5, random.random(count)
    ).in_order(None)
    cells = random.integers(SIZE, size=(modes, 25)), random.integers(-1, 43, size=25) * 1.0
    return events, History(events, rates_of(CLOCK), units), *cells


def listed(events, time):
    """The earlier events as (nodes, time, weight, target), oldest first."""
    rows = zip(events.index.T.tolist(), events.times, events.weights, events.targets, strict=True)
    return [row for row in rows if row[1] < time]


def written(terms, cells, times):
    out = np.zeros((len(terms.titles), len(times)), np.float32)
    terms.write(cells, times, out)
    return out.T


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("shape,units", [(PAIRS, (0.4, 2.0)), (WITHIN, None), (TRIPLES, None)])
def test_counts_are_decayed_sums_over_the_earlier_events(shape, units, seed):
    events, history, cells, times = stream(seed, len(shape.names), units=units)
    counts = Counts(history, shape, CLOCK, None, ())
    for cell, time, found in zip(cells.T, times, written(counts, cells, times), strict=True):
        for view, terms in counts.terms_by_view.items():
            wanted = [cell[row] for row in view.rows]
            own = [x for x in listed(events, time) if [x[0][j] for j in view.modes] == wanted]
            decayed = [[w * math.exp(-r * (time - t) / 40) for _, t, w, _ in own] for r in RATES]
            expected = [*map(sum, decayed)]
            if units:
                targets = [(x[3] - units[0]) / units[1] for x in own]
                expected += [np.dot(each, targets) / (sum(each) + 1) for each in decayed]
                expected += [own[-1][2] * targets[-1] if own else 0]
            expected += [1 / ((time - own[-1][1]) / 40 + 1e-6) if own else 0]
            assert found[terms[: len(expected)]] == pytest.approx(expected, rel=1e-4, abs=1e-6)
            for term, j, row in zip(terms[len(expected) :], *view, strict=False):
                later = [x for x in listed(events, time) if own and x[1] > own[-1][1]]
                since = sum(x[2] for x in later if x[0][j] == cell[row])
                assert found[term] == pytest.approx(bool(own) / (1 + since), rel=1e-4)


def plain_succession(past, source, answer):
    terms, partners = np.zeros(7), [x for x in past if x[0][0] == source][::-1][:PARTNERS]
    ages, visits = sorted({x[1] for x in partners}, reverse=True), []
    for place, ((_, partner), time, weight, _) in enumerate(partners):
        most = max(loops.OTHERS[0], loops.OTHERS[1] // (2 + place))
        others = [x for x in past if x[0][1] == partner][::-1][:most]
        weights = weight * np.array(FADES) ** ages.index(time)
        visits += [(x, weights, math.sqrt(len(others) + 2)) for x in others]
    for ((other, partner), met, weight, _), weights, scale in visits:
        shared = sum(w[1] * x[2] for x, w, _ in visits if x[0][0] == other) - weights[1] * weight
        theirs = [x for x in past if x[0][0] == other != source]
        after = [x for x in theirs if x[1] >= met][: loops.LATER + 1]
        near = after + [x for x in theirs if x[1] < met][::-1][: loops.EARLIER]
        for (_, node), then, amount, _ in near:
            if node != answer or (node, then) == (partner, met):
                continue
            steps = len({x[1] for x in near if met < x[1] <= then or then <= x[1] < met})
            own = weights * weight * amount / scale
            fade = 0.85 ** (steps - 1) if then > met else 0.75**steps
            terms[:2] += own * 0.3 ** (steps - 1) * (then > met)
            terms[2:4] += own * fade * (then > met)
            terms[4:6] += own * fade * (then <= met)
            terms[6] += own[1] * fade * shared
    return terms


@pytest.mark.parametrize("seed", range(2))
def test_walks_follow_what_others_did_next_and_the_kernels(seed):
    events, history, cells, times = stream(seed)
    dense = np.random.default_rng(seed).random((SIZE, SIZE))
    kernels = Kernels([("", csr_array(dense.T))], [("", csr_array(dense))])
    walks = EventWalks(history, PAIRS, CLOCK, kernels, [SIZE, SIZE])
    for (a, b), time, found in zip(cells.T, times, written(walks, cells, times), strict=True):
        past = listed(events, time)
        latest = [[x for x in past if x[0][0] == node][::-1] for node in range(SIZE)]
        ages = sorted({x[1] for x in latest[a]}, reverse=True)
        spread = [
            sum(w * fade ** ages.index(t) * dense[b, x[1]] for x, t, w, _ in latest[a][:PARTNERS])
            for fade in FADES
        ]
        theirs = [(x, t, w) for each in latest for x, t, w, _ in each[:10] if x[1] == b]
        peers = sum(dense[a, x[0]] * w / (1 + 30 * (time - t) / 40) for x, t, w in theirs)
        expected = [*plain_succession(past, a, b), *map(float, [*spread, peers])]
        assert found == pytest.approx(expected, rel=1e-3, abs=1e-6)


def plain_neighborhoods(events, size):
    counts = np.zeros((size, size))
    for source in set(events.index[0]):
        own = [x for x in listed(events, math.inf) if x[0][0] == source]
        for k, ((_, a), then, weight, _) in enumerate(own):
            for (_, b), time, other, _ in own[k + 1 : k + 1 + WINDOW]:
                between = len({x[1] for x in own if then < x[1] < time})
                counts[a, b] += weight * other * FADE**between * (a != b)
    scale = ((counts + counts.T).sum(1) + 10) ** -0.5
    return scale[:, None] * (counts + counts.T) * scale


@pytest.mark.parametrize("seed", range(2))
def test_at_full_rank_an_embedding_gives_the_cosines_of_the_neighbourhoods(seed):
    events, history, cells, times = stream(seed)
    old = events[events.index[1] != 4]  # That node has no vector.
    cosines = cosine_similarity(plain_neighborhoods(old, SIZE))
    walks = EventWalks(history, PAIRS, CLOCK, Kernels([], [], Embedding.of(old, PAIRS)), [SIZE] * 2)
    for (a, b), time, found in zip(cells.T, times, written(walks, cells, times), strict=True):
        latest = [x for x in listed(events, time) if x[0][0] == a][::-1][:PARTNERS]
        ages = sorted({x[1] for x in latest}, reverse=True)
        expected = [
            float(sum(w * fade ** ages.index(t) * cosines[b, x[1]] for x, t, w, _ in latest))
            for fade in FADES
        ]
        assert found[-len(FADES) :] == pytest.approx(expected, rel=1e-3, abs=1e-5)


def test_a_short_embedding_keeps_the_leading_eigenvectors_of_the_busiest_nodes(monkeypatch):
    monkeypatch.setattr(thresholds, "EMBEDDING_RANK", 3)
    monkeypatch.setattr(thresholds, "EMBEDDED_NODES", 60)
    random = np.random.default_rng(0)
    source, ones = random.integers(30, size=3000), np.ones(3000)
    answer = np.r_[60:65, source[5:] % 3 * 20 + random.integers(20, size=2995)]
    events = events_of(np.stack([source, answer]), np.arange(3000.0), ones, ones).in_order(None)
    values, vectors = np.linalg.eigh(plain_neighborhoods(events[5:], 60))
    found = Embedding.of(events, PAIRS)
    own = found.vectors[found.rows(np.arange(66))]
    expected = cosine_similarity(vectors[:, -3:] * values[-3:])
    assert own[:60] @ own[:60].T == pytest.approx(expected, abs=0.01) and not own[60:].any()


def test_walks_of_two_steps_are_a_matrix_product_over_the_latest_events(monkeypatch):
    monkeypatch.setattr(thresholds, "WALKED_EVENTS", 100)
    events, history, cells, times = stream(0, 3)
    walks = EventWalks(history, TRIPLES, CLOCK, Kernels([], []), [SIZE] * 3)
    found = written(walks, cells, times)
    for (a, _, b), time, terms in zip(cells.T, times, found, strict=True):
        past = listed(events, time)
        for rate, term in zip((10, 300), terms, strict=True):
            w = np.zeros((SIZE, SIZE))
            for x, t, weight, _ in (x for x in past if x[1] >= past[-100:][0][1]):
                w[x[0], x[2]] += weight / (1 + rate * (time - t) / 40) ** 2
            w += w.T
            assert term == pytest.approx((w / (1 + w.sum(1)) @ w)[a, b], rel=1e-3, abs=1e-12)
    assert written(walks, cells[::-1], times) == pytest.approx(found, rel=1e-3, abs=1e-12)


def test_a_relation_that_answers_another_is_found_and_raises_its_term():
    calls = [(a, 0, a + 1, 4 * a) for a in range(8)] + [(a + 1, 1, a, 4 * a + 1) for a in range(7)]
    rows, ones = np.array(calls).T, np.ones(len(calls))
    events = events_of(rows[:3], rows[3] * 1.0, ones, ones).in_order(None)
    history = History(events, rates_of(CLOCK), None)
    sequels = learn_sequels(history, TRIPLES, CLOCK, events, 2)
    assert [*zip(*sequels.nonzero(), strict=True)] == [(1, 1)]  # after relation 0, turned round
    cells = np.array([[8, 1, 7], [8, 0, 7], [7, 1, 8]]).T
    terms = written(Counts(history, TRIPLES, CLOCK, sequels, ()), cells, np.full(3, 29.0))[:, -4:]
    assert (terms[0] > 0).all() and not terms[1:].any()


@pytest.mark.parametrize("seed", range(4))
def test_the_terms_do_not_depend_on_how_the_events_arrived(seed, monkeypatch):
    monkeypatch.setattr(thresholds, "UNSETTLED_PER_ROOT", seed)
    events, whole, cells, times = stream(seed)
    late = np.random.default_rng(seed).random(len(events)) < 0.02 * (seed % 2)
    pieces = defaultdict(list)
    for place in range(len(events)):
        pieces[9 if late[place] else place // 45].append(place)
    first, *rest = (events[np.array(pieces[key])] for key in sorted(pieces))
    history = early = History(first, whole.rates, None)
    before = written(Counts(early, WITHIN, CLOCK, None, ()), cells, times)
    for piece in rest:
        history = history.extended(piece)
        written(Counts(history, WITHIN, CLOCK, None, ()), cells, times)
    for terms in (
        lambda x: Counts(x, WITHIN, CLOCK, None, ()),
        lambda x: EventWalks(x, WITHIN, CLOCK, Kernels([], []), [SIZE, SIZE]),
    ):
        assert (written(terms(history), cells, times) == written(terms(whole), cells, times)).all()
    assert (written(Counts(early, WITHIN, CLOCK, None, ()), cells, times) == before).all()


def test_more_events_of_a_last_time_that_has_settled_are_counted(monkeypatch):
    monkeypatch.setattr(thresholds, "UNSETTLED_PER_ROOT", 0)
    events, _, cells, _ = stream(0)
    events = events_of(
        events.index, events.times.clip(0, 20), events.weights, events.targets
    ).in_order(None)
    whole, first = (History(x, rates_of(CLOCK), None) for x in (events, events[:-5]))
    assert len(first.lists(PAIRS.listing(0))[1].time) == 0
    for time in (20.0, 21.0):
        both = (Counts(x, PAIRS, CLOCK, None, ()) for x in (whole, first.extended(events[-5:])))
        expected, found = (written(x, cells, np.full(25, time)) for x in both)
        assert (found == expected).all() and found.any()


def test_appending_leaves_the_settled_events_as_they_are():
    events, history, _, _ = stream(0)
    longer = history.extended(
        events_of(events.index[:, :2], np.full(2, 50.0), *np.ones((2, 2))).in_order(None)
    )
    listing = PAIRS.listing(0)
    assert longer.lists(listing)[0] is history.lists(listing)[0]
    assert len(longer.lists(listing)[1].time) < len(events) / 4
