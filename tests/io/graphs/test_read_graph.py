import pickle
import subprocess
import sys

import numpy as np
import pytest

from tgp_top.io import ReadError, read_graph
from tgp_top.io.graphs import edge_list
from tgp_top.io.tables import c_parser


def edges(graph):
    found = zip(graph.values.row, graph.values.col, graph.values.data, strict=True)
    return {(graph.ids[a], graph.ids[b]): weight for a, b, weight in found}


def test_ids_are_text(write):
    graph = read_graph(write("from,to\nNA,nan\nnull,007\n7,NA\n"))
    assert graph.ids == ["7", "NA", "007", "nan", "null"]


@pytest.mark.parametrize("odd", ["007", "+7", "7.0", "7e0", "-0", " 07", "True", "9" * 30])
def test_an_id_far_down_that_only_looks_like_an_integer_keeps_its_text(write, monkeypatch, odd):
    monkeypatch.setattr(c_parser, "PARSED_CELLS", 0)
    monkeypatch.setattr(c_parser, "FEWEST_BLOCK_ROWS", 100)
    assert set(read_graph(write("0,7\n" * 300 + f"7,{odd}\n")).ids) == {"0", "7", odd.strip()}


def test_large_integer_ids_are_exact(write):
    ids = ["5", str(2**53), str(2**53 + 1)]
    assert read_graph(write(f"{ids[2]},5\n5,{ids[1]}\n")).ids == ids


@pytest.mark.parametrize(
    "text",
    [
        "a,b,2\nb,c,3\n",
        "Weight,Target,Source\n2,b,a\n3,c,b\n",
        "source,target,year,weight,note\na,b,1999,2,x\nb,c,2001,3\n",
        "gene,partner,strength\na,b,2\nb,c,3\n",
        ",gene,partner,strength\n0,a,b,2\n1,b,c,3\n",
        "Exported by,me,today\n\nsource,target,weight\na,b,2\nb,c,3\n",
        "My edge list\nsource target weight\na b 2\nb c 3\n",
    ],
)
def test_edge_columns_are_found(write, text):
    assert edges(read_graph(write(text))) == {("a", "b"): 2, ("b", "c"): 3}


def test_repeats_loops_zeros_and_ignored_columns_are_counted(write):
    graph = read_graph(write("from,to,weight,note\na,b,1,x\nb,a,3,x\na,b,2,x\nc,c,1,x\nc,d,0,x\n"))
    assert edges(graph) == {("a", "b"): 3, ("c", "c"): 1, ("c", "d"): 0}
    assert "4 nodes, 3 edges" in graph.summary
    for part in ("2 repeated", "1 edge from a node to itself", "weight 0", "ignored column 'note'"):
        assert part in "\n".join(graph.notes)


@pytest.mark.parametrize("size", [6, 2**30])
def test_repeats_of_an_edge_have_their_mean_and_a_pair_its_larger_direction(size):
    rng = np.random.default_rng(0)
    (source, target), weights = size - 1 - rng.integers(6, size=(2, 90)), rng.random(90)
    expected = {}
    for a, b in zip(source, target, strict=True):
        mean = weights[(source == a) & (target == b)].mean()
        pair = min(a, b), max(a, b)
        expected[pair] = max(mean, expected.get(pair, 0))
    merged = edge_list.merge_edges(source, target, weights, size)
    assert list(zip(merged.row, merged.col, strict=True)) == sorted(expected)
    assert merged.data == pytest.approx([expected[pair] for pair in sorted(expected)])


@pytest.mark.parametrize(
    "text",
    [
        ",a,b\na,1,0.5\nb,0.25,2\n",
        "id,b,a\na,0.5,1\nb,2,0.25\n",
        '"b" "a"\n"b" 2 0.25\n"a" 0.5 1\n',
        "a,b,\n1,0.5,a\n0.25,2,b\n",
    ],
)
def test_a_matrix_is_matched_by_id_and_not_by_order(write, text):
    graph = read_graph(write(text))
    assert (graph.kind, graph.ids) == ("matrix", ["a", "b"])
    assert graph.values.tolist() == [[1, 0.5], [0.25, 2]]


@pytest.mark.parametrize(
    "text",
    [
        "b,3,4.5\na,1.5,2\n",
        "id,0,1\nb,3,4.5\na,1.5,2\n",
        "x,y\nb,3,4.5\na,1.5,2\n",
        "drug,x,y,note\nb,3,4.5,new\na,1.5,2,old\n",
        "x,y,drug\n3,4.5,b\n1.5,2,a\n",
    ],
)
def test_features_are_read(write, text):
    graph = read_graph(write(text))
    assert (graph.kind, graph.ids) == ("features", ["a", "b"])
    assert graph.values.tolist() == [[1.5, 2], [3, 4.5]]


def test_to_graph_orders_nodes_and_pads_new_ones(write):
    ids = ["b", "new", "a"]
    sparse = read_graph(write("a,b,2\na,a,1\n")).to_graph(ids)
    assert sparse.toarray().tolist() == [[0, 0, 2], [0, 0, 0], [2, 0, 1]]
    dense = read_graph(write(",a,b\na,1,2\nb,3,4\n")).to_graph(ids)
    assert dense.tolist() == [[4, 0, 3], [0, 0, 0], [2, 0, 1]]
    features = read_graph(write("id,x,y\na,1,2\nb,3,4\n"))
    assert features.to_graph(ids).x.tolist() == [[3, 4], [0, 0], [1, 2]]
    with pytest.raises(ValueError, match="lacks 'b'"):
        features.to_graph(["a"])


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("", None, "no rows"),
        ("source,target\n", 1, "no rows below"),
        ("a,b,1\n\nb,c,-2\n", 3, "'-2' in column 3 is a negative weight"),
        ("a,b,1\nb,c,nan\nc,a,1\n", 2, "not a finite number"),
        ("a,b,1\nb,c,1e999\n", 2, "not a finite number"),
        ("a,b,n/a\nb,c,1\n", 1, "not a finite number"),
        ("a,b\nb,c,1\nc,a,2\n", 1, "column 3 is empty"),
        ("a,b\nb,1,2-diol\nc,a\n", 2, "needs quotes"),
        ("1,2-diol,b,1\nb,c,1\nc,a,1\n", 1, "needs quotes"),
        ("source,target\na,b,1\nb,c,2\n", 1, "no name for column 3"),
        ('a,b\nb,c\n"c,d\nd,e\n', 3, "never closed"),
        ('a,b\n"b,c\nc",d\nd,a\n', 2, "line break"),
        ("from,to\na,b\nb,c\nto,from\nc,d\n", 4, "in another order"),
        ("from,to,x,y\na,b,1,2\n", 1, "may both be the weights"),
        (",alpha,beta,c\nalpha,1,0,0\nbeat,0,1,0\nc,0,0,1\n", 3, "the nearest is 'beta'"),
        (",a,b,c\na,1,0,0\nb,0,1,0\n", 1, "'c' has a column but no row"),
        (",a,b,a\na,1,0,0\nb,0,1,0\n", 1, "repeats the id 'a'"),
        ("1,0.5,0.2\n0.5,1,0.3\n", 1, "must be square"),
        ("id,x,y\na,1,2\nb,1,2\na,3,4\n", 4, "already the id of line 2"),
        ("id,x,y\na,1,2\nb,3,4\nTotal,4,6\n", 4, "totals"),
        ("a b {'weight': 0.5}\nb c {}\nc d\n", 3, "not two ids and a dictionary"),
        ("from,to,p-value\na,b,0.01\n", 1, "the small numbers may be the strong edges"),
        (",a,b,c\na,0,1,2\nb,1,0,3\nc,2,3,0\n", None, "distances or similarities"),
        (",a,b,c,d\na,1,0,0\nb,0,1,0\nc,0,0,1\n", 1, "header"),
        ("id,,a,b,c\na,1,0,0\nb,0,1,0\nc,0,0,1\n", 1, "header"),
        (",a,b,x\na,1,0\nb,0,1\n", 1, "header"),
        (",a,b,c,d\na,1,0,0,\nb,0,1,0,\nc,0,0,1,\n", 1, "header"),
        (",a,b,c\na,1,0,0\nb,1,0\nc,0,0,1\n", 3, "one cell fewer"),
        ("".join(f"D{i},drug {'abcdef'[i]}\n" for i in range(6)), 1, "edges, or describe nodes"),
        (b"PAR1\x15 and no more", None, "Parquet file is damaged"),
        ("%%MatrixMarket matrix coordinate real\n2 2 1\n1 2 1\n", None, "Matrix Market"),
        ('[{"a":1,"b":2}]', None, "JSON"),
        (b"a,b\nb,c\x00\n", 2, "NUL"),
        (b"\x1f\x8b\x08\x00", None, "gzip data is damaged"),
        (b"PK\x03\x04 and no more", None, "workbook is damaged"),
        (pickle.dumps({"a": 1}), None, "a pickle"),
    ],
)
def test_an_error_gives_the_file_the_line_and_the_cause(write, text, line, cause):
    path = write(text)
    with pytest.raises(ReadError, match=cause) as caught:
        read_graph(path)
    assert (caught.value.path, caught.value.line) == (str(path), line)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


@pytest.mark.parametrize("before", [299, 300, 301])
@pytest.mark.parametrize("row", ["b,c,d", "b,c,d,e"])
def test_a_long_row_is_refused_wherever_it_falls_in_a_block(write, monkeypatch, before, row):
    monkeypatch.setattr(c_parser, "PARSED_CELLS", 0)
    monkeypatch.setattr(c_parser, "FEWEST_BLOCK_ROWS", 100)
    with pytest.raises(ReadError, match=f"line {before + 1}: .* needs quotes"):
        read_graph(write("a,b\n" * before + f"{row}\na,b\n"))


def test_bad_paths_and_options_are_named(tmp_path):
    with pytest.raises(ReadError, match=r"absent\.csv: no such file"):
        read_graph(tmp_path / "absent.csv")
    with pytest.raises(ValueError, match="kind must be one of"):
        read_graph(tmp_path, kind="tree")
    with pytest.raises(TypeError, match="header must be"):
        read_graph(tmp_path, header="no")


def test_importing_the_package_loads_no_table_library():
    code = "import sys, tgp_top.io; print({'pandas', 'openpyxl', 'torch'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_negative_similarities_count_as_zero_and_are_reported(tmp_path):
    (tmp_path / "correlations.csv").write_text(",a,b\na,1,-0.5\nb,-0.5,1\n")
    file = read_graph(tmp_path / "correlations.csv")
    assert file.to_graph(file.ids).tolist() == [[1, 0], [0, 1]]
    assert "2 negative values, counted as 0" in file.notes
