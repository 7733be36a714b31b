"""From the columns of a row's context to numbers, as features are encoded."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tgp_top._notices import warn
from tgp_top.io.graphs.feature_encoding import Words, days_of, holds_dates, spelling
from tgp_top.io.graphs.feature_table import doubt_of_fit
from tgp_top.io.messages import show, show_all
from tgp_top.io.tables.stored import texts

_DURATION = re.compile(r"(-?\d+ days?( \+?\d\d:\d\d:[\d.]+)?)?")  # as pandas writes one; or a gap


def _numbers(cells: np.ndarray, how: dict[str, Any]) -> np.ndarray:
    """With NaN for a gap. It notes in ``how`` the order of the parts of any dates."""
    try:
        if "order" in how:
            days, how["order"] = days_of(Words(np.arange(len(cells)), texts(cells)), how["order"])
            return days
        if "duration" in how:
            lengths = pd.to_timedelta(pd.Series(cells).replace("", None))
            return lengths.dt.total_seconds().to_numpy()
        numbers = np.where(pd.isna(cells), np.nan, cells).astype(float)
    except ValueError as error:
        raise ValueError(f"context: {show(how['name'])} cannot be read: {error}") from None
    if np.isinf(numbers).any():
        raise ValueError(f"context: {show(how['name'])} has a number that is not finite")
    return numbers


def context_encoding(records: np.ndarray) -> list[dict[str, Any]]:
    """For each column, its categories, or else the mean and the deviation of its numbers."""
    found = []
    for name in records.dtype.names or ():
        cells = records[name]
        how: dict[str, Any] = {"name": name}
        words = texts(pd.unique(cells if cells.dtype.kind not in "biufm" else cells[:0]))
        if cells.dtype.kind == "m" or (any(words) and all(map(_DURATION.fullmatch, words))):
            how["duration"] = True
        elif cells.dtype.kind not in "biuf":
            if not holds_dates(Words(np.arange(len(words)), words)):
                if doubt := doubt_of_fit(Words(np.arange(len(words)), words), how):
                    warn(f"context: {show(name)} {doubt}")
                elif 2 * len(words) > len(cells):
                    warn(f"context: {show(name)} is read as categories, and these hardly recur")
                found.append(how | {"levels": sorted({*map(spelling, words)} - {""})})
                continue
            how["order"] = None
        numbers = pd.Series(_numbers(cells, how))
        center, scale = np.nan_to_num([numbers.mean(), numbers.std()]).tolist()
        how |= {"center": center, "scale": scale or 1.0}
        found.append(how)
    return found


def encode_context(records: np.ndarray, encoding: Sequence[Mapping[str, Any]]) -> np.ndarray:
    """``[N, C]``. A gap is the mean, and a category that the fit lacked is 0. Columns are matched
    by name, or by position if they come from a plain array."""
    names = [*(records.dtype.names or ())]
    wanted = [how["name"] for how in encoding]
    is_plain = any(x[0].partition("[")[0] == "context" for x in (names, wanted) if x)
    if not (is_plain and len(names) == len(wanted)):
        if is_plain:
            raise ValueError(f"context must have the shape [B, {len(wanted)}], as in the fit")
        if lacking := [name for name in wanted if name not in names]:
            raise ValueError(
                f"the model was fitted with a context, and this lacks {show_all(lacking)}"
            )
        names = wanted
    found = np.empty((len(records), len(names)), np.float32)
    for row, name, how in zip(found.T, names, encoding, strict=True):
        if "levels" in how:
            codes, distinct = pd.factorize(records[name], use_na_sentinel=False)
            words = [*map(spelling, texts(distinct))]
            row[:] = 1 + pd.Index(how["levels"], dtype=object).get_indexer(words)[codes]
        else:
            numbers = _numbers(records[name], dict(how))
            row[:] = np.nan_to_num((numbers - how["center"]) / how["scale"])
    return found
