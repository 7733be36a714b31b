"""The numbers that the report shows beside the metrics."""

import math
from collections import Counter
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from tgp_top._times import with_context
from tgp_top.arguments import OPEN
from tgp_top.baselines.comparison import for_rival
from tgp_top.cli.measured import Measured
from tgp_top.evaluation.protocol import scored_queries, tuple_scores
from tgp_top.io.vocabulary import Vocabulary
from tgp_top.model.predictions import answer
from tgp_top.model.top import TOP, Explanation
from tgp_top.model.top_k import Restrictions

_CELLS = 2**21  # the most scores behind a plot of a ranking
_POINTS = 200
_BINS = 10
_FEWEST = 30
_EXPLAINED = 20
_SHOWN = 10
# Past this many tuples, the best are sought for a sample of the queries only.
_SEARCHED_CELLS = 2**23
_SAMPLED_QUERIES = 64
_SEARCHED_ANSWERS = 500

Line = list[tuple[float, float]]


class Plot(NamedTuple):
    """One chart of the report."""

    title: str
    caption: str
    x_label: str
    y_label: str
    lines: dict[str, Line]
    diagonal: bool = False


def _precision_recall(scores: Tensor, true: Tensor) -> Line:
    """A point at each of some levels of the score, which tied tuples pass together."""
    _, level, counts = (-scores).unique(return_inverse=True, return_counts=True)
    hits = torch.bincount(level, true.double()).cumsum(0)
    recall = hits / hits[-1]
    precision = hits / counts.cumsum(0)
    steps = torch.arange(1, _POINTS + 1, dtype=recall.dtype, device="cpu") / _POINTS
    places = torch.searchsorted(recall, steps).unique()
    return [*zip(recall[places].tolist(), precision[places].tolist(), strict=True)]


def _binned(predicted: Tensor, observed: Tensor) -> Line:
    """The two means in each of some equal ranges of the prediction. A thin one joins the next."""
    predicted, order = predicted.sort()
    bounds = torch.linspace(float(predicted[0]), float(predicted[-1]), _BINS + 1, device="cpu")
    fewest = min(_FEWEST, max(3, len(order) // _BINS))
    ends = [0]
    for end in torch.searchsorted(predicted, bounds[1:-1].to(predicted)).tolist():
        if ends[-1] + fewest <= end <= len(order) - fewest:
            ends.append(end)
    parts = zip(*(x.tensor_split(ends[1:]) for x in (predicted, observed[order])), strict=True)
    return [(float(x.mean()), float(y.double().mean())) for x, y in parts]


def _plotted(measured: Measured) -> dict[str, Any]:
    """The model and the last two rules, which are the strongest."""
    first, *rules = measured.rivals.items()
    return dict([first, *rules[-2:]])


def _ranking_plots(measured: Measured) -> list[Plot]:
    model = measured.model
    mode = cast(int, measured.tests[-1].mode)
    name = Vocabulary.of(model).modes[mode]
    lines = {}
    calibration = Line()
    for label, rival in _plotted(measured).items():
        limit = max(8, _CELLS // model.sizes[mode])
        tables = []
        truths = []
        for batch in scored_queries(rival, for_rival(rival, measured.tests[-1]), max_queries=limit):
            true = torch.zeros_like(batch.scores, dtype=torch.bool)
            true[batch.answers] = True
            tables.append(
                batch.scores.index_put(batch.known, batch.scores.new_tensor(-torch.inf)).cpu()
            )
            truths.append(true.cpu())
        scores = torch.cat(tables)
        true = torch.cat(truths)
        ranks = torch.searchsorted((-scores).sort(1).values, -scores, right=True)
        unknown = scores > -torch.inf
        lines[label] = _precision_recall(-ranks[unknown], true[unknown])
        if rival is model:
            calibration = _binned(scores[unknown], true[unknown])
    return [
        Plot(
            "Precision and recall",
            f"Ranking {name} for the held-out queries, as the list for each grows longer.",
            "share of the held-out tuples found",
            "share of the answers that are held out",
            lines,
        ),
        Plot(
            "Calibration",
            "A score is no probability, but higher scores should be right more often. Unknown"
            " tuples count as wrong here, so the true share is larger.",
            "score",
            "share that are held-out tuples",
            {"TOP": calibration},
        ),
    ]


def plots(measured: Measured) -> list[Plot]:
    held = measured.held
    model = measured.model
    if not held.truth:
        return _ranking_plots(measured) if measured.tests else []
    [(kind, truth)] = held.truth.items()
    [test] = measured.tests
    scores = {
        name: tuple_scores(rival, test.index, "test", for_rival(rival, test).times).cpu()
        for name, rival in measured.rivals.items()
    }
    if kind == "labels":
        true = truth == 1
        what = "the true ones among the held-out tuples"
        predicted = model._measures(scores["TOP"])["probability"]
        axes = "predicted probability", "share that are true"
    else:
        bar = truth.kthvalue(math.ceil(0.9 * len(truth))).values
        true = truth >= bar
        what = f"the held-out tuples with a value of {float(bar):g} or more"
        predicted = scores["TOP"]
        axes = ("predicted value", "measured value")
    lines = {name: _precision_recall(each, true) for name, each in scores.items()}
    caption = (
        "Means over held-out tuples with like predictions. A calibrated model follows the diagonal."
    )
    return [
        Plot("Precision and recall", f"Finding {what}.", "recall", "precision", lines),
        Plot("Calibration", caption, *axes, {"TOP": _binned(predicted, truth)}, diagonal=True),
    ]


def _usual(model: TOP, count: int) -> Any:
    """For so many queries with no time, the mean of any context."""
    width = len(model._conventions.get("encoded_context", ()))
    return with_context(None, np.zeros((count, width))) if width else None


def term_shares(model: TOP, tuples: Tensor, times: Any = None) -> list[tuple[str, float]]:
    """Each kind of evidence's share of all that moves the scores of a sample of some tuples."""
    sizes = Counter[str]()
    for place in range(0, tuples.size(1), math.ceil(tuples.size(1) / _EXPLAINED)):
        when = _usual(model, 1) if times is None else times[place : place + 1]
        *terms, _ = model.explain(tuples[:, place], 1, times=when).terms.items()
        sizes.update({title: abs(amount) for title, amount in terms})
    return [(title, size / sizes.total()) for title, size in sizes.most_common(_SHOWN) if size]


def best_predictions(model: TOP) -> tuple[list[tuple[list[int], Explanation]], bool]:
    """The best unknown tuples with their explanations, and whether all were searched."""
    whole = math.prod(model.sizes) <= _SEARCHED_CELLS
    queries = model.known[:, :: math.ceil(model.known.size(1) / _SAMPLED_QUERIES)].clone()
    queries[slice(None) if whole else -1] = OPEN
    top = _SEARCHED_ANSWERS if whole else _SHOWN
    queries = queries.cpu().unique(dim=1)
    usual = _usual(model, queries.size(1))
    scores, index, _ = answer(model, queries, top, Restrictions({}, None), usual)
    index = index[:, scores.argsort(descending=True, stable=True)]
    met = Counter[tuple]()
    # A query's second answer comes only after every other query's first.
    turns = []
    for query in map(tuple, index[:-1].t().tolist()):
        met[query] += 1
        turns.append(met[query])
    best = index[:, sorted(sorted(range(len(turns)), key=turns.__getitem__)[:_SHOWN])]
    return [
        (nodes, model.explain(torch.tensor(nodes), 1, times=_usual(model, 1)))
        for nodes in best.t().tolist()
    ], whole
