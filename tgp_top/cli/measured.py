"""A model that was measured on held-out tuples, as the command and its report see it."""

from typing import Any, NamedTuple

from torch import Tensor

from tgp_top.baselines.comparison import hold_out_share
from tgp_top.cli.output import Metrics
from tgp_top.estimators import TOP
from tgp_top.tuples import TupleSet
from tgp_top.typing import Graphs, Ranker


class HeldOut(NamedTuple):
    graphs: Graphs  # those that are left to train on
    train: Tensor
    test: Tensor
    train_columns: dict[str, Any]
    test_columns: dict[str, Any]

    @staticmethod
    def of(given: Any, share: float, seed: int) -> "HeldOut":
        """Splits a relation whose tuples are sorted and distinct, as the readers give them."""
        graphs, tuples, types, pair, _ = given
        graphs, *parts = hold_out_share(graphs, tuples, types, pair, share, seed, given.columns)
        rows = map(TupleSet(tuples).find, parts)
        columns = [{name: x[each] for name, x in given.columns.items()} for each in rows]
        return HeldOut(graphs, parts[0], parts[1], *columns)

    @property
    def truth(self) -> dict[str, Tensor]:
        return {name: column for name, column in self.test_columns.items() if name != "weights"}


class Measured(NamedTuple):
    model: TOP
    held: HeldOut
    rivals: dict[str, Ranker]
    modes: list[int]  # those that were ranked
    headings: tuple[str, ...]
    rows: Metrics
    remarks: list[str]
