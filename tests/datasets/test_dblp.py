import math

import pytest
import torch
from torch_geometric.utils import to_dense_adj

from tgp_top.datasets import DBLP, citation_graphs

RECORDS = [
    ("1", "Ann,Bob", "V", "x y"),
    ("2", "Ann,Bob,Cy", "V", "x 1"),
    ("3", "Bob,Cy,Dee", "W", "y 1 2"),
    ("4", "Eve,Fay", "W", "z"),
    ("5", "Eve,Fay", "W", ""),
]


def write(path, records):
    blocks = (
        f"#*Title {key}\n#@{authors}\n#c{venue}\n#index{key}\n"
        + "".join(f"#%{cited}\n" for cited in references.split())
        for key, authors, venue, references in records
    )
    path.write_text("\n".join(blocks))
    return path


def test_the_recipe_on_a_file_of_ones_own(tmp_path, monkeypatch):
    monkeypatch.setattr(citation_graphs, "_NEIGHBORS", 9)
    data = DBLP(tmp_path, path=write(tmp_path / "own.txt", RECORDS))[0]
    assert data.ids == {
        "author": ["Ann", "Bob", "Cy"],
        "paper": ["1", "2", "3"],
        "venue": ["V", "W"],
    }
    assert data.titles == ["Title 1", "Title 2", "Title 3"]
    tuples = [(0, 0, 0), (0, 1, 0), (1, 0, 0), (1, 1, 0), (1, 2, 1), (2, 1, 0), (2, 2, 1)]
    assert sorted(map(tuple, data.tuples.t().tolist())) == tuples

    # The bags: 1 has x, y and is cited by 2, 3; 2 has x, 1 and is cited by 3; 3 has y, 1, 2.
    near, far = 2 / math.sqrt(12), 1 / math.sqrt(12)
    expected = {
        "author": [[0, 2.0, 1], [2, 0, 2], [1, 2, 0]],
        "paper": [[0, near, far], [near, 0, 1 / 3], [far, 1 / 3, 0]],
        "venue": [[0, 2 / 6], [2 / 6, 0]],
    }
    for name, matrix in expected.items():
        store = data[name, "similar", name]
        got = to_dense_adj(store.edge_index, edge_attr=store.edge_weight)[0]
        torch.testing.assert_close(got, torch.tensor(matrix))


def test_an_edited_file_is_processed_again(tmp_path):
    counts = [
        DBLP(tmp_path, path=write(tmp_path / "own.txt", records))[0].tuples.size(1)
        for records in (RECORDS, RECORDS[:2])
    ]
    assert counts == [7, 4]


@pytest.mark.parametrize("records", [RECORDS[:1], [("1", "", "", "")]])
def test_records_that_give_no_tuple(tmp_path, records):
    with pytest.raises(ValueError, match="give no tuple"):
        DBLP(tmp_path, path=write(tmp_path / "own.txt", records))


def test_an_unknown_domain(tmp_path):
    with pytest.raises(ValueError, match="domain must be one of ai"):
        DBLP(tmp_path, "biology")


@pytest.mark.filterwarnings("ignore:.*not UTF-8")
@pytest.mark.parametrize("domain", ["data", "hci", "high_performance", "networks"])
def test_the_real_files(real_data, tmp_path, domain):
    data = DBLP(tmp_path, domain)[0]
    sizes = [store.num_nodes for store in data.node_stores]
    assert [len(set(ids)) for ids in data.ids.values()] == sizes and len(data.titles) == sizes[1]
    assert data.tuples.unique(dim=1).shape == data.tuples.shape
    assert (data.tuples.amax(1) < torch.tensor(sizes)).all()
    if domain == "networks":
        assert (*sizes, data.tuples.size(1)) == (5622, 7260, 9, 12130)
