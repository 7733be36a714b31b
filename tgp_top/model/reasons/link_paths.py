"""Reasons for a link within one node type: the paths of known links between its two nodes."""

from itertools import pairwise

import numpy as np
from numpy import ndarray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from tgp_top.terms import Edge, Facts, Reason, path_sentence
from tgp_top.typing import ModePair

# A step keeps half of a walk, over the root of its two nodes' degrees. Paths that keep less than
# e to the minus so much are not sought.
_STEP_COST = np.log(2)
_MOST_COST = 24.0
_SPELT_OUT = 3
_MIDDLE_NODES = 200


def _back(previous: ndarray, node: int) -> list[int]:
    path = [node]
    while previous[path[-1]] >= 0:
        path.append(int(previous[path[-1]]))
    return path


def likeliest_paths(links: ndarray, size: int, ends: list[int], most: int) -> dict[tuple, float]:
    """Paths with no node twice, and the chance of each. Each is the likeliest through some node.
    The direct link is none, and ``links`` are taken both ways."""
    links = links[:, ~np.isin(links, ends).all(0)]
    graph = csr_array((np.ones(2 * links.shape[1]), tuple(np.c_[links, links[::-1]])), (size, size))
    degree = np.diff(graph.indptr)
    graph.data = _STEP_COST + np.log(degree.repeat(degree) * degree[graph.indices]) / 2
    costs, previous = dijkstra(graph, indices=ends, return_predecessors=True, limit=_MOST_COST)
    total = costs.sum(0)
    found = dict[tuple, float]()
    for middle in total.argsort(kind="stable")[:_MIDDLE_NODES].tolist():
        if len(found) == most or total[middle] == np.inf:
            break
        path = *_back(previous[0], middle)[::-1], *_back(previous[1], middle)[1:]
        if len(set(path)) == len(path) > 2:
            found.setdefault(path, float(np.exp(-total[middle])))
    return found


def path_reasons(
    facts: Facts, pair: ModePair, nodes: list[int], amount: float, most: int
) -> list[Reason]:
    """The paths divide ``amount``, which is what the terms of walks between the two add."""
    true = np.ones(facts.known.shape[1], bool) if facts.kind != "labels" else facts.targets == 1
    source, target = facts.known[list(pair)]
    ends = [nodes[j] for j in pair]
    paths = likeliest_paths(np.stack([source, target])[:, true], facts.sizes[pair[0]], ends, most)
    verb = facts.verb if len(nodes) == 2 else "shares a tuple with"
    reasons = []
    for path, chance in paths.items():
        names = [facts.name(pair[0], node) for node in path]
        steps = []
        places = []
        for a, b in pairwise(path):
            forward, back = (true & (source == x) & (target == y) for x, y in ((a, b), (b, a)))
            steps.append((verb, bool(forward.any())))
            places += (forward if forward.any() else back).nonzero()[0].tolist()
        text = path_sentence(names, steps)
        if len(steps) > _SPELT_OUT:
            text = f"{len(steps)} links lead from {names[0]} to {names[-1]}, by way of "
            text += f"{', '.join(names[1:-2])} and {names[-2]}"
        edges = [Edge(*step) for step in pairwise(names)]
        reasons.append(Reason(amount * chance / sum(paths.values()), text, places, edges))
    return reasons
