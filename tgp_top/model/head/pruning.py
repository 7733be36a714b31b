"""Leaving out the terms that a first fit shows not to be worth their work."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top.model.head.problem import HeadProblem


def useful_columns(
    problem: HeadProblem, prices: Mapping[tuple[int, ...], float], tuples: int
) -> tuple[list[bool], Tensor]:
    """Marks those that stay, and gives the weights without the others. Groups of them go, one by
    one, while any gains less than its price.

    Without the inputs ``S`` the best loss is ``w_S^T ((H^-1)_SS)^-1 w_S / 2`` higher (Hassibi and
    Stork, 1993). That loss is of so many held-out ``tuples``.
    """
    weight = problem.probe.weight.cpu().double().numpy()
    inverse = problem.probe.hessian.inverse().numpy()
    source = problem.head.source.cpu().numpy()
    inputs = {group: np.isin(source, group).nonzero()[0] for group in prices}
    kept = np.ones(problem.rows.features.size(1), bool)

    def gain_per_work(group: tuple[int, ...]) -> float:
        own = inputs[group]
        gain = weight[own] @ np.linalg.solve(inverse[own][:, own], weight[own]) / 2
        return gain / tuples / (prices[group] + thresholds.COLUMN_WORK * len(group))

    while inputs:
        group = min(inputs, key=gain_per_work)
        if gain_per_work(group) * problem.task.effort > thresholds.LEAST_GAIN_PER_WORK:
            break
        own = inputs.pop(group)
        shift = np.linalg.solve(inverse[own][:, own], inverse[own]).T
        weight = weight - shift @ weight[own]
        inverse = inverse - shift @ inverse[own]
        kept[list(group)] = False
    return kept.tolist(), torch.from_numpy(weight).to(problem.inputs)
