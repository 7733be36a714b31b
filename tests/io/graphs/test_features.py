"""Feature tables as they come: mixed units, categories, lists, codes and gaps."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.impute import SimpleImputer
from sklearn.preprocessing import StandardScaler

from tgp_top import TOP
from tgp_top.io import ReadError, read_graph
from tgp_top.io.graphs import feature_encoding
from tgp_top.io.messages import Caution

RANDOM = np.random.default_rng(0)
IDS, GROUP = [f"d{n}" for n in range(40)], np.arange(40) % 4
NORMAL = RANDOM.normal(size=(40, 30))


def table(values, **columns):
    return pd.DataFrame(values).add_prefix("f").assign(**columns).set_axis(pd.Index(IDS, name="id"))


def cautions(file):
    return [note for note in file.notes if isinstance(note, Caution)]


def cosine(values):
    unit = values / np.linalg.norm(values, axis=1, keepdims=True)
    return unit @ unit.T


UNITS = {
    "scales": NORMAL[:, :3] * [1, 1000, 0.01],
    "offsets": NORMAL[:, :3] + np.array([1990, 5, 40]),
    "whole numbers": (NORMAL[:, :3] * [9, 5000, 2] + [40, 30000, 9]).round(),
    "one among many": NORMAL * np.r_[[1] * 29, 1000],
}
AS_THEY_ARE = {
    "one unit": RANDOM.random((40, 3)),
    "counts": RANDOM.poisson(50 / np.arange(1, 31), (40, 30)),
    "a few counts": RANDOM.poisson([1, 2, 90], (40, 3)) * (RANDOM.random((40, 3)) < 0.7),
    "embedding": NORMAL * np.r_[[1] * 29, 15],
    "components": np.linalg.qr(NORMAL)[0] / np.arange(1, 31) ** 1.5,
    "shares": RANDOM.dirichlet([20, 1, 1], 40),
}


@pytest.mark.parametrize("name", UNITS)
def test_columns_in_different_units_are_standardised(name):
    file = read_graph(table(UNITS[name]))
    np.testing.assert_allclose(file.values, StandardScaler().fit_transform(UNITS[name]))
    assert any("standardised" in note for note in file.notes) and not cautions(file)


@pytest.mark.parametrize("name", AS_THEY_ARE)
def test_counts_and_embeddings_stay_as_they_are(name):
    assert np.array_equal(read_graph(table(AS_THEY_ARE[name])).values, AS_THEY_ARE[name])


@pytest.mark.parametrize("gap", ["", "NA", "nan", "#N/A", "?"])
def test_a_gap_is_filled_and_counted(write, gap):
    values = AS_THEY_ARE["one unit"].copy()
    values[[0, 7], [1, 2]] = np.nan
    file = read_graph(write(table(values).to_csv(na_rep=gap)))
    np.testing.assert_allclose(file.values, SimpleImputer().fit_transform(values))
    assert cautions(file) == ["filled 2 gaps in 'f1', 'f2' with the mean of the column"]


WORDS = {
    "categories": [f"kind {g}" for g in GROUP],
    "lists": [f"a{g}|b{g}" if n % 8 < 4 else f"b{g}|a{g}" for n, g in enumerate(GROUP)],
    "lists with commas": [
        f"a{g}, b{g}" if n % 8 < 4 else f"b{g}, a{g}" for n, g in enumerate(GROUP)
    ],
    "lists of Python": [[f"a{g}", f"b{g}"][:: 1 if n % 8 < 4 else -1] for n, g in enumerate(GROUP)],
    "codes that are mostly digits": [("10001", "10002", "94043", "T8H1N")[g] for g in GROUP],
    "codes with leading zeros": [f"0{g}10" for g in GROUP],
}


@pytest.mark.parametrize("name", WORDS)
@pytest.mark.parametrize("saved", [False, True])
def test_nodes_are_alike_by_their_words(write, name, saved):
    frame = table(
        np.empty((40, 0)),
        title=[f"The {x}, a name" if x < "d2" else f"A {x}" for x in IDS],
        what=WORDS[name],
    )
    file = read_graph(write(frame.to_csv()) if saved else frame)
    np.testing.assert_allclose(cosine(file.values), GROUP[:, None] == GROUP, atol=1e-9)
    assert any(note.startswith("read 'title' as text") for note in file.notes)


def test_numbers_and_words_weigh_alike_and_a_named_code_is_no_number():
    frame = table(1000 * NORMAL[:, :1], kind=WORDS["categories"], zip=10000 + GROUP % 2)
    values = read_graph(frame).values
    squares = [np.square(part).sum(1).mean() for part in np.split(values, [1, 5], 1)]
    assert values.shape == (40, 7) and squares == pytest.approx([1, 1, 1])


def test_a_column_of_embeddings():
    frame = table(np.empty((40, 0)), name=IDS[::-1], vector=[*NORMAL[:, :5]])
    np.testing.assert_allclose(read_graph(frame, kind="features").values, NORMAL[:, :5])


def test_a_slip_among_numbers_is_still_an_error(write):
    with pytest.raises(ReadError, match=r"line 3: '0\.5x' in column 'b' is not a finite number"):
        read_graph(write("id,a,b\nd1,0.1,0.2\nd2,0.3,0.5x\nd3,0.4,0.1\n"))


@pytest.mark.parametrize("form", ["{} kg", "${}", "{} 000"])
def test_amounts_that_are_no_plain_numbers_get_a_warning(form):
    file = read_graph(table(NORMAL[:, :2], size=[form.format(n + 100) for n in range(40)]))
    assert file.values.shape == (40, 2) and "'size' may hold amounts" in cautions(file)[0]


def test_a_category_is_one_however_it_is_spelt():
    words = ["Café noir", "cafe\u0301  NOIR.", "tea", "\uff54ea"] * 10
    assert (
        read_graph(
            table(np.empty((40, 0)), name=IDS[::-1], kind=words), kind="features"
        ).values.shape[1]
        == 2
    )


def test_too_many_words_share_features_and_keep_their_likeness(monkeypatch):
    words = ["|".join(f"w{k}" for k in range(150 * g, 150 * g + 150)) for g in GROUP]
    monkeypatch.setattr(feature_encoding, "_MOST_CELLS", 0)
    values = read_graph(table(np.empty((40, 0)), genres=words)).values
    assert (
        values.shape[1] == 256
        and (cosine(values) > 0.6).tolist() == (GROUP[:, None] == GROUP).tolist()
    )


TAGS = pd.DataFrame([(x, f"{k}{g}") for x, g in zip(IDS, GROUP, strict=True) for k in "ab"])


@pytest.mark.parametrize(
    "header", [("drug", "tag"), ("id", "genres"), ("drug", "acts_on"), ("tag", "drug")]
)
def test_tags_describe_nodes_and_are_never_answers(header):
    tags = TAGS[[1, 0] if header[0] == "tag" else [0, 1]].set_axis(header, axis=1)
    pairs = [(x, f"p{g}") for x, g in zip(IDS[4:], GROUP[4:], strict=True)]
    with pytest.warns(match="as tags.*kind='edges'") if "acts_on" in header else np.errstate():
        model = TOP(route="spectral").fit({"drug": tags, "protein": None}, pairs)
    assert model.ids["drug"] == IDS
    assert model.predict({"drug": IDS[:4]}, 1)["protein"].tolist() == ["p0", "p1", "p2", "p3"]
    larger = model.add_nodes(tags[:1].replace({"d0": "new", "a0": "b2"}), "drug")
    assert larger.predict({"drug": "new"}, 1)["protein"].tolist() == ["p2"]


@pytest.mark.parametrize("order", [*permutations(["id", "class", "routes", "mass"])], ids=",".join)
def test_a_column_headed_id_may_stand_anywhere_among_the_features(order):
    columns = {"id": list("abcdefgh"), "class": ["acid", "base"] * 4, "mass": np.arange(8) / 3}
    frame = pd.DataFrame({**columns, "routes": ["oral|iv", "oral", "iv|skin", "skin"] * 2})
    expected, found = read_graph(frame), read_graph(frame[[*order]])
    assert found.ids == columns["id"] and found.values.shape == (8, 6)
    assert found.values @ found.values.T == pytest.approx(expected.values @ expected.values.T)


def test_features_that_pass_for_tags_get_a_warning(write):
    path = write("target,class,logp,drug\ncox,nsaid,1.2,aspirin\ncox,nsaid,3.5,ibuprofen\n")
    [warning] = [note for note in read_graph(path).notes if isinstance(note, Caution)]
    assert "without column 'drug'" in warning and "put its ids first" in warning
    assert not any(isinstance(note, Caution) for note in read_graph(path, kind="tags").notes)


def test_two_kinds_of_ids_with_no_header_stay_edges_with_a_warning(write):
    file = read_graph(path := write(TAGS.to_csv(index=False, header=False)))
    assert file.kind == "edges" and "--kind tags" in cautions(file)[0]
    assert read_graph(path, kind="tags").ids == IDS


@pytest.fixture(scope="module")
def mixed():
    frame = table(UNITS["scales"], kind=WORDS["lists"], code=WORDS["codes that are mostly digits"])
    frame.iloc[1, 0] = np.nan
    pairs = [(x, f"p{g}") for x, g in zip(IDS, GROUP, strict=True)]
    with pytest.warns(match="filled 1 gap"):
        return frame, TOP(head="none").fit({"drug": frame, "protein": None}, pairs)


@pytest.mark.filterwarnings("ignore:.*filled 1 gap")
@pytest.mark.parametrize("way", ["add_nodes", "update", "read first", "file"])
def test_a_new_nodes_features_are_treated_as_the_fits_were(mixed, way, write, tmp_path):
    frame, model = mixed
    model.save(tmp_path / "model")
    model, new = TOP.load(tmp_path / "model"), frame.iloc[[1], ::-1].rename({"d1": "new"})
    new = {
        "read first": lambda: read_graph(new, kind="features"),
        "file": lambda: write(new.to_csv()),
    }.get(way, lambda: new)()
    newer = model.update(graphs={"drug": new}) if way == "update" else model.add_nodes(new, "drug")
    [features] = newer._state.training.sides["drug"].nodes.features
    torch.testing.assert_close(features[40], features[1])


def test_a_new_node_with_just_one_of_the_features_is_no_edge(mixed):
    with pytest.raises(ValueError, match="features that this table lacks: 'f0'"):
        mixed[1].add_nodes(pd.DataFrame({"sku": ["new"], "kind": ["hiking"]}), "drug")


def test_a_category_that_the_fit_lacked_is_named(mixed):
    new = mixed[0][:1].rename({"d0": "new"}).assign(kind="Hikng")
    with pytest.warns(match="'kind' has categories that the fit lacked.*'hikng'"):
        mixed[1].add_nodes(new, "drug")


@pytest.mark.parametrize("word", ["unknown", "TBD", "not measured"])
def test_a_stray_word_among_numbers_is_a_gap(word, write):
    rows = [f"d{k},{k / 4},{k % 3}" for k in range(1, 9)]
    odd, blank = (read_graph(write("\n".join(["id,x,y", f"d0,{x},1", *rows]))) for x in (word, ""))
    assert (odd.values == blank.values).all() and f"took '{word}' in column 'x'" in cautions(odd)[0]


def test_amounts_that_recur_are_categories_with_a_warning():
    file = read_graph(table(NORMAL[:, :2], load=["1.2 kg", "900 g"] * 20))
    assert file.values.shape == (40, 4) and "a category of its own" in cautions(file)[0]


def test_an_array_of_new_features_is_standardised_too(mixed):
    pairs = [(x, f"p{g}") for x, g in zip(IDS, GROUP, strict=True)]
    model = TOP(head="none").fit({"drug": table(UNITS["offsets"]), "protein": None}, pairs)
    newer = model.add_nodes(mode="drug", features=UNITS["offsets"][[5]], ids=["new"])
    [features] = newer._state.training.sides["drug"].nodes.features
    torch.testing.assert_close(features[40], features[5])
    with pytest.raises(ValueError, match="fitted to the words in 'kind', 'code'"):
        mixed[1].add_nodes(mode="drug", features=np.ones((1, 3)), ids=["new"])
    with pytest.raises(ValueError, match="features that this table lacks: 'kind'"):
        mixed[1].add_nodes(mixed[0][:2].drop(columns="kind").rename({"d0": "x", "d1": "y"}), "drug")
