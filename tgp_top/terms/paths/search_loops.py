"""The compiled loops that find the rules which join the two nodes of known tuples."""

from typing import NamedTuple

import numba
import numpy as np
from numpy import ndarray

from tgp_top._host import compiled
from tgp_top.terms.paths.typed_graph import Groups

# The most half-paths from one node, the most rules, and the most (tuple, rule) entries.
_HALVES = 2**18
_RULES = 2**18
_ENTRIES = 2**22
_JOIN_WORK = 4
_SCRAMBLE = -7046029254386353131


class Halves(NamedTuple):
    """Paths from one node, by length. A key has a digit for each step, which is its kind plus 1."""

    ends: ndarray  # where the paths of each length start, and the last end
    node: ndarray
    before: ndarray  # the node before the last
    key: ndarray
    mass: ndarray

    @staticmethod
    def of(length: int) -> "Halves":
        node, before, key = np.empty((3, _HALVES), np.int64)
        return Halves(np.zeros(length + 2, np.int64), node, before, key, np.empty((_HALVES, 2)))


class Found(NamedTuple):
    """The rules of each tuple in compressed rows, with the masses of their paths."""

    keys: ndarray
    ptr: ndarray
    rule: ndarray
    mass: ndarray
    table: ndarray  # a hash table of the keys
    entry: ndarray  # each rule's latest

    @staticmethod
    def of(tuples: int) -> "Found":
        return Found(
            np.empty(_RULES, np.int64),
            np.zeros(tuples + 1, np.int64),
            np.empty(_ENTRIES, np.int32),
            np.empty((_ENTRIES, 2), np.float32),
            np.full(2 * _RULES, -1, np.int32),
            np.empty(_RULES, np.int64),
        )


@numba.njit(nogil=True)
def _spread(
    graph: Groups,
    halves: Halves,
    head: int,
    tail: int,
    hidden: ndarray,
    length: int,
    from_tail: bool,
    wanted: ndarray,
) -> int:
    """Lists the paths from one end, without the ``hidden`` kinds from head to tail. The longest
    must end at a ``wanted`` node, if any are marked. Returns the work, or -1 if too many."""
    first, kinds, start, target, ahead, behind, inverse, hub = graph
    ends, node, before, key, mass = halves
    node[0] = tail if from_tail else head
    before[0] = -1
    key[0] = 0
    ends[1] = 1
    mass[0, 0] = mass[0, 1] = 1
    count = 1
    work = 0
    unit = 1
    base = len(inverse) + 1
    for depth in range(length):
        choosy = depth == length - 1 and len(wanted) > 0
        for i in range(ends[depth], ends[depth + 1]):
            u = node[i]
            for group in range(first[u], first[u + 1]):
                kind = kinds[group]
                low = start[group]
                high = start[group + 1]
                if high - low > hub:
                    continue
                if count + high - low > len(node):
                    return -1
                skipped = -1
                scale = 1.0
                work = work + high - low
                if (u == head and hidden[kind]) or (u == tail and hidden[inverse[kind]]):
                    skipped = head + tail - u
                    for e in range(low, high):
                        if target[e] == skipped:
                            scale = 1 / max(1 - ahead[e], 1e-6)
                longer = (
                    key[i] + (inverse[kind] + 1) * unit if from_tail else key[i] * base + kind + 1
                )
                for e in range(low, high):
                    v = target[e]
                    if (choosy and wanted[v] < 0) or v == before[i] or v == skipped or not ahead[e]:
                        continue
                    node[count] = v
                    before[count] = u
                    key[count] = longer
                    mass[count, 0] = mass[i, 0] * ahead[e] * scale
                    mass[count, 1] = mass[i, 1] * behind[e]
                    count += 1
        ends[depth + 2] = count
        unit = unit * base
    return work


@compiled
def join(
    graph: Groups,
    heads: ndarray,
    tails: ndarray,
    swapped: ndarray,
    hidden: ndarray,
    length: int,
    budget: float,
    near: Halves,
    far: Halves,
    found: Found,
) -> tuple[int, int, int]:
    """Joins half-paths from both ends of one tuple after another, until the budget is spent.

    The longer half starts at the head, unless ``swapped``. A tuple with too many is passed over.
    Returns the numbers of tuples and of rules, and the work.
    """
    keys, ptr, rule, mass, table, entry = found
    latest = np.full(len(graph.first) - 1, -1)
    earlier = np.empty(len(near.node), np.int64)
    short = length // 2
    base = len(hidden) + 1
    done = 0
    rules = 0
    filled = 0
    work = 0
    for q in range(len(heads)):
        if work > budget or filled + len(keys) > len(rule):
            break
        head = heads[q]
        tail = tails[q]
        swap = swapped[q]
        less = more = _spread(graph, near, head, tail, hidden, short, not swap, latest[:0])
        if less >= 0:
            for j in range(near.ends[short + 1]):
                latest[near.node[j]] = 0
            more = _spread(graph, far, head, tail, hidden, length - short, swap, latest)
            for j in range(near.ends[short + 1]):
                latest[near.node[j]] = -1
        if more < 0:
            work += len(near.node)
            continue
        work += less + more
        for few in range(short + 1):
            for j in range(near.ends[few], near.ends[few + 1]):
                earlier[j] = latest[near.node[j]]
                latest[near.node[j]] = j
            for many in range(max(few, 1), min(few + 1, length - few) + 1):
                shift = base ** (many if swap else few)
                for i in range(far.ends[many], far.ends[many + 1]):
                    j = latest[far.node[i]] if work <= 2 * budget else -1
                    while j >= 0:
                        work += _JOIN_WORK
                        a, b = (near.key[j], far.key[i]) if swap else (far.key[i], near.key[j])
                        at = (((a * shift + b) * _SCRAMBLE) >> 40) & (len(table) - 1)
                        while table[at] >= 0 and keys[table[at]] != a * shift + b:
                            at = (at + 1) & (len(table) - 1)
                        if far.before[i] != near.before[j] and (
                            table[at] >= 0 or rules < len(keys)
                        ):
                            if table[at] < 0:
                                table[at] = rules
                                keys[rules] = a * shift + b
                                entry[rules] = -1
                                rules += 1
                            if entry[table[at]] < ptr[done]:
                                entry[table[at]] = filled
                                rule[filled] = table[at]
                                mass[filled, 0] = mass[filled, 1] = 0
                                filled += 1
                            mass[entry[table[at]], int(swap)] += far.mass[i, 0] * near.mass[j, 1]
                            mass[entry[table[at]], 1 - swap] += far.mass[i, 1] * near.mass[j, 0]
                        j = earlier[j]
            for j in range(near.ends[few], near.ends[few + 1]):
                latest[near.node[j]] = -1
        done += 1
        ptr[done] = filled
    return done, rules, work
