"""From columns of numbers and words to features, in a way that later nodes' tables can repeat."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tgp_top._times import BadTime, read_dates
from tgp_top._units import MANY_COLUMNS, differ_in_units
from tgp_top.io.graphs.text import is_text, tf_idf, vocabulary_of
from tgp_top.io.messages import show, show_all
from tgp_top.io.tables.cells import is_null
from tgp_top.io.tables.stored import texts

#: Plain JSON, as a model file holds it. FORMAT.md lists its fields.
Encoding = Mapping[str, Any]
_SEPARATORS = "|;,"
_MARKS = " []{}()'\""  # around a list, or around its items
# Where a column's words would fill more cells than this, several share a feature.
_MOST_CELLS = 2**25
_FEWEST_FEATURES = 256


def spelling(word: str) -> str:
    """Without case, a full stop or leading zeros, which a column of numbers would have lost."""
    word = " ".join(unicodedata.normalize("NFKC", word).strip(_MARKS).split())
    return "" if is_null(word) else re.sub(r"^0+(?=\d+$)|\.$", "", word.casefold())


class Words(NamedTuple):
    """Cells of text, each with its node. A node may have several."""

    nodes: np.ndarray
    cells: np.ndarray
    weights: np.ndarray | None = None

    def items(self, separator: str) -> pd.DataFrame:
        """A row for each word of each node, with its weight."""
        words = pd.Series(self.cells, dtype=object)
        found = pd.DataFrame(
            {
                "node": self.nodes,
                "word": words.str.split(separator, regex=False) if separator else words,
            }
        )
        found = found.assign(weight=1.0 if self.weights is None else self.weights).explode("word")
        found["word"] = found["word"].map({x: spelling(x) for x in found["word"].unique()})
        found = found[found["word"] != ""].groupby(["node", "word"], as_index=False).mean()
        return found[found["weight"] > 0]

    def separator(self) -> str:
        """The mark between the items of a list, unless words recur less with it than without."""
        cells = pd.Series(self.cells, dtype=object)
        present = (mark for mark in _SEPARATORS if cells.str.contains(mark, regex=False).any())
        mark = next(present, "")
        if mark:
            return mark if _variety(self.items(mark)) <= _variety(self.items("")) else ""
        # Spaces also stand in names. They part a list if a few words make many different cells.
        lists = [cell.split() for cell in cells.unique()]
        words = {word for each in lists for word in each}
        return " " if 2 * len(words) < len(lists) and min(map(len, lists)) < 2 else ""


def _variety(items: pd.DataFrame) -> float:
    """The share of the words that no other node has. Among names it is 1."""
    return float((~items["word"].duplicated(keep=False)).mean()) if len(items) else 1.0


def are_categories(words: Words) -> bool:
    """Sentences are none, even if a phrase such as ", in stock" ends many."""
    items = words.items(words.separator())
    if _variety(items) > 0.5 or items["word"].nunique() < 2:
        return False
    lengths = items["word"].str.len()
    is_mostly_new = 2 * lengths[~items["word"].duplicated(keep=False)].sum() > lengths.sum()
    return not (is_mostly_new and is_text([*words.cells]))


class RawFeatures(NamedTuple):
    """A table's columns, with a row for each node."""

    names: list[str]  # of the numbers, unless the table has no header
    numbers: np.ndarray  # with NaN for a gap
    words: Mapping[str, Words]

    def texts(self, names: Iterable[str]) -> list[str]:
        """For each node, its cells in some columns of words."""
        found = [""] * len(self.numbers)
        for words in (self.words[name] for name in names if name in self.words):
            for node, cell in zip(words.nodes.tolist(), words.cells, strict=True):
                if not is_null(cell):
                    found[node] = f"{found[node]} {cell}".strip()
        return found

    def with_numbers(self, name: str, numbers: Any) -> "RawFeatures":
        """In the place of a column of words."""
        words = {other: each for other, each in self.words.items() if other != name}
        is_named = len(self.names) == self.numbers.shape[1]
        return RawFeatures([*self.names, name] * is_named, np.c_[self.numbers, numbers], words)


def days_of(words: Words, order: str | None) -> tuple[np.ndarray, str | None]:
    """Since 1970, with NaN for a gap; and the order of the dates' parts."""
    filled = ~np.array([*map(is_null, words.cells)])
    days = np.full(len(filled), np.nan)
    if filled.any():
        dates, order = read_dates(words.cells[filled].tolist(), order)
        days[filled] = dates.astype("datetime64[s]").astype(float) / 86400
    return days, order


def holds_dates(words: Words) -> bool:
    """Judged by the first cells, each of which must be a date by itself."""
    cells = [cell for cell in words.cells[:50] if not is_null(cell)]
    if not (cells and all(re.search(r"\d{4}|\d[./]\d+[./]\d", cell) for cell in cells)):
        return False
    try:
        for cell in cells[:3]:
            read_dates([cell], "dmy")
    except BadTime:
        return False
    return True


def _with_dates(raw: RawFeatures, orders: dict[str, str | None]) -> RawFeatures:
    """Reads the columns that ``orders`` names, and notes there how their dates were written."""
    for name in orders.keys() & {*raw.names}:
        if not np.isnan(raw.numbers[:, raw.names.index(name)]).all():
            raise ValueError(f"column {show(name)} had dates in the fit, but has numbers here")
    for name in (name for name in orders if name in raw.words):
        try:
            days, orders[name] = days_of(raw.words[name], orders[name])
        except BadTime as error:
            raise ValueError(f"a date in column {show(name)} {error.fault}") from None
        raw = raw.with_numbers(name, days)
    return raw


def _of_words(name: str, words: Words, size: int) -> dict[str, Any]:
    separator = words.separator()
    counts = words.items(separator)["word"].value_counts().sort_index()
    counts = counts.sort_values(ascending=False, kind="stable")
    return {
        "name": name,
        "separator": separator,
        "levels": counts.index.tolist(),
        "weights": np.log1p(size / counts.to_numpy()).tolist(),
        "width": min(len(counts), max(_FEWEST_FEATURES, _MOST_CELLS // size)),
    }


def encoding_in(conventions: Mapping[str, Any]) -> Encoding:
    """That of a fit's table. Without one, numbers stay as they are."""
    plain = {
        "numbers": conventions.get("features", []),
        "fill": None,
        "center": None,
        "scale": None,
    }
    return conventions.get("encoding") or plain | {"words": []}


def encoding_of(raw: RawFeatures, *, all_words: bool = False) -> Encoding:
    """Leaves out the columns of words that are neither categories nor text, unless `all_words`
    count."""
    dates: dict = {name: None for name, x in raw.words.items() if not all_words and holds_dates(x)}
    raw = _with_dates(raw, dates)
    size = len(raw.numbers)
    table = pd.DataFrame(raw.numbers)
    kept = [(name, x) for name, x in raw.words.items() if all_words or are_categories(x)]
    fill = table.mean().fillna(0).to_numpy()
    numbers = np.where(np.isnan(raw.numbers), fill, raw.numbers)
    flags = (np.isin(raw.numbers, (0, 1)) | np.isnan(raw.numbers)).all(0)
    # The mean of a column of counts is no count.
    like = np.where(np.isnan(raw.numbers), table.max().fillna(0).to_numpy(), raw.numbers)
    center = scale = None
    is_alone = len(fill) == 1 and not kept
    are_few = bool(kept) and len(fill) < MANY_COLUMNS
    if not flags.all() and (differ_in_units(like) or are_few or is_alone or dates):
        spread = numbers.std(0)
        center = np.where(flags, 0, fill).tolist()
        scale = np.where(flags | (spread <= 1e-12 * abs(fill)), 1, spread).tolist()
    elif kept and len(fill) >= MANY_COLUMNS:  # Together they weigh as much as all the words.
        scale = [float(np.sqrt(np.square(numbers).sum(1).mean() / len(kept))) or 1.0] * len(fill)
    words = [_of_words(name, x, size) for name, x in kept]
    prose = [name for name in raw.words if name not in dict(kept) and is_text(raw.texts([name]))]
    return {
        "numbers": raw.names,
        "fill": fill.tolist(),
        "center": center,
        "scale": scale,
        "words": words,
        "dates": dates,
        "text": {"columns": prose, **vocabulary_of(raw.texts(prose))} if prose else None,
        "constant": is_alone,  # The cosines of one number alone would tell only its sign.
    }


def encode_array(numbers: np.ndarray, encoding: Encoding, label: str) -> np.ndarray:
    """From the columns of numbers alone, in the order of the fit."""
    if names := [*(each["name"] for each in encoding["words"]), *text_columns(encoding)]:
        raise ValueError(
            f"{label} was fitted to the words in {show_all(names)}, so give a data frame"
        )
    return _scaled(numbers, encoding)


def _scaled(numbers: np.ndarray, encoding: Encoding) -> np.ndarray:
    fill = encoding["fill"]
    if fill is None:
        return numbers
    if numbers.shape[1:] != (len(fill),):
        raise ValueError(f"the fit had {len(fill)} features, not {numbers.shape[-1]}")
    numbers = np.where(np.isnan(numbers), fill, numbers)
    numbers = (numbers - (encoding["center"] or 0)) / (encoding["scale"] or 1)
    return np.c_[numbers, np.ones(len(numbers))] if encoding.get("constant") else numbers


def _indicators(words: Words, how: Mapping[str, Any], size: int) -> np.ndarray:
    """A row of unit length for each node that has a word of the fit."""
    items = words.items(how["separator"])
    width = how["width"]
    level = pd.Index(how["levels"], dtype=object).get_indexer(items["word"])
    items = items[level >= 0]
    level = level[level >= 0]
    amounts = items["weight"].to_numpy() * np.array(how["weights"])[level]
    block = np.zeros((size, width))
    # Words that share a feature take turns in their signs, so that chance meetings cancel.
    np.add.at(block, (items["node"].to_numpy(), level % width), amounts * (-1) ** (level // width))
    return block / np.linalg.norm(block, axis=1, keepdims=True).clip(min=1e-300)


def text_columns(encoding: Encoding) -> list[str]:
    return (encoding.get("text") or {}).get("columns", [])


def column_names(encoding: Encoding) -> list[list[str]]:
    """Of each table that :func:`encode_features` gives. Several words may share a column."""
    names = encoding["numbers"] or [""] * len(encoding["fill"] or ())
    for how in encoding["words"]:
        names = [*names, *(f"{how['name']}: {x}" for x in how["levels"][: how["width"]])]
    words = [encoding["text"]["levels"]] if text_columns(encoding) else []
    return words if words and not names else [names, *words]


def encode_features(raw: RawFeatures, encoding: Encoding) -> list[Any]:
    """A dense table of any numbers and categories, and a sparse one of any text. Columns are
    matched by their headers, where both tables have some."""
    raw = _with_dates(raw, dict(encoding.get("dates", {})))
    size = len(raw.numbers)
    wanted = encoding["numbers"]
    for name in raw.words.keys() & set(wanted):  # Here it looked like codes.
        cells = pd.Series(raw.words[name].cells).map(lambda x: None if is_null(x) else x)
        raw = raw.with_numbers(name, pd.to_numeric(cells))
    place = {name: column for column, name in enumerate(raw.names)}
    matched = (
        bool(wanted) and (bool(raw.names) or raw.numbers.shape[1] == 0) and wanted != raw.names
    )
    lacking = [name for name in wanted if matched and name not in place]
    worded = [*(how["name"] for how in encoding["words"]), *text_columns(encoding)]
    lacking += [name for name in worded if name not in (*raw.words, *place)]
    if lacking:
        raise ValueError(f"the fit had features that this table lacks: {show_all(lacking)}")
    numbers = raw.numbers[:, [place[name] for name in wanted]] if matched else raw.numbers
    blocks = [] if encoding["fill"] == [] else [_scaled(numbers, encoding)]
    for how in encoding["words"]:
        name = how["name"]
        words = raw.words.get(name) or Words(np.arange(size), texts(raw.numbers[:, place[name]]))
        blocks.append(_indicators(words, how, size))
    dense = blocks[0] if len(blocks) == 1 else np.hstack([np.empty((size, 0)), *blocks])
    if not text_columns(encoding):
        return [dense]
    text = tf_idf(raw.texts(text_columns(encoding)), encoding["text"])
    return [dense, text] if dense.size else [text]
