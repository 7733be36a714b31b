"""From columns of numbers and words to features, in a way that later nodes' tables can repeat."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tgp_top._units import MANY_COLUMNS, differ_in_units
from tgp_top.io.messages import show_all
from tgp_top.io.tables.cells import is_null
from tgp_top.io.tables.stored import texts

#: Plain JSON, as a model file holds it. docs/model-file.md lists its fields.
Encoding = Mapping[str, Any]
_SEPARATORS = "|;,"
_MARKS = " []{}()'\""  # around a list, or around its items
# Where a column's words would fill more cells than this, several share a feature.
_MOST_CELLS = 2**25
_FEWEST_FEATURES = 256


def _spelling(word: str) -> str:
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
        found["word"] = found["word"].map({x: _spelling(x) for x in found["word"].unique()})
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
    items = words.items(words.separator())
    return _variety(items) <= 0.5 and items["word"].nunique() > 1


class RawFeatures(NamedTuple):
    """A table's columns, with a row for each node."""

    names: list[str]  # of the numbers, unless the table has no header
    numbers: np.ndarray  # with NaN for a gap
    words: Mapping[str, Words]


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
    """Leaves out the columns of words that are names, unless `all_words` count."""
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
    if not flags.all() and (differ_in_units(like) or are_few or is_alone):
        spread = numbers.std(0)
        center = np.where(flags, 0, fill).tolist()
        scale = np.where(flags | (spread <= 1e-12 * abs(fill)), 1, spread).tolist()
    elif kept and len(fill) >= MANY_COLUMNS:  # Together they weigh as much as all the words.
        scale = [float(np.sqrt(np.square(numbers).sum(1).mean() / len(kept))) or 1.0] * len(fill)
    words = [_of_words(name, x, size) for name, x in kept]
    return {
        "numbers": raw.names,
        "fill": fill.tolist(),
        "center": center,
        "scale": scale,
        "words": words,
        "constant": is_alone,  # The cosines of one number alone would tell only its sign.
    }


def encode_array(numbers: np.ndarray, encoding: Encoding, label: str) -> np.ndarray:
    """From the columns of numbers alone, in the order of the fit."""
    if encoding["words"]:
        names = show_all([each["name"] for each in encoding["words"]])
        raise ValueError(f"{label} was fitted to the words in {names}, so give a data frame")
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


def encode_features(raw: RawFeatures, encoding: Encoding) -> np.ndarray:
    """Columns are matched by their headers, where both tables have some."""
    size = len(raw.numbers)
    wanted = encoding["numbers"]
    for name in raw.words.keys() & set(wanted):  # Here it looked like codes.
        cells = pd.Series(raw.words[name].cells).map(lambda x: None if is_null(x) else x)
        raw = raw._replace(
            names=[*raw.names, name], numbers=np.c_[raw.numbers, pd.to_numeric(cells)]
        )
    place = {name: column for column, name in enumerate(raw.names)}
    matched = (
        bool(wanted) and (bool(raw.names) or raw.numbers.shape[1] == 0) and wanted != raw.names
    )
    lacking = [name for name in wanted if matched and name not in place]
    lacking += [x["name"] for x in encoding["words"] if x["name"] not in (*raw.words, *place)]
    if lacking:
        raise ValueError(f"the fit had features that this table lacks: {show_all(lacking)}")
    numbers = raw.numbers[:, [place[name] for name in wanted]] if matched else raw.numbers
    blocks = [] if encoding["fill"] == [] else [_scaled(numbers, encoding)]
    for how in encoding["words"]:
        name = how["name"]
        words = raw.words.get(name) or Words(np.arange(size), texts(raw.numbers[:, place[name]]))
        blocks.append(_indicators(words, how, size))
    return blocks[0] if len(blocks) == 1 else np.hstack([np.empty((size, 0)), *blocks])
