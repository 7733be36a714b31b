"""What a call may return: its candidates, less what it excludes."""

from typing import Any, NamedTuple

from torch import Tensor

from tgp_top.arguments import OPEN, Candidates
from tgp_top.data import Answers, mirror
from tgp_top.typing import ModePair


class Barred(NamedTuple):
    """What queries that leave one mode open may not get."""

    repeats: bool | None = None  # whether known tuples may be; `None` leaves it to the model
    listed: Answers | None = None
    allowed: Tensor | None = None  # a mask of the only nodes that may be
    only: Tensor | None = None  # the only tuples that may be, as in `Candidates`


NOTHING = Barred()


class Restrictions(NamedTuple):
    """What may be returned: the nodes of some modes, less some tuples."""

    allowed: dict[int, Tensor]  # a mask for each mode that has candidates
    exclude: Tensor | None
    repeats: bool | None = None  # as in `recommend`
    only: Tensor | None = None  # the `tuples` of some candidates

    @staticmethod
    def of(
        model: Any, candidates: Candidates, exclude: Tensor | None, repeats: bool | None
    ) -> "Restrictions":
        """A column of ``exclude`` is a whole tuple, or one node with the other modes open."""
        allowed = {mode: model._marked(nodes, mode) for mode, nodes in candidates.nodes.items()}
        if exclude is None:
            return Restrictions(allowed, None, repeats, candidates.tuples)
        exclude = exclude.to(model._device)
        named = (exclude != OPEN).sum(0)
        if ((named > 1) & (named < len(exclude))).any():
            raise ValueError("each row of exclude must name every graph, or only one")
        for mode, row in enumerate(exclude[:, named < len(exclude)]):
            for j in model.symmetric if model.symmetric and mode in model.symmetric else [mode]:
                if (row != OPEN).any():
                    allowed[j] = ~model._marked(row[row != OPEN], j) & allowed.get(j, True)
        return Restrictions(allowed, exclude[:, named == len(exclude)], repeats, candidates.tuples)

    def on(self, modes: list[int], symmetric: ModePair | None) -> Barred:
        """For queries that leave these modes open, and rank the last."""
        only, exclude = self.only, self.exclude
        if only is not None:
            for mode in self.allowed.keys() & modes:
                only = only[:, self.allowed[mode].cpu()[only[mode]]]
        listed = None if exclude is None else Answers(mirror(exclude, symmetric), modes[-1])
        return Barred(self.repeats, listed, self.allowed.get(modes[-1]), only)
