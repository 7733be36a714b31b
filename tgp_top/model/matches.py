"""The pairs of a matching, by the model's own scores."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from tgp_top._host import on_host
from tgp_top.terms import MOST_ODDS, best_pairs


def matched_pairs(model: Any) -> tuple[Tensor, Tensor]:
    """Scores and pairs, best first. Of the likely candidates, it takes those that both nodes
    prefer, again and again. A head may overrule their chances, but not that a node has no partner.
    """
    if not model.settings.get("matching"):
        raise ValueError(
            "match needs a fit to 12 or more pairs that are one to one, or TOP(matching=True). "
            "Use predict"
        )
    terms = model._state.scorer.main.inner.parts[0]
    odds, _, partnered = terms.values.t()
    pairs = terms.pairs[
        :, odds > MOST_ODDS if model.settings["head"] == "none" else partnered > 0.5
    ]
    scores = model.score(pairs)
    row, col = on_host(pairs)
    taken = np.zeros(len(row), bool)
    used = on_host(model.known)
    while len(left := (~np.isin(row, used[0]) & ~np.isin(col, used[1])).nonzero()[0]):
        best = left[best_pairs(row[left], col[left], on_host(scores)[left])]
        if len(best) == 0:  # Only ties are left.
            break
        taken[best] = True
        used = np.c_[used, np.stack([row[best], col[best]])]
    kept = torch.from_numpy(taken).to(pairs.device)
    scores, order = scores[kept].sort(descending=True, stable=True)
    return scores, pairs[:, kept][:, order]
