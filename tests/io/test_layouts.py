"""Lines above a table, mixed separators, flags, and the formats of other programs."""

import io

import networkx as nx
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from tests.io.tables.bombs import as_workbook
from tgp_top.io import ReadError, read_graph, read_tuples
from tgp_top.io.messages import Caution
from tgp_top.io.tables.cells import clean_id, write_cell

PAIRS = [(f"D{d:02}", str(100 + 7 * ((d + k) % 9))) for d in range(1, 11) for k in range(3)]
NO_GRAPHS = {"drug": [], "protein": []}


def cautions(file):
    return " ".join(note for note in file.notes if isinstance(note, Caution))


def pairs_in(file):
    drugs, proteins = file.ids.values()
    return {(drugs[d], proteins[p]) for d, p in file.index.t().tolist()}


def lines(header, *columns, mark=","):
    rows = [header, *(zip(*zip(*PAIRS, strict=True), *columns, strict=True))]
    return "".join(mark.join(map(str, row)) + "\n" for row in rows if row)


FLAG = [k % 3 > 0 for k in range(30)]


@pytest.mark.parametrize("name", ["verified_purchase", "from_vendor", None])
def test_a_flag_that_may_be_no_outcome_is_a_warning(write, name):
    path = write(lines(name and ("drug", "protein", name), FLAG))
    assert f"{name or 'column 3'}" in (said := cautions(read_tuples(path, NO_GRAPHS)))
    assert "--label none" in said
    assert pairs_in(file := read_tuples(path, NO_GRAPHS, labels="none")) == {*PAIRS}
    assert not cautions(file)


@pytest.mark.parametrize("name", ["label", "is_active", "outcome", "binds", "clicked"])
def test_a_named_outcome_is_taken_before_any_other_flag(write, name):
    file = read_tuples(write(lines(("drug", "protein", "vip", name), FLAG[::-1], FLAG)), NO_GRAPHS)
    assert file.index.size(1) == 20 and name in file.summary and not cautions(file)


@pytest.mark.parametrize("column", [[0] * 30, [False] * 30, ["no"] * 30, [0] * 28 + [0.3, 0.7]])
def test_a_constant_or_a_sparse_score_is_never_the_labels(write, column):
    text = lines(("drug", "protein", "one", "two", "score"), column, column, [0.9] * 30)
    assert pairs_in(file := read_tuples(write(text), NO_GRAPHS)) == {*PAIRS}
    assert "'score'" in cautions(file)


@pytest.mark.parametrize("marks", [" \t", "\t ", ",;", " ,"])
@pytest.mark.parametrize("cut", [1, 3, 15, 28])
def test_rows_with_another_separator_are_rows(write, marks, cut):
    rows = [marks[k >= cut].join((*pair, "5")) for k, pair in enumerate(PAIRS)]
    assert pairs_in(read_tuples(write("\n".join(rows)), NO_GRAPHS)) == {*PAIRS}


def test_a_short_row_above_a_blank_line_is_no_title_but_words_are(write):
    text = lines(None, [5] * 30).replace(",5\n", "\n\n", 1)
    assert pairs_in(read_tuples(write(text), NO_GRAPHS)) == {*PAIRS}
    file = read_tuples(write("Known targets\n" + lines(None)), NO_GRAPHS)
    assert pairs_in(file) == {*PAIRS} and not cautions(file)


@pytest.mark.parametrize("counts", ["30", "10 9 30", "19 30"])
def test_a_line_of_counts_is_never_data(write, counts):
    assert pairs_in(read_tuples(write(f"{counts}\n" + lines(None, mark=" ")), NO_GRAPHS)) == {
        *PAIRS
    }
    edges = "".join(f"{u} {v}\n" for u, v in nx.gnm_random_graph(9, 30, 0).edges)
    assert read_graph(write(f"{counts}\n{edges}")).values.nnz == 30
    assert read_graph(write(f"8 29\n{edges}")).values.nnz == 31


GRAPH = nx.gnm_random_graph(12, 25, 1)


def edges_in(file):
    return {
        frozenset((file.ids[u], file.ids[v])) for u, v in zip(*file.values.nonzero(), strict=True)
    }


@pytest.mark.parametrize("name", ["n{}".format, str, "abcdefghijkl".__getitem__])
@pytest.mark.parametrize("mark", ["\t", " "])
@pytest.mark.parametrize("ragged", [False, True])
def test_cytoscapes_format(tmp_path, name, mark, ragged):
    rows = [[u, *GRAPH[u]] for u in GRAPH] if ragged else GRAPH.edges
    text = "".join(mark.join([name(u), "pp", *map(name, rest)]) + "\n" for u, *rest in rows)
    for path in (tmp_path / "graph.sif", tmp_path / "graph.txt"):
        path.write_text(text)
        assert edges_in(read_graph(path)) == {frozenset(map(name, edge)) for edge in GRAPH.edges}


def market(matrix, **options):
    scipy.io.mmwrite(stream := io.BytesIO(), matrix, **options)
    return stream.getvalue()


@pytest.mark.parametrize("form", ["symmetric", "general", "pattern", "dense"])
def test_a_matrix_market_files_nodes_are_its_numbers(write, form):
    matrix = np.pad(nx.to_numpy_array(GRAPH) * (1 if form == "pattern" else 0.5), (0, 2))
    options = (
        {"field": form} if form == "pattern" else {} if form == "dense" else {"symmetry": form}
    )
    file = read_graph(write(market(matrix if form == "dense" else sp.coo_array(matrix), **options)))
    assert file.ids == [*map(str, range(1, 15))] and np.array_equal(
        file.to_graph().toarray(), matrix
    )


def test_a_matrix_market_file_of_tuples_and_faulty_ones(write):
    text = market(sp.coo_array(([4.0, 2.0], ([0, 2], [1, 4]))))
    file = read_tuples(write(text), NO_GRAPHS, values=3)
    assert pairs_in(file) == {("1", "2"), ("3", "5")} and file.columns["values"].tolist() == [4, 2]
    faults = {text: "must be square", text[:-7]: "cut short"}
    faults |= {
        text.replace(b"3 5 2", x, 1): y
        for x, y in ((b"3 99999999999 2", "limit"), (b"3 5 9999999999", "short"))
    }
    for faulty, cause in faults.items():
        with pytest.raises(ReadError, match=cause):
            read_graph(write(faulty))


def test_a_workbooks_text_is_unescaped_once(write):
    book = as_workbook(
        ["source", "target", "tile_x005F_x0100_y0200", "a_x0020_b"], [[0, 1], [2, 3]]
    )
    assert read_graph(write(book)).ids == ["a b", "tile_x0100_y0200"]


@given(st.text("a;=+'\" \t-1@", min_size=1, max_size=7).map(str.strip))
def test_no_part_of_a_written_id_starts_a_formula(text):
    cell = write_cell(text)
    parts = cell.replace("\t", ";").split(";")
    assert not any(x.lstrip(' "').startswith(tuple("=+-@")) for x in parts[1:])
    assert clean_id(cell[1:-1].replace('""', '"') if cell[:1] == '"' else cell) == text


def test_an_id_that_a_graph_holds_stays_whatever_it_reads(write):
    graph = read_graph(write("source,target\nNULL,1.0\n1.0,2\n2,1\n"))
    file = read_tuples(write("drug,protein\nNULL,p\n1.0,p\n"), {"drug": graph.ids, "protein": []})
    assert pairs_in(file) == {("NULL", "p"), ("1.0", "p")} and len(graph.ids) == 4


def test_ids_that_a_spreadsheet_rounded(write):
    file = read_tuples(write("drug,protein\n1.15E+11,p\n7,q\n"), NO_GRAPHS)
    assert "'1.15E+11': rounded floats" in cautions(file)
