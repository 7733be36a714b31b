"""Headers and keys say what a table is, before the order of its columns does."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest

from tgp_top import TOP
from tgp_top.io import read_graph, read_tuples
from tgp_top.io.messages import Caution

RANDOM = np.random.default_rng(0)
COLOURS = ["amber", "teal", "plum", "slate", "coral"]
WINES = pd.DataFrame(
    {
        "wine": [f"w{k}" for k in range(40)],
        "colour": RANDOM.choice(COLOURS, 40),
        "acidity": RANDOM.uniform(2, 9, 40).round(2),
    }
)
TASTINGS = pd.DataFrame({"taster": np.arange(160) % 23, "wine": np.arange(160) % 40})
FACTS = pd.DataFrame(
    [(f"e{k % 17}", f"r{k % 3}", f"e{k * 5 % 19}") for k in range(90)],
    columns=["subject", "predicate", "object"],
)
TRIPLE = ["entity", "relation", "entity"]
NO_IDS = {"entity": [], "relation": []}


def rows_of(file, types):
    named = (np.array(file.ids[name])[row] for name, row in zip(types, file.index, strict=True))
    return set(zip(*named, strict=True))


def same_graph(table, other):
    first, second = read_graph(table), read_graph(other)
    return first.ids == second.ids and np.allclose(first.values, second.values)


@pytest.mark.parametrize("order", permutations(range(3)), ids=str)
@pytest.mark.parametrize("roles", [[*FACTS], ["head", "relation", "tail"], [*"spo"], [*"hrt"]])
def test_roles_are_found_in_any_order_and_beside_other_ids(roles, order):
    table = FACTS.set_axis(roles, axis=1).iloc[:, [*order]]
    for each in (
        table,
        table.assign(first_seen_as="was-" + FACTS["subject"]).iloc[:, [3, 0, 1, 2]],
    ):
        found = read_tuples(each, NO_IDS, node_types=TRIPLE)
        assert rows_of(found, TRIPLE) == {*FACTS.itertuples(index=False)}


@pytest.mark.parametrize("key", ["wine", "wineId", "wine_id", "id"])
@pytest.mark.parametrize("feature", [2000 + np.arange(40) % 7, np.arange(40) % 6, WINES["acidity"]])
def test_one_row_for_each_numbered_node_describes_it(key, feature):
    model = TOP(head="none").fit(
        {"taster": None, "wine": pd.DataFrame({key: range(40), "vintage": feature})}, TASTINGS
    )
    assert model.sizes == (23, 40) and any("feature table" in note for note in model.notes)


@pytest.mark.parametrize("name", ["drivers", "circuits", "races", "qualifying"])
def test_a_real_table_with_a_key_describes_nodes(real_data, name):
    path = real_data / "f1" / f"{name}.csv"
    found = read_graph(path)
    assert found.kind == "features" and len(found.ids) == len(pd.read_csv(path))


def test_a_row_that_comes_again_is_one_row():
    assert same_graph(pd.concat([WINES, WINES[3:7]], ignore_index=True), WINES)


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (1, 0, 2, 3), (3, 2, 0, 1)], ids=str)
def test_tags_describe_the_column_that_is_headed_as_the_graph(order):
    tags = pd.DataFrame(
        {
            "tasterId": 100 + np.arange(80) % 23,
            "wineId": np.arange(80) // 2,
            "tag": RANDOM.choice(COLOURS, 80),
            "timestamp": 1_600_000_000 + 977 * np.arange(80),
        }
    )
    model = TOP(head="none").fit({"taster": None, "wine": tags.iloc[:, [*order]]}, TASTINGS)
    assert model.ids["wine"] == [*map(str, range(40))]


def test_the_row_that_heads_the_ids_is_the_header_under_one_of_groups(write):
    wines = WINES.rename(columns={"wine": "id"})
    assert same_graph(write("Bottle,,Laboratory\n" + wines.to_csv(index=False)), wines)


def test_a_long_table_is_the_wide_one():
    long = WINES.melt("wine", var_name="feature").astype(str)
    assert same_graph(long, WINES)


def test_categories_may_be_parted_by_spaces():
    lists = [RANDOM.choice(COLOURS, 1 + k % 3, replace=False) for k in range(40)]
    wines = WINES.rename(columns={"wine": "id"})
    spaced, piped = (wines.assign(colour=[*map(mark.join, lists)]) for mark in " |")
    assert same_graph(spaced, piped)


@pytest.mark.parametrize(
    "cells", [["1", "2", "3", "4+"] * 10, ["<5", "5", "6", "7"] * 10, [""] * 36 + ["09:30"] * 4]
)
def test_an_untidy_column_keeps_the_other_features(cells):
    found, clean = read_graph(WINES.assign(other=cells)), read_graph(WINES)
    assert found.ids == clean.ids and found.values.shape[1] >= clean.values.shape[1]


@pytest.mark.parametrize("name", ["ean", "barcode", "reference"])
def test_a_long_code_is_no_quantity(name):
    codes = 4_000_000_000_000 + RANDOM.integers(10**11, size=40)
    assert same_graph(WINES.assign(**{name: codes}), WINES)


def test_a_time_of_day_is_no_id(write):
    rows = [
        (f"2020-03-{1 + k // 9:02}", f"{8 + k % 9}:{k % 6}5", k, f"w{k % 7}") for k in range(99)
    ]
    path = write(pd.DataFrame(rows).to_csv(header=False, index=False))
    found = read_tuples(path, {"bill": [], "wine": []}, times=1)
    assert found.ids["bill"] == [*map(str, range(99))]
    assert found.columns["times"][0] == np.datetime64("2020-03-01T08:05")


def test_an_unnamed_column_of_zeros_is_no_label(write):
    table = FACTS.assign(step=np.arange(90) * 10, spare=0)
    found = read_tuples(
        write(table.to_csv(header=False, index=False)), NO_IDS, node_types=TRIPLE, times=4
    )
    assert "labels" not in found.columns and found.index.size(1) == 90


@pytest.mark.parametrize("title", ["Spring tasting\n", "Tasting 2026\n", "Tasting notes\n\n"])
@pytest.mark.parametrize("has_graphs", [False, True])
def test_a_title_with_a_word_for_each_column_is_no_tuple(write, title, has_graphs):
    rows = {(f"T{k % 6}", f"W{k % 7}") for k in range(30)}
    ids = {name: sorted({row[j] for row in rows}) * has_graphs for j, name in enumerate(TASTINGS)}
    found = read_tuples(write(title + "".join(f"{a} {b}\n" for a, b in sorted(rows))), ids)
    assert rows_of(found, [*TASTINGS]) == rows


def test_a_column_of_queries_that_the_model_lacks_is_named():
    model = TOP(head="none").fit({"taster": None, "wine": None}, TASTINGS)
    with pytest.warns(UserWarning, match="'city'"):
        model.predict(pd.DataFrame({"taster": [3, 3], "city": ["Oslo", "Lima"]}), top=1)


def test_numbers_with_a_fault_do_not_turn_features_into_a_bare_list():
    found = read_graph(WINES.assign(acidity=["unknown", *WINES["acidity"][1:]]))
    assert found.kind == "features"
    assert any("'unknown'" in note for note in found.notes if isinstance(note, Caution))
