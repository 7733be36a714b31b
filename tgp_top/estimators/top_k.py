"""Picking the best unknown tuples from scores."""

import math
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from tgp_top.evaluation.protocol import BLOCK_CELLS
from tgp_top.tuples.sample import unravel
from tgp_top.typing import ModePair

_MAX_SEARCHED = 10**10

Best = tuple[Tensor, Tensor]  # scores and nodes, [B, k]


def pair_nodes(queries: Tensor, mode: int, size: int, pair: tuple[int, int]) -> list[Tensor]:
    """The nodes that two modes have in a table of scores, each broadcastable to it."""
    nodes = torch.arange(size, device=queries.device)
    return [nodes if j == mode else queries[j, :, None] for j in pair]


def top_candidates(scores: Tensor, k: int, nodes: Tensor | None = None) -> Best:
    """Each row's ``k`` best finite scores and their columns, or those columns' ``nodes``, padded
    with -1."""
    best, places = scores.topk(min(k, scores.size(1)), dim=1)
    missing = (0, k - best.size(1))
    found = (places if nodes is None else nodes.gather(1, places)).where(best > -math.inf, -1)
    return pad(best, missing, value=-math.inf), pad(found, missing, value=-1)


def joined(parts: Sequence[Best]) -> Best:
    """The answers to one part of the queries after another."""
    scores, nodes = zip(*parts, strict=True)
    return torch.cat(scores), torch.cat(nodes)


def best_tuples(
    unknown_scores: Callable[[Tensor, int], Tensor],
    sizes: Sequence[int],
    given: Mapping[int, int],
    pair: ModePair | None,
    k: int,
    device: torch.device,
) -> tuple[Tensor, Tensor]:
    """Scores every tuple with the given nodes, a block at a time, and keeps the ``k`` best."""
    shape = [1 if j in given else size for j, size in enumerate(sizes)]
    if math.prod(shape) > _MAX_SEARCHED:
        raise ValueError(
            f"there are {math.prod(shape):.1e} tuples, too many to search for the best; the limit "
            f"is {_MAX_SEARCHED:.0e}. Ask for the completions of more given nodes instead"
        )
    mode = max((j for j in range(len(sizes)) if j not in given), key=sizes.__getitem__)
    shape[mode], step = 1, max(1, BLOCK_CELLS // sizes[mode])
    best = torch.empty(0, device=device)
    tuples = best.new_empty(len(sizes), 0, dtype=torch.long)
    for start in range(0, math.prod(shape), step):
        keys = torch.arange(start, min(start + step, math.prod(shape)), device=device)
        queries = unravel(keys, shape)
        for j, node in given.items():
            queries[j] = node
        scores = unknown_scores(queries, mode)
        if pair is not None and given.keys().isdisjoint(pair):  # Each turns up both ways round.
            first, second = pair_nodes(queries, mode, sizes[mode], pair)
            scores.masked_fill_(first > second, -math.inf)
        values, cells = scores.flatten().topk(min(k, scores.numel()))
        found = queries[:, cells // sizes[mode]]
        found[mode] = cells % sizes[mode]
        best, order = torch.cat([best, values]).sort(descending=True, stable=True)
        best, tuples = best[:k], torch.cat([tuples, found], 1)[:, order[:k]]
    return best[best > -math.inf], tuples[:, best > -math.inf]


def listed_tuples(
    queries: Tensor, mode: int, scores: Tensor, nodes: Tensor
) -> tuple[Tensor, Tensor]:
    """The answers of ``recommend``, as scores ``[A]`` and whole tuples ``[J, A]``."""
    index = queries.repeat_interleave(nodes.size(1), 1)
    index[mode] = nodes.flatten()
    return scores[nodes >= 0], index[:, index[mode] >= 0]
