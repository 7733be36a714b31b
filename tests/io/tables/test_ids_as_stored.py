"""Different ids stay different, and one id stays one, in every kind of file."""

from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tgp_top.io import read_tuples
from tgp_top.io.messages import Caution


def songs(source):
    return read_tuples(source, {"song": [], "list": []})


@pytest.mark.parametrize("delimiter", "\t,;")
def test_quotes_that_start_an_id_are_part_of_it(write, delimiter):
    names = ['"Heroes"_(song)', "Heroes_(song)", '"Yes"_and_"No"', 'A_12"_single']
    rows = [("song", "list"), *((name, f"l{k}") for k, name in enumerate(names))]
    found = songs(write("".join(f"{a}{delimiter}{b}\n" for a, b in rows)))
    assert sorted(found.ids["song"]) == sorted(names)


@pytest.mark.parametrize("space", ["\u00a0", "\u202f", "\u2009"])
def test_any_space_inside_an_id_is_a_space(write, space):
    text = f"song,list\nHey Jude,a\nHey{space}Jude,b\nHelp,a\n"
    assert sorted(songs(write(text)).ids["song"]) == ["Help", "Hey Jude"]


def test_a_literal_of_n_triples_may_hold_escaped_quotes(write):
    rows = [f"<s:{k}> <p:{k % 2}> <s:{k + 1}> .\n" for k in range(12)]
    text = "".join(rows) + '<s:3> <p:name> "a \\"small\\" step" .\n'
    found = read_tuples(write(text), {"e": [], "r": []}, node_types=["e", "r", "e"])
    assert found.index.size(1) == 13 and 'a "small" step' in found.ids["e"]


def test_ids_that_a_workbook_has_rounded_are_named(tmp_path):
    table = pd.DataFrame({"song": [2**60 + 3 * k for k in range(9)], "list": [*"abcdefghi"]})
    table.to_excel(tmp_path / "lists.xlsx", index=False)
    notes = songs(tmp_path / "lists.xlsx").notes
    assert any("different ids may have become one" in x for x in notes if isinstance(x, Caution))


@pytest.mark.parametrize(
    "column,expected",
    [
        (pa.array([b"a", "é".encode()]), ["a", "é"]),
        (pa.array([b"\xe8", b"\xe9"]), None),
        (pa.array([bytes([200, k] * 8) for k in range(2)], pa.binary(16)), None),
        (pa.array([Decimal(0), Decimal(120)], pa.decimal128(20, 8)), ["0", "120"]),
    ],
)
def test_ids_of_parquet_in_bytes_or_decimals(tmp_path, column, expected):
    pq.write_table(pa.table({"song": column, "list": ["a", "b"]}), tmp_path / "lists.parquet")
    found = songs(tmp_path / "lists.parquet").ids["song"]
    assert len(found) == 2 and found == (expected or found)


@pytest.mark.skipif(not hasattr(pa, "json_"), reason="this pyarrow cannot write JSON columns")
def test_a_column_of_json_is_passed_over(tmp_path):
    extra = pa.array(['{"k": 1}', "[]"], pa.json_())
    pq.write_table(pa.table({"song": [*"xy"], "list": [*"ab"], "extra": extra}), tmp_path / "t")
    assert songs(tmp_path / "t").ids["song"] == ["x", "y"]
