"""Reasons that name one known tuple, and say how its nodes are near those asked about."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from numpy import ndarray

from tgp_top.io.messages import count
from tgp_top.model.reasons.nearness import Nearness
from tgp_top.terms import LINKED, Edge, Facts, Reason
from tgp_top.typing import ModePair

# Reasons are sought among so many of the known tuples that add most.
_CANDIDATES = 40


def _verb(facts: Facts, place: int) -> str:
    target = None if facts.targets is None else facts.targets[place]
    if facts.kind == "values":
        return f"{'had' if facts.when else 'has'} the value {target:.4g} with"
    if target is not None and 0 < target < 1:
        return f"is labelled true {target:.0%} of the time with"
    if target is not None and target < 1:
        return "is labelled false with"
    return "was linked to" if facts.when and facts.verb == LINKED else facts.verb


def _sentence(facts: Facts, place: int, names: Sequence[str], near: dict[int, str]) -> str:
    """``near`` says what each node that was not asked about does to the one that was."""
    when = f" {facts.when(place)}" if facts.when else ""
    if len(names) == 2:
        aside = f", which {near[0]}," if 0 in near else ""
        text = f"{names[0]}{aside} {_verb(facts, place)} {names[1]}{when}"
        if 1 in near:
            return text + (f", and {names[1]} {near[1]}" if when else f", which {near[1]}")
        return text
    state = _verb(facts, place).removesuffix(" with") if facts.targets is not None else "is known"
    state = "is labelled true" if facts.kind == "labels" and "labelled" not in state else state
    state = "happened" if when and facts.targets is None else state
    clauses = " and ".join(f"{names[j]} {words}" for j, words in near.items())
    return f"({', '.join(names)}) {state}{when}" + f", where {clauses}" * bool(near)


def _turned(nodes: list[int], pair: ModePair) -> list[int]:
    return [nodes[sum(pair) - j] if j in pair else node for j, node in enumerate(nodes)]


def _aligned(facts: Facts, own: list[int], nodes: list[int]) -> tuple[list[int], list[int]]:
    """A known tuple, and the nodes asked about in the order in which most of them are its own."""
    if (pair := facts.twice) is None:
        return own, nodes
    if np.equal(own, _turned(nodes, pair)).sum() > np.equal(own, nodes).sum():
        nodes = _turned(nodes, pair)
    first, second = pair
    if facts.symmetric and own[first] != nodes[first] and own[second] == nodes[second]:
        return _turned(own, pair), _turned(nodes, pair)  # It then starts with a node asked about.
    return own, nodes


def known_reasons(facts: Facts, nodes: list[int], amounts: ndarray) -> Iterator[Reason]:
    """From what each known tuple adds. One whose nodes are near in no way that can be named only
    shows that a node is popular, so all such make one reason."""
    nearness: dict[tuple[int, int], Nearness] = {}
    seen: set[tuple[int, ...]] = set()
    ways, distant = 2 if facts.symmetric else 1, np.zeros(len(nodes))
    for place in np.argsort(-amounts, kind="stable")[: _CANDIDATES * ways].tolist():
        own, asked = _aligned(facts, facts.known[:, place].tolist(), nodes)
        key = tuple(min(own, _turned(own, facts.symmetric)) if facts.symmetric else own)
        if amounts[place] <= 0 or key in seen:
            continue
        seen.add(key)
        near = {
            j: nearness.setdefault((j, node), Nearness(facts, j, node)).words(own[j]) or ""
            for j, node in enumerate(asked)
            if own[j] != node
        }
        if not all(near.values()):
            distant = np.maximum(distant, amounts[place] * (facts.known[:, place] == nodes))
            continue
        names, ends = ([facts.name(j, x) for j, x in enumerate(row)] for row in (own, asked))
        edges = [Edge(*pair) for pair in pairwise(names)]
        edges = [Edge(ends[0], names[0], True)] * (0 in near) + edges
        edges += [Edge(names[j], ends[j], True) for j in near if j]
        yield Reason(ways * amounts[place], _sentence(facts, place, names, near), [place], edges)
    for mode in distant.nonzero()[0].tolist():
        counts = np.bincount(facts.known[mode])
        stands_out = facts.targets is not None or counts[nodes[mode]] > counts[counts > 0].mean()
        if stands_out and facts.ranked in (None, mode):  # A query's own node favours no answer.
            yield Reason(distant[mode], popularity(facts, mode, nodes[mode]))


def popularity(facts: Facts, mode: int, node: int) -> str:
    name, own = facts.name(mode, node), facts.known[mode] == node
    tuples = count(int(own.sum()), "known link" if len(facts.known) == 2 else "known tuple")
    if facts.targets is None or not own.any():
        return f"{name} has {tuples}"
    mean = facts.targets[own].mean()
    if facts.kind == "labels":
        return f"{name} is labelled true in {mean:.0%} of its {count(int(own.sum()), 'tuple')}"
    return f"{name} has a mean value of {mean:.4g} over {count(int(own.sum()), 'tuple')}"
