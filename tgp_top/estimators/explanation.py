"""Splitting a score among terms, and among known tuples."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from tgp_top.estimators.reasons import Wording, name_of
from tgp_top.graphs.related import Related
from tgp_top.heads.scorer import HeadScorer, share_out
from tgp_top.io.vocabulary import Vocabulary
from tgp_top.paths.walks import TERMS, Walks
from tgp_top.typing import Scorer

if TYPE_CHECKING:
    from pandas import DataFrame

_REST = "everything else"
# The most reasons, and the share of the strongest that one must have.
_REASONS, _LEAST_SHARE = 5, 0.02


class _Fields(NamedTuple):
    score: float
    index: Tensor  # type: ignore[assignment]
    contributions: Tensor
    remainder: float


class Explanation(_Fields):
    """A score, split into ``contributions.sum() + remainder``, and into ``terms``.

    It unpacks as its first four attributes.

    Attributes:
        score: The score of the tuple.
        index: The known tuples that add most to it, ``[J, k]``.
        contributions: What each of them adds, ``[k]``, largest first.
        remainder: What the other known tuples add, and whatever is not credited to one.
        terms: What each kind of evidence adds, largest first. They sum to the score.
        reasons: Up to five sentences in the user's ids, strongest first. A typed path comes with
            how often paths of its sequence of relations joined a known tuple.

    Example:
        >>> from tgp_top import TOP
        >>> TOP().fit([3, 3], [[0, 1], [0, 2]]).explain([1, 2], k=1).index.tolist()
        [[1], [2]]
    """

    terms: dict[str, float]
    reasons: list[str]
    _ids: dict[str, list[str]] | None
    _node_types: Sequence[str]

    def to_frame(self) -> "DataFrame":
        """The known tuples by their ids, with a column of contributions."""
        numbers = [*map(str, range(int(self.index.max()) + 1 if self.index.numel() else 0))]
        names = Vocabulary(
            self._ids or dict.fromkeys(self._node_types, numbers), self._node_types, {}
        )
        return names.frame(self.index.tolist(), contribution=self.contributions.tolist())


def _by_shared_nodes(
    amounts: Tensor, nodes: Tensor, known: Tensor, names: Sequence[str]
) -> dict[str, float]:
    """The amounts of a convex fit, added up by the nodes that each known tuple has in common."""
    patterns, group = (known == nodes[:, None]).cpu().byte().unique(dim=1, return_inverse=True)
    sums = amounts.cpu().new_zeros(patterns.size(1)).index_add_(0, group, amounts.cpu())
    terms: dict[str, float] = {}
    for pattern, total in zip(patterns.t().tolist(), sums.tolist(), strict=True):
        shared = " and ".join(name for name, same in zip(names, pattern, strict=True) if same)
        title = (
            f"known tuples with the same {shared}" if shared else "known tuples of similar nodes"
        )
        terms[title] = terms.get(title, 0.0) + total
    return terms


def explain(
    scorer: Scorer,
    stand_ins: Tensor,
    weights: Tensor,
    score: float,
    known: Tensor,
    names: Sequence[str],
    k: int,
    *,
    bounded: bool,
) -> Explanation:
    """Explains a score that is a weighted mean over the tuples ``stand_ins``.

    Without a head, a known tuple gets exactly what it adds, unless ``bounded``: then the score is
    shared out as a head's terms are.
    """
    amounts, terms = weights.new_zeros(known.size(1)), dict[str, float]()
    for nodes, weight in zip(stand_ins.t(), weights.tolist(), strict=True):
        if isinstance(scorer, HeadScorer):
            own_scorer = scorer.of_cell(nodes)
            parts, shares = own_scorer.credits(nodes, known)
            titles = (term.title for term in own_scorer.bank.terms)
            found = list(zip(titles, shares[1:].tolist(), strict=True))
        else:
            parts, found = scorer.contributions(nodes, known)[None], []
            if bounded:
                own = float(scorer.score(nodes[:, None]))
                parts = share_out(own, parts[0] * (own * parts[0] > 0))[None]
        amounts += weight * parts.sum(0)
        for title, amount in (*_by_shared_nodes(parts[0], nodes, known, names).items(), *found):
            terms[title] = terms.get(title, 0.0) + weight * amount
    return summed_up(score, amounts, terms, known, k)


def summed_up(
    score: float, amounts: Tensor, terms: dict[str, float], known: Tensor, k: int
) -> Explanation:
    """From what each known tuple adds, and what each term does."""
    best, position = amounts.topk(min(k, len(amounts)))
    explanation = Explanation(score, known[:, position], best, score - float(best.sum()))
    explanation.terms = dict(sorted((x for x in terms.items() if x[1]), key=lambda x: -x[1]))
    explanation.terms[_REST] = score - sum(terms.values())
    return explanation


def reasons_of(
    found: Explanation,
    walks: Walks | None,
    nodes: Tensor,
    related: Related,
    verb: str,
    states: Sequence[str] = (),
) -> list[str]:
    """For the tuple ``nodes``. ``verb`` names the predicted relation, if no mode does. ``states``
    may say of each listed tuple what is known of it."""
    ids, types, states = (
        found._ids or {},
        found._node_types,
        states or ["is known"] * len(found.contributions),
    )
    typed: list[tuple[float, str]] = []
    if walks is not None:
        wording = Wording(walks, types, ids, related, verb)
        # The strongest through each sequence of nodes, and none that loops if another does not.
        paths = [*{(*path.nodes,): path for path in walks.paths(nodes)[::-1]}.values()]
        paths = [path for path in paths if len({*path.nodes}) == len(path.nodes)] or paths
        # Of two that say as much, the shorter is the better reason.
        typed = [(path.weight / len(path.kinds), wording.path(path)) for path in paths]
        typed = sorted(typed, reverse=True)[:_REASONS]
        typed += wording.traits(*walks.ends_of(nodes))
    # Paths divide what their terms add. They say more than a known tuple that is on one of them.
    total = max(sum(found.terms.get(title, 0.0) for title in {*TERMS.values()}), 1e-9)
    reasons = [(total * weight / sum(x for x, _ in typed), text) for weight, text in typed]
    listed = zip(found.index.t().tolist(), found.contributions.tolist(), states, strict=True)
    for known, amount, state in listed:
        if amount > (total if typed else 0):
            names = ", ".join(name_of(ids, *each) for each in zip(types, known, strict=True))
            reasons.append((amount, f"({names}) {state}, and adds {amount:.2g} to the score"))
    reasons.sort(key=lambda reason: -reason[0])
    return [text for amount, text in reasons[:_REASONS] if amount >= _LEAST_SHARE * reasons[0][0]]
