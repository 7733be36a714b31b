"""The values in the paper's plots, set beside ours."""

import math
import os
from pathlib import Path

import pandas as pd

from benchmarks.accuracy.methods import PAPER
from benchmarks.accuracy.store import METRICS

_PROBLEMS = {"Enzyme": "enzyme", "DBLP": "networks"}
_METHODS = {"TOP": PAPER, "NN": "NearestNeighbor", "RSVM": "RankSVM"}
_KAPPA_PREFIX = "TOP-"


def _figures(path: Path) -> pd.DataFrame:
    table = pd.read_csv(path)
    is_kappa = table.method.str.startswith(_KAPPA_PREFIX)
    return pd.DataFrame(
        {
            "problem": table.dataset.map(_PROBLEMS),
            "metric": table.metric.map({label: name for name, label in METRICS.items()}),
            "method": table.method.replace(_METHODS).where(~is_kappa),
            "kappa": table.method.str.removeprefix(_KAPPA_PREFIX).str.lower().where(is_kappa),
            "percent": table.train_pct,
            "published": table.value,
        }
    )


def with_published(table: pd.DataFrame, earlier: Path) -> pd.DataFrame:
    """Adds the column ``published``: from ``TGP_TOP_DATA``, or else from an earlier copy."""
    folder = os.environ.get("TGP_TOP_DATA")
    if folder and (path := Path(folder, "paper_figures.csv")).is_file():
        source = _figures(path)
    elif earlier.is_file():
        source = pd.read_csv(earlier)
    else:
        return table.assign(published=math.nan)
    keys = [name for name in ("problem", "method", "kappa", "percent", "metric") if name in table]
    return table.merge(source[[*keys, "published"]], how="left", on=keys)
