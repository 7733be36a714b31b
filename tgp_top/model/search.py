"""Picking the best unknown tuples from scores."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from tgp_top.evaluation.protocol import BLOCK_CELLS
from tgp_top.tuples.sample import unravel

_MAX_SEARCHED = 10**10


def pair_nodes(queries: Tensor, mode: int, size: int, pair: tuple[int, int]) -> list[Tensor]:
    """The nodes that two modes have in a table of scores, each broadcastable to it."""
    nodes = torch.arange(size, device=queries.device)
    return [nodes if j == mode else queries[j, :, None] for j in pair]


def top_candidates(scores: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Each row's ``k`` best finite scores and their columns, padded with -1."""
    best, nodes = scores.topk(min(k, scores.size(1)), dim=1)
    missing = (0, k - best.size(1))
    return pad(best, missing, value=-math.inf), pad(
        nodes.where(best > -math.inf, -1), missing, value=-1
    )


def best_tuples(model: Any, k: int) -> tuple[Tensor, Tensor]:
    """Scores every tuple of a fitted model, a block at a time, and keeps the ``k`` best."""
    sizes, device = model.sizes, model.known.device
    if math.prod(sizes) > _MAX_SEARCHED:
        raise ValueError(
            f"there are {math.prod(sizes):.1e} tuples, too many to search for the best overall; "
            f"the limit is {_MAX_SEARCHED:.0e}. Ask for the completions of given nodes instead"
        )
    mode = sizes.index(max(sizes))
    shape = [1 if j == mode else size for j, size in enumerate(sizes)]
    step = max(1, BLOCK_CELLS // sizes[mode])
    best, tuples = torch.empty(0, device=device), model.known[:, :0]
    for start in range(0, math.prod(shape), step):
        keys = torch.arange(start, min(start + step, math.prod(shape)), device=device)
        queries = unravel(keys, shape)
        scores = model._unknown_scores(queries, mode)
        if model.symmetric is not None:
            first, second = pair_nodes(queries, mode, sizes[mode], model.symmetric)
            scores.masked_fill_(first > second, -math.inf)
        values, cells = scores.flatten().topk(min(k, scores.numel()))
        found = queries[:, cells // sizes[mode]]
        found[mode] = cells % sizes[mode]
        best, order = torch.cat([best, values]).sort(descending=True, stable=True)
        best, tuples = best[:k], torch.cat([tuples, found], 1)[:, order[:k]]
    return best[best > -math.inf], tuples[:, best > -math.inf]
