"""The evidence for one tuple, as a few sentences in the user's ids."""

from numpy import ndarray

from tgp_top.model.reasons.known import Nearness, known_reasons, popularity
from tgp_top.model.reasons.link_paths import path_reasons
from tgp_top.terms import MOST_REASONS, Edge, Facts, Reason

# The share of the strongest reason that another must have.
_LEAST_SHARE = 0.02


def reasons_for(
    facts: Facts,
    nodes: list[int],
    amounts: ndarray,
    between: dict[str, float],
    own: list[Reason],
    titled: dict[str, float],
) -> list[Reason]:
    """The strongest reasons for the tuple ``nodes``; at least one.

    Args:
        facts: What they may cite.
        nodes: One for each mode.
        amounts: What each known tuple adds to the score, but for the terms in ``between``.
        between: What the terms between the tuple's two ends add: those with their ``"own"``
            reasons, of paths of known ``"links"``, and of the two nodes' own ``"likeness"``.
        own: The reasons that the terms give themselves.
        titled: What each of the user's own kinds of evidence adds.
    """
    # A value or a label may be predicted low. Its reasons are then the tuples that lower it.
    lowered = (
        facts.kind != "tuples" and amounts.sum() + sum(between.values()) + sum(titled.values()) < 0
    )
    amounts = -amounts if lowered else amounts
    if facts.targets is not None and len(facts.targets):
        # A kernel with negative entries can make a high value lower a score. That explains nothing.
        amounts = amounts * ((facts.targets < facts.targets.mean()) == lowered)
    found = [*known_reasons(facts, nodes, amounts)]
    if own and between["own"] != 0 and not lowered:
        amount = max(between["own"], 1e-9)
        scale = amount / sum(reason.strength for reason in own)
        # Such a reason says more than a known tuple, unless that adds more than all of them.
        found = [reason for reason in found if reason.strength > amount]
        found[:0] = [reason._replace(strength=scale * reason.strength) for reason in own]
    for title, amount in titled.items():
        found.append(
            Reason(
                -amount if lowered else amount,
                f"{title} {'lowers' if lowered else 'raises'} the score",
            )
        )
    pair = facts.twice
    if pair is not None and not lowered:
        first, second = (nodes[j] for j in pair)
        if between["links"] > 0:
            found += path_reasons(facts, pair, nodes, between["links"], MOST_REASONS)
        words = Nearness(facts, pair[1], second).words(first, given_only=True)
        if words:
            edge = Edge(facts.name(pair[0], first), facts.name(pair[1], second), True)
            found.append(Reason(between["likeness"], f"{edge.source} {words}", (), [edge]))

    kept: list[Reason] = []
    for reason in sorted((x for x in found if x.strength > 0), key=lambda x: -x.strength):
        named = {place for each in kept for place in each.tuples}
        is_news = not reason.tuples or not named >= {*reason.tuples}
        if is_news and (not kept or reason.strength >= _LEAST_SHARE * kept[0].strength):
            kept.append(reason)
    counts = ", and ".join(popularity(facts, mode, node) for mode, node in enumerate(nodes))
    return kept[:MOST_REASONS] or [Reason(0, f"No known tuple is close to it: {counts}")]
