"""Tables whose columns or ids are not what they first seem."""

import numpy as np
import pandas as pd
import pytest

from tgp_top.io import ReadError, read_graph, read_tuples
from tgp_top.io.messages import Caution, suggest

IDS = {"drug": ["aspirin", "caffeine", "heparin"], "protein": ["P1", "P2"]}
NUMBERS = {"user": [*map(str, range(1, 21))], "film": [*map(str, range(1, 31))]}
NONE = {"user": [], "film": []}


def pairs(file):
    first, second = file.ids.values()
    return {(first[a], second[b]) for a, b in file.index.t().tolist()}


def cautions(file):
    return " ".join(note for note in file.notes if isinstance(note, Caution))


@pytest.mark.parametrize(
    ("column", "cells", "words"),
    [
        ("Kd (nM)", ["3.5", "10000"], ["'Kd (nM)'", "--value", "--threshold"]),
        ("rating", ["1", "5"], ["'rating'", "--value"]),
        ("IC50", [">100", "2"], ["'IC50'", "--value"]),
        ("effect", ["up", "down"], ["'effect'", "--label"]),
        ("partner", ["caffeine", "caffeine"], ["ids of drug", "--modes"]),
    ],
)
def test_a_column_that_could_change_the_meaning_gets_a_warning(write, column, cells, words):
    path = write(f"drug,protein,{column}\naspirin,P1,{cells[0]}\nheparin,P2,{cells[1]}\n")
    assert [word for word in words if word not in cautions(read_tuples(path, IDS))] == []
    if "--modes" not in words:
        assert not cautions(read_tuples(path, IDS, values="none", labels="none"))


def test_a_false_row_far_below_the_first_ones_is_found(write):
    rows = "".join(f"u{n},f{n % 7},1,{int(n < 300)}\n" for n in range(301))
    file = read_tuples(write("user,film,seen,score\n" + rows), NONE)
    assert (file.index.size(1), file.negative_index.size(1)) == (300, 1)


def test_rows_with_no_answer_are_counted_and_left_out(write):
    text = "aspirin,P1,Active\naspirin,P2,Inconclusive\ncaffeine,P1,\nheparin,P1,Inactive\n"
    file = read_tuples(write(text), IDS)
    assert file.listed_index.tolist() == [[0, 2], [0, 0]]
    assert "left out 2 tuples with no label" in cautions(file)


def test_a_bound_counts_only_where_it_settles_the_threshold(write):
    path = write(
        "drug,protein,kd\naspirin,P1,<10\naspirin,P2,>10\nheparin,P1,>=100\nheparin,P2,7\n"
    )
    file = read_tuples(path, IDS, threshold="<100")
    assert file.listed_index.tolist() == [[0, 2, 2], [0, 0, 1]]
    assert file.columns["labels"].tolist() == [1, 0, 1]
    assert read_tuples(path, IDS, values="kd").columns["values"].tolist() == [10, 10, 100, 7]


def test_weights_go_with_values_and_zero_leaves_a_row_out(write):
    path = write(
        "drug,protein,v,w\naspirin,P1,1,1\naspirin,P1,5,3\nheparin,P1,2,0\nheparin,P2,7,2\n"
    )
    columns = read_tuples(path, IDS, values="v", weights="w").columns
    assert (columns["values"].tolist(), columns["weights"].tolist()) == ([1, 5, 7], [1, 3, 2])


@pytest.mark.parametrize("odd", ["NULL", "1.0", "NA", "-", "a;b", "drug"])
def test_an_id_that_the_graph_holds_stays_an_id(write, odd):
    graph = read_graph(write(f"source,target\n{odd},1\n1,a\na,b\n"))
    file = read_tuples(write(f"drug,protein\n{odd},P1\n1,P2\n"), {"drug": graph.ids, "protein": []})
    assert pairs(file) == {(odd, "P1"), ("1", "P2")} and not file.missing.get("drug")


def test_words_for_nothing_are_ids_where_nothing_says_otherwise(write):
    file = read_tuples(write("user,film\nNA,a\nnan,a\nnull,a\n007,a\n7,a\n"), NONE)
    assert len(file.ids["user"]) == 5 and "may mean no value" in cautions(file)


def test_a_graph_of_floats_matches_whole_numbers(write):
    assert pairs(read_tuples(write("a,b\n1,x\n"), {"a": ["1.0", "2.0"], "b": []})) == {("1.0", "x")}


def test_new_ids_do_not_turn_the_columns_round(write):
    file = read_tuples(write("1,2\n41,3\n42,4\n43,5\n"), NUMBERS)
    assert file.missing == {"user": ["41", "42", "43"]}


def test_words_above_numbers_are_a_header(write):
    file = read_tuples(write("customer_no,article_no\n1,7\n2,7\n"), NONE)
    assert pairs(file) == {("1", "7"), ("2", "7")} and "is the header" in file.notes[0]


@pytest.mark.parametrize("ids", [NUMBERS, NONE], ids=["graphs", "none"])
@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("id,a,b", "{n},{user},{film}"),
        ("rating,a,b", "{stars},{user},{film}"),
        ("a,b,stars,when", "{user},{film},{stars},{time}"),
        ("date,a,b", "2020-01-{n:02},{user},{film}"),
        ("", "{user}::{film}::{stars}::{time}"),
    ],
)
def test_numbers_that_fit_a_graph_by_chance_are_not_its_ids(write, ids, header, row):
    rows = [{"n": n + 1, "user": 1 + n % 5, "film": 1 + 7 * n % 30} for n in range(18)]
    lines = [row.format(**r, stars=1 + r["n"] % 4, time=10**9 + r["n"]) for r in rows]
    file = read_tuples(write("\n".join([header, *lines])), ids)
    assert pairs(file) == {(str(r["user"]), str(r["film"])) for r in rows}


@pytest.mark.parametrize(
    ("ids", "header", "row", "columns"),
    [
        (NONE, "order,a,b", "x{n},{user},{film}", {"user": "a", "film": "b"}),
        (NUMBERS, "", "{n},{user},{film}", {"user": 2, "film": 3}),
        (NUMBERS, "b,a", "{film},{user}", {"user": "a"}),
    ],
)
def test_columns_that_can_be_read_two_ways_are_refused_until_named(
    write, ids, header, row, columns
):
    rows = [{"n": n + 1, "user": 1 + n % 5, "film": 1 + 7 * n % 30} for n in range(18)]
    path = write("\n".join([header, *(row.format(**r) for r in rows)]))
    with pytest.raises(ReadError) as caught:
        read_tuples(path, ids)
    assert caught.value.option == "columns"
    found = pairs(read_tuples(path, ids, columns=columns))
    assert found == {(str(r["user"]), str(r["film"])) for r in rows}


@pytest.mark.parametrize(("gap", "between"), [("nan", " "), ("", ","), ("NA", "\t")])
@pytest.mark.parametrize("turn", [np.array, np.transpose])
def test_a_matrix_with_no_ids_goes_by_its_shape(write, gap, between, turn):
    table = np.arange(20).reshape(4, 5) + 0.5
    table[[0, 0, 0, 0, 3], [0, 1, 3, 4, 4]] = np.nan
    text = pd.DataFrame(turn(table)).to_csv(header=False, index=False, na_rep=gap, sep=between)
    ids = {"a": [*"0123"], "b": [*"01234"]}
    file = read_tuples(write(text), ids, values="cells")
    assert file.columns["values"].tolist() == table[tuple(file.index)].tolist()
    assert file.index.size(1) == 15
    with pytest.raises(ReadError, match=r"no ids .* other ids"):
        read_tuples(write(text), {**ids, "a": [*"1234"]}, values="cells")


def test_the_davis_files_read_as_published(real_data):
    drugs, affinities, proteins = sorted((real_data / "davis").glob("*[-]*"))
    graphs = {"drug": read_graph(drugs), "protein": read_graph(proteins)}
    np.testing.assert_allclose(graphs["protein"].values, np.loadtxt(proteins))
    file = read_tuples(affinities, {name: g.ids for name, g in graphs.items()}, values="cells")
    np.testing.assert_allclose(file.columns["values"].view(68, 442), np.loadtxt(affinities))


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"values": "absent"}, "no column 'absent' among 'drug', 'protein', 'kd'"),
        ({"values": 0}, "positions count from 1"),
        ({"values": "drug"}, "holds ids"),
        ({"columns": {"gene": 1}}, "no graph 'gene'"),
        ({"columns": {"drug": 1, "protein": 1}}, "two graphs"),
        ({"threshold": "100"}, "as '<100'"),
        ({"threshold": ">100"}, "no tuple is '>100'"),
        ({"labels": "kd"}, "line 2: '3' .* not a label"),
        ({"labels": "kd", "values": "kd"}, "not both"),
        ({"weights": "kd"}, "line 3: '-2' .* no weight"),
    ],
)
def test_a_wrong_role_is_named(write, keywords, cause):
    with pytest.raises(ValueError, match=cause):
        read_tuples(write("drug,protein,kd\naspirin,P1,3\nheparin,P2,-2\n"), IDS, **keywords)


def test_an_error_in_a_frame_gives_its_row():
    frame = pd.DataFrame({"drug": ["aspirin", None, "asprin"], "protein": "P1"})
    with pytest.raises(ReadError, match="the tuples, row 2: 'asprin'"):
        read_tuples(frame, IDS, missing="error")


@pytest.mark.parametrize(
    ("typed", "meant"), [("D0002", "D00002"), ("d-902", "D00902"), ("aspiirin", "aspirin")]
)
def test_the_likeliest_slip_is_suggested(typed, meant):
    assert repr(meant) in suggest(typed, ["aspirin", *(f"D{n:05}" for n in range(1000))])
