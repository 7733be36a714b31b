"""Splitting one score among terms, and each term's share among the known tuples."""

from collections.abc import Sequence

import torch
from torch import Tensor

from tgp_top.heads.bank import PATHS, Bank, BankTerm
from tgp_top.heads.scorer import HeadScorer, share_out
from tgp_top.typing import Scorer

# The kernels between a link's two nodes that read their features or another graph, and no link.
_OF_LIKENESS = {"smoothed", "adjacent"}


class Credits:
    """One table, by term and by known tuple, from which both views of an explanation follow.

    A term's credits need not add up to it: a walk between a link's two nodes, for one, rests on
    no single tuple.
    """

    def __init__(self, like: Tensor) -> None:
        """``like`` has a number for each known tuple."""
        self.terms: dict[str, float] = {}
        self.by_tuple: dict[str, Tensor] = {}
        #: What the terms between the tuple's two ends add, by the kind of their evidence.
        self.between = dict.fromkeys(("typed", "links", "likeness"), 0.0)
        #: What each tuple adds through the other terms.
        self.direct = torch.zeros_like(like)

    def add(self, title: str, amount: float, parts: Tensor | None, kind: str | None = None) -> None:
        self.terms[title] = self.terms.get(title, 0.0) + amount
        if parts is not None:
            self.by_tuple[title] = parts + self.by_tuple.get(title, 0)
        if kind is not None:
            self.between[kind] += amount
        elif parts is not None:
            self.direct += parts

    def add_term(self, bank: Bank, term: BankTerm, amount: float, parts: Tensor | None) -> None:
        families = {bank.recipes[key].family for key in term.kernels if key in bank.recipes}
        kind = "typed" if term.support == PATHS else None
        if term.support == "diagonal" and families and not bank.new:
            kind = "likeness" if families & _OF_LIKENESS else "links"
        self.add(term.title, amount, parts, kind)

    def add_convex_fit(
        self, parts: Tensor, nodes: Tensor, known: Tensor, names: Sequence[str]
    ) -> None:
        """It gets a term for each set of nodes that known tuples have in common with ``nodes``."""
        patterns, group = (known == nodes[:, None]).cpu().byte().unique(dim=1, return_inverse=True)
        for number, pattern in enumerate(patterns.t().tolist()):
            shared = " and ".join(name for name, same in zip(names, pattern, strict=True) if same)
            title = f"with the same {shared}" if shared else "of similar nodes"
            own = parts * (group == number).to(parts)
            self.add(f"known tuples {title}", float(own.sum()), own)


def credits_of(
    scorer: Scorer,
    stand_ins: Tensor,
    weights: Tensor,
    known: Tensor,
    names: Sequence[str],
    *,
    bounded: bool,
) -> Credits:
    """For a score that is a weighted mean over the tuples ``stand_ins``.

    Without a head, a known tuple gets exactly what it adds, unless ``bounded``: then the score is
    shared out as a head's terms are.
    """
    found = Credits(weights.new_zeros(known.size(1)))
    for nodes, weight in zip(stand_ins.t(), weights.tolist(), strict=True):
        if isinstance(scorer, HeadScorer):
            own = scorer.of_cell(nodes)
            parts, shares = (weight * x for x in own.credits(nodes, known))
            for term, amount, part in zip(own.bank.terms, shares[1:], parts[1:], strict=True):
                found.add_term(own.bank, term, float(amount), part)
            first = parts[0]
        else:
            first = weight * scorer.contributions(nodes, known)
            if bounded:
                score = weight * float(scorer.score(nodes[:, None]))
                first = share_out(score, first * (score * first > 0))
        found.add_convex_fit(first, nodes, known, names)
    return found
