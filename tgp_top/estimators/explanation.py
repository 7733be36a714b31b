"""What ``TOP.explain`` returns."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from tgp_top.estimators.credits import Credits
from tgp_top.estimators.reasons.sentences import Reason
from tgp_top.io.vocabulary import Vocabulary

if TYPE_CHECKING:
    from pandas import DataFrame

_REST = "everything else"


class _Fields(NamedTuple):
    score: float
    index: Tensor  # type: ignore[assignment]
    contributions: Tensor
    remainder: float


class Explanation(_Fields):
    """Why a tuple has its score. Printing it shows the reasons.

    It unpacks as ``score, index, contributions, remainder``.

    Attributes:
        reasons: One to five sentences in the user's ids, strongest first.
        named: The known tuples that those name, as node numbers ``[J, m]``.
        score: The score of the tuple.
        terms: What each kind of evidence adds, largest first. The last, ``"everything else"``, is
            the score with no evidence at all, which follows how many tuples each node has.
        index: The known tuples that add most to the score, ``[J, k]``.
        contributions: What each of them adds, ``[k]``, largest first.
        remainder: The score less those contributions.

    Example:
        >>> import networkx as nx
        >>> from tgp_top import TOP
        >>> graphs = {"drug": nx.path_graph(9), "protein": nx.path_graph(9)}
        >>> model = TOP().fit(graphs, [[0, 4, 8], [0, 4, 8]])
        >>> model.explain([4, 5]).reasons[0]
        'drug 4 is linked to protein 4, which is a neighbour of protein 5'
    """

    terms: dict[str, float]
    reasons: list[str]
    named: Tensor
    _evidence: list[Reason]
    _table: Tensor  # by term: what each listed tuple adds, and then all other known tuples
    _ids: dict[str, list[str]] | None
    _node_types: Sequence[str]

    def __str__(self) -> str:
        return "\n".join([f"Score {self.score:.3g}, because:", *(f"- {x}" for x in self.reasons)])

    def to_frame(self) -> "DataFrame":
        """The known tuples of ``index`` by their ids, with a column of contributions."""
        numbers = [*map(str, range(int(self.index.max()) + 1 if self.index.numel() else 0))]
        names = Vocabulary(
            self._ids or dict.fromkeys(self._node_types, numbers), self._node_types, {}
        )
        return names.frame(self.index.tolist(), contribution=self.contributions.tolist())

    @property
    def breakdown(self) -> "DataFrame":
        """The whole score in one table, with a row for each term and a column for each tuple of
        ``index``. Two last columns hold what all other known tuples add, and what rests on no
        single one. Its rows add up to ``terms``, and its columns to ``contributions`` and the
        ``remainder``."""
        import pandas as pd

        tuples = [", ".join(row) for row in self.to_frame().iloc[:, :-1].to_numpy()]
        table = pd.DataFrame(self._table.tolist(), [*self.terms], [*tuples, "other known tuples"])
        terms = pd.Series(self.terms)
        rest = terms - table.sum(axis=1)
        return table.assign(**{"no single tuple": rest.where(rest.abs() > 1e-5 * terms.abs(), 0)})


def summed_up(
    score: float, credits: Credits, known: Tensor, citable: Tensor, k: int
) -> Explanation:
    """Lists the ``k`` tuples that add most, of the ``known`` ones at the places ``citable``."""
    nothing = torch.zeros_like(credits.direct)
    best, position = sum(credits.by_tuple.values(), nothing)[citable].topk(min(k, len(citable)))
    listed = citable[position]
    found = Explanation(score, known[:, listed], best, score - float(best.sum()))
    found.terms = dict(sorted((x for x in credits.terms.items() if x[1]), key=lambda x: -x[1]))
    found.terms[_REST] = score - sum(credits.terms.values())
    rows = (credits.by_tuple.get(title, nothing) for title in found.terms)
    found._table = torch.stack(
        [torch.cat([x[listed], x.index_fill(0, listed, 0).sum()[None]]) for x in rows]
    )
    return found
