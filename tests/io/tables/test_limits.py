import gzip
import io
import os
import subprocess
import sys
from pathlib import Path

import openpyxl
import pytest

from tests.io.tables.bombs import as_parquet
from tgp_top.io import ReadError, limits, read_graph, read_tuples
from tgp_top.io.tables import raw_bytes

CHAIN = "".join(f"n{i},n{i + 1}\n" for i in range(100)).encode()


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    ("limit", "needed", "cause"),
    [
        ("MAX_BYTES", len(CHAIN), "after decompression"),
        ("MAX_LINE_BYTES", len("n99,n100"), "line 100: the line is longer"),
        ("MAX_LINES", 100, "99 lines"),
        ("MAX_COLUMNS", 2, "1 columns"),
        ("MAX_NODES", 101, "more ids than"),
    ],
)
def test_a_limit_admits_its_value_and_refuses_more(write, monkeypatch, pack, limit, needed, cause):
    path = write(pack(CHAIN))
    monkeypatch.setattr(limits, limit, needed)
    assert len(read_graph(path).ids) == 101
    monkeypatch.setattr(limits, limit, needed - 1)
    with pytest.raises(ReadError, match=cause):
        read_graph(path)


@pytest.mark.parametrize(("unit", "cause"), [(b"a", "line is longer"), (b"a,b\n", "larger than")])
def test_an_archive_is_refused_before_it_is_unpacked_whole(write, monkeypatch, unit, cause):
    monkeypatch.setattr(limits, "MAX_LINE_BYTES", 1000)
    monkeypatch.setattr(limits, "MAX_BYTES", 10_000)
    without_its_end = gzip.compress(unit * 10**6)[:-20]
    with pytest.raises(ReadError, match=cause):
        read_graph(write(without_its_end))


def test_a_large_archive_is_measured_first_and_then_read_whole(write, monkeypatch):
    monkeypatch.setattr(limits, "MAX_LINE_BYTES", 20)
    monkeypatch.setattr(raw_bytes, "UNMEASURED_BYTES", 50)
    path = write(gzip.compress(CHAIN))
    assert raw_bytes.read_bytes(path) == CHAIN
    monkeypatch.setattr(limits, "MAX_BYTES", len(CHAIN) - 1)
    with pytest.raises(ReadError, match="larger than"):
        raw_bytes.read_bytes(path)


def test_a_sheet_with_a_far_cell_is_refused_and_not_padded(write):
    book = openpyxl.Workbook()
    book.active["XFD1"] = book.active["A200000"] = "x"
    book.save(stream := io.BytesIO())
    with pytest.raises(ReadError, match="larger than the limit"):
        read_graph(write(stream.getvalue()))


def test_short_rows_under_a_wide_table_are_refused_and_not_padded(write):
    wide = "".join(f"n{i}" + ",0.5" * 200 + "\n" for i in range(200))
    with pytest.raises(ReadError, match="far shorter"):
        read_graph(write(wide + "x\n" * 50_000))


def test_added_ids_count_towards_the_node_limit(write, monkeypatch):
    monkeypatch.setattr(limits, "MAX_NODES", 2)
    with pytest.raises(ReadError, match="a has more nodes"):
        read_tuples(write("a,b\nx,p\nz,p\n"), {"a": ["x", "y"], "b": ["p"]})


@pytest.mark.parametrize(
    ("limit", "needed", "cause"),
    [
        ("MAX_LINE_BYTES", 4, "line is longer"),
        ("MAX_LINES", 100, "99 lines"),
        ("MAX_COLUMNS", 2, "1 columns"),
        ("MAX_NODES", 101, "more ids than"),
    ],
)
@pytest.mark.parametrize("encoding", [None, "PLAIN", "DELTA_BYTE_ARRAY"])
def test_parquet_has_the_same_limits(write, monkeypatch, encoding, limit, needed, cause):
    columns = {name: [f"n{i + k}" for i in range(100)] for k, name in enumerate(["from", "to"])}
    path = write(as_parquet(columns, use_dictionary=not encoding, column_encoding=encoding))
    monkeypatch.setattr(limits, limit, needed)
    assert len(read_graph(path).ids) == 101
    monkeypatch.setattr(limits, limit, needed - 1)
    with pytest.raises(ReadError, match=cause):
        read_graph(path)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_every_format_is_refused_before_the_memory_is_taken(tmp_path):
    command = [sys.executable, "-m", "tests.io.tables.bombs", tmp_path, str(2**26)]
    plain = os.environ | {"ARROW_DEFAULT_MEMORY_POOL": "system", "MALLOC_ARENA_MAX": "1"}
    root = Path(__file__).parents[3]
    done = subprocess.run(command, capture_output=True, text=True, env=plain, cwd=root)
    kinds = ["text"] * 2 + ["gzip"] * 3 + ["xlsx"] * 2 + ["parquet"] * 4
    assert done.stdout.splitlines() == [f"{kind} refused" for kind in kinds], done.stderr
