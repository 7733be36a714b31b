"""All that a PyG object says about its node types, beside the edges that are to be predicted."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top._draws import Draws
from tgp_top._host import on_host
from tgp_top._notices import warn
from tgp_top._pyg import HeteroData
from tgp_top._times import as_times
from tgp_top.data.graphs.adjacency import Adjacency
from tgp_top.data.graphs.convert import checked_adjacency, checked_weights, to_similarity
from tgp_top.data.graphs.edges import edges_in, is_reverse, training_edges
from tgp_top.data.graphs.features import Features, is_table, to_unit_features, unit_rows
from tgp_top.data.graphs.node_sets import KNN_RELATION, NodeSet, cosine_part, count_nodes
from tgp_top.data.graphs.overlap import is_undirected
from tgp_top.data.graphs.related import EdgeSet, Related, copying_chains, without_paths
from tgp_top.data.tuples.check import check_index
from tgp_top.data.tuples.sets import TupleSet
from tgp_top.typing import EdgeType

TIME_NAMES = ("time", "edge_time", "t", "timestamp", "timestamps")


def repeats(
    data: HeteroData, other: EdgeType, relation: EdgeType, links: Tensor, loud: bool
) -> bool:
    """Whether another edge type is the relation again, which may still hold held-out links."""
    if other[::2] not in (relation[::2], relation[::-2]):
        return False
    named = f"rev_{relation[1]}" == other[1] or f"rev_{other[1]}" == relation[1]
    edges = EdgeSet(other[1], other[::2], checked_edges(data, other)[0])
    more = edges.surplus(relation[::2], links, named)
    if more and loud:
        warn(
            f"edge type {other} repeats {relation}, with {more:,} more edges. They may be held-out "
            "links, so it is left out. A GNN would still see them: give RandomLinkSplit its "
            "rev_edge_types"
        )
    return more is not None


def time_name(store: Any) -> str | None:
    """The attribute that has a time for each edge, unless those are all the same."""
    count = store["edge_index"].size(1) if "edge_index" in store else -1
    names = (x for x in TIME_NAMES if np.shape(store.get(x))[:1] == (count,))
    return next((x for x in names if count and (store[x] != store[x][0]).any()), None)


def timed_edges(
    data: HeteroData, ends: Sequence[str], relation: EdgeType | None
) -> tuple[HeteroData, Related]:
    """Takes out the edge types that have times, but for the ``relation``. A graph could not keep
    them from earlier queries."""
    rest = copy.copy(data)
    edge_sets = []
    for each, store in data.edge_items():
        if each == relation or (name := time_name(store)) is None:
            continue
        for node_type in each[::2]:
            rest[node_type].num_nodes = count_nodes(data, node_type, node_type)
        del rest[each]
        reverse = each[2], f"rev_{each[1]}", each[0]
        if reverse in rest.edge_types and time_name(data[reverse]) is None:
            del rest[reverse]
        if not is_reverse(data, each):
            times = as_times(store[name], len(store[name]))
            kept = training_edges(store)
            edges = EdgeSet(each[1], each[::2], *checked_edges(data, each))
            edge_sets.append(replace(edges, times=times if kept is None else times[on_host(kept)]))
    others = dict.fromkeys(name for x in edge_sets for name in x.ends if name not in ends)
    return rest, Related(edge_sets, {name: count_nodes(data, name, name) for name in others})


def walked_edges(data: HeteroData, edge_types: Sequence[EdgeType], ends: Sequence[str]) -> Related:
    """The edge types to walk. None is, if the graphs at the two ends say all that they do."""
    edge_sets = []
    for source, name, target in edge_types:
        if name != KNN_RELATION or source != target or "similarity" not in data[source]:
            try:
                edges = checked_edges(data, (source, name, target))
            except ValueError as error:  # The graphs have passed, so this is one further away.
                warn(f"{error}. So paths do not follow that edge type")
            else:
                edge_sets.append(EdgeSet(name, (source, target), *edges))
    within = [x.ends[0] for x in edge_sets if x.ends[0] == x.ends[1] and is_undirected(x.index, {})]
    if len({*within}) == len(edge_sets) and ends[0] != ends[1]:
        return Related()
    others = dict.fromkeys(name for x in edge_sets for name in x.ends if name not in ends)
    return Related(edge_sets, {name: count_nodes(data, name, name) for name in others})


def without_links(
    data: HeteroData, edge_sets: Sequence[EdgeSet], ends: Sequence[str], links: Tensor
) -> HeteroData:
    """Nodes are alike if they share neighbours of another type. If those edges copy some links, a
    fold could not take the links out of that likeness, so they never go in."""
    sizes = [count_nodes(data, name, name) for name in ends]
    data = copy.copy(data)
    rests = without_paths(edge_sets, copying_chains(edge_sets, ends, links), ends, links)
    for whole, rest in zip(edge_sets, rests, strict=True):
        if ends[0] != ends[1] and rest.copies(ends, links, sizes):
            rest = rest.without(ends, links)
        if rest is not whole and rest.ends[0] != rest.ends[1]:
            store = data[rest.ends[0], rest.name, rest.ends[1]]
            for key in [*store.keys()]:
                del store[key]
            store.edge_index = rest.index
            store.edge_weight = rest.weight
    return data


# In a large type, a node is joined to this many others on either side in each of its groups.
_RING_STEPS = 4
_BLOCK_CELLS = 2**24


def checked_edges(data: HeteroData, edge_type: EdgeType) -> tuple[Tensor, Tensor | None]:
    """An edge type's ``edge_index`` and weights. Several numbers an edge are no weights."""
    ends = edge_type[::2]
    label = f"edge type {edge_type}"
    edges = edges_in(data[edge_type], label)
    sizes = [count_nodes(data, n, n) for n in ends]
    index = check_index(edges.index, sizes, ends, what=f"the edge_index of {edge_type}")
    if edges.weight is None or edges.is_wide:
        return index, None
    label += f", weighted by {edges.name} (edge_weight=None ignores it)"
    return index, checked_weights(index, edges.weight, label)


def _rarity(members: Tensor, size: int) -> Tensor:
    return (size / members.clamp(min=1)).log1p()


def _cosine(node: Tensor, group: Tensor, weight: Tensor, size: int) -> Tensor:
    """Between the rows of a sparse matrix, whose entries come row by row."""
    weight = weight / weight.new_zeros(size).index_add_(0, node, weight.square()).sqrt()[node]
    starts = torch.searchsorted(node, torch.arange(size + 1, device=node.device))
    matrix = Adjacency(starts, group, weight)
    count = int(group.max()) + 1
    parts = []
    width = max(1, min(size, _BLOCK_CELLS // count))
    for first in range(0, size, width):
        inside = (node >= first) & (node < first + width)
        block = weight.new_zeros(count, min(width, size - first))
        block[group[inside], node[inside] - first] = weight[inside]
        parts.append(matrix @ block)
    return torch.cat(parts, 1)


def _rings(node: Tensor, group: Tensor, weight: Tensor, size: int) -> Adjacency:
    """Each group as a ring in shuffled order, which stands in for its clique at a linear cost."""
    order = Draws(0).order(len(node))
    order = order.to(node.device)[group[order.to(node.device)].argsort(stable=True)]
    node = node[order]
    group = group[order]
    weight = weight[order]
    start = torch.searchsorted(group, group)
    members = torch.bincount(group)[group]
    steps = torch.arange(1, _RING_STEPS + 1, device=node.device)[:, None]
    ahead = start + (torch.arange(len(node), device=node.device) - start + steps) % members
    kept = 2 * steps <= members
    edge_index = torch.stack([node.expand_as(ahead)[kept], node[ahead][kept]])
    share = (weight * weight[ahead]).sqrt() / (members - 1).clamp(1, 2 * _RING_STEPS)
    return Adjacency.from_edges(edge_index.sort(0).values, share[kept], size)


def shared_neighbors(index: Tensor, weight: Tensor | None, size: int) -> Adjacency | Tensor | None:
    """How alike the nodes of row 0 are by their groups in row 1. Rare groups count most."""
    if weight is None:
        weight = torch.ones(index.size(1), device=index.device)
    pairs = TupleSet(index[:, weight > 0])
    weight = weight[weight > 0]
    if len(pairs) == 0:
        return None
    weight = weight.new_zeros(len(pairs)).index_add_(0, pairs.inverse, weight / weight.max())
    _, group, members = pairs.index[1].unique(return_inverse=True, return_counts=True)
    weight = weight * _rarity(members, size)[group]
    build = _rings if size > thresholds.DENSE_SIMILARITY_NODES else _cosine
    return build(pairs.index[0], group, weight, size)


def _from_features(unit: Features) -> Adjacency | Tensor | None:
    """One-hot rows and constants say nothing. Rare words count most, and features that are never
    zero are all scaled alike."""
    members = (unit != 0).sum(0)
    if isinstance(unit, Tensor):
        unit = torch.nn.functional.normalize(unit * _rarity(members, len(unit)))[:, members > 1]
        return None if (unit == unit[0]).all() else cosine_part(unit)
    rarity = on_host(_rarity(torch.from_numpy(members), unit.shape[0]))
    unit = unit_rows(csr_array(unit * rarity))[:, members > 1]
    return cosine_part(unit) if (unit[1:] != unit[:-1]).nnz else None


def _tells(part: Adjacency | Tensor | None) -> bool:
    """Whether some pairs of different nodes are more alike than others."""
    if not isinstance(part, Tensor):
        return part is not None and len(part.col) > 0
    apart = part.flatten()[:-1].view(len(part) - 1, len(part) + 1)[:, 1:]
    return len(part) > 1 and bool(apart.max() - apart.min() > 1e-6 * apart.max())


def _oriented(
    data: HeteroData, name: str, edge_types: Sequence[EdgeType]
) -> Iterator[tuple[EdgeType, Tensor, Tensor | None]]:
    """The edge types that touch a type, with it in row 0. One and its reverse count once."""
    seen: list[tuple[EdgeType, Tensor]] = []
    for edge_type in edge_types:
        if name in edge_type[::2]:
            index, weight = checked_edges(data, edge_type)
            turned = TupleSet(index.flip(0)).index
            # Two symmetric graphs on the same edges may differ in their weights.
            weighted = weight is not None and edge_type[0] == edge_type[2]
            if weighted or not any(e[::2] == edge_type[::-2] and i.equal(turned) for e, i in seen):
                seen.append((edge_type, TupleSet(index).index))
                yield edge_type, index if edge_type[0] == name else index.flip(0), weight


def side_of(data: HeteroData, name: str, edge_types: Sequence[EdgeType]) -> NodeSet:
    """A type's similarity, its features, and what some edge types say about it."""
    store = data[name]
    label = f"node type {name!r}"
    size = count_nodes(data, name, label)
    given: list[Adjacency | Tensor] = []
    features = [to_unit_features(store.x, label)] if is_table(store.get("x")) else []
    derived = [*map(_from_features, features)]
    features = [x for x, part in zip(features, derived, strict=True) if _tells(part)]
    if "similarity" in store:
        given.append(to_similarity(store.similarity, label))
        edge_types = [e for e in edge_types if e != (name, KNN_RELATION, name)]
    for edge_type, index, weight in _oriented(data, name, edge_types):
        if edge_type[0] == edge_type[2]:
            given.append(checked_adjacency(index, weight, size, label))
        else:
            derived.append(shared_neighbors(index, weight, size))
    parts = [part for part in (*given, *derived) if _tells(part)]
    batch = store.get("batch") if "ptr" in store else None  # A sampled subgraph has no `ptr`.
    nodes = NodeSet(name, size, features=features, batch=batch).with_parts(parts, derived)
    if any(
        (part.num_nodes if isinstance(part, Adjacency) else len(part)) != size
        for part in nodes.parts
    ):
        raise ValueError(f"{label} has {size} nodes, but x has another number of rows")
    return nodes
