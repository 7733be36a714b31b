"""Which columns of a table of tuples hold the ids, and whether its first row is a header."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from tgp_top.io.messages import ReadError, show, show_all
from tgp_top.io.options import CELLS, NONE, Roles
from tgp_top.io.tables.cells import (
    clean_id,
    is_binary,
    is_null,
    is_number,
    is_time,
    name_key,
    shape,
)
from tgp_top.io.tables.ids import is_measurement
from tgp_top.io.tables.labelled_matrix import ROW_NAMES
from tgp_top.io.tables.table import Table
from tgp_top.io.tables.top_lines import Pattern
from tgp_top.io.tuples.found import Known
from tgp_top.io.tuples.id_matching import is_id, spelling
from tgp_top.io.tuples.mode_names import mode_names, named_columns
from tgp_top.io.tuples.outcomes import LABELS, is_label

_AMOUNTS = ("score", "rating", "value", "weight", "count", "probability", "confidence")
_FEWEST_TO_TELL = 12  # rows, before a column with no repeat means anything


@dataclass
class ColumnLayout:
    """What a reader knows of the relation before it looks at a table."""

    node_types: Sequence[str]
    known: Known
    roles: Roles

    @cached_property
    def names(self) -> list[str]:
        return mode_names(self.node_types)

    def graph(self, mode: int) -> Mapping[str, int]:
        return self.known[self.node_types[mode]]

    def named(self, cells: Sequence[str]) -> dict[int, int]:
        """Each mode's column, if it is headed as stated, as in the fit, or as its graph."""
        stated = self.roles.columns or {}
        earlier = self.roles.conventions.get("columns") or [None] * len(self.names)
        headers = [stated.get(name, old) for name, old in zip(self.names, earlier, strict=True)]
        return named_columns(cells, self.node_types, headers)

    def is_header(self, cells: list[str], lacking: int = 0) -> bool:
        """Whether the cells name the modes, and are not ids that happen to read like names."""
        named = self.named(cells)
        ids = all(clean_id(cells[column]) in self.graph(mode) for mode, column in named.items())
        return len(named) >= len(self.names) - lacking and not ids

    def has_header(self, table: Table) -> bool:
        return table.has_header(lambda: self._detect_header(table))

    def _detect_header(self, table: Table) -> bool:
        roles = self.roles
        graphs = [self.known[name] for name in set(self.node_types)]
        stated = (*(roles.columns or {}).values(), roles.labels, roles.values, roles.weights)
        stated += (roles.times,)
        if self.is_header(table.first) or any(
            table.headed(x) for x in stated if x not in (NONE, CELLS)
        ):
            return True
        cells = [clean_id(table.first[column]) for column in table.columns]
        known = [x for x in cells if any(spelling(x, graph) in graph for graph in graphs)]
        # A number in a title is an id by chance.
        if (
            table.starts_with_title()
            and all(map(is_number, known))
            and not any(map(table.recurs, {*cells} - {*filter(is_number, cells)}))
        ):
            return True
        if known:
            return False
        if self.named(table.first):
            return True
        if all(map(is_number, cells)) or any(map(is_binary, cells)):
            return False
        folded = set(map(str.casefold, cells))
        if any(not folded.isdisjoint(map(str.casefold, graph)) for graph in graphs):
            return False
        # Ids that no graph has, in the pattern of the ids below them, are still ids.
        below = [{shape(x) for x in table.sample(c) if not is_null(x)} for c in table.columns]
        if any("0" in shape(x) and shape(x) in each for x, each in zip(cells, below, strict=True)):
            return False
        if len(table.head) > 1 and Pattern(table.head[1:]).stands_out(table.first):
            return True
        if any(map(table.recurs, cells)):
            return False
        if len(table.head) > 1 and not any(graphs):
            cause = f"{table.text(table.head[0])} may be a header or a tuple"
            raise table.top_error(cause, "header")
        return len(table.head) > 1

    def share(self, table: Table, mode: int, column: int) -> float:
        """How many of a column's first distinct cells are ids of a mode."""
        graph = self.graph(mode)
        cells = {x for x in table.sample(column) if x in graph or not is_null(x)}
        return sum(is_id(cell, graph) for cell in cells) / max(1, len(cells))

    def fixed_columns(self, table: Table, header: bool) -> dict[int, int]:
        """The columns that a statement, a convention or a header settles."""
        fixed = self.named(table.first) if header else {}
        conventions = self.roles.conventions
        stated = self.roles.columns or {}
        if not header and conventions.get("width") == len(table.columns) and not stated:
            fixed = {
                mode: table.find(x, "columns") for mode, x in enumerate(conventions["columns"])
            }
        for mode, column in list(fixed.items()):
            # As in `drug,drug_id`, where the graph holds the ids and not the names.
            others = (c for c in table.columns if c not in fixed.values())
            kin = [c for c in others if name_key(self.names[mode]) in name_key(table.first[c])]
            if self.graph(mode) and not self.share(table, mode, column):
                fixed[mode] = next((c for c in kin if self.share(table, mode, c) > 0.9), column)
        chosen = {}
        for name, column_name in stated.items():
            if name not in self.names:
                cause = f"there is no graph {show(str(name))}, only {show_all(self.names)}"
                raise table.error(cause, option="columns")
            chosen[self.names.index(name)] = table.find(column_name, "columns")
        if len(set(chosen.values())) < len(chosen):
            raise table.error("one column is given for two graphs", option="columns")
        return {m: c for m, c in fixed.items() if c not in chosen.values()} | chosen

    def choose(
        self, table: Table, header: bool, wanted: Sequence[int], taken: Sequence[int]
    ) -> tuple[list[int], list[bool]]:
        """The column of each wanted mode, and whether only its place speaks for it."""
        table.check_names(header)
        fixed = self.fixed_columns(table, header)
        both = set(fixed.values()) & set(taken)
        if both:
            raise table.error(f"{table.name(min(both), header)} holds ids", option="columns")
        modes = [mode for mode in wanted if mode not in fixed]
        free = [c for c in table.columns if c not in fixed.values() and c not in taken]
        if header:
            free = [c for c in free if table.first[c] and name_key(table.first[c]) not in LABELS]
        if len(free) < len(modes):
            names = show_all([self.names[mode] for mode in wanted])
            cause = f"{table.text(table.head[0])} has too few columns for {names}"
            if len({*self.node_types}) == 1 and (self.roles.labels or self.roles.values):
                cause += f". If a row is about one node, pass node_types={[*self.node_types[:1]]}"
            raise table.top_error(cause, "delimiter" if table.width == 1 else None)
        if modes:
            free = self._likely(table, header, modes, free, [*fixed.values()])
            fixed |= self._assign(table, header, modes, free)
        return [fixed[mode] for mode in wanted], [mode in modes for mode in wanted]

    def _likely(
        self, table: Table, header: bool, modes: list[int], free: list[int], fixed: list[int]
    ) -> list[int]:
        """While there are columns to spare, passes over those that are evidently something else."""

        def name(column: int) -> str:
            return table.first[column] if header else ""

        def fits(column: int) -> bool:
            return any(self.share(table, mode, column) >= 0.5 for mode in modes)

        def numbers_rows(column: int) -> bool:
            cells = table.sample(column)
            if name(column) and name_key(name(column)) in (*ROW_NAMES, "id"):
                return len(set(cells)) == len(cells) and (
                    table.counts_up(column) or not fits(column)
                )
            return all(map(self.graph, modes)) and table.counts_up(column) and not fits(column)

        def describes(column: int) -> bool:
            kin = (
                c for c in (*fixed, *free) if c != column and (c in fixed or c < column or fits(c))
            )
            return not fits(column) and any(_are_twins(table, header, c, column) for c in kin)

        def is_no_id(column: int) -> bool:
            # A number that looks like a time may yet be an id, if it stands where one belongs.
            is_placed = column <= free[len(modes) - 1] and table.mostly(column)
            timed = is_time(name(column), table.sample(column)) and not is_placed
            odd = table.mostly(column, is_measurement)
            amount = name_key(name(column)).removesuffix("s") in _AMOUNTS
            return amount or (
                (timed or odd or (column > free[0] and all(map(is_label, table.sample(column)))))
                and not fits(column)
            )

        def is_dated(column: int) -> bool:
            return header and is_time(name(column), []) and not fits(column)

        for test in (numbers_rows, is_no_id, is_dated, describes):
            for column in reversed(free[:]):
                if len(free) > len(modes) and test(column):
                    free.remove(column)
        return free

    def _assign(
        self, table: Table, header: bool, modes: list[int], free: list[int]
    ) -> dict[int, int]:
        """In their order, unless the ids say otherwise."""
        fitting = {
            mode: [column for column in free if self.share(table, mode, column) >= 0.5]
            for mode in modes
            if self.graph(mode)
        }
        chosen = dict(zip(modes, free, strict=False))
        # Numbers fit several graphs, so a column that fits the graph of its place is not taken.
        settled = {mode: chosen[mode] for mode in fitting if chosen[mode] in fitting[mode]}
        if any(
            set(fitting[mode]) - set(settled.values()) for mode in fitting.keys() - settled.keys()
        ):
            chosen = {}
            for mode in sorted(filter(fitting.get, fitting), key=lambda mode: len(fitting[mode])):
                left = [column for column in fitting[mode] if column not in chosen.values()]
                peers = [m for m in modes if m not in chosen and self.graph(m) is self.graph(mode)]
                if len(left) > len(peers):
                    raise self._either(table, header, mode, left)
                chosen |= {mode: left[0]} if left else {}
            rest = [column for column in free if column not in chosen.values()]
            chosen |= zip([mode for mode in modes if mode not in chosen], rest, strict=False)
        spare = [column for column in free if column not in chosen.values()]
        for mode, column in chosen.items():
            cells = table.sample(column)
            if not self.graph(mode) and table.mostly(column, is_measurement):
                what = f"{table.name(column, header)} holds measurements"
                raise table.error(f"{what}, not ids of {self.names[mode]}", option="columns")
            # A column with no repeat may name the rows, and push the ids to the right.
            keyed = len(set(cells)) == len(cells) >= _FEWEST_TO_TELL and column == free[0]
            if keyed and spare and (not self.graph(mode) or table.counts_up(column)):
                shifted = zip(modes, free[1:], strict=False)
                if all(c in fitting.get(m, [c]) for m, c in shifted):
                    raise self._either(table, header, mode, free[:2])
        return chosen

    def _either(self, table: Table, header: bool, mode: int, columns: list[int]) -> ReadError:
        both = " and ".join(table.name(column, header) for column in columns[:2])
        return table.error(f"{both} may both hold {self.names[mode]}", option="columns")


def _are_twins(table: Table, header: bool, ids: int, other: int) -> bool:
    """Whether one column only names the ids of another, as `target_name` does `target_id`."""
    pairs = [(row.cells[ids], row.cells[other]) for row in table.head[header:] if row.cells[other]]
    counts = {len(set(pairs)), *(len(set(side)) for side in zip(*pairs, strict=True))}
    stem = name_key(table.first[ids]).removesuffix("id")
    if header and stem and name_key(table.first[other]) in (f"{stem}name", f"{stem}title"):
        return True
    return len(counts) == 1 and 1 < min(counts) < 0.9 * len(pairs)
