"""The compiled loops over lists of events. They check no bounds.

A list has the events that share their nodes in some modes, oldest first. It may be in two parts,
of which all of the ``old`` one is earlier than all of the ``new``. No loop reads an event at or
after the time that it is given.
"""

from typing import Any, NamedTuple

import numba
import numpy as np
from numpy import ndarray

from tgp_top._host import compiled

_MIXER = np.uint64(0x9E3779B97F4A7C15)
#: Succession looks at ``max(a, b / (2 + i))`` others who met the ``i``-th latest partner, and at
#: so many steps before and after that.
OTHERS = (48, 720)
EARLIER = 6
LATER = 12
SUCCESSION_TERMS = 7
# In its three terms, each step counts this share of the one before.
_SOON = np.float32(0.3)
_LATE = np.float32(0.85)
_EARLY = np.float32(0.75)


class Lists(NamedTuple):
    """Lists of events in the order of time, as compiled loops read them."""

    keys: ndarray  # a hash table of the lists, whose length is a power of two
    spans: ndarray  # [H, 2]: where each list starts and ends
    time: ndarray  # of each entry
    other: ndarray  # its node in one further mode
    amount: ndarray  # its weight, times its standardised target if it has one
    sums: ndarray  # [N, C]: the decayed sums of the weights up to it, and then of any amounts


# Counting references to so many arrays would take longer than these functions do, and wrappers
# for Python would take longer to compile. Each constant that is passed as such compiles them anew.
_inner = numba.njit(  # type: ignore[call-overload]
    nogil=True, _nrt=False, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True
)


@numba.njit(nogil=True, inline="always")
def _mixed(key: np.uint64, node: int) -> np.uint64:
    key = (key + np.uint64(node + 1)) * _MIXER
    return key ^ (key >> np.uint64(32))


@compiled
def keys_of(rows: ndarray) -> ndarray:
    """A hash of each column. Of 64 bits, they do not clash."""
    keys = np.zeros(rows.shape[1], np.uint64)
    for row in rows:
        for i in range(len(keys)):
            keys[i] = _mixed(keys[i], row[i])
    return keys


@_inner
def _place(keys: ndarray, spans: ndarray, key: np.uint64) -> np.uint64:
    last = np.uint64(len(keys) - 1)
    at = key & last
    while spans[at, 1] > 0 and keys[at] != key:
        at = (at + np.uint64(1)) & last
    return at


@_inner
def _until(times: ndarray, low: int, high: int, time: float) -> int:
    """The first place in a sorted range that is not before a time."""
    if low == high or times[high - 1] < time:
        return high
    count = high - low
    while count > 1:
        half = count >> 1
        low += half * (times[np.uint64(low + half - 1)] < time)
        count -= half
    return low


@_inner
def _before(lists: Lists, key: np.uint64, time: float) -> tuple[Any, Any]:
    at = _place(lists.keys, lists.spans, key)
    start = np.int64(lists.spans[at, 0])
    return start, _until(lists.time, start, np.int64(lists.spans[at, 1]), time)


@compiled
def fill(lists: Lists, old: Lists, keys: ndarray, weights: ndarray, rates: ndarray) -> None:
    """Makes the table and the sums of entries that are sorted by their ``keys``. Sums go on from
    the ``old`` ones, so that not even their rounding depends on where a list is parted."""
    time = lists.time
    sums = lists.sums
    count = len(rates)
    at = np.uint64(0)
    last = 0.0
    carried = np.zeros(sums.shape[1], np.float32)
    for e in range(len(keys)):
        if e == 0 or keys[e] != keys[e - 1]:
            at = _place(lists.keys, lists.spans, keys[e])
            lists.keys[at] = keys[e]
            lists.spans[at, 0] = e
            start, stop = _before(old, keys[e], np.inf)
            last = old.time[stop - 1] if stop > start else time[e]
            for c in range(len(carried)):
                carried[c] = old.sums[stop - 1, c] if stop > start else 0
        lists.spans[at, 1] = e + 1
        for c in range(len(carried)):
            added = weights[e] if c < count else lists.amount[e]
            carried[c] = carried[c] * np.exp((last - time[e]) * rates[c % count]) + added
            sums[e, c] = carried[c]
        last = time[e]


@_inner
def _read(lists: Lists, e: int, age: float, rates: ndarray, out: ndarray, i: int) -> None:
    count = len(rates)
    for c in range(count):
        power = np.float32(age * rates[c])
        decay = np.exp(-power) if 0 < power < 20 else np.float32(power == 0)
        out[c, i] = lists.sums[e, c] * decay
        if len(out) > count:
            out[count + c, i] = lists.sums[e, count + c] * decay / (out[c, i] + 1)
    if len(out) > count:
        out[2 * count, i] = lists.amount[e]


@compiled
def tally(
    old: Lists, new: Lists, keys: ndarray, times: ndarray, rates: ndarray, out: ndarray
) -> ndarray:
    """Writes each list's decayed counts to a column of zeros; with targets, also their decayed
    means and the last amount. Returns the time of each list's last event."""
    last = np.full(len(keys), -np.inf)
    for i in range(len(keys)):
        if i > 0 and keys[i] == keys[i - 1] and times[i] == times[i - 1]:
            last[i] = last[i - 1]
            for c in range(len(out)):
                out[c, i] = out[c, i - 1]
            continue
        start, stop = _before(new, keys[i], times[i])
        if stop > start:
            last[i] = new.time[stop - 1]
            _read(new, stop - 1, times[i] - last[i], rates, out, i)
            continue
        start, stop = _before(old, keys[i], times[i])
        if stop > start:
            last[i] = old.time[stop - 1]
            _read(old, stop - 1, times[i] - last[i], rates, out, i)
    return last


class Entries(NamedTuple):
    """Some entries of those lists."""

    time: ndarray
    other: ndarray
    amount: ndarray

    @staticmethod
    def empty(count: int) -> "Entries":
        return Entries(np.empty(count), np.empty(count, np.int64), np.empty(count, np.float32))


@_inner
def _copy(lists: Lists, first: int, step: int, count: int, out: Entries, at: int) -> int:
    for k in range(count):
        e = np.uint64(first + step * k)
        to = np.uint64(at + k)
        out.time[to] = lists.time[e]
        out.other[to] = lists.other[e]
        out.amount[to] = lists.amount[e]
    return at + count


@_inner
def _latest(
    old: Lists, new: Lists, key: np.uint64, time: float, most: int, out: Entries, at: int
) -> int:
    """Appends a list's last entries before a time, latest first, and returns where they end."""
    start, stop = _before(new, key, time)
    end = _copy(new, stop - 1, np.int64(-1), min(most, stop - start), out, at)
    start, stop = _before(old, key, time)
    return _copy(old, stop - 1, np.int64(-1), min(most - (end - at), stop - start), out, end)


@_inner
def _next(
    old: Lists, new: Lists, key: np.uint64, since: float, time: float, most: int, out: Entries
) -> int:
    """Writes a list's first entries from ``since`` on that are before a time; returns how many."""
    start, stop = _before(old, key, time)
    start = _until(old.time, start, stop, since)
    end = _copy(old, start, np.int64(1), min(most, stop - start), out, np.int64(0))
    if end == most:
        return end
    start, stop = _before(new, key, time)
    start = _until(new.time, start, stop, since)
    return _copy(new, start, np.int64(1), min(most - end, stop - start), out, end)


@compiled
def lengths(old: Lists, new: Lists, keys: ndarray, times: ndarray) -> ndarray:
    out = np.empty(len(keys), np.int64)
    for i in range(len(keys)):
        first = _before(old, keys[i], times[i])
        second = _before(new, keys[i], times[i])
        out[i] = first[1] - first[0] + second[1] - second[0]
    return out


@compiled
def latest(
    old: Lists, new: Lists, keys: ndarray, times: ndarray, ptr: ndarray, out: Entries
) -> None:
    """Fills compressed rows with each list's last entries before a time, latest first."""
    for i in range(len(keys)):
        _latest(old, new, keys[i], times[i], ptr[i + 1] - ptr[i], out, ptr[i])


@numba.njit(nogil=True, inline="always")
def _row(slot: ndarray, nodes: ndarray, first: Any, end: Any, node: Any) -> int:
    """The node's row in the present query, which is ``end`` if it is new. In ``slot``, a row
    before the query's ``first`` stands for none."""
    row = slot[node] if slot[node] >= first else end
    slot[node] = row
    nodes[row] = node
    return row


@_inner
def _succession(
    sources: tuple[Lists, Lists],
    answers: tuple[Lists, Lists],
    nodes: ndarray,
    times: ndarray,
    partners: tuple[ndarray, ndarray, ndarray],
    scratch: tuple[Entries, Entries, ndarray, ndarray],
    out: tuple[ndarray, ndarray, ndarray, ndarray],
) -> None:
    ptr, partner, weights = partners
    slot, ends, reached, terms = out
    others, near, starts, shared = scratch
    end = np.int64(0)
    zero = np.uint64(0)
    one = np.float32(1)
    for q in range(len(nodes)):
        first = end
        time = times[q]
        count = ptr[q + 1] - ptr[q]
        for i in range(count):
            p = ptr[q] + i
            most = max(OTHERS[0], OTHERS[1] // (2 + i))
            key = _mixed(zero, partner[p])
            starts[i + 1] = _latest(answers[0], answers[1], key, time, most, others, starts[i])
            for o in range(starts[i], starts[i + 1]):
                shared[others.other[o]] += weights[p, 1] * others.amount[o]
        for i in range(count):
            p = ptr[q] + i
            scale = one / np.sqrt(np.float32(starts[i + 1] - starts[i] + 2))
            for o in range(starts[i], starts[i + 1]):
                other = others.other[o]
                met = others.time[o]
                if other == nodes[q]:
                    continue
                share = others.amount[o] * scale
                key = _mixed(zero, other)
                fast = weights[p, 0] * share
                slow = weights[p, 1] * share
                alike = slow * abs(shared[other] - weights[p, 1] * others.amount[o])
                after = _next(sources[0], sources[1], key, met, time, LATER + 1, near)
                total = _latest(sources[0], sources[1], key, met, np.int64(EARLIER), near, after)
                last = met
                soon = one / _SOON
                late = one / _LATE
                early = one
                for k in range(total):
                    node = np.uint64(near.other[k])
                    then = near.time[k]
                    if then == met and node == partner[p]:
                        continue
                    row = _row(slot, reached, first, end, node)
                    end += row == end
                    amount = near.amount[k]
                    steps = then != last
                    at = np.uint64(row)
                    last = then  # A basket is one step.
                    if then > met:
                        soon *= _SOON if steps else one
                        late *= _LATE if steps else one
                        terms[at, 0] += fast * amount * soon
                        terms[at, 1] += slow * amount * soon
                        terms[at, 2] += fast * amount * late
                        terms[at, 3] += slow * amount * late
                    else:
                        early *= _EARLY if steps else one
                        terms[at, 4] += fast * amount * early
                        terms[at, 5] += slow * amount * early
                    terms[at, 6] += alike * amount * (late if then > met else early)
        for o in range(starts[count]):
            shared[others.other[o]] = 0
        ends[q + 1] = end


@compiled
def succession(*given: Any) -> None:
    """From each node's partners, to the last others who met those, to what these met about then.

    A partner has two weights, and each gives three terms: for what came next, for what came
    later, and for what came earlier or at the same time. In a seventh, each of the others counts
    by how many further partners it shares. The results are compressed rows.
    """
    _succession(*given)
