"""Cross-fitting: a head learns from terms that were built without the tuples that it is shown."""

from collections.abc import Iterator
from typing import Any

from tgp_top.data import Task, folds
from tgp_top.terms.bank import Bank
from tgp_top.terms.interface import Terms, Visible
from tgp_top.terms.products.layout import query_mode
from tgp_top.terms.rows import FoldRows
from tgp_top.typing import Settings


class Folds:
    """How one fit gets the terms of its head and the rows for it, by holding out folds of tuples.

    Attributes:
        task: From which the head learns.
        first: To which the convex fit is made, and for which the evidence is planned.
    """

    rows_class = FoldRows
    #: Whether the convex fit of true tuples adds nothing to the terms.
    makes_fit_needless = False

    def __init__(self, task: Task) -> None:
        self.task = task
        self.first = task

    def families(self, usual: list[str]) -> list[str]:
        """Those to plan, unless a keyword names them."""
        return usual

    def terms(self, bank: Bank, settings: Settings) -> Terms:
        """What the head reads, from the first bank and the settings of its convex fit."""
        return bank

    def mode(self, terms: Any) -> int:
        """The one along which most queries run."""
        return query_mode(self.task)

    def rows(self, terms: Any, whole: Visible) -> Iterator[list[FoldRows]]:
        """Each fold's, along each mode that is asked for. It holds no terms that it has given."""
        task = self.task
        generator = task.generator(1)
        modes = [self.mode(terms)]
        if task.is_ranking and task.is_knowledge_graph and task.shared_type and not task.symmetric:
            modes = [*task.shared_type[::-1]]  # It is asked for tails and for heads.

        def rows_of(fold: Task) -> list[FoldRows]:
            left = terms.evidence.build(whole.of_fold(fold))
            return [self.rows_class(fold, left, mode, generator) for mode in modes]

        return map(rows_of, folds(task))

    def finished(self, terms: Any) -> Terms:
        """What the model keeps of them."""
        return terms
