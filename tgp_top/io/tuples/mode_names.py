"""Name the modes of a relation, and find them in a header."""

from collections.abc import Sequence

from tgp_top.io.tables.cells import ENDS, headed_by, name_key

RELATIONS = ("predicate", "relation", "rel", "pred", "relationship", "edgetype", "type")


def _roles(cells: Sequence[str], node_types: Sequence[str]) -> list[str]:
    """Where one graph fills two modes, the header that gives each mode's role, or else ""."""
    ends = next(filter(None, (headed_by(cells, pair) for pair in ENDS)), [])
    relation = next(filter(None, (headed_by(cells, [name]) for name in RELATIONS)), [])
    for initials in (x for x in ("sop", "htr") if {*x} <= {*cells}):
        *ends, middle = map(cells.index, initials)
        relation = [middle]
    others = relation if ends and len(node_types) == 3 else []
    columns = (ends if node_types.count(name) == 2 else others for name in node_types)
    return [cells[each.pop(0)] if each else "" for each in columns]


def mode_names(node_types: Sequence[str]) -> list[str]:
    """One name a mode. A graph that fills two modes gives `drug_1` and `drug_2`."""
    types = list(node_types)
    return [
        f"{name}_{types[: mode + 1].count(name)}" if types.count(name) > 1 else name
        for mode, name in enumerate(types)
    ]


def named_columns(
    cells: Sequence[str], node_types: Sequence[str], headers: Sequence[object] = ()
) -> dict[int, int]:
    """Map each mode that a header names to its column.

    The `headers` by which the modes are known go first, then their names, then roles such as
    `subject`, and then the closest spellings.
    """
    names = mode_names(node_types)
    keys = [name_key(cell) for cell in cells]
    found: dict[int, int] = {}

    def match(wanted: Sequence[str], among: Sequence[str]) -> None:
        for mode, name in enumerate(wanted):
            free = (c for c, cell in enumerate(among) if cell == name and c not in found.values())
            if name and mode not in found and (column := next(free, None)) is not None:
                found[mode] = column

    known = [x if isinstance(x, str) and not x.isdecimal() else "" for x in headers]
    match(known, cells)
    match([name_key(name) for name in known], keys)
    match(names, cells)
    match([name_key(name) for name in names], keys)
    if len({*node_types}) < len(node_types):
        match(_roles(cells, node_types), cells)
    for ending in ("", "id", "s", "name"):
        match([name_key(name).removesuffix("s") + ending for name in node_types], keys)
    for ending in ("id", "name"):
        match([name_key(name) + ending for name in node_types], keys)
    return found
