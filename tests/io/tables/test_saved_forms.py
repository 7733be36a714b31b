"""Every kind of file, saved in every ordinary way, reads as the clean file does."""

import datetime
import gzip
import io
import os
import re
import sys
import unicodedata
import zipfile

import numpy as np
import openpyxl
import pytest

from tgp_top.io import ReadError, read_graph, read_tuples

IDS = {"drug": ["Café", "Ibu", "Zed"], "protein": ["P1", "P2", "P3"]}
GRAPHS = {
    "edges": "source,target,weight\nCafé,Ibu,0.5\nIbu,Zed,1.25\n",
    "bare edges": "Café,Ibu\nIbu,Zed\nZed,Café\n",
    "bare weighted edges": "Café,Ibu,0.5\nIbu,Zed,1.25\n",
    "numbered edges": "1,2\n2,10\n10,1\n",
    "numbered weighted ring": "1,2,0.5\n2,10,0.25\n10,1,2\n",
    "matrix": ",Café,Ibu,Zed\nCafé,1,0.5,0.25\nIbu,0.5,1,0.1\nZed,0.25,0.1,1\n",
    "features": "drug,mass,logp\nCafé,194.2,-0.1\nIbu,206.3,3.5\nZed,99.5,0.5\n",
}
TUPLES = {
    "table": "drug,protein,label\nCafé,P1,1\nIbu,P2,0\nZed,P2,1\n",
    "bare table": "Café,P1\nIbu,P2\nZed,P2\n",
    "incidence": ",P1,P2,P3\nCafé,1,0,0\nIbu,0,1,1\nZed,0,0,1\n",
}


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def typed(text):
    def value(cell):
        try:
            return float(cell)
        except ValueError:
            return cell or None

    return [[value(cell) for cell in line.split(",")] for line in text.splitlines()]


def each_line(text, change):
    return "".join(change(line) + "\n" for line in text.splitlines())


FORMS = {
    "tabs": lambda t: t.replace(",", "\t"),
    "semicolons": lambda t: t.replace(",", ";"),
    "pipes": lambda t: t.replace(",", "|"),
    "spaces": lambda t: t.replace(",", " "),
    "aligned": lambda t: each_line(t, lambda line: "".join(f"{c:>9}" for c in line.split(","))),
    "bom": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda t: t.encode("utf-16-be"),
    "utf-32": lambda t: t.encode("utf-32"),
    "cp1252": lambda t: t.encode("cp1252"),
    "decomposed accents": lambda t: unicodedata.normalize("NFD", t),
    "crlf": lambda t: t.replace("\n", "\r\n"),
    "cr": lambda t: t.replace("\n", "\r"),
    "no final newline": str.rstrip,
    "decimal commas": lambda t: t.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": lambda t: t.replace(",", " ").replace(".", ","),
    "quoted decimal commas": lambda t: each_line(
        t, lambda line: ",".join(f'"{c}"' for c in line.split(","))
    ).replace(".", ","),
    "blank rows": lambda t: "\n" + t.replace("\n", "\n\n  \n"),
    "rows of separators": lambda t: t.replace("\n", "\n,,\n", 1) + ",,,,,,,\n",
    "title": lambda t: "Results of the screen\n\n" + t,
    "caption": lambda t: "Author:,Ann\n\n" + t,
    "padded title": lambda t: "Results,,\n" + t,
    "comments": lambda t: "# made by a script, v2\n# 3 nodes\n" + t,
    "separator line": lambda t: "sep=;\n" + t.replace(",", ";"),
    "stray spaces": lambda t: each_line(t, lambda line: f" {line.replace(',', ' , ')}\xa0"),
    "trailing separator": lambda t: t.replace("\n", ",\n"),
    "empty first column": lambda t: each_line(t, lambda line: "," + line),
    "gzip": lambda t: gzip.compress(t.encode()),
    "xlsx": lambda t: workbook(data=typed(t)),
    "xlsx with a cover": lambda t: workbook(cover=[["Read me"]], data=[["Title"], [], *typed(t)]),
}


def content(kind, path):
    if kind in TUPLES:
        tuples = read_tuples(path, IDS)
        return tuples.ids, tuples.index.tolist(), tuples.negative_index.tolist()
    graph = read_graph(path)
    values = graph.values.toarray() if graph.kind == "edges" else graph.values
    return graph.kind, graph.ids, np.round(values, 12).tolist()


@pytest.mark.parametrize("form", FORMS)
def test_a_saved_form_reads_as_the_clean_file(write, form):
    for kind, text in (GRAPHS | TUPLES).items():
        clean = content(kind, write(text))
        assert content(kind, write(FORMS[form](text))) == clean, kind


@pytest.mark.parametrize(
    ("form", "note"),
    [
        ("cp1252", "cp1252; check line 2: 'Café,Ibu,0.5'"),
        ("title", "skipped line 1 as a title: 'Results of the screen'"),
        ("comments", "skipped 2 lines of comments"),
        ("decimal commas", "decimal marks"),
        ("xlsx with a cover", "the sheet 'data'"),
    ],
)
def test_what_was_assumed_or_skipped_is_noted(write, form, note):
    assert note in "\n".join(read_graph(write(FORMS[form](GRAPHS["edges"]))).notes)


@pytest.mark.parametrize(
    ("content", "option", "value", "ids"),
    [
        ("伙科,贺烘\n贺烘,伙科\n".encode("gbk"), "encoding", "gbk", ["伙科", "贺烘"]),
        ("gene,partner\ncat,dog\n", "header", True, ["cat", "dog"]),
        ("ant,bee\ncat,dog\n", "header", False, ["ant", "bee", "cat", "dog"]),
        ("1,3,0.5\n2,3,0.5\n", "kind", "edges", ["1", "2", "3"]),
        ("1,3,0.5\n2,3,0.5\n", "kind", "features", ["1", "2"]),
        ("id,maker\na,x\nb,y\n", "kind", "nodes", ["a", "b"]),
        ("drug,2019,2020\na,1,2\nb,3,4\n", "header", True, ["a", "b"]),
        ("a;b;1,250\nb;c;2\n", "decimal", "comma", ["a", "b", "c"]),
        ("a:b\nb:c\n", "delimiter", None, None),
        ("g,size,size\nthing,x,y\na,1,2\nb,3,4\n", "skip_rows", 1, ["a", "b"]),
        (workbook(x=[["a", "b"]], y=[["c", "d"]]), "sheet", "y", ["c", "d"]),
    ],
    ids=range(11),
)
def test_an_ambiguous_file_names_the_option_that_settles_it(write, content, option, value, ids):
    path = write(content)
    with pytest.raises(ReadError, match=option) as caught:
        read_graph(path)
    assert caught.value.option == option
    if ids:
        assert read_graph(path, **{option: value}).ids == ids


@pytest.mark.parametrize(("decimal", "weight"), [("comma", 1.25), (".", 1250)])
def test_the_stated_decimal_mark_decides_a_number(write, decimal, weight):
    assert read_graph(write("a;b;1,250\n"), decimal=decimal).values.data.tolist() == [weight]


def test_a_decimal_comma_far_down_is_found_and_mixed_marks_are_refused(write):
    text = "a;b;1\n" * 300 + "b;c;0,5\n"
    assert read_graph(write(text)).values.data.tolist() == [1, 0.5]
    with pytest.raises(ReadError, match=r"line 302: '1.500'.*has a point"):
        read_graph(write(text + "c;d;1.500\n"))


def test_a_sheet_gives_the_ids_that_it_shows_and_its_row_numbers(write):
    book = openpyxl.Workbook()
    for row in (["from", "to"], [7, 7.0], [], [7, "x"]):
        book.active.append(row)
    book.active["A2"].number_format = "000"
    book.save(stream := io.BytesIO())
    assert read_graph(write(stream.getvalue())).ids == ["7", "x", "007"]
    with pytest.raises(ReadError, match="line 4: 'heavy'"):
        read_graph(write(workbook(s=[["a", "b", 1], [], ["b", "c", 2], ["c", "d", "heavy"]])))


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="needs /dev/fd")
def test_a_pipe_is_read():
    out, into = os.pipe()
    os.write(into, b"a,b\nb,c\n")
    os.close(into)
    assert read_graph(f"/dev/fd/{out}").ids == ["a", "b", "c"]
    os.close(out)


def test_another_delimiter_in_some_ids_does_not_mislead(write):
    assert read_graph(write("a b\nb c,d\nc,d a\na e\n")).ids == ["a", "b", "e", "c,d"]
    assert read_graph(write("a b,c d\nc d,e f\n")).ids == ["a b", "c d", "e f"]


def edited(content, old, new):
    """A workbook with some of its sheet's XML replaced."""
    source = zipfile.ZipFile(io.BytesIO(content))
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name in source.namelist():
            part = source.read(name)
            archive.writestr(name, re.sub(old, new, part) if "sheets/" in name else part)
    return stream.getvalue()


def test_a_formula_counts_only_if_it_was_calculated(write):
    book, result = workbook(s=[["a", "b", 1], ["b", "c", "=C1*2"]]), rb"</f><v ?(/>|></v>)"
    for content in (book, edited(book, result, b"</f><v>0</v>")):
        with pytest.raises(ReadError, match="line 2: the formula in cell C2 was never calculated"):
            read_graph(write(content))
    assert read_graph(write(edited(book, result, b"</f><v>2</v>"))).values.data.tolist() == [1, 2]


def test_escapes_errors_and_dates_in_a_sheet(write):
    rows = [["from", "to"], ["a_x000D_", "b"], ["b", "#N/A"], ["b", datetime.date(2020, 3, 1)]]
    graph = read_graph(write(edited(workbook(s=rows), b"#N/A", b"#SPILL!")))
    assert graph.ids == ["a", "b", "2020-03-01"]
    for part in ("1 row with a blank id", "dates stand where ids"):
        assert part in "\n".join(graph.notes)
    assert "'1-Mar'" in "\n".join(read_graph(write("from,to\nTP53,1-Mar\n")).notes)


def test_parquet_without_pyarrow_names_the_extra(write, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ReadError, match='the extra "parquet"'):
        read_graph(write(b"PAR1\x15 PAR1"))
