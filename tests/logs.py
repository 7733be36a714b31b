"""A small log of events, in which the order matters."""

import numpy as np
import pandas as pd

TYPES = {"reader": None, "book": None}


def loans(count=640, seed=0):
    """A reader mostly takes the next of 24 books. The dates lie in 2023, at any time of day."""
    random = np.random.default_rng(seed)
    readers = random.integers(40, size=count)
    steps = np.where(random.random(count) < 0.8, 1, random.integers(24, size=count))
    books = pd.Series(steps).groupby(readers).cumsum() % 24
    seconds = np.sort(random.choice(300 * 86400, count, replace=False))
    return pd.DataFrame(
        {
            "reader": [f"r{x}" for x in readers],
            "book": [f"b{x}" for x in books],
            "date": np.datetime64("2023-01-01T00:00:00") + seconds,
        }
    )
