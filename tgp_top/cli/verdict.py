"""Held-out metrics in plain words."""

from collections.abc import Iterable, Mapping, Sequence

from tgp_top.cli.output import Metrics, say

Figures = Mapping[str, Mapping[str, float]]  # each model's metrics, the first being ours

_MEANINGS = {
    "map": "mean average precision: at each right answer, the share of right answers so far",
    "auc": "the chance that a right answer outranks a wrong one; guessing gives 0.5",
    "mrr": "mean reciprocal rank: one over the rank of the first right answer",
    "hits": "the share of queries with a right answer in the top {k}",
    "recall": "the share of a query's right answers that are in the top {k}",
    "aupr": "average precision over all tuples; guessing gives the share that are true",
    "rmse": "root mean squared error, in the values' units; lower is better",
    "concordance": "the share of pairs of unequal values in the right order; guessing gives 0.5",
}


def definitions(metrics: Iterable[str]) -> dict[str, str]:
    parts = {name: name.partition("@") for name in metrics}
    found = {name: _MEANINGS[kind].format(k=k) for name, (kind, _, k) in parts.items()}
    query = "a held-out tuple less the node to predict; tuples that share it are its right answers"
    return {"query": query, **found} if "map" in found else found


def say_definitions(metrics: Iterable[str]) -> None:
    for name, meaning in definitions(metrics).items():
        say(f"  {name}: {meaning}")


def verdicts(rows: Metrics, new_rows: Metrics, modes: Sequence[str]) -> list[str]:
    """On known nodes, and on new ones. Of rankings it takes that of the last mode that has one,
    and then queries with a new node."""
    if not rows:
        return []
    ranked = tuple(rows[-1][0][:-1])
    given = [name for name in modes if name not in ranked]
    asked = given[0] if len(given) == 1 else f"({', '.join(given)})"

    def under(table: Metrics, *labels: str) -> Figures:
        return {own[-1]: figures for own, figures in table if tuple(own[:-1]) == labels}

    found = [_verdict(under(rows, *ranked), asked, *ranked)]
    for name in given:
        figures = under(new_rows, name, *ranked)
        if figures:
            text = _verdict(figures, asked, *ranked)
            found.append(
                f"With a new {name}, which has no known tuple: {text[0].lower()}{text[1:]}"
            )
    return found


def _verdict(figures: Figures, asked: str = "", answer: str = "") -> str:
    """Beside the best simple rule. A ranking names what its queries give, and what they ask for."""
    (_, ours), *rules = figures.items()
    if "rmse" in ours:
        name, rule = min(rules, key=lambda each: each[1]["rmse"])
        return (
            f"Held-out values were missed by about {ours['rmse']:.3g} (RMSE); "
            f"{name} misses them by {rule['rmse']:.3g}."
        )
    metric = "hits@1" if "hits@1" in ours else "auc"
    name, rule = max(rules, key=lambda each: each[1][metric])
    own, other = (f"{x[metric]:.{int(ours[metric] < 0.1)}%}" for x in (ours, rule))
    what = f"For {own} of the held-out {asked} queries, the first {answer} suggested was right"
    if metric == "auc":
        what = f"A true held-out tuple scored above a false one {own} of the time"
    return f"{what}; {name} manages {other}."
