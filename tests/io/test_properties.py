import csv
import io
import statistics
import unicodedata

from hypothesis import example, given, settings
from hypothesis import strategies as st

from tgp_top.io import ReadError, read_graph, read_tuples
from tgp_top.io.tables.cells import write_cell

IDS = (
    st.text("ab07é伙 ,;|\t\"'=+-@#.", min_size=1, max_size=5)
    .map(lambda text: unicodedata.normalize("NFC", text.strip()))
    .filter(bool)
)
PLAIN_IDS = IDS.filter(lambda text: not text.startswith("'"))


def as_text(rows, delimiter):
    stream = io.StringIO()
    csv.writer(stream, delimiter=delimiter, quoting=csv.QUOTE_NONNUMERIC).writerows(rows)
    return stream.getvalue()


@given(
    st.lists(st.tuples(PLAIN_IDS, PLAIN_IDS, st.integers(0, 99)), min_size=1, max_size=8),
    st.sampled_from(",;\t "),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.randoms(),
)
@settings(max_examples=100)
def test_an_edge_list_comes_back_in_any_row_order(write, rows, delimiter, encoding, random):
    expected = {}
    for a, b, _ in rows:
        mean = statistics.mean(row[2] for row in rows if row[:2] == (a, b))
        expected[frozenset((a, b))] = max(mean, expected.get(frozenset((a, b)), 0))
    orders = []
    for listed in (rows, random.sample(rows, len(rows))):
        text = as_text([("source", "target", "weight"), *listed], delimiter)
        graph = read_graph(write(text.encode(encoding)))
        found = zip(graph.values.row, graph.values.col, graph.values.data, strict=True)
        assert {frozenset((graph.ids[a], graph.ids[b])): w for a, b, w in found} == expected
        orders.append(graph.ids)
    assert orders[0] == orders[1]


@given(st.lists(PLAIN_IDS, min_size=2, max_size=5, unique=True), st.randoms())
def test_a_matrix_comes_back_in_any_row_and_column_order(write, ids, random):
    value = {(a, b): random.randrange(64) / 8 for a in ids for b in ids}
    down, across = random.sample(ids, len(ids)), random.sample(ids, len(ids))
    rows = [["", *across], *([a, *(value[a, b] for b in across)] for a in down)]
    graph = read_graph(write(as_text(rows, ",")))
    assert sorted(graph.ids) == sorted(ids)
    assert graph.values.tolist() == [[value[a, b] for b in graph.ids] for a in graph.ids]


@given(st.sets(st.tuples(IDS, IDS), min_size=1, max_size=5))
@example({("=1+1", "'=x"), ("-5", "@a"), ("a;=b", "'tis")})
@settings(max_examples=100)
def test_written_ids_are_no_formulas_and_read_back_the_same(write, pairs):
    text = "x,y\n" + "".join(f"{write_cell(a)},{write_cell(b)}\n" for a, b in sorted(pairs))
    for cell in (cell for row in csv.reader(io.StringIO(text)) for cell in row):
        assert cell[0] not in "=+-@" or float(cell) == float(cell[1:]) * float(cell[0] + "1")
    assert write_cell("-5") == "-5"
    tuples = read_tuples(write(text), {"x": [], "y": []})
    assert {(tuples.ids["x"][a], tuples.ids["y"][b]) for a, b in tuples.index.t()} == pairs


PIECES = [*b'a b 0 1 2.5 - , , ; " # \xe9 from to'.split(), b"\n", b"\n", b"\r", b" ", b"\t"]


@given(st.lists(st.sampled_from(PIECES), max_size=30).map(b"".join))
@settings(max_examples=300)
def test_any_bytes_give_a_result_or_a_read_error(write, content):
    path = write(content)
    for read in (read_graph, lambda path: read_tuples(path, {"x": ["a", "0"], "y": ["b", "1"]})):
        try:
            assert read(path).summary
        except ReadError as error:
            assert error.cause
