"""How the time of each question of a table grows with its rows."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.speed.measure import compile_all_loops, seconds, timed
from tgp_top import TOP

_GRAPHS = {"user": None, "item": None}
_QUERIES = 1000


def _rows(count: int, seed: int) -> pd.DataFrame:
    """Each user keeps to some items, and a click follows the price."""
    rng = np.random.default_rng(seed)
    user = rng.integers(count // 30, size=count)
    item = (user + rng.geometric(0.05, count)) % (count // 100)
    price = rng.normal(size=count)
    columns = {"day": np.sort(rng.uniform(0, 100, count)), "price": price}
    return pd.DataFrame(
        {"user": user, "item": item, **columns, "y": price < rng.logistic(size=count)}
    )


def tables() -> Iterator[str]:
    compile_all_loops()
    for count in (30_000, 300_000):
        rows = _rows(count, 0)
        events, views = (x[["user", "item", "day"]] for x in (rows, _rows(count, 1)))
        labelled = {"labels": "y", "context": "price"}
        one = {"node_types": ["user"], "labels": "y", "times": "day", "related": views}
        fits = {
            "horizon": (_GRAPHS, events, {"times": "day", "horizon": 7}),
            "dated views": (_GRAPHS, events, {"times": "day", "related": {"view": views}}),
            "context": (_GRAPHS, rows.drop(columns="day"), labelled),
            "context, times": (_GRAPHS, rows, labelled | {"times": "day"}),
            "one mode": ({"user": None}, rows[["user", "day", "y"]], one),
        }
        for name, (graphs, tuples, keywords) in fits.items():
            model, fit = timed(partial(TOP().fit, graphs, tuples, **keywords))
            asked = tuples.drop(
                columns=["day", "y"] if "y" in tuples else ["day", "item"], errors="ignore"
            )
            answers = seconds(partial(model.predict, asked[:_QUERIES]))
            yield f"{name}, {count:,} rows: fit {fit:.1f} s, {_QUERIES:,} queries {answers:.2f} s"
