"""A table with an id in each row, and some features or only words about it."""

import re
from typing import Any

import numpy as np
import pandas as pd

from tgp_top.io.graphs.feature_encoding import (
    Encoding,
    RawFeatures,
    Words,
    are_categories,
    encode_features,
    holds_dates,
    text_columns,
)
from tgp_top.io.graphs.text import is_text
from tgp_top.io.messages import Caution, count, show, show_all
from tgp_top.io.tables.cells import (
    is_fraction,
    is_null,
    is_number,
    is_value,
    name_key,
    names_ids,
    shape,
)
from tgp_top.io.tables.columns import holds_numbers, read_columns
from tgp_top.io.tables.ids import numbered
from tgp_top.io.tables.labelled_matrix import (
    ID_NAMES,
    LabelledMatrix,
    aligned_header,
    check_rows,
    check_short_rows,
    columns_beside,
    id_column,
    is_all_numbers,
    node_column,
    read_bare_matrix,
)
from tgp_top.io.tables.stored import texts
from tgp_top.io.tables.table import Table

# With a unit, a currency or grouped digits.
_AMOUNT = re.compile(r"(?!\d+$)[^\w\s]? ?-?\d[\d.,'\s]*(?:[^\d\s]{1,8}\d?)?")
_DESCRIPTION = re.compile(
    r".*(names?|title|description|smiles|inchi|sequence|symbol|abstract|summary|text)"
)


def _as_vectors(cells: np.ndarray) -> np.ndarray | None:
    """A column of lists of measurements, all of one length, such as embeddings."""
    rows = [re.findall(r"[^\s,;|()\[\]]+", cell) for cell in cells[:200]]
    widths = {*map(len, rows)} - {0}
    items = [x for row in rows for x in row]
    if (
        len(widths) != 1
        or min(widths) < 2
        or not all(map(is_number, items))
        or not any("." in x for x in items)
    ):
        return None
    split = pd.Series(cells, dtype=object).str.findall(r"[^\s,;|()\[\]]+")
    if not split.str.len().isin([0, *widths]).all():
        return None
    return pd.DataFrame(split.tolist()).apply(pd.to_numeric, errors="coerce").to_numpy(float)


def _read_bare(table: Table) -> tuple[list[str], RawFeatures, str]:
    values = read_bare_matrix(table, table.has_header(lambda: not is_all_numbers(table))).numbers
    size = f"{count(len(values), 'node')} numbered from 0, {count(values.shape[1], 'feature')}"
    return numbered(len(values)), RawFeatures([], values, {}), f"feature table, {size}"


def read_features(table: Table) -> tuple[list[str], RawFeatures, str]:
    """Return the ids, their columns and a summary."""
    if table.stored is None and table.mostly(id_column(table), is_fraction):
        return _read_bare(table)
    key = id_column(table)
    header = table.has_header(lambda: _detect_header(table))
    beside = columns_beside(table, header, key)
    numeric = [column for column in beside if holds_numbers(table, column, header)]
    parsed = read_columns(table, header, [[key]], numeric, gaps=True, features=True)
    labelled = LabelledMatrix(parsed, key, [*parsed.numeric])
    check_rows(labelled)
    if parsed.numeric and table.stored is None and parsed.numeric[-1] == table.columns[-1]:
        check_short_rows(labelled)
    parsed.note_ignored({key, *beside})
    if header:
        table.note_header()
    else:
        first = table.head[0]
        table.notes.append(f"line {first.line} is a node, not a header: {table.text(first)}")
    parsed.note_used(parsed.numeric, " as numbers")
    order = labelled.codes.argsort()
    words = {}
    names = [table.first[c] for c in parsed.numeric]
    blocks = [parsed.numbers[order]]
    for column in sorted({*beside} - {*parsed.numeric}):
        name = (header and table.first[column]) or str(column + 1 - table.hidden)
        cells = texts(parsed.cells[column])[order]
        vectors = _as_vectors(cells)
        if vectors is None:
            words[name] = Words(np.arange(len(order)), cells)
        else:
            names = [*names, *(f"{name}[{k}]" for k in range(vectors.shape[1]))]
            blocks = [*blocks, vectors]
            table.notes.append(
                f"read {table.name(column, header)} as {count(vectors.shape[1], 'number')}"
            )
    raw = RawFeatures(
        names if header else [], np.hstack(blocks) if blocks[1:] else blocks[0], words
    )
    size = f"{count(len(order), 'node')}, {count(raw.numbers.shape[1] + len(words), 'feature')}"
    return labelled.ids, raw, f"feature table, {size}, ids in {table.name(key, header)}"


def encoded(table: Table, raw: RawFeatures, encoding: Encoding, *, is_new: bool) -> list[Any]:
    """Also notes what became of each column. An encoding that ``is_new`` is this table's own."""
    try:
        values = encode_features(raw, encoding)
    except ValueError as error:
        raise table.error(str(error)) from None
    notes = table.notes
    used = {how["name"]: how for how in encoding["words"]}
    wanted = {*(encoding["numbers"] or ([] if encoding["fill"] == [] else raw.names))}
    gaps = np.isnan(raw.numbers).sum(0) * ([name in wanted for name in raw.names] or 1)
    if gaps.any() and encoding["fill"] is not None:
        where = f" in {show_all([raw.names[j] for j in gaps.nonzero()[0]])}" if raw.names else ""
        notes.append(
            Caution(f"filled {count(int(gaps.sum()), 'gap')}{where} with the mean of the column")
        )
    if encoding["center"] is not None and len(encoding["center"]) + len(used) > 1:
        why = "whose units differ" if is_new else "as in the fit"
        notes.append(f"standardised the columns of numbers, {why}")
    for name, how in used.items():
        kind = f"lists, split at {how['separator']!r}, of" if how["separator"] else "words:"
        notes.append(f"read {show(name)} as {kind} {len(how['levels']):,} categories")
    notes += [f"read {show(name)} as dates" for name in encoding.get("dates", ())]
    if prose := text_columns(encoding):
        size = count(len(encoding["text"]["levels"]), "different word")
        notes.append(f"read {show_all(prose)} as text, with {size}")
    taken = {*wanted, *used, *prose, *encoding.get("dates", ())}
    others = [x for x in (*raw.names, *raw.words) if x not in taken]
    if others:
        why = "whose cells hardly recur" if is_new else "which the fit did not use"
        notes.append(f"ignored {', '.join(f'column {show(name)}' for name in others)}, {why}")
    for name, words in raw.words.items():
        doubt = (doubt_of_fit if is_new else _doubt_of_later)(words, used.get(name))
        if doubt and (name in used or name not in taken):
            notes.append(Caution(f"column {show(name)} {doubt}"))
    return values


def doubt_of_fit(words: Words, how: Encoding | None) -> str | None:
    cells = [cell for cell in words.cells[:200] if not is_null(cell)]
    if 2 * sum(map(bool, map(_AMOUNT.fullmatch, cells))) <= len(cells):
        return None
    fate = "it is ignored" if how is None else "each amount is a category of its own"
    return f"may hold amounts, but {show(cells[0])} is no plain number, so {fate}"


def _doubt_of_later(words: Words, how: Encoding | None) -> str | None:
    if how and (unseen := {*words.items(how["separator"])["word"]} - {*how["levels"]}):
        return f"has categories that the fit lacked, which are ignored: {show_all(sorted(unseen))}"
    return None


def has_features(table: Table) -> bool:
    """Whether a catalogue may have more than names."""
    key = id_column(table)
    return any(not describes(table.first[c]) for c in table.columns[table.hidden :] if c != key)


def tells(words: Words) -> bool:
    return is_text([*words.cells]) or are_categories(words) or holds_dates(words)


def read_nodes(table: Table) -> tuple[list[str], str]:
    """Return the ids of a catalogue, and a summary."""
    key = id_column(table)
    header = table.has_header(lambda: _detect_header(table))
    parsed = read_columns(table, header, [[key]], [])
    parsed.note_ignored({key})
    if header:
        table.note_header()
    ids = list(filter(None, parsed.ids[key]))
    if not ids:
        raise table.error(f"{table.name(key, header)} holds no id")
    return ids, f"list of {count(len(ids), 'node')} in {table.name(key, header)}, with no graph"


def describes(name: str) -> bool:
    return _DESCRIPTION.fullmatch(name_key(name)) is not None


def _detect_header(table: Table) -> bool:
    key = id_column(table)
    names = aligned_header(table)
    above = [names[c] for c in table.columns if c != key and table.mostly(c)]
    if key == node_column(table) or names_ids(names[key]) or name_key(names[key]) in ID_NAMES:
        return True
    if not above:
        is_series = all("0" in shape(cell) for cell in table.sample(key))
        return any(map(describes, names)) or ("0" not in shape(names[key]) and is_series)
    if not any(map(is_value, above)):
        return True
    counting = above in ([str(i + start) for i in range(len(above))] for start in (0, 1))
    if counting and len(above) > 2:
        return True
    years = all(re.fullmatch(r"(19|20)\d\d", name) for name in above) and above == sorted({*above})
    if (years and len(above) > 1) or (
        table.mostly(key, str.isdecimal) and not table.first[key].isdecimal()
    ):
        cause = f"{table.text(table.head[0])} may be a header or a node"
        raise table.top_error(cause, "header")
    return False
