"""Read the graphs and tuples that `fit` and `update` are given, and say what was understood."""

import os
from argparse import Namespace
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

from tgp_top.cli.output import report
from tgp_top.cli.parser import UsageError
from tgp_top.cli.reading_flags import Files, Input, roles_of
from tgp_top.io.graphs.graph_file import GraphFile, graph_of, join_ids
from tgp_top.io.graphs.weights import Weighting
from tgp_top.io.messages import ReadError, count, show
from tgp_top.io.options import CELLS, GRAPH_KINDS, NONE, TUPLE_KINDS, Options, Roles
from tgp_top.io.related_table import RelatedTable, read_related
from tgp_top.io.tuples.tuple_file import TupleFile, tuples_of
from tgp_top.io.vocabulary import Vocabulary


class Understood(NamedTuple):
    """What the command made of one file."""

    label: str
    path: str
    summary: str
    notes: Sequence[str]


def graph_flags(flags: list[str]) -> tuple[list[str], list[Input]]:
    names = []
    sources = []
    for flag in flags:
        name, equals, path = flag.partition("=")
        name = name.strip()
        if not name or (equals and not path) or (not equals and set(name) & set("./\\")):
            raise UsageError(f"--graph takes NAME=FILE, such as drug=drugs.csv, not {show(flag)}")
        names.append(name)
        if path:
            # A shell leaves the ~ in NAME=~/FILE alone.
            sources.append(Input(name, os.path.expanduser(path), GRAPH_KINDS))
    return list(dict.fromkeys(names)), sources


@dataclass
class Study:
    """A command's files. Making one checks the flags, and opens nothing."""

    args: Namespace
    graphs: dict[str, list[GraphFile]] = field(default_factory=dict)
    tuples: TupleFile | None = None
    removed: TupleFile | None = None
    related: list[RelatedTable] = field(default_factory=list)
    understood: list[Understood] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.names, self._sources = graph_flags(self.args.graph)
        self._relation = [Input("tuples", path, TUPLE_KINDS) for path in [self.args.tuples] if path]
        named = [
            ("", x) if os.path.exists(x) or "=" not in x else x.split("=", 1)
            for x in self.args.related
        ]
        self._related = [(name, Input("related", os.path.expanduser(x), ())) for name, x in named]
        paths = [getattr(self.args, "remove", None)]
        self._removal = [Input("remove", path, TUPLE_KINDS) for path in paths if path]
        inputs = [
            *self._sources,
            *self._relation,
            *self._removal,
            *(file for _, file in self._related),
        ]
        self._files = Files(self.args, inputs)
        self._roles = roles_of(self.args)
        self.paths = [file.path for file in inputs]

    def read(self, fitted: Vocabulary, walked: Iterable[str] = ()) -> None:
        """`fitted` has the ids and conventions of a model; for a first fit, only its node types.
        `walked` are the further node types of its other relations.

        A `--weight` that names no file goes to the tuples, and to the edge lists that have its
        header. As "none", it goes to the edge lists unless the tuples have numbers to ignore.
        """
        weight = self._files.weight_for_any
        offered = (
            None if weight == CELLS or (str(weight).isdecimal() and self._relation) else weight
        )
        said: list[Understood] = []
        try:
            taken = self._read_graphs(fitted, offered)
            for file in self._relation:
                self.tuples = self._read_tuples(file, fitted, weight, taken)
                said = [Understood("tuples", file.path, self.tuples.summary, self.tuples.notes)]
                if weight == NONE and self.tuples._has_spare_numbers:
                    self._read_graphs(fitted, None)
            said += map(partial(self._read_removed, fitted), self._removal)
            said += self._read_related(fitted, walked)
        finally:
            self.understood += said
            for each in self.understood:
                report(*each)

    def _read_graphs(self, fitted: Vocabulary, weight: str | None) -> bool:
        self.graphs = {name: [] for name in self.names}
        self.understood = []
        taken = False
        for source in self._sources:
            conventions = fitted.conventions.get("graphs", {}).get(source.name, [])
            with self._files.reading(source) as options:
                kind = options.pop("kind", None)
                own = options.pop("weights", None)
                weighting = Weighting(own or weight, own is None)
                known = set(fitted.ids.get(source.name, ()))
                graph = graph_of(
                    source.path,
                    Options(**options),
                    kind,
                    weighting,
                    source.name,
                    known,
                    conventions,
                    fitted.node_types,
                )
            taken |= weighting.used and own is None
            self.understood.append(Understood(source.name, source.path, graph.summary, graph.notes))
            self.graphs[source.name].append(graph)
        for name, parts in self.graphs.items():
            if len(parts) > 1:
                size = len(join_ids(parts))
                notes = [
                    f"file {number} lacks {count(size - len(part.ids), 'id')} of the others"
                    for number, part in enumerate(parts, 1)
                    if len(part.ids) < size
                ]
                summary = f"{count(size, 'node')} in all"
                self.understood.append(Understood(name, count(len(parts), "file"), summary, notes))
        return taken

    def _read_removed(self, fitted: Vocabulary, file: Input) -> Understood:
        """The flags about columns are those of the tuples, if there are any."""
        stated = Roles() if self._relation else self._roles
        roles = Roles(stated.columns, NONE, NONE, None, NONE, stated.times)
        with self._files.reading(file) as options:
            self.removed = found = fitted.tuples(file.path, "skip", roles, **options)
        return Understood("remove", file.path, found.summary, found.notes)

    def _read_related(self, fitted: Vocabulary, walked: Iterable[str]) -> Iterator[Understood]:
        ids: dict[str, list[str]] = {name: [] for name in walked}
        ids |= self.tuples.ids if self.tuples else self._ids(fitted)
        conventions = self.tuples._habits if self.tuples else fitted.conventions
        names = Vocabulary(ids, fitted.node_types, conventions)
        for name, file in self._related:
            with self._files.reading(file) as options:
                table = read_related(
                    name, file.path, ids, names, Options(**options), may_be_new=bool(fitted.ids)
                )
            ids |= table.file.ids
            self.related.append(table)
            yield Understood(
                " and ".join(table.ends), file.path, table.file.summary, table.file.notes
            )

    def _ids(self, fitted: Vocabulary) -> Mapping[str, list[str]]:
        if not fitted.ids:
            return {name: join_ids(parts) for name, parts in self.graphs.items()}
        added = {name: [x for f in parts for x in f.ids] for name, parts in self.graphs.items()}
        return {
            name: [*dict.fromkeys(ids + added.get(name, []))] for name, ids in fitted.ids.items()
        }

    def _read_tuples(
        self, file: Input, fitted: Vocabulary, weight: str | None, taken: bool
    ) -> TupleFile:
        with self._files.reading(file) as options:
            kind, rows, own = (options.pop(name, None) for name in ("kind", "rows", "weights"))
            ids = self._ids(fitted)
            roles = replace(self._roles, weights=own or weight, conventions=fitted.conventions)
            try:
                return tuples_of(
                    file.path,
                    ids,
                    fitted.node_types,
                    self.args.missing,
                    roles,
                    Options(**options),
                    kind,
                    rows,
                )
            except ReadError as error:
                if not (
                    taken
                    and own is None
                    and error.cause.startswith(("there is no col", "a matrix has no col"))
                ):
                    raise
            return tuples_of(
                file.path,
                ids,
                fitted.node_types,
                self.args.missing,
                replace(roles, weights=None),
                Options(**options),
                kind,
                rows,
            )
