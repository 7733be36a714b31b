"""Every form of a random study reads as the study itself."""

import numpy as np
import pytest

from tests import studies
from tgp_top.io import ReadError, read_graph, read_tuples

STUDIES = [studies.study(seed, style) for seed, style in enumerate([*studies.STYLES] * 2)]


def forms(table):
    return pytest.mark.parametrize("form", table.values(), ids=table)


def tuples_by_id(file, column=None):
    numbers = file.columns[column].tolist() if column else [1] * file.listed_index.size(1)
    rows = {}
    for (a, b), number in zip(file.listed_index.t().tolist(), numbers, strict=True):
        rows.setdefault((file.ids["drug"][a], file.ids["protein"][b]), []).append(number)
    return {pair: np.mean(each) for pair, each in rows.items()}


@forms({name: form for name, form in studies.EDGES.items() if name != "networkx"})
def test_edges(form, tmp_path):
    for study in STUDIES:
        graph = read_graph(studies.source(form(study), tmp_path / "f")[0])
        ends = zip(graph.values.row, graph.values.col, graph.values.data, strict=True)
        found = {frozenset((graph.ids[a], graph.ids[b])): weight for a, b, weight in ends}
        assert found == {frozenset((a, b)): weight for a, b, weight in study.edges.values}


@forms(studies.FEATURES)
def test_features(form, tmp_path):
    for study in STUDIES:
        graph = read_graph(studies.source(form(study), tmp_path / "f")[0])
        assert (graph.kind, set(graph.ids)) == ("features", set(study.features.index))
        np.testing.assert_array_equal(graph.values, study.features.loc[graph.ids])


@pytest.mark.parametrize("name", studies.MATRICES)
def test_matrices(name, tmp_path):
    for study in STUDIES:
        graph = read_graph(studies.source(studies.MATRICES[name](study), tmp_path / "f")[0])
        assert (graph.kind, set(graph.ids)) == ("matrix", set(study.matrix.index))
        apart = ~np.eye(len(graph.ids), dtype=bool) | ("diagonal" not in name)
        expected = study.matrix.loc[graph.ids, graph.ids].to_numpy()
        np.testing.assert_array_equal(graph.values[apart], expected[apart])


@forms(studies.PAIRS)
def test_pairs(form, tmp_path):
    for study in STUDIES:
        file = read_tuples(studies.source(form(study), tmp_path / "f")[0], study.ids)
        assert set(tuples_by_id(file)) == set(map(tuple, study.pairs.values))
        assert file.ids == study.ids and not file.columns


@pytest.mark.parametrize("column", ["label", "kd"])
def test_labels_and_values(column, tmp_path):
    role, table = ("labels", studies.LABELS) if column == "label" else ("values", studies.VALUES)
    for name, form in table.items():
        for study in STUDIES[:3]:
            source, keywords = studies.source(form(study), tmp_path / "f")
            found = tuples_by_id(read_tuples(source, study.ids, **keywords), role)
            assert found == study.listed.set_index(["drug", "protein"])[column].to_dict(), name


# With no graph to ask, nothing in these shows the order of the columns, or which are the ids.
UNTOLD = ("turned", "names first")


@forms({name: form for name, form in studies.PAIRS.items() if name not in UNTOLD})
def test_pairs_with_no_graphs_are_read_or_refused_with_an_option(form, tmp_path):
    for study in STUDIES[:2]:
        try:
            file = read_tuples(
                studies.source(form(study), tmp_path / "f")[0], {"drug": [], "protein": []}
            )
        except ReadError as error:
            assert error.option
        else:
            assert set(tuples_by_id(file)) == set(map(tuple, study.pairs.values))
