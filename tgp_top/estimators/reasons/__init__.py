"""The evidence for one tuple, as a few sentences in the user's ids."""

from numpy import ndarray

from tgp_top.estimators.reasons.known import known_reasons, popularity
from tgp_top.estimators.reasons.link_paths import path_reasons
from tgp_top.estimators.reasons.nearness import Nearness
from tgp_top.estimators.reasons.sentences import Edge, Facts, Reason
from tgp_top.estimators.reasons.typed import typed_reasons
from tgp_top.graphs.related import Related
from tgp_top.paths.walks import Walks

# The most reasons, and the share of the strongest that one must have.
_MOST, _LEAST_SHARE = 5, 0.02


def reasons_for(
    facts: Facts,
    nodes: list[int],
    amounts: ndarray,
    between: dict[str, float],
    walks: Walks | None,
    related: Related,
) -> list[Reason]:
    """The strongest reasons for the tuple ``nodes``; at least one.

    Args:
        facts: What they may cite.
        nodes: One for each mode.
        amounts: What each known tuple adds to the score, but for typed paths.
        between: What the terms between the tuple's two ends add: those of ``"typed"`` paths, of
            paths of known ``"links"``, and of the two nodes' own ``"likeness"``.
        walks: The typed paths, if the model follows any.
        related: Its other relations.
    """
    # A value or a label may be predicted low. Its reasons are then the tuples that lower it.
    lowered = facts.kind != "tuples" and amounts.sum() + sum(between.values()) < 0
    amounts = -amounts if lowered else amounts
    if facts.targets is not None and len(facts.targets):
        # A kernel with negative entries can make a high value lower a score. That explains nothing.
        amounts = amounts * ((facts.targets < facts.targets.mean()) == lowered)
    found = [*known_reasons(facts, nodes, amounts)]
    if walks is not None and not lowered:
        amount = max(between["typed"], 1e-9)
        # A path says more than a known tuple, unless that adds more than all paths.
        if typed := typed_reasons(facts, walks, related, nodes, amount, _MOST):
            found = [*typed, *(reason for reason in found if reason.strength > amount)]
    if (pair := facts.twice) is not None and not lowered:
        first, second = (nodes[j] for j in pair)
        if between["links"] > 0:
            found += path_reasons(facts, pair, nodes, between["links"], _MOST)
        if words := Nearness(facts, pair[1], second).words(first, given_only=True):
            edge = Edge(facts.name(pair[0], first), facts.name(pair[1], second), True)
            found.append(Reason(between["likeness"], f"{edge.source} {words}", (), [edge]))

    kept: list[Reason] = []
    for reason in sorted((x for x in found if x.strength > 0), key=lambda x: -x.strength):
        named = {place for each in kept for place in each.tuples}
        is_news = not reason.tuples or not named >= {*reason.tuples}
        if is_news and (not kept or reason.strength >= _LEAST_SHARE * kept[0].strength):
            kept.append(reason)
    counts = ", and ".join(popularity(facts, mode, node) for mode, node in enumerate(nodes))
    return kept[:_MOST] or [Reason(0, f"No known tuple is close to it: {counts}")]
