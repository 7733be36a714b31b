import pytest

from tgp_top.io import ReadError, read_graph, read_tuples

IDS = {"drug": ["aspirin", "caffeine", "heparin"], "protein": ["P1", "P2"]}


@pytest.mark.parametrize(
    "text",
    [
        "heparin,P1\naspirin,P2\n",
        "Protein,Drug\nP1,heparin\nP2,aspirin\n",
        "protein_id,year,drugs\nP1,1999,heparin\nP2,2001,aspirin\n",
        "compound,target\nheparin,P1\naspirin,P2\n",
        "protein,compound\nP1,heparin\nP2,aspirin\n",
        ",compound,target\n0,heparin,P1\n1,aspirin,P2\n",
        "heparin,P1,1\naspirin,P1,0\naspirin,P2,1\n",
        "drug,protein,binds\nheparin,P1,TRUE\naspirin,P1,no\naspirin,P2,yes\n",
        "drug,protein,score\nheparin,P1,0.5\naspirin,P2,1\n",
        "P1,heparin\nP2,aspirin\n",
        "compound,target,new,old,label\nheparin,P1,0,1,1\naspirin,P2,1,0,1\n",
        ",P2,P1\nheparin,0,1\naspirin,1,0\n",
        "protein,heparin,caffeine,aspirin\nP1,1,0,0\nP2,0,0,1\n",
        "aspirin caffeine heparin\nP1 0 0 1\nP2 1 0 0\n",
    ],
)
def test_layouts_give_the_same_tuples(write, text):
    tuples = read_tuples(write(text), IDS)
    assert tuples.index.tolist() == [[0, 2], [1, 0]]
    assert tuples.ids == IDS


def test_repeats_and_zero_labels_are_counted(write):
    tuples = read_tuples(write("aspirin,P1,1\naspirin,P1,1\nheparin,P2,0\n"), IDS)
    assert tuples.index.tolist() == [[0], [0]]
    assert tuples.negative_index.tolist() == [[2], [1]]
    assert tuples.listed_index.tolist() == [[0, 0, 2], [0, 0, 1]]
    assert tuples.columns["labels"].tolist() == [1, 1, 0]
    assert tuples.notes[1:] == ("1 repeated tuple, each one more observation",)
    assert "2 true and 1 false" in tuples.summary


def test_a_first_row_of_ids_in_the_wrong_case_is_not_dropped_as_a_header(write):
    tuples = read_tuples(write("ASPIRIN,p1\nheparin,P2\n"), IDS)
    assert tuples.missing == {"drug": ["ASPIRIN"], "protein": ["p1"]}


def test_a_missing_id_is_added_skipped_or_refused_but_always_reported(write):
    path = write("asprin,P1\nheparin,P2\n")
    example = "line 1: 'asprin' is not an id of drug; the nearest is 'aspirin'"
    added, skipped = (read_tuples(path, IDS, missing=missing) for missing in ("add", "skip"))
    assert added.ids["drug"] == [*IDS["drug"], "asprin"]
    assert added.index.tolist() == [[2, 3], [1, 0]]
    assert (skipped.ids, skipped.index.tolist()) == (IDS, [[2], [1]])
    assert "left out 1 tuple" in skipped.notes[1]
    for tuples in (added, skipped):
        assert tuples.missing == {"drug": ["asprin"]}
        assert example in tuples.notes[0]
    with pytest.raises(ReadError, match=example):
        read_tuples(path, IDS, missing="error")


@pytest.mark.parametrize("header", ["effect,drug,drug", "effect,Drug 1,Drug 2"])
def test_one_graph_fills_two_modes_and_another_takes_its_ids_from_the_file(write, header):
    path = write(f"{header}\nrash,heparin,aspirin\nnausea,aspirin,caffeine\n")
    ids = {"drug": IDS["drug"], "effect": []}
    tuples = read_tuples(path, ids, node_types=["drug", "drug", "effect"])
    assert tuples.ids["effect"] == ["rash", "nausea"]
    assert tuples.index.tolist() == [[0, 2], [1, 0], [1, 0]]


def test_a_matrix_whose_ids_fit_both_ways_needs_its_rows_named(write):
    path, ids = write(",0,1\n0,0,1\n1,0,0\n"), {"a": ["0", "1"], "b": ["0", "1"]}
    with pytest.raises(ReadError, match="rows may be a or b") as caught:
        read_tuples(path, ids)
    assert caught.value.option == "rows"
    assert read_tuples(path, ids, rows="a").index.tolist() == [[0], [1]]
    assert read_tuples(path, ids, rows="b").index.tolist() == [[1], [0]]


def test_a_table_of_zeros_and_ones_is_not_taken_for_a_matrix(write):
    ids = {"a": ["0", "1", "2"], "b": ["0", "1"]}
    assert read_tuples(write("2,0,1\n0,1,1\n1,1,0\n"), ids).index.tolist() == [[0, 2], [1, 0]]


def test_tuples_are_told_apart_when_the_sizes_multiply_past_int64(write):
    ids = {"n": [f"n{i}" for i in range(2**13)]}
    path = write("n8191,n8191,n8191,n8191,n8191\nn4095,n8191,n8191,n8191,n8191\n")
    assert read_tuples(path, ids, node_types="nnnnn").index[0].tolist() == [4095, 8191]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("P1,P2\nP2,P1\n", "column 1 are those of protein, not drug"),
        ("drug,protein\nASPIRIN,P1\n", "no id in column 'drug' .* the nearest is 'aspirin'"),
        ("aspirin\nheparin\n", "line 1: .* too few columns"),
        ("aspirin,P1,rash\n", "3 columns for 'drug', 'protein'"),
        ("aspirin,P1,1\nheparin,P1,0\nheparin,P2,2\n", "line 3: '2' .* not a label of 0 or 1"),
        ("drug,protein,sign\naspirin,P1,-1\nheparin,P1,-1\n", "no tuple is marked 1"),
        (
            "drug,protein,y\naspirin,P1,-1\nheparin,P1,0\nheparin,P2,1\n",
            "line 2: '-1' .* not a label",
        ),
        ("drug,protein,a,b\naspirin,P1,1,no\nheparin,P1,0,yes\n", "may both be the labels"),
        ("drug,protein,outcome\naspirin,P1,up\nheparin,P1,down\n", "may say which rows are true"),
        ("drug,protein,x\naspirin,P1,weak\nheparin,P1,inactive\n", "'weak' .* not a label"),
        ("drug,protein\naspirin,P1\nprotein,drug\nP2,heparin\n", "line 3: .* in another order"),
        ("aspirin,P1,3,0.5\nheparin,P1,4,0.2\n", "4 columns for"),
        (",P1,P2\naspirin,3.5,\nheparin,1,2\n", "`values` settles"),
        (",aspirin,caffeine,heparin,x\nP1,0,1,0\nP2,0,0,1\n", "line 1: the header"),
        ("0,1,0,1\n1,0,0,1\n", "with no ids numbers its 2 rows"),
        ("drug,protein,label\naspirin,P1,0\n", "no tuple is marked 1"),
        (",aspirin,caffeine,heparin\nP1,0,0,0\n", "no tuple is marked 1"),
        (",aspirin,caffeine,heparin\nP1,0,1,0\nP2,0,0.5,1\n", "line 3: '0.5' .* not 0 or 1"),
        ("aspirin,\\N\nheparin,\n", "line 1: no row has all its ids"),
    ],
)
def test_errors_name_their_cause(write, text, cause):
    with pytest.raises(ReadError, match=cause):
        read_tuples(write(text), IDS)


def test_bad_arguments_are_named(write):
    path = write("aspirin,P1\n")
    with pytest.raises(ValueError, match=r"node_types.*got 'gene'"):
        read_tuples(path, IDS, node_types=["drug", "gene"])
    with pytest.raises(ValueError, match="'drug' repeat"):
        read_tuples(path, {**IDS, "drug": ["a", "a"]})
    with pytest.raises(TypeError, match="must be strings"):
        read_tuples(path, {**IDS, "drug": [0, 1]})


def test_the_enzyme_files_read_as_published(real_data):
    folder = real_data / "yamanishi"
    drugs, proteins = (read_graph(folder / f"e_simmat_{part}.txt") for part in ("dc", "dg"))
    assert (drugs.values.shape, proteins.values.shape) == ((445, 445), (664, 664))
    assert drugs.values[drugs.ids.index("D00002"), drugs.ids.index("D00005")] == 0.515625
    tuples = read_tuples(folder / "e_admat_dgc.txt", {"drug": drugs.ids, "protein": proteins.ids})
    assert tuples.index.shape == (2, 2926)
    assert [drugs.ids.index("D00002"), proteins.ids.index("hsa10")] in tuples.index.t().tolist()
    assert not tuples.missing
