"""The entries of each node type, and the ids of its nodes."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import networkx as nx
from torch import Tensor

from tgp_top._notices import warn
from tgp_top._pyg import HeteroData
from tgp_top.data import NodeSet
from tgp_top.typing import Graphs, Ids


def entries_of(graphs: Any, node_types: Sequence[str] | None) -> tuple[Any, dict[str, list[Any]]]:
    """The node types if they are known, and the parts that a list or a mapping gives each."""
    if isinstance(graphs, list | tuple):
        # One object given twice fills two modes; two equal node counts do not.
        node_types = node_types or [
            str(mode if isinstance(g, Integral | None) else [h is g for h in graphs].index(True))
            for mode, g in enumerate(graphs)
        ]
        graphs = dict(zip(node_types, graphs, strict=False))
    if not isinstance(graphs, Mapping):
        return node_types, {}
    return node_types, {
        str(k): [*v] if isinstance(v, list | tuple) else [v] for k, v in graphs.items()
    }


def parts_of(graphs: Any, node_types: Sequence[str] | None) -> list[Any]:
    return [part for parts in entries_of(graphs, node_types)[1].values() for part in parts]


def networkx_labels(graph: nx.Graph) -> list[Any]:
    """In the order of the node numbers, which are the labels themselves where they can be."""
    numbers = list(range(len(graph)))
    return numbers if set(graph) == set(numbers) else list(graph)


def networkx_ids(
    graphs: Graphs, node_types: Sequence[str] | None, sets: Mapping[str, NodeSet]
) -> dict[str, list[str]] | None:
    """The labels of any networkx graphs, if they are not just the node numbers."""
    entries = entries_of(graphs, node_types)[1]
    if not any(isinstance(part, nx.Graph) for parts in entries.values() for part in parts):
        return None
    ids = {}
    labelled = False
    for nodes in sets.values():
        numbers = list(range(nodes.num_nodes))
        parts = entries.get(nodes.name, ())
        found = [networkx_labels(part) for part in parts if isinstance(part, nx.Graph)]
        labels, *others = found or [numbers]
        if any(other != labels for other in others):
            warn(
                f"the networkx graphs of {nodes.name!r} list their nodes differently, and are "
                "matched by position. With a frame of tuples they are matched by label"
            )
        if labels != numbers and all(isinstance(label, Integral) for label in labels):
            place = next(n for n, label in enumerate(labels) if label != n)
            warn(
                f"the labels of the networkx graph {nodes.name!r} are not positions: in an index, "
                f"{place} means the node labelled {labels[place]}. To name nodes by their labels, "
                "give the tuples as a data frame"
            )
        texts = as_ids(labels)
        distinct = len(set(texts)) == len(labels)
        ids[nodes.name] = texts if distinct else [*map(repr, labels)]
        labelled |= labels != numbers
    return ids if labelled else None


def as_ids(ids: Ids) -> list[str]:
    if isinstance(ids, str):
        raise TypeError(f"ids must be a list with one id for each node, got the string {ids!r}")
    nodes = ids.tolist() if hasattr(ids, "tolist") else ids
    return [str(node.item() if isinstance(node, Tensor) else node) for node in nodes]


def check_ids(
    ids: Mapping[str, Ids] | None, graphs: Graphs, sets: Mapping[str, NodeSet]
) -> dict[str, list[str]] | None:
    """The ids of each node type: those given, or else a data set's own if they still fit."""
    counts = {name: nodes.num_nodes for name, nodes in sets.items()}
    if ids is None:
        ids = getattr(graphs, "ids", None) if isinstance(graphs, HeteroData) else None
        if not isinstance(ids, Mapping) or any(len(ids.get(n, ())) != c for n, c in counts.items()):
            return None
    if not isinstance(ids, Mapping):
        raise TypeError(f"ids must map each of the node types {list(counts)} to a list of ids")
    by_name = {str(name): values for name, values in ids.items()}
    checked = {name: as_ids(by_name.get(name, ())) for name in counts}
    for name, count in counts.items():
        if len(checked[name]) != count or len(set(checked[name])) != count:
            raise ValueError(
                f"graph {name!r} has {count} nodes, but {len(checked[name])} ids, of which "
                f"{len(set(checked[name]))} are distinct"
            )
    return checked
