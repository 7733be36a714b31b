"""Writes small files that hold far more than the limits, and reads them under a cap on memory.

python -m tests.io.tables.bombs FOLDER [MOST_BYTES]
"""

import gzip
import io
import resource
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import psutil
import pyarrow as pa
from openpyxl.xml.constants import SHARED_STRINGS
from pyarrow import parquet

from tgp_top.io import ReadError, limits, read_graph
from tgp_top.io.tables import raw_bytes

MIB = 2**20


def as_parquet(columns, **options):
    parquet.write_table(pa.table(columns), stream := io.BytesIO(), compression="zstd", **options)
    return stream.getvalue()


def repeated(text, count):
    return pa.DictionaryArray.from_arrays(np.zeros(count, np.int8), [text])


def as_workbook(texts, rows):
    """With shared texts, as Excel writes them. Each cell is a place in ``texts``."""
    openpyxl.Workbook().save(plain := io.BytesIO())
    main = 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
    cells = ("".join(f'<c t="s"><v>{place}</v></c>' for place in row) for row in rows)
    sheet = "".join(f"<row>{row}</row>" for row in cells)
    shared = "".join(f"<si><t>{text}</t></si>" for text in texts)
    part = f'<Override PartName="/xl/sharedStrings.xml" ContentType="{SHARED_STRINGS}"/></Types>'
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(packed := io.BytesIO(), "w", 8) as new:
        parts = {name: old.read(name).decode() for name in old.namelist()}
        parts["[Content_Types].xml"] = parts["[Content_Types].xml"].replace("</Types>", part)
        parts["xl/sharedStrings.xml"] = f"<sst {main}>{shared}</sst>"
        parts["xl/worksheets/sheet1.xml"] = (
            f"<worksheet {main}><sheetData>{sheet}</sheetData></worksheet>"
        )
        for name, text in parts.items():
            new.writestr(name, text)
    return packed.getvalue()


def bombs():
    """Each file's content, by its format and the limit that it passes."""
    line, long = b"a" * 500 + b"," + b"b" * 522 + b"\n", "x" * (limits.MAX_LINE_BYTES + 1)
    wide = b"1," * (limits.MAX_LINE_BYTES // 2 - 9) + b"1\n"
    yield "text", "line is longer", long.encode()
    yield "text", "columns", wide * 2
    yield "gzip", "larger than", gzip.compress(line * 1024) * 4096
    yield "gzip", "line is longer", gzip.compress(b"x" * MIB) * 4096
    yield "gzip", "lines", gzip.compress(b"\n" * MIB) * 4096
    yield "xlsx", "larger than", as_workbook(["x" * MIB], [[0, 0]] * 2048)
    yield "xlsx", "line is longer", as_workbook(["x" * MIB], [[0] * 20])
    yield "parquet", "larger than", as_parquet(dict.fromkeys("ab", repeated("x" * MIB, 2048)))
    nested = pa.ListArray.from_arrays([0, 2048, 4096], repeated("x" * MIB, 4096))
    yield "parquet", "larger than", as_parquet({"a": nested}, store_schema=False)
    yield "parquet", "line is longer", as_parquet(dict.fromkeys("ab", repeated(long, 256)))
    yield "parquet", "lines", as_parquet({"a": pa.nulls(limits.MAX_LINES + 1)})


def main(folder, most=None):
    room = 768 * MIB
    if most is not None:  # Smaller limits are sooner reached.
        limits.MAX_BYTES, limits.MAX_LINES = int(most), int(most) // 16
        limits.MAX_LINE_BYTES = 2 * MIB
        raw_bytes.UNMEASURED_BYTES, room = int(most) // 4, 400 * MIB
    cases = []
    for number, (kind, cause, content) in enumerate(bombs()):
        (path := Path(folder, str(number))).write_bytes(content)
        cases.append((kind, cause, path))
    cap = psutil.Process().memory_info().vms + room
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    for kind, cause, path in cases:
        try:
            read_graph(path)
        except ReadError as error:
            print(kind, "refused" if cause in error.cause else error.cause)


if __name__ == "__main__":
    main(*sys.argv[1:])
