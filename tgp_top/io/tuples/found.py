"""A table's tuples, before they are matched to the graphs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

Known = Mapping[str, Mapping[str, int]]  # graph -> id -> node


class Outcomes(NamedTuple):
    """What is known of each row. NaN marks a row that was not measured."""

    labels: np.ndarray | None = None
    values: np.ndarray | None = None
    weights: np.ndarray | None = None
    sides: np.ndarray | None = None  # -1 or 1 where a value is only a bound
    times: np.ndarray | None = None
    context: np.ndarray | None = None  # a record for each

    def take(self, rows: np.ndarray) -> "Outcomes":
        return Outcomes(*(None if part is None else part[rows] for part in self))


@dataclass(frozen=True)
class FoundIds:
    """Tuples in the table's own numbering. Each list has one entry a mode."""

    ids: list[list[str]]
    codes: list[np.ndarray]
    places: list[str]
    by_position: list[bool]
    layout: str
    line_of_row: Callable[[int], int]
    outcomes: Outcomes = field(default_factory=Outcomes)
    threshold: str | None = None  # still to be applied to the values
    conventions: dict[str, Any] = field(default_factory=dict)
    has_spare_numbers: bool = False
    ignored: str = ""  # the columns that were not read, in words

    def take(self, rows: np.ndarray) -> "FoundIds":
        return replace(
            self,
            codes=[codes[rows] for codes in self.codes],
            outcomes=self.outcomes.take(rows),
            line_of_row=lambda number: self.line_of_row(int(rows[number])),
        )

    def with_mode(self, mode: int, ids: list[str], codes: np.ndarray) -> "FoundIds":
        return replace(
            self,
            ids=[*self.ids[:mode], ids, *self.ids[mode + 1 :]],
            codes=[*self.codes[:mode], codes, *self.codes[mode + 1 :]],
        )

    def line_of_id(self, mode: int, code: int) -> int | None:
        rows = np.flatnonzero(self.codes[mode] == code)
        return self.line_of_row(int(rows[0])) if len(rows) else None
