"""What a fit made of each attribute of the PyG objects that it was given."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tgp_top._host import on_host
from tgp_top._notices import warn
from tgp_top._pyg import Data, HeteroData, TemporalData
from tgp_top._units import differ_in_units
from tgp_top.arguments.node_ids import entries_of
from tgp_top.arguments.tuples import says_none
from tgp_top.data import (
    TIME_NAMES,
    WEIGHT_NAMES,
    NodeSet,
    Relation,
    context_names,
    edge_masks,
    has_edges,
    is_reverse,
    matrix_name,
    time_name,
    weight_name,
)

_RELATIONS = ("edge_type", "edge_reltype")
_NO_OUTCOMES = ("e_id", "edge_id", "id", "msg")
_SAMPLED_NODES = 2000


def pyg_objects(graphs: Any, node_types: Any) -> Iterator[tuple[str | None, Any]]:
    """Each with the node type that it is given for, or None if it stands for all."""
    if isinstance(graphs, Data | HeteroData | TemporalData):
        yield None, graphs
    for name, parts in entries_of(graphs, node_types)[1].items():
        for part in parts:
            if isinstance(part, Data | HeteroData) and not hasattr(part, "_is_of_a_table"):
                yield name, part


def positions_of(graphs: Any, node_types: Any) -> dict[str, Tensor]:
    """The ``pos`` of each node type that has one."""
    found = {}
    for name, data in pyg_objects(graphs, node_types):
        stores = data.node_items() if isinstance(data, HeteroData) else [(name or "node", data)]
        for each, store in stores:
            if name in (None, each) and isinstance(getattr(store, "pos", None), Tensor):
                found[each] = store.pos.reshape(len(store.pos), -1)
    return found


def _varies(value: object) -> bool:
    return isinstance(value, Tensor) and bool((value != value.flatten()[:1]).any())


@dataclass
class Account:
    """The outcome of reading some graphs."""

    found: Relation
    nodes: Mapping[str, NodeSet]
    named: Mapping[str, Any]  # the attribute that each of some keywords names; for context, a list
    edge_weight: str | None
    has_tuples: bool  # other than the edges
    placed: Collection[str]  # the node types whose positions can be compared with another mode's

    @property
    def declined(self) -> set[str]:
        return {keyword for keyword, name in self.named.items() if says_none(name)}

    def _of_nodes(self, store: Any, name: str | None, is_alone: bool) -> dict[str, str]:
        """A store ``is_alone`` if its edges, where it has any, are all that is read of it."""
        used = {"num_nodes": "the number of nodes"}
        if name is None or name not in self.nodes:
            return used
        if self.nodes[name].batch is not None:
            used |= dict.fromkeys(("batch", "ptr"), "graphs that no tuple joins")
        if name in self.placed:
            used["pos"] = "positions"
        if is_alone and has_edges(store):
            return used | ({"x": "features"} if self.nodes[name].features else {})
        used["similarity"] = "a similarity"
        compared = self.nodes[name].from_features and len(getattr(store.get("x"), "shape", ())) == 2
        return used | ({"x": "features"} if compared else {})

    def _of_edges(self, store: Any, is_target: bool) -> dict[str, str]:
        what = "the tuples" if is_target else "edges"
        used = dict.fromkeys(("src", "dst", matrix_name(store) or "edge_index"), what)
        named = {
            name: role for role, names in self.named.items() for name in context_names(names) or ()
        }
        named = named if is_target or self.found.matching else {}
        weight = weight_name(store) if self.edge_weight == "auto" else self.edge_weight
        given = {role for role, column in self.found.columns.items() if column is not None}
        replaced = is_target and (
            {"labels", "values"} & given or "weights" in self.named.keys() - self.declined
        )
        if (
            weight
            and weight in store
            and not replaced
            and getattr(store[weight], "shape", ())[1:] in ((), (1,))
        ):
            used[weight] = "weights"
        return used | dict.fromkeys(edge_masks(store), "the edges' split") | named

    def _stores(self, name: str | None, data: Any) -> Iterator[tuple[str, Any, dict, bool]]:
        """Each store's label, what was used of it, and whether its edges are the tuples."""
        target = self.found.edge_type if name is None and not self.has_tuples else None
        if not isinstance(data, HeteroData):
            store = data.stores[0]
            used = self._of_nodes(data.stores[0], name or "node", bool(name))
            label = "data" if name is None else f"graph {name!r}"
            yield label, store, used | self._of_edges(store, target is not None), target is not None
            return
        yield "data", data._global_store, {"ids": "the nodes' ids"}, False
        types = [*self.nodes] if name is None else [name]
        edge_sets = self.found.related.edge_sets if self.found.related else ()
        timed = {(x.ends[0], x.name, x.ends[1]) for x in edge_sets if x.times is not None}
        for each, store in data.node_items():
            yield (
                f"data[{each!r}]",
                store,
                self._of_nodes(store, each if each in types else None, False),
                False,
            )
        for each, store in data.edge_items():
            own = each[0] == each[2] and each[0] in types and not is_reverse(data, each)
            read = each in self.found.edge_types if self.found.edge_type else own
            used = self._of_edges(store, each == target) if read else {}
            if each != target and each in timed and (key := time_name(store)):
                used = self._of_edges(store, False) | {key: "their times"}
            yield f"data[{str(each)[1:-1]}]", store, used, each == target

    def _doubts(self, store: Any, name: str, is_target: bool) -> str | None:
        """Why an attribute that was passed over may matter."""
        value = store[name]
        columns = self.found.columns
        count = len(store["src"]) if "src" in store else has_edges(store) and store.num_edges
        on_edges = getattr(value, "shape", ())[:1] == (count,) and (
            "src" in store or name in TIME_NAMES or store.is_edge_attr(name)
        )
        if name in TIME_NAMES and _varies(value) and "times" not in self.declined:
            if columns.get("times") is None:
                hint = f'times="{name}"' if is_target and on_edges else "times=, one for each tuple"
                return f"To predict what happens next, pass {hint}"
            if on_edges and not is_target:
                return (
                    "Those edges count as known before every event: leave out any that came later"
                )
        elif name in _RELATIONS and _varies(value) and "relations" not in self.declined:
            return f'To predict (head, relation, tail) triples, pass relations="{name}"'
        elif is_target and on_edges and isinstance(value, Tensor) and value.numel() == count:
            stated = {k for k, x in columns.items() if x is not None} | self.declined
            plain = name in (*WEIGHT_NAMES, *_NO_OUTCOMES, *TIME_NAMES, *_RELATIONS)
            if not (plain or f"{name}_index" in store or stated & {"labels", "values"}):
                role = "labels" if len(value.cpu().double().unique()) < 3 else "values"
                if _varies(value) or (value == 0).all():
                    hint = f'pass {role}="{name}"; {role}="none" says not to'
                    return f"So every edge counts as true. To use it, {hint}"
        return None

    def notes(self, graphs: Any, node_types: Any) -> list[str]:
        """A line on what was used of each store, and one on what was not. Warns of what matters."""
        notes = []
        doubts = []
        for name, data in pyg_objects(graphs, node_types):
            if any("input_id" in store for store in data.stores):
                doubts.append(
                    "a batch is read as one graph, whose node numbers no other batch shares. To "
                    "score other batches, fit the whole graph and translate with nn.global_index"
                )
            for label, store, used, is_target in self._stores(name, data):
                taken = [f"{key} as {used[key]}" for key in store if key in used]
                if taken:
                    notes.append(f"{label}: used {', '.join(taken)}")
                others = [key for key in store if key not in used]
                if others:
                    notes.append(f"{label}: did not use {', '.join(others)}")
                doubts += [
                    f"{label} has {key}, which is passed over. {why}"
                    for key in (others if used else ())
                    if (why := self._doubts(store, key, is_target))
                ]
                if "x" in used and _has_mixed_units(store["x"]):
                    doubts.append(
                        f"{label}: the columns of x differ so much in size that the largest decide "
                        "which nodes are alike. Standardise them, or pass them as a data frame"
                    )
        for doubt in dict.fromkeys(doubts):
            warn(doubt)
        return notes


def _has_mixed_units(x: Any) -> bool:
    if not isinstance(x, Tensor) or x.layout != torch.strided:
        return False
    return differ_in_units(on_host(x[:: max(1, len(x) // _SAMPLED_NODES)]).astype(float))
