"""What the other edge types of a ``HeteroData`` are to the one that is predicted."""

import copy
from collections.abc import Sequence

from torch import Tensor

from tgp_top._pyg import HeteroData
from tgp_top._warn import warn
from tgp_top.data.graphs.chains import copying_chains, without_paths
from tgp_top.data.graphs.directions import is_undirected
from tgp_top.data.graphs.node_sets import KNN_RELATION, count_nodes
from tgp_top.data.graphs.related import EdgeSet, Related
from tgp_top.data.graphs.side_information import checked_edges
from tgp_top.typing import EdgeType


def repeats(
    data: HeteroData, other: EdgeType, relation: EdgeType, links: Tensor, loud: bool
) -> bool:
    """Whether another edge type is the relation again, which may still hold held-out links."""
    if other[::2] not in (relation[::2], relation[::-2]):
        return False
    named = f"rev_{relation[1]}" == other[1] or f"rev_{other[1]}" == relation[1]
    edges = EdgeSet(other[1], other[::2], checked_edges(data, other)[0])
    if (more := edges.surplus(relation[::2], links, named)) and loud:
        warn(
            f"edge type {other} repeats {relation}, with {more:,} more edges. They may be held-out "
            "links, so it is left out. A GNN would still see them: give RandomLinkSplit its "
            "rev_edge_types"
        )
    return more is not None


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
    data, sizes = copy.copy(data), [count_nodes(data, name, name) for name in ends]
    rests = without_paths(edge_sets, copying_chains(edge_sets, ends, links), ends, links)
    for whole, rest in zip(edge_sets, rests, strict=True):
        if ends[0] != ends[1] and rest.copies(ends, links, sizes):
            rest = rest.without(ends, links)
        if rest is not whole and rest.ends[0] != rest.ends[1]:
            store = data[rest.ends[0], rest.name, rest.ends[1]]
            for key in [*store.keys()]:
                del store[key]
            store.edge_index, store.edge_weight = rest.index, rest.weight
    return data
