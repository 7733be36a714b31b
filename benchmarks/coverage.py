"""How often 90% intervals hold the true value, and how far off a horizon's probabilities are.

python -m benchmarks.coverage
"""

import warnings
from dataclasses import replace

import pandas as pd
import torch
from torch import Tensor

from benchmarks.problems import PROBLEMS, Case
from benchmarks.results.methods import top

_ROUNDING = 1e-6


def coverage(case: Case, index: Tensor, truth: Tensor) -> float:
    asked = pd.DataFrame(index.t().numpy(), columns=case.node_types)
    found = top(case).predict(asked, interval=0.9)
    return float(pd.Series(truth).between(found.low - _ROUNDING, found.high + _ROUNDING).mean())


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "cold nodes")
    for key in ("davis", "ratings"):
        case = PROBLEMS[key].case()
        print(f"{key}, old nodes: {coverage(case, case.measure.test, case.measure.truth):.3f}")
        for mode, name in enumerate(case.node_types):
            fifth = torch.randperm(case.sizes[mode], generator=torch.manual_seed(0)) % 5
            shares = []
            for kept in fifth[case.train[mode]] != torch.arange(5)[:, None]:
                rest = replace(case, train=case.train[:, kept], values=case.values[kept])
                shares.append(coverage(rest, case.train[:, ~kept], case.values[~kept]))
            spread = f"{min(shares):.3f} to {max(shares):.3f}"
            print(f"{key}, each fifth of {name} new in turn: {sum(shares) / 5:.3f}, {spread}")
    case = PROBLEMS["groceries"].case()
    print(f"groceries: expected calibration error {case.measure(top(case))['error']:.3f}")
