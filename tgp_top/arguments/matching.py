"""Whether some tuples pair off the nodes of two graphs, and what more is then read of those."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, cast

import torch
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top._notices import warn
from tgp_top._pyg import Data
from tgp_top.arguments.node_ids import entries_of
from tgp_top.data import (
    Clues,
    NodeSet,
    Relation,
    TupleSet,
    check_index,
    has_edges,
    is_table,
    to_unit_features,
    triples_in,
)

# Pairs are one to one if nodes come again at most this share as often as they would by chance.
_REPEATS = 0.05
_SURE_REPEATS = 2.0  # Where chance would give fewer, their absence says little.


def _missing_repeats(found: Relation, modes: Sequence[NodeSet]) -> float:
    """If enough pairs are one to one, how often a node would have come again by chance. Else 0."""
    sizes = [nodes.num_nodes for nodes in modes]
    names = [nodes.name for nodes in modes]
    pairs = check_index(cast(Tensor, found.tuples), sizes, names, what="train_index")
    pairs = TupleSet(pairs).index
    count = pairs.size(1)
    repeats = [count - len(row.unique()) for row in pairs]
    by_chance = [count + size * math.expm1(-count / size) for size in sizes]
    are_few = all(x <= _REPEATS * y for x, y in zip(repeats, by_chance, strict=True))
    return sum(by_chance) if are_few and count >= thresholds.FEWEST_TO_HOLD_OUT else 0.0


def clues_in(file: Any, ids: Sequence[str]) -> Clues:
    """Those of a ``GraphFile``, for the nodes in this order."""
    if file._raw is not None and file._raw.words:
        own = dict(zip(file.ids, file._raw.texts(file._raw.words), strict=True))
        return Clues([own.get(name, "") for name in ids])
    if file._triples is None:
        return Clues()
    triples = file._triples.copy()
    triples[::2] = file._places(ids)[triples[::2]]
    return Clues(triples=torch.from_numpy(triples))


def with_clues(nodes: NodeSet, parts: Sequence[Any], relations: str | None) -> NodeSet:
    """With any names, and with the features and the ``relations`` of a ``Data`` that has edges."""
    label = f"graph {nodes.name!r}"
    graphs = [part for part in parts if isinstance(part, Data) and has_edges(part)]
    features = [to_unit_features(each.x, label) for each in graphs if is_table(each.x)]
    if any(x.shape[0] != nodes.num_nodes for x in features):
        raise ValueError(f"{label} has {nodes.num_nodes} nodes, but x has another number of rows")
    clues = [part for part in parts if isinstance(part, Clues)]
    for store in (each.stores[0] for each in graphs if relations is not None):
        if relations not in store:
            raise ValueError(f"relations={relations!r}, but {label} has no such attribute")
        clues.append(Clues(triples=triples_in(store, cast(str, relations), label)))
    features = [*nodes.features, *features]
    return replace(nodes, features=features, clues=reduce(Clues.joined, clues, nodes.clues))


def to_be_matched(
    found: Relation, modes: Sequence[NodeSet], relations: str | None
) -> list[NodeSet] | None:
    """The two node sets with their clues, if the tuples are a matching. Unless that was stated,
    it takes enough pairs that are one to one, and something to compare in both graphs."""
    others = {role for role, x in found.columns.items() if x is not None} - {"weights"}
    are_two = len(modes) == 2 and modes[0] is not modes[1]
    if found.matching is not False and are_two and not others:
        entries = entries_of(found.graphs, found.node_types)[1]
        evidence = math.inf if found.matching else _missing_repeats(found, modes)
        if evidence:
            clued = [with_clues(x, entries.get(x.name, ()), relations) for x in modes]
            if all(x.parts or x.features or any(x.clues.texts) for x in clued):
                if evidence < _SURE_REPEATS:
                    warn(
                        "the pairs are one to one, so the two graphs are matched. But so few may "
                        "be so by chance: pass matching=True, or matching=False for ordinary links"
                    )
                return clued
    if found.matching:
        raise ValueError(
            f"a matching learns from true pairs alone, and takes no {min(others)}"
            if others
            else "a matching needs pairs from two graphs, each with edges, features or names"
        )
    return None
