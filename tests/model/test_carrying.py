"""A fitted model on other nodes."""

from functools import cache

import pandas as pd
import pytest
import torch
from torch_geometric.data import Batch, Data

from benchmarks.problems.generated import CASES, near
from benchmarks.problems.planted import TARGET, planted
from tgp_top import TOP, _thresholds, evaluate

KINDS = [name for name in CASES if not name.startswith(("TOPL", "TOPPr", "horizon", "context"))]


def carried(model, job):
    given = job.part(slice(job.cut)) | {"extra": job.keywords.get("extra")}
    return model.on(job.graphs, job.train, **given)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", KINDS)
def test_each_kind_has_its_own_scores_on_its_own_data_and_works_on_other(name, few_folds, tmp_path):
    job, other = (CASES[name][0](size) for size in (100, 60))
    model = job.fit("cpu")
    scores = model.score(job.test)
    again = carried(model, job).score(job.test)
    assert torch.corrcoef(torch.stack([scores, again]))[0, 1] > 0.99
    moved = carried(model, other)
    assert max(moved.sizes) < 100 and moved.score(other.test).isfinite().all()
    assert model.score(job.test).equal(scores)
    if "extra" not in job.keywords:
        moved.save(tmp_path / "x")
        assert TOP.load(tmp_path / "x").score(other.test).equal(moved.score(other.test))


def family(prefix, size):
    """Grandparents follow from parents, and likes from nothing."""
    rows = [(n, "parent", n // 2) for n in range(2, size)]
    rows += [(n, "grandparent", n // 4) for n in range(4, size)]
    rows += [(n, "likes", 7 * n % size) for n in range(1, size)]
    rows = [(f"{prefix}{a}", kind, f"{prefix}{b}") for a, kind, b in rows]
    return pd.DataFrame(rows, columns=["head", "relation", "tail"])


@cache
def of_triples():
    graphs = {"entity": None, "relation": None}
    return TOP().fit(graphs, family("a", 200), node_types=["entity", "relation", "entity"])


def test_relations_are_matched_by_name():
    other = family("b", 90).query("relation != 'likes'")[::-1]
    hidden = other.query("relation == 'grandparent'")[::4]
    moved = of_triples().on(None, other.drop(hidden.index))
    assert moved.ids["relation"] == of_triples().ids["relation"] and "a1" not in moved.ids["entity"]
    found = moved.predict(hidden[["head", "relation"]], 1)
    assert found.iloc[:, 2].tolist() == hidden["tail"].tolist()
    with pytest.raises(ValueError, match="'hates' was not in the fit"):
        of_triples().on(None, family("b", 90).replace("likes", "hates"))


def test_numbered_relations_must_be_the_fits():
    def graph(size, kinds):
        edges = near(size, 4 * size)
        return Data(edge_index=edges, kind=(edges[1] - edges[0]) % size % kinds, num_nodes=size)

    model = TOP().fit(graph(100, 4), relations="kind")
    assert model.on(graph(70, 3)).sizes == (70, 4, 70)
    with pytest.raises(ValueError, match="relation '4' was not in the fit"):
        model.on(graph(70, 5))


def test_edge_types_are_matched_by_name():
    model = TOP().fit(planted(2, 200).data, edge_type=TARGET)
    data, test, labels, _ = planted(2, 150, seed=1)
    first = data.edge_types[0]
    edges = data[first].edge_index
    del data[first]
    with pytest.raises(ValueError, match=rf"{first[1]}.* is missing here"):
        model.on(data)
    data[first].edge_index = edges
    assert evaluate(model.on(data), test, labels=labels)["auc"] > 0.9


def test_the_columns_of_a_table_are_matched_by_name():
    def tables(size):
        frame = (
            pd.DataFrame(torch.randn(size, 3).numpy(), columns=[*"xyz"])
            .add_prefix("f")
            .reset_index(names="id")
        )
        return frame, pd.DataFrame(near(size, 8 * size).t().numpy(), columns=["user", "item"])

    items, links = tables(80)
    model = TOP().fit({"user": None, "item": items}, links)
    items, links = tables(50)
    scores = [
        model.on({"item": x}, links).score(links) for x in (items, items.iloc[:, [0, 3, 1, 2]])
    ]
    torch.testing.assert_close(*scores)
    with pytest.raises(ValueError, match="fy"):
        model.on({"item": items.drop(columns="fy")}, links)
    with pytest.raises(ValueError, match="item was fitted with features"):
        model.on(None, links)
    with pytest.raises(ValueError, match="no node type 'film'"):
        model.on({"film": items}, links)


def ring(size):
    edges = near(size, 5 * size, 1, 6)
    angles = torch.arange(size) * 2 * torch.pi / size
    x = torch.stack([angles.sin(), angles.cos(), torch.rand(size)], 1)
    return Data(x=x, edge_index=torch.cat([edges, edges.flip(0)], 1).unique(dim=1))


@pytest.mark.parametrize("sizes", [(150, 60), (60, 150)])
def test_a_graph_may_lie_on_the_other_side_of_a_limit(sizes, monkeypatch):
    monkeypatch.setattr(_thresholds, "DENSE_SIMILARITY_NODES", 100)
    moved = TOP().fit(ring(sizes[0])).on(ring(sizes[1]))
    close, far = (moved.score(near(sizes[1], 200, *x)).mean() for x in ((1, 4), (20, 30)))
    assert close > far + 1


@pytest.mark.parametrize("has_shortlists", [False, True])
@pytest.mark.parametrize("is_fitted", [False, True])
def test_no_link_joins_two_graphs_of_a_batch(has_shortlists, is_fitted, monkeypatch, tmp_path):
    if has_shortlists:
        monkeypatch.setattr(_thresholds, "WHOLE_CELLS", 0)
        monkeypatch.setattr(_thresholds, "SHORTLIST", 8)
    batch = Batch.from_data_list([ring(size) for size in (20, 30, 25, 14)])
    (TOP().fit(batch) if is_fitted else TOP().fit(ring(100)).on(batch)).save(tmp_path / "x")
    model = TOP.load(tmp_path / "x")
    nodes = model.recommend(torch.arange(89).repeat(2, 1), 1, 2)[1]
    assert (nodes >= 0).all() and (batch.batch[nodes] == batch.batch[:, None]).all()
    assert torch.equal(*batch.batch[model.top_tuples(5000)[1]])
    assert model.score([[0], [40]]) == -torch.inf


@pytest.mark.parametrize(
    ("given", "message"),
    [({"values": [1.0] * 50}, "cannot have values"), ({"times": range(50)}, "without times")],
)
def test_other_columns_than_the_fits_are_refused(given, message):
    with pytest.raises(ValueError, match=message):
        TOP().fit([30, 30], near(30, 90)).on([20, 20], near(20, 50), **given)
