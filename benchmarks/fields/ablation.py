"""What each part of the head adds, on development cases, which hold no test tuple.

python -m benchmarks.fields.ablation [PROBLEM ...]
"""

import sys
from dataclasses import replace

import pandas as pd
import torch

from benchmarks.fields.problems import PROBLEMS
from benchmarks.fields.runs import METRICS
from tgp_top.heads.bank_plan import FAMILIES
from tgp_top.heads.cross_fit import cross_fitted_rows, plan_bank
from tgp_top.heads.fitting import fit_head
from tgp_top.heads.scorer import HeadScorer
from tgp_top.routes import fit_route
from tgp_top.routes.options import Options
from tgp_top.tuning.arguments import make_task
from tgp_top.typing import HeadName

SHOWN = ("usair", "power", "cora", "ml1m", "lastfm", "fdataset", "davis", "umls")


@torch.no_grad()
def ablate(key: str) -> dict[str, str]:
    """The rows are made once. A part is left out by blanking its features in them."""
    case = PROBLEMS[key].case(development=True)
    task = make_task(
        case.graphs,
        case.train,
        None,
        case.mode,
        case.node_types,
        case.symmetric,
        columns={"values": case.values},
    )
    fit, plan = fit_route(task, Options(), False), plan_bank(task, FAMILIES)
    bank = plan.build(task, fit.scorer)
    rows = cross_fitted_rows(task, fit, plan, bank, lambda _: None)
    full = fit_head(rows, bank, task, "auto", None, lambda _: None)
    kind: HeadName = "network" if full.head.layers else "linear"
    whole = case.measure(HeadScorer(bank, full.head))[case.metric]

    def change(blank: list[int], kind: HeadName = kind) -> str:
        features = rows.features.index_fill(1, torch.tensor(blank, dtype=torch.long), 0)
        head = fit_head(
            replace(rows, features=features), bank, task, kind, full.prior, lambda _: None
        ).head
        return f"{case.measure(HeadScorer(bank, head))[case.metric] - whole:+.4f}"

    found = {"Metric": METRICS[case.metric], "`TOP()`": f"{whole:.4f}", "Its head": kind}
    found["The other head"] = change([], "linear" if kind == "network" else "network")
    found["No head"] = change([*range(1, bank.num_features)], "linear")
    found["No convex fit"] = change([0])
    found["No node features"] = change([*range(1 + len(bank.terms), bank.num_features)])
    for family in plan.families:
        found[f"No `{family}`"] = change(
            [f for f, term in enumerate(bank.terms, 1) if family in term.families]
        )
    print(key, found, file=sys.stderr)
    return found


if __name__ == "__main__":
    columns = {PROBLEMS[key].title: ablate(key) for key in sys.argv[1:] or SHOWN}
    order = list(dict.fromkeys(name for found in columns.values() for name in found))
    table = pd.DataFrame(columns).loc[order].fillna("").reset_index(names="")
    for row in (table.columns, ["---"] * table.shape[1], *table.to_numpy()):
        print(f"| {' | '.join(row)} |")
