"""Ranges for predicted values, by split conformal prediction (Lei et al., 2018).

A tuple is compared with the held-out ones that have new nodes in the same modes, and a like score.
"""

import math
from numbers import Real
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from tgp_top.model.stand_ins import StandIns
from tgp_top.model.state import State

# Residuals are kept apart for so many ranges of the score, if each then has so many.
_RANGES = 4
_FEWEST_IN_RANGE = 200
_COLD_TUPLES = 2000


def check_interval(model: Any, level: object) -> float:
    if isinstance(level, bool) or not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"interval must lie between 0 and 1, as 0.9 does; got {level!r}")
    state = model._state
    if not isinstance(state, State) or getattr(state.scorer.main, "residuals", None) is None:
        raise ValueError(
            "interval needs a model of values that has a head, as a default fit to 12 or more "
            "has. Fit again if the model is from an earlier release"
        )
    return float(level)


def _widths(scores: Tensor, seen: Tensor, values: Tensor, level: float) -> Tensor:
    """For some scores, from those ``seen`` for some held-out values. Infinite with too few."""
    seen, order = seen.sort()
    errors = (values[order] - seen).abs()
    count = max(1, min(_RANGES, len(seen) // _FEWEST_IN_RANGE))
    widths = [
        pad(part.sort().values, (0, 1), value=math.inf)[math.ceil(level * (len(part) + 1)) - 1]
        for part in errors.tensor_split(count)
    ]
    starts = [part[:1] for part in seen.tensor_split(count)]
    return torch.stack(widths)[torch.bucketize(scores, torch.cat(starts)[1:], right=True)]


def _held_out(model: Any, pattern: int, is_new: list[Tensor]) -> tuple[Tensor, Tensor]:
    """Scores and values like those of the cells with a pattern of new nodes. Where no head has
    learned that, a node without tuples takes the place of the nodes of some known ones."""
    scorer = model._state.scorer
    while isinstance(scorer, StandIns):
        scorer = scorer.inner
    head = getattr(scorer, "for_new", scorer) if pattern else scorer.main
    scores, values, patterns = head.residuals
    own = patterns == pattern
    if own.any():
        return model._scale.restore(scores[own]), values[own].cpu().double() + model._scale.origin
    step = 1 + model.known.size(1) // _COLD_TUPLES
    index = model.known[:, ::step].clone()
    for mode, marks in enumerate(is_new):
        if pattern >> mode & 1:
            index[mode] = marks.nonzero()[0]
    return model._usual_score(index), model._own_tuples.targets[
        ::step
    ].cpu().double() + model._scale.origin


def bounds(model: Any, index: Tensor, scores: Tensor, level: float) -> dict[str, Tensor]:
    """The ``low`` and the ``high`` end for some tuples that have these scores."""
    types = model.node_types
    is_new = []
    for name, size in zip(types, model.sizes, strict=True):
        nodes = model.known[[other == name for other in types]]
        is_new.append(nodes.flatten().bincount(minlength=size) == 0)
    bits = torch.stack([marks[row] for marks, row in zip(is_new, index, strict=True)]).long()
    if model.symmetric:
        bits[[*model.symmetric]] = bits[[*model.symmetric]].sort(0, descending=True).values
    patterns = torch.stack([row << mode for mode, row in enumerate(bits)]).sum(0).cpu()
    scores = scores.cpu().double()
    widths = torch.zeros_like(scores)
    for pattern in patterns.unique().tolist():
        seen, values = (x.cpu().double() for x in _held_out(model, pattern, is_new))
        widths[patterns == pattern] = _widths(scores[patterns == pattern], seen, values, level)
    scale = model._scale
    ends = -math.inf if scale.low is None else scale.low, scale.high
    return {"low": (scores - widths).clamp(*ends), "high": (scores + widths).clamp(*ends)}
