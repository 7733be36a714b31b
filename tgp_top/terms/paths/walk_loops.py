"""The compiled loops that follow rules from a node. They check no bounds."""

import numba
import numpy as np
from numpy import ndarray

from tgp_top._host import compiled
from tgp_top.terms.paths.typed_graph import Groups, Trail, Tree

# A mass that rounding alone has left over is this share of what it was taken from, at most.
_ROUNDING = 1e-12
#: The terms of one direction that come from rules. The traits' term follows them.
RULE_TERMS = 6


@numba.njit(nogil=True, inline="always")
def _group(first: ndarray, kinds: ndarray, node: int, kind: int) -> int:
    low = first[node]
    end = first[node + 1]
    high = end
    while low < high:
        middle = (low + high) >> 1
        if kinds[middle] < kind:
            low = middle + 1
        else:
            high = middle
    return low if low < end and kinds[low] == kind else -1


@numba.njit(nogil=True)
def _begin(trail: Trail, node: int) -> None:
    trail.reached[0] = 1
    trail.node[0, 0] = node
    trail.last[0, 0] = -1
    trail.mass[0, 0, 0] = trail.mass[0, 0, 1] = 1


# Counting references to so many arrays would take longer than most steps do.
@numba.njit(nogil=True, _nrt=False)  # type: ignore[call-overload]
def _step(graph: Groups, trail: Trail, depth: int, kind: int, goes_on: bool, hidden: int) -> int:
    """Moves the masses from the depth before along one kind of edge, but never straight back nor
    to the node ``hidden``. Paths that meet go on as one. Returns the work."""
    first, kinds, start, target, ahead, behind, _, hub = graph
    count, node, mass, last, origin, earlier, brought, place, back, _ = trail
    above = depth - 1
    reached = 0
    arrivals = 0
    work = count[depth - 1]
    for i in range(count[above]):
        group = _group(first, kinds, node[above, i], kind)
        if group < 0 or start[group + 1] - start[group] > hub:
            continue
        arrival = last[above, i]
        scale = 1.0
        while arrival >= 0:
            before = origin[above, arrival]
            back[before, 0] = brought[above, arrival, 0]
            back[before, 1] = brought[above, arrival, 1]
            arrival = earlier[above, arrival]
            work += 1
        for e in range(start[group], start[group + 1] if hidden >= 0 else 0):
            if target[e] == hidden:
                scale = 1 / max(1 - ahead[e], 1e-6)
        work += start[group + 1] - start[group]
        there = mass[above, i, 0]
        home = mass[above, i, 1]
        for e in range(start[group], start[group + 1]):
            v = target[e]
            if there - back[v, 0] <= _ROUNDING * there or ahead[e] == 0 or v == hidden:
                continue
            out = (there - back[v, 0]) * ahead[e] * scale
            in_ = max(home - back[v, 1], 0) * behind[e]
            if place[v] < 0:
                place[v] = reached
                node[depth, reached] = v
                last[depth, reached] = -1
                mass[depth, reached, 0] = mass[depth, reached, 1] = 0
                reached += 1
            at = place[v]
            mass[depth, at, 0] += out
            mass[depth, at, 1] += in_
            if goes_on:
                origin[depth, arrivals] = node[above, i]
                earlier[depth, arrivals] = last[depth, at]
                brought[depth, arrivals, 0] = out
                brought[depth, arrivals, 1] = in_
                last[depth, at] = arrivals
                arrivals += 1
        arrival = last[above, i]
        while arrival >= 0:
            before = origin[above, arrival]
            back[before, 0] = back[before, 1] = 0
            arrival = earlier[above, arrival]
    for i in range(reached):
        place[node[depth, i]] = -1
    count[depth] = reached
    return work


@compiled
def try_rules(
    graph: Groups,
    trail: Trail,
    tree: Tree,
    queries: ndarray,
    answers: ndarray,
    votes: ndarray,
    kind: int,
    hidden: ndarray,
    allowed: ndarray,
) -> ndarray:
    """Walks from each query, with its answer held out, until a vertex has had its ``allowed`` work.

    Returns these sums for each vertex: of the mass and of its root at the candidates, of the
    queries' ``votes`` for each right answer reached and each wrong one, the queries and the work.
    """
    first, kinds, start, target = graph[:4]
    sums = np.zeros((len(tree.kind), 6))
    role = trail.slot  # 0 is closed, and 1 a known answer.
    sums[:, 4] = len(queries)
    for q in range(len(queries)):
        query = queries[q]
        answer = answers[q]
        for group in range(first[query], first[query + 1]):
            for e in range(start[group], start[group + 1] if hidden[kinds[group]] else 0):
                role[target[e]] = max(role[target[e]], int(kinds[group] == kind))
        role[query] = 0
        role[answer] = -1
        at = 1
        _begin(trail, query)
        while at < len(tree.kind):
            depth = tree.depth[at]
            end = tree.end[at]
            if sums[at, 4] <= q:
                at = end
                continue
            skipped = answer if depth == 1 and hidden[tree.kind[at]] else -1
            sums[at, 5] += _step(graph, trail, depth, tree.kind[at], end > at + 1, skipped)
            for i in range(trail.reached[depth] if tree.rule[at] >= 0 else 0):
                v = trail.node[depth, i]
                if role[v] < 0:
                    sums[at, 0] += trail.mass[depth, i, 0]
                    sums[at, 1] += np.sqrt(trail.mass[depth, i, 0])
                sums[at, 2] += votes[q] * (v == answer or role[v] == 1)
                sums[at, 3] += votes[q] * (v != answer and role[v] < 0)
                sums[at, 5] += 2
            for below in range(at, end if sums[at, 5] > allowed[at] else 0):
                sums[below, 4] = min(sums[below, 4], q + 1)
            at = at + 1 if trail.reached[depth] else end
        for e in range(start[first[query]], start[first[query + 1]]):
            role[target[e]] = -1
        role[query] = -1
    return sums


@numba.njit(nogil=True, inline="always")
def _row(slot: ndarray, nodes: ndarray, terms: ndarray, filled: int, node: int) -> int:
    """Gives a node a row of terms if it has none. Returns how many rows are then filled."""
    if slot[node] >= 0:
        return filled
    slot[node] = filled
    nodes[filled] = node
    for column in range(2 * RULE_TERMS + 2):
        terms[filled, column] = 0
    return filled + 1


@compiled
def reach(
    graph: Groups,
    trail: Trail,
    tree: Tree,
    weights: ndarray,
    traits: tuple,
    queries: ndarray,
    relations: ndarray,
    kinds: ndarray,
    way: int,
    nodes: ndarray,
    terms: ndarray,
) -> ndarray:
    """Fills in the nodes that each query reaches and their terms, while there is room for one more.

    ``way`` is 0 from a tuple's head, and 1 from its tail. Returns where each query's rows end.
    """
    first, group_kind, start, target = graph[:4]
    ptr, trait, coefficient, opposite, runs, run_kind, run_start, answer, given = traits
    slot = trail.slot
    filled = 0
    ends = np.zeros(len(queries) + 1, np.int64)
    width = RULE_TERMS + 1
    for q in range(len(queries)):
        if filled + len(slot) > len(nodes):
            return ends[: q + 1]
        query = queries[q]
        root = tree.roots[relations[q]]
        at = root + 1
        stop = tree.end[root] if root >= 0 else 0
        _begin(trail, query)
        while at < stop:
            depth = tree.depth[at]
            rule = tree.rule[at]
            _step(graph, trail, depth, tree.kind[at], tree.end[at] > at + 1, -1)
            for i in range(trail.reached[depth] if rule >= 0 else 0):
                filled = _row(slot, nodes, terms, filled, trail.node[depth, i])
                row = slot[trail.node[depth, i]]
                for side in range(2):
                    chance = np.float32(trail.mass[depth, i, side ^ way])
                    c = side * width
                    damped = np.sqrt(chance)
                    alone = weights[rule, side, 2] * damped
                    terms[row, c] += weights[rule, side, 0] * chance
                    terms[row, c + 1] += weights[rule, side, 1] * damped
                    terms[row, c + 2] = max(terms[row, c + 2], alone)
                    terms[row, c + 2 + min(depth, 3)] += alone
            at = at + 1 if trail.reached[depth] else tree.end[at]
        if len(trait):
            own = way * width + RULE_TERMS
            other = (1 - way) * width + RULE_TERMS
            for e in range(start[first[query]], start[first[query + 1]]):
                run = _group(runs, run_kind, opposite[e], graph.inverse[kinds[q]])
                for k in range(run_start[run], run_start[run + 1] if run >= 0 else 0):
                    filled = _row(slot, nodes, terms, filled, answer[k])
                    terms[slot[answer[k]], own] += given[k]
            group = _group(first, group_kind, query, kinds[q])
            for k in range(ptr[group], ptr[group + 1] if group >= 0 else 0):
                for e in range(start[trait[k]], start[trait[k] + 1]):
                    filled = _row(slot, nodes, terms, filled, target[e])
                    terms[slot[target[e]], other] += coefficient[k]
        for row in range(ends[q], filled):
            slot[nodes[row]] = -1
        ends[q + 1] = filled
    return ends


@compiled
def trace(
    graph: Groups, trail: Trail, tree: Tree, root: int, head: int, tail: int, paths: ndarray
) -> ndarray:
    """Returns each rule's masses between two nodes, and fills in the nodes of a likely path."""
    masses = np.zeros((len(paths), 2))
    at = root + 1
    _begin(trail, head)
    while at < tree.end[root]:
        length = tree.depth[at]
        rule = tree.rule[at]
        _step(graph, trail, length, tree.kind[at], True, -1)
        here = tail
        after = -1
        for depth in range(length if rule >= 0 else 0, 0, -1):
            i = 0
            while i < trail.reached[depth] and trail.node[depth, i] != here:
                i += 1
            if i == trail.reached[depth]:
                break
            if depth == length:
                masses[rule, 0] = trail.mass[depth, i, 0]
                masses[rule, 1] = trail.mass[depth, i, 1]
            arrival = trail.last[depth, i]
            most = -1.0
            best = -1
            while arrival >= 0:
                if (
                    trail.origin[depth, arrival] != after
                    and trail.brought[depth, arrival, 0] > most
                ):
                    most = trail.brought[depth, arrival, 0]
                    best = trail.origin[depth, arrival]
                arrival = trail.earlier[depth, arrival]
            paths[rule, depth], paths[rule, 0], here, after = here, head, best, here
        at = at + 1 if trail.reached[length] else tree.end[at]
    return masses
