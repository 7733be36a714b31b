"""Which numbers of a graph are its weights, and whether the large or the small ones are close."""

import re
from dataclasses import dataclass

import numpy as np

from tgp_top.io.messages import Caution
from tgp_top.io.options import NONE, ColumnName
from tgp_top.io.tables.cells import is_number, is_time, name_key, names_ids
from tgp_top.io.tables.table import Table

WEIGHTS = ("weight", "edgeweight", "w", "similarity", "sim", "score", "combinedscore", "value")
DISTANCE = "distance:"
_DISTANCES = re.compile(
    r".*(distance|dissimilarit|divergence|traveltime).*|.*dist|dist(km|m)?|d|rmsd.*|cost|length.*|km"
    r"|miles|met(er|re)s|duration.*|euclidean|hamming|manhattan|levenshtein|rank"
)
_SIGNIFICANCE = re.compile(r"(adj(usted)?)?[pqe](val(ue)?|adj)|fdr|p")
_NO_AMOUNTS = re.compile(r"index|key|(edge)?(type|kind|class|category)|relation")


@dataclass
class Weighting:
    """What was stated of the weights. A reader adds what it finds out."""

    column: ColumnName | None = None
    #: Whether a file with no such header is read as if nothing had been stated.
    optional: bool = False
    #: For distances, the one that gives a similarity of 1/e. A fit's serves its later files.
    scale: float | None = None
    distances: bool = False
    used: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.column, str) and self.column.startswith(DISTANCE):
            self.column = self.column.removeprefix(DISTANCE)
            self.distances = True

    def follow(self, scale: float) -> None:
        """Reads distances as a fit did."""
        self.scale = scale
        self.distances = self.distances or self.column is None

    def similarities(self, table: Table, numbers: np.ndarray, what: str) -> np.ndarray:
        if not self.distances:
            self.scale = None
            return numbers
        if self.scale is None:
            self.scale = float(np.mean(numbers[numbers > 0])) if (numbers > 0).any() else 1.0
        note = f"read {what} as distances d, and exp(-d / {self.scale:.3g}) as the similarity"
        stated = self.column is not None
        table.notes.append(note if stated else Caution(f"{note}; --weight says otherwise"))
        return np.exp(-np.minimum(numbers / self.scale, 30))


def choose_weights(table: Table, ends: list[int], header: bool, weighting: Weighting) -> list[int]:
    """The column of an edge list's weights, if it has one."""
    if weighting.column == NONE:
        return []
    if weighting.column is not None:
        if not weighting.optional or (header and table.headed(weighting.column)):
            weighting.used = True
            column = table.find(weighting.column, "weights")
            if column in ends:
                raise table.error(f"{table.name(column, header)} holds ids", option="weights")
            return [column]
        weighting.column = None
        weighting.distances = False
    others = [c for c in table.columns if c not in ends and (table.first[c] or c > min(ends))]
    names = {column: table.first[column] if header else "" for column in others}
    keys = {name_key(names[c]).removesuffix("s"): c for c in reversed(others)}
    named = [keys[name] for name in WEIGHTS if name in keys]
    if named:
        weighting.distances = False
        return named[:1]
    numeric = []
    for column in others:
        name = names[column]
        key = name_key(names[column])
        cells = table.sample(column)
        if not any(map(is_number, cells)) or names_ids(name) or _NO_AMOUNTS.fullmatch(key):
            continue
        if is_time(name, cells) and not _DISTANCES.fullmatch(key):
            what = table.name(column, header)
            table.notes.append(f"{what} holds times, not weights; --weight says otherwise")
        else:
            numeric.append(column)
    if len(numeric) > 1:
        both = " and ".join(table.name(column, header) for column in numeric[:2])
        raise table.top_error(f"{both} may both be the weights", "weights")
    for column in numeric:
        key = name_key(names[column])
        if _SIGNIFICANCE.fullmatch(key):
            cause = f"in {table.name(column, header)}, the small numbers may be the strong edges"
            raise table.top_error(cause, "weights")
        weighting.distances |= bool(_DISTANCES.fullmatch(key))
    return numeric
