"""A fitted model's names: its modes, its ids, and how its files were laid out."""

import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

from tgp_top._notices import warn
from tgp_top.io.messages import Caution, show, suggest, with_keywords
from tgp_top.io.options import Conventions, Options, Roles, Source, is_frame
from tgp_top.io.tables.cells import clean_id
from tgp_top.io.tuples.mode_names import mode_names, named_columns

if TYPE_CHECKING:
    from pandas import DataFrame

    from tgp_top.io.tuples.query_file import QueryFile
    from tgp_top.io.tuples.tuple_file import TupleFile


def warn_of(notes: Iterable[str], label: str) -> None:
    """Raises each caution as a warning."""
    for note in notes:
        if isinstance(note, Caution):
            warn(f"{label}: {with_keywords(note)}")


@dataclass(frozen=True)
class Vocabulary:
    """Turns names into modes and nodes, and back. Its tables are imported on first use."""

    ids: Mapping[str, list[str]]
    node_types: Sequence[str]
    conventions: Conventions

    @staticmethod
    def of(model: Any, *, numbered: bool = True) -> "Vocabulary":
        """Where the model has no ids, node numbers stand in, or else nothing does."""
        if not hasattr(model, "node_types"):
            raise TypeError(f"ids need a fitted estimator, not a {type(model).__name__}")
        sizes = zip(model.node_types, model.sizes, strict=True) if numbered else ()
        ids = getattr(model, "ids", None) or {name: [*map(str, range(n))] for name, n in sizes}
        is_timed = getattr(model, "settings", {}).get("hold_out") == "time"
        conventions = {
            **({"times": "time"} if is_timed else {}),  # unless the fit read them from a column
            **getattr(model, "_conventions", {}),
            "symmetric": bool(getattr(model, "symmetric", None)),
        }
        return Vocabulary(ids, model.node_types, conventions)

    @cached_property
    def modes(self) -> list[str]:
        return mode_names(self.node_types)

    @property
    def has_own_ids(self) -> bool:
        """Whether some id is not its node's number."""
        return any(x != str(node) for ids in self.ids.values() for node, x in enumerate(ids))

    def modes_of(self, name: object) -> list[int]:
        """The modes that go by a name: their own, their graph's, or their column's in the fit."""
        pairs = enumerate(zip(self.modes, self.node_types, strict=True))
        found = [mode for mode, pair in pairs if str(name) in pair]
        found = found or [*self.headed([name])]
        if not found:
            raise UnknownName(f"there is no graph {show(str(name))}, only {', '.join(self.modes)}")
        return found

    def headed(self, columns: Sequence[object]) -> dict[int, object]:
        """The column of each mode that some headers name."""
        found = named_columns(
            [*map(str, columns)], self.node_types, self.conventions.get("columns", ())
        )
        return {mode: columns[place] for mode, place in found.items()}

    def headed_in(self, source: Source, **options: Any) -> dict[int, object]:
        """As :meth:`headed`, for a table that can be opened twice, which a pipe cannot."""
        from tgp_top.io.tables.table import open_table

        if is_frame(source):
            return self.headed([*cast("DataFrame", source).columns])
        if not os.path.isfile(source):
            return {}
        return self.headed(
            open_table(source, Options(**options), lambda x: len(self.headed(x)) > 1).first
        )

    def mode(self, name: object, taken: Collection[int] = ()) -> int:
        """The first mode that goes by a name, and is not taken."""
        free = [mode for mode in self.modes_of(name) if mode not in taken]
        if free:
            return free[0]
        raise UnknownName(f"{name} is given too often")

    def node(self, mode: int, value: Any) -> int:
        name = self.node_types[mode]
        ids = self.ids[name]
        text = str(value.item() if hasattr(value, "detach") else value)
        for spelling in (text, clean_id(text), re.sub(r"(?<=\d)\.0+$", "", text), f"{text}.0"):
            if spelling in ids:
                return ids.index(spelling)
        raise ValueError(f"{show(text)} is not an id of {name}{suggest(text, ids)}")

    def given(self, pairs: Iterable[tuple[Any, object]]) -> dict[int, int]:
        """The node of each mode that some pairs of a name and an id fix."""
        nodes: dict[int, int] = {}
        # `drug_1` claims its mode before a plain `drug` takes the first that is free.
        for name, value in sorted(pairs, key=lambda pair: pair[0] not in self.modes):
            mode = self.mode(name, nodes)
            nodes[mode] = self.node(mode, value)
        return nodes

    def spell(self, nodes: Sequence[int]) -> list[str]:
        return [self.ids[name][node] for name, node in zip(self.node_types, nodes, strict=True)]

    def frame(self, index: Sequence[Sequence[int]], /, **columns: object) -> "DataFrame":
        """The ids of some tuples `[J, B]`, and then more columns."""
        import pandas as pd

        rows = zip(self.modes, self.node_types, index, strict=True)
        ids = [pd.Series([self.ids[t][n] for n in row], name=m, dtype=str) for m, t, row in rows]
        return pd.concat([*ids, *(pd.Series(x, name=k) for k, x in columns.items())], axis=1)

    def tuples(
        self, source: Source, missing: str, roles: Roles | None = None, **options: Any
    ) -> "TupleFile":
        from tgp_top.io.tuples.tuple_file import tuples_of

        kind = options.pop("kind", None)
        rows = options.pop("rows", None)
        roles = replace(roles or Roles(), conventions=self.conventions)
        return tuples_of(
            source, self.ids, self.node_types, missing, roles, Options(**options), kind, rows
        )

    def queries(
        self,
        source: Source,
        missing: str,
        given: Sequence[int] | None = None,
        roles: Roles | None = None,
        label: str = "the queries",
        **options: Any,
    ) -> "QueryFile":
        from tgp_top.io.tuples.id_columns import ColumnLayout
        from tgp_top.io.tuples.id_matching import number_nodes
        from tgp_top.io.tuples.query_file import read_queries

        roles = replace(roles or Roles(), conventions=self.conventions)
        layout = ColumnLayout(self.node_types, number_nodes(self.ids), roles)
        return read_queries(source, layout, given, missing, Options(**options), label)


class UnknownName(ValueError):
    """A name fits no mode, or none that is free."""
