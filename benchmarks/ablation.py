"""What each part of the head adds, on development cases, which hold no test tuple.

python -m benchmarks.ablation [PROBLEM ...]
"""

import sys

import pandas as pd

from benchmarks.problems import PROBLEMS
from benchmarks.results.methods import top

SHOWN = ("usair", "power", "cora", "ml1m", "fdataset", "davis", "umls")


def ablate(key: str) -> dict[str, str]:
    """Each part is left out through the keywords of ``TOP``, and the model is fitted again."""
    case = PROBLEMS[key].case(development=True)
    model = top(case)
    whole, settings = case.quality(model), model.settings
    kernels = settings["bank"]["kernels"]

    def change(**options: object) -> str:
        return f"{case.quality(top(case, **options)) - whole:+.4f}"

    found = {
        "Metric": case.metric,
        "`TOP()`": f"{whole:.4f}",
        "Its head": settings["head"],
    }
    other = "linear" if settings["head"] == "network" else "network"
    found["The other head"] = change(**settings | {"head": other})
    found["No head"] = change(head="none")
    for family in kernels:
        bank = settings["bank"] | {"kernels": [name for name in kernels if name != family]}
        found[f"No `{family}`"] = change(**settings | {"bank": bank})
    print(key, found, file=sys.stderr)
    return found


if __name__ == "__main__":
    columns = {PROBLEMS[key].title: ablate(key) for key in sys.argv[1:] or SHOWN}
    order = list(dict.fromkeys(name for found in columns.values() for name in found))
    table = pd.DataFrame(columns).loc[order].fillna("").reset_index(names="")
    for row in (table.columns, ["---"] * table.shape[1], *table.to_numpy()):
        print(f"| {' | '.join(row)} |")
