"""Number the ids of some columns, in an order that no file's row order can change."""

import re
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from tgp_top.io.tables.cells import clean_id, is_fraction

_BLOCK = 2**18  # small enough for the temporaries to stay in the cache
_FLOAT = re.compile(r"-?\d+[.,](0+|\d+[eE]\+?\d\d?)")
_ROUNDED = re.compile(r"\n\d+[.,](\d+)(?:[eE]\+?(\d\d))?(?=\n|\Z)")
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")


def sort_ids(ids: Iterable[str]) -> list[str]:
    """Shortest first and then by code point, which puts whole numbers in their usual order."""
    return sorted(sorted(ids), key=len)


def numbered(count: int) -> list[str]:
    """The ids of nodes that have none: their places."""
    return list(map(str, range(count)))


def encode(columns: list[np.ndarray]) -> tuple[list[str], list[np.ndarray]]:
    """Return the sorted ids of columns of text or integers, and each cell's place among them."""
    if columns[0].dtype != object:
        return _encode_integers(columns)
    codes, raw = pd.factorize(np.concatenate(columns))
    merged, ids = pd.factorize(np.array(list(map(clean_id, raw)), dtype=object))
    texts = ids.tolist()
    order = np.array(sorted(range(len(texts)), key=texts.__getitem__))
    order = order[np.argsort(np.fromiter(map(len, texts), np.int32)[order], kind="stable")]
    place = np.empty(len(order), np.int32)
    place[order] = np.arange(len(order))
    return ids[order].tolist(), np.split(place[merged][codes], len(columns))


def _encode_integers(columns: list[np.ndarray]) -> tuple[list[str], list[np.ndarray]]:
    largest = max(int(column.max()) for column in columns)
    if largest > 8 * len(columns[0]):
        codes, values = pd.factorize(np.concatenate(columns), sort=True)
        return list(map(str, values.tolist())), np.split(codes.astype(np.int32), len(columns))
    present = np.zeros(largest + 1, bool)
    for column in columns:
        present[column] = True
    if not present.all():  # otherwise the ids are 0 to n - 1, and are their own places
        place = np.cumsum(present, dtype=np.int32) - 1
        columns = [place[column] for column in columns]
    return list(map(repr, np.flatnonzero(present).tolist())), columns


def rename(ids: list[str], names: Mapping[str, str]) -> tuple[list[str], np.ndarray]:
    """Respell some ids. Return the new sorted ids, and each old one's place among them."""
    spelt = [names.get(text, text) for text in ids]
    place = {text: number for number, text in enumerate(sort_ids(set(spelt)))}
    return list(place), np.array([place[text] for text in spelt], np.int32)


def whole_number(text: str) -> str | None:
    """`107` for `107.0` or `1.07e+02`, which is how a column of floats holds that id."""
    if not _FLOAT.fullmatch(text):
        return None
    number = float(text.replace(",", "."))
    return str(int(number)) if number.is_integer() and abs(number) <= 2**53 else None


def rounded_ids(ids: list[str], most: float) -> list[str]:
    """Those that are floats with fewer digits than their size needs. Floats hold whole numbers up
    to `most`."""
    large = (
        [text for text in ids if text.isdecimal() and int(text[:30]) >= most]
        if most < 2**53
        else []
    )
    lines = "\n" + "\n".join(ids)
    for found in _ROUNDED.finditer(lines) if "." in lines or "," in lines else ():
        short = found[2] and int(found[2]) > len(found[1])
        large += [found[0][1:]] if short or float(found[0].replace(",", ".")) > 2**53 else []
    return large


def is_measurement(text: str) -> bool:
    return is_fraction(text) and whole_number(text) is None


def integers_keep_their_text(data: bytes, delimiter: str) -> bool:
    """Whether no cell starts as `007` or `+7` do, which as integers would both become `7`."""
    text = np.frombuffer(data, np.uint8)
    blocks = [text[start : start + _BLOCK + 2] for start in range(0, len(data), _BLOCK)]
    for block in (np.frombuffer(b"\n" + data[:2], np.uint8), *blocks):
        before = block[:-2]
        first = block[1:-1]
        second = block[2:]
        starts = (before <= ord('"')) | (before == ord(delimiter))
        odd = (first == ord("0")) | (first == ord("+")) | (first == ord("-"))
        if (starts & odd & (second - np.uint8(ord("0")) < 10)).any():
            return False
    return True


def find_unusable(ids: list[str]) -> tuple[int, str] | None:
    """The place of an id that can only be an accident, and what is wrong with it."""
    if not "".join(ids).isprintable():
        for place, text in enumerate(ids):
            if "\n" in text:
                return place, "holds a line break; is a quote left open?"
            if _CONTROL.search(text):
                return place, "holds a control character"
    return None
