"""From the tables of the keyword ``related`` to edges between numbered nodes."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from tgp_top._notices import warn
from tgp_top.arguments.forms import is_list, of_columns
from tgp_top.arguments.node_ids import as_ids
from tgp_top.data import EdgeSet, Related, TupleSet
from tgp_top.io.messages import described, show
from tgp_top.io.options import is_frame, is_source
from tgp_top.io.vocabulary import Vocabulary, warn_of
from tgp_top.typing import Ids


def _table(given: Any) -> Any:
    """A dict of columns is a table too."""
    return of_columns(given) if isinstance(given, Mapping) else given


def _named(given: Any) -> list[tuple[str, Any]]:
    if isinstance(given, Mapping) and given and all(map(is_list, given.values())):
        are_tables = any(is_source(x) or getattr(x, "ndim", 1) > 1 for x in given.values())
        given = given if are_tables else _table(given)
    if isinstance(given, Mapping):
        return [(str(name), table) for name, table in given.items()]
    is_many = isinstance(given, list | tuple) and not hasattr(given, "ends")
    return [("", table) for table in (given if is_many else [given])]


def read_tables(
    given: Any,
    ids: dict[str, list[str]],
    names: Vocabulary,
    fixed: Collection[str],
    notes: list[str],
    *,
    may_be_new: bool = False,
) -> list[EdgeSet]:
    """New ids and node types join ``ids``, but the types that are ``fixed`` take none."""
    from tgp_top.io.graphs.feature_encoding import spelling
    from tgp_top.io.related_table import KINDS, NO_NODE, RelatedTable, read_related

    edge_sets = []
    for number, (name, table) in enumerate(_named(given), 1):
        if not isinstance(table, RelatedTable):
            table = _table(table)
            if not is_source(table):
                raise TypeError(
                    f"related takes data frames or files, got {type(table).__name__}. Edges "
                    "between numbered nodes go in a HeteroData"
                )
            if may_be_new and is_frame(table) and len(table) == 0:
                continue
            table = read_related(name, table, ids, names, may_be_new=may_be_new)
            warn_of(table.file.notes, "related")
        label = f"related, {' and '.join(table.ends)}"
        notes += described(label, table.file.summary, table.file.notes)
        source = repr(table.name or table.path) if table.name or table.path else f"number {number}"
        rows = []
        index = table.file.listed_index
        ends = [each for each in table.ends if each != NO_NODE]
        for each, row in zip(ends, index, strict=False):
            numbers = {text: node for node, text in enumerate(ids.get(each, ()))}
            size = len(numbers)
            texts = table.file.ids[each]
            nodes = [numbers.setdefault(text, len(numbers)) for text in texts]
            ids[each] = [*numbers]
            if each in fixed and len(numbers) > size:
                raise ValueError(
                    f"related: {show(ids[each][size])} is not an id of {each}, whose graph has "
                    f"{size:,} nodes. Without ids=, they are numbered from 0"
                )
            rows.append(row.new_tensor(nodes)[row])
        if len(ends) == 1:
            ids[NO_NODE] = [NO_NODE]
            rows.append(torch.zeros_like(rows[0]))
        columns = table.file.columns
        whole = EdgeSet(table.name, table.ends, torch.stack(rows), columns.get("weights"))
        whole = replace(whole, source=source, times=columns.get("times"))
        kinds = np.array([*map(spelling, table.file.ids.get(KINDS, ()))])
        for kind in dict.fromkeys(kinds.tolist()):
            kept = torch.from_numpy(kinds == kind)[index[-1]]
            edge_sets.append(replace(whole[kept], name=kind))
        edge_sets += [] if len(kinds) else [whole]
    return edge_sets


def check_connected(edge_sets: Sequence[EdgeSet], modes: Sequence[str]) -> None:
    """A table that leads to no mode has a misspelt header, or none."""
    reached = set(modes)
    for _ in edge_sets:
        reached |= {name for x in edge_sets if not reached.isdisjoint(x.ends) for name in x.ends}
    for each in (x for x in edge_sets if reached.isdisjoint(x.ends)):
        raise ValueError(
            f"the related table of {show(each.ends[0])} and {show(each.ends[1])} has no node type "
            f"in common with the tuples or the other tables: {', '.join(sorted(reached))}. Its "
            "columns must be headed by their node types"
        )


def with_ids(related: Related | None, *sources: Any) -> Related | None:
    """With the ids of the types that are only walked through, from the first source that fits."""
    if related is None:
        return None
    found = {
        name: texts
        for source in (*sources[::-1], related.ids)
        for name, size in related.sizes.items()
        if isinstance(source, Mapping) and len(texts := as_ids(source.get(name, ()))) == size
    }
    return replace(related, ids=found)


def _place(edge_sets: Sequence[EdgeSet], new: EdgeSet) -> int:
    alike = [k for k, old in enumerate(edge_sets) if sorted(old.ends) == sorted(new.ends)]
    found = [k for k in alike if edge_sets[k].name == new.name]
    if not found and not new.name:
        found = alike
    if len(found) != 1:
        known = "; ".join(" ".join(filter(None, (x.ends[0], x.name, x.ends[1]))) for x in edge_sets)
        fault = "fits several relations" if found else "is no relation"
        raise ValueError(
            f"the table of {new.ends[0]} and {new.ends[1]} {fault} of the fit, which had: "
            f"{known or 'none'}. Name it, as in related={{name: table}}, or fit again"
        )
    return found[0]


def _joined(old: EdgeSet, new: EdgeSet) -> EdgeSet:
    """With times, an edge that comes again is a further one."""
    index = (new.index if new.ends[0] == old.ends[0] else new.index.flip(0)).to(old.index)
    new = replace(new, index=index)
    times = None
    if old.times is None:
        new = new[(TupleSet(old.index).find(index) < 0).cpu()]
    elif new.times is None or new.is_dated != old.is_dated:
        kind = "dates" if old.is_dated else "numbers"
        raise ValueError(f"the related table {new.source} needs times, as {kind}, like the fit's")
    else:
        times = np.r_[old.times, new.times]
    weight = old.weight
    if weight is not None:
        more = weight.mean().expand(new.index.size(1)) if new.weight is None else new.weight
        weight = torch.cat([weight, more.to(weight)])
    return replace(old, index=torch.cat([old.index, new.index], 1), weight=weight, times=times)


def merged(related: Related, edge_sets: Sequence[EdgeSet]) -> Related:
    """With more edges of its relations."""
    found = list(related.edge_sets)
    for new in edge_sets:
        is_kind = new.name and repr(new.name) != new.source  # It is from a column of relations.
        if is_kind and all(new.name != old.name for old in found):
            warn(f"related: the fit used no rows of {show(new.name)}, so these are left out too")
            continue
        place = _place(found, new)
        found[place] = _joined(found[place], new)
    return replace(related, edge_sets=found)


def replaced(related: Related, newer: Related, ids: Mapping[str, Ids]) -> Related:
    """With the edges of a later ``HeteroData`` in the place of its own. The ``ids`` of a type end
    with those of its new nodes, which are otherwise numbered."""
    edge_sets = {(x.name, *x.ends): x for x in newer.edge_sets}
    sizes = {name: max(size, newer.sizes.get(name, 0)) for name, size in related.sizes.items()}
    every = {}
    for name, old in related.ids.items():
        given = [*map(str, range(sizes[name])), *as_ids(ids.get(name, ()))]
        every[name] = old + given[len(given) - (sizes[name] - len(old)) :]
    return Related([edge_sets.get((x.name, *x.ends), x) for x in related.edge_sets], sizes, every)
