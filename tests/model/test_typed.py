"""Paths through other relations: each way in, and each call."""

import copy
import re
from functools import cache
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import roc_auc_score
from torch_geometric.data import Data, HeteroData
from torch_geometric.transforms import ToUndirected

from benchmarks.problems.planted import TARGET, planted
from tgp_top import TOP, evaluate, split_tuples
from tgp_top import _thresholds as thresholds
from tgp_top.baselines import Popularity
from tgp_top.cli import main
from tgp_top.evaluation import ogb_input
from tgp_top.nn import TOPPredictor
from tgp_top.terms.paths.walks import Walks

SIZE = 150
TYPES = ["entity", "relation", "entity"]
NO_GRAPHS = {"drug": None, "disease": None}


def frame(ends, index):
    rows = zip(ends, index.tolist(), strict=True)
    return pd.DataFrame({name: [f"{name[:2]}{node}" for node in row] for name, row in rows})


def tables(data):
    return {e[1]: frame(e[::2], data[e].edge_index) for e in data.edge_types if e != TARGET}


@cache
def problem(steps=2):
    return planted(steps, SIZE)


@cache
def of_hetero(steps=2):
    ids = {name: [f"{name[:2]}{n}" for n in range(SIZE)] for name in problem(steps).data.node_types}
    return TOP().fit(ToUndirected()(problem(steps).data), edge_type=TARGET, ids=ids)


@cache
def of_tables():
    data = problem().data
    return TOP().fit(NO_GRAPHS, frame(TARGET[::2], data[TARGET].edge_index), related=tables(data))


@cache
def triples():
    """The planted problem as one graph: the training and the test triples."""
    data = problem().data.to_homogeneous()
    every = torch.stack([data.edge_index[0], data.edge_type, data.edge_index[1]])
    last = every[1] == every[1].max()
    train, test = split_tuples(every[:, last], ratios=(9, 1))
    return torch.cat([every[:, ~last], train], 1), test


@pytest.fixture(scope="module", autouse=True)
def large_graphs():
    """So that a small knowledge graph takes the ways of a large one."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(thresholds, "KERNEL_ENTITIES", 100)
        patch.setattr(thresholds, "QUERIES", (300, 600))
        yield


def typed_data():
    train = triples()[0]
    return Data(edge_index=train[::2], edge_type=train[1], num_nodes=3 * SIZE)


@cache
def of_triples():
    return TOP(head="network").fit(typed_data(), relations="edge_type")


def area_by_ids(model):
    """On the test pairs whose ids are in some table."""
    pairs = frame(TARGET[::2], problem().test).assign(label=problem().labels.numpy())
    pairs = pairs[pairs.drug.isin(model.ids["drug"]) & pairs.disease.isin(model.ids["disease"])]
    return roc_auc_score(pairs.label, model.score(pairs[["drug", "disease"]]))


MODELS = [of_hetero, of_tables, of_triples]


@pytest.mark.parametrize("steps", [2, 3])
def test_a_planted_path_is_found_among_useless_edge_types(steps):
    _, test, labels, counts = problem(steps)
    assert (
        roc_auc_score(labels, of_hetero(steps).score(test)) > roc_auc_score(labels, counts) - 0.02
    )


def test_validation_tuples_drop_typed_paths_that_mislead():
    """The known pairs follow a planted path. The asked ones avoid it, and join popular nodes."""
    data, test, _, counts = problem()
    train = data[TARGET].edge_index
    generator = torch.manual_seed(0)
    val = torch.stack([row[torch.randperm(len(row), generator=generator)] for row in train])
    known = frame(TARGET[::2], train)
    chosen = TOP(head="linear").fit(NO_GRAPHS, known, frame(TARGET[::2], val), related=tables(data))
    assert "typed" in chosen.settings["bank"]["kernels"]
    assert "typed" not in chosen.settings["bank"]["used"]
    drug, disease = test[:, int(counts.argmax())].tolist()
    assert not any("path" in x for x in chosen.explain((f"dr{drug}", f"di{disease}")).terms)


def test_tables_do_as_well_and_what_they_walk_through_is_never_predicted():
    (_, _, labels, counts), model = problem(), of_tables()
    assert area_by_ids(model) > roc_auc_score(labels, counts) - 0.02
    assert model.node_types == ("drug", "disease") and set(model.ids) == {"drug", "disease"}
    assert model.predict({"drug": "dr3"}).disease.str.startswith("di").all()
    assert sum(note.startswith("related") for note in model.notes) == 4


def test_a_knowledge_graph_ranks_both_ends_and_the_relation():
    (train, test), model = triples(), of_triples()
    assert (
        model.node_types == ("node", "relation", "node")
        and "typed" in model.settings["bank"]["kernels"]
    )
    for mode, least in ((0, 0.15), (1, 0.8), (2, 0.15)):
        assert evaluate(model, test, mode, train)["mrr"] > least
    # The same triples, under the same settings, give the same model.
    again = TOP(**model.settings).fit({"entity": 3 * SIZE, "relation": 5}, train, node_types=TYPES)
    torch.testing.assert_close(again.score(test), model.score(test), atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("fitted", MODELS)
def test_a_cell_has_one_score_in_every_call_and_after_saving(fitted, tmp_path, monkeypatch):
    fitted().save(tmp_path / "model")  # Other tests share it, so it is fitted first.
    monkeypatch.setattr(thresholds, "WHOLE_CELLS", 0)
    monkeypatch.setattr(thresholds, "SHORTLIST", 30)
    model = TOP.load(tmp_path / "model", mmap=True)
    cells, close = model.known[:, ::97], {"atol": 2e-4, "rtol": 2e-4}
    scores = fitted().score(cells)
    for mode in range(len(cells)):
        every = model.score_all(cells, mode)
        torch.testing.assert_close(every.gather(1, cells[mode, :, None])[:, 0], scores, **close)
        best, nodes = model.recommend(cells, mode, 1)
        torch.testing.assert_close(every.gather(1, nodes), best, **close)
        exact = model.recommend(cells, mode, 1, tolerance=0)[0]
        assert (best > exact - 1e-3).float().mean() > 0.7
    why = model.explain(cells[:, 0])
    assert why.reasons == fitted().explain(cells[:, 0]).reasons


def test_only_distinct_cells_are_scored_but_all_get_their_score():
    model, queries = of_triples(), triples()[1][:, :7].repeat(1, 2)
    for mode in (0, 2):
        with patch.object(Walks, "reaches_few", return_value=False):
            plain = model.score_all(queries, mode)
        with patch.object(Walks, "reaches_few", return_value=True):
            torch.testing.assert_close(model.score_all(queries, mode), plain, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("fitted", [of_hetero, of_tables])
def test_a_reason_is_a_true_path_in_the_users_ids(fitted):
    data, test, _, counts = problem()
    drug, disease = test[:, int(counts.argmax())].tolist()
    reason = fitted().explain({"drug": f"dr{drug}", "disease": f"di{disease}"}).reasons[0]
    words = rf"dr{drug} targets pr(\d+), which causes di{disease} \(such a path was right (\d+)% of"
    protein, percent = map(int, re.match(words, reason).groups())
    assert [drug, protein] in data["targets"].edge_index.t().tolist()
    assert [protein, disease] in data["causes"].edge_index.t().tolist() and 35 < percent < 60


def caused_by(protein):
    source, target = problem().data["causes"].edge_index
    return {f"di{node}" for node in target[source == protein].tolist()}


PROTEIN = 7


@pytest.mark.parametrize("fitted", [of_hetero, of_tables])
def test_a_new_drug_gets_the_diseases_of_its_protein(fitted):
    edge = pd.DataFrame({"protein": [f"pr{PROTEIN}"], "drug": ["novel"]})
    model, expected = fitted().update(related={"targets": edge}), caused_by(PROTEIN)
    assert expected and set(model.predict({"drug": "novel"}, len(expected)).disease) == expected
    assert model.explain(("novel", min(expected))).reasons[0].startswith("novel targets pr7, which")
    with pytest.raises(ValueError, match="fits several relations"):
        fitted().update(related=[edge])


def test_an_update_reads_a_later_state_of_the_hetero_data():
    model, data, test = of_hetero(), ToUndirected()(problem().data), problem().test
    torch.testing.assert_close(
        model.update(graphs=data).score(test), model.score(test), atol=0.02, rtol=0
    )
    data = problem().data.clone()
    data["drug"].num_nodes += 1
    data["protein"].num_nodes += 1
    for name, edge in (("targets", [[SIZE], [PROTEIN]]), ("treats", test[:, :1].tolist())):
        data[name].edge_index = torch.cat([data[name].edge_index, torch.tensor(edge)], 1)
    newer, expected = model.update(graphs=data, ids={"drug": ["novel"]}), caused_by(PROTEIN)
    assert set(newer.predict({"drug": "novel"}, len(expected)).disease) == expected
    assert "targets pr7," in newer.explain(("novel", min(expected))).reasons[0]
    assert newer.known.size(1) == model.known.size(1) + 1
    added = model.add_nodes(mode="drug", ids=["blank"], similarity=torch.eye(SIZE)[:1])
    torch.testing.assert_close(added.score(test), model.score(test), atol=1e-4, rtol=1e-4)


def test_a_knowledge_graph_takes_new_entities_and_new_relations():
    model, new = of_triples(), 3 * SIZE
    more = torch.tensor([[new, 1, SIZE + PROTEIN], [0, 5, 1]]).t()
    newer = model.update(more, graphs={"node": new + 1, "relation": 6})
    expected = caused_by(PROTEIN)
    best = newer.recommend([[new], [4], [0]], 2, len(expected))[1][0] - 2 * SIZE
    assert {f"di{node}" for node in best.tolist()} == expected
    assert newer.score_all([[2], [5], [0]], 2).isfinite().all()


def test_the_module_and_ogb_take_triples(monkeypatch):
    (train, test), data = triples(), typed_data()
    top = TOPPredictor(data, relations="edge_type", head="network").eval()
    torch.testing.assert_close(top(test), of_triples().score(test), atol=1e-3, rtol=1e-3)
    top(test).sum().backward()
    assert all(parameter.grad.any() for parameter in top.parameters())
    monkeypatch.setattr(thresholds, "CANDIDATE_RULES", 1)  # The rules come from the state dict.
    other = TOPPredictor(data, relations="edge_type", head="linear").eval()
    other.load_state_dict(top.state_dict())
    torch.testing.assert_close(copy.deepcopy(other)(test), top(test))
    given = ogb_input(of_triples(), test, mode=2, known=train)
    assert (given["y_pred_neg"] > given["y_pred_pos"][:, None]).sum(1).median() < 10


def test_a_symmetric_relation_has_one_score_either_way_round():
    generator = torch.Generator().manual_seed(0)
    member = torch.stack([torch.arange(SIZE), torch.randint(25, (SIZE,), generator=generator)])
    pairs = (member[1, :, None] == member[1]).triu(1).nonzero().t()
    train, test = split_tuples(pairs, ratios=(1, 1))
    data = HeteroData({"user": {"num_nodes": SIZE}, "club": {"num_nodes": 25}})
    data["user", "in", "club"].edge_index = member
    data["user", "knows", "user"].edge_index = torch.cat([train, train.flip(0)], 1)
    model = TOP(hold_out="tuples").fit(data, edge_type="knows")
    table = model.score_all(torch.arange(SIZE).repeat(2, 1), 1)
    torch.testing.assert_close(table, table.t(), atol=1e-3, rtol=1e-3)
    assert evaluate(model, test, 1, train)["auc"] > 0.99


@pytest.mark.parametrize("kind", ["labels", "values"])
def test_labels_and_values_follow_paths(kind):
    data, rng = problem().data, np.random.default_rng(0)
    true = data[TARGET].edge_index
    index = torch.cat([true, torch.from_numpy(rng.integers(SIZE, size=true.shape))], 1)
    cells = frame(TARGET[::2], index).assign(y=(np.arange(index.size(1)) < true.size(1)) * 1.0)
    cells = cells.drop_duplicates(["drug", "disease"])
    model = TOP().fit(NO_GRAPHS, cells, related=tables(data), **{kind: "y"})
    assert area_by_ids(model) > 0.93


def test_the_command_line_fits_explains_and_updates(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = problem().data
    for name in ("targets", "causes"):
        tables(data)[name].to_csv(f"{name}.csv", index=False)
    frame(TARGET[::2], data[TARGET].edge_index).to_csv("treats.csv", index=False)
    (tmp_path / "more.csv").write_text(f"Drug;protein_id\nnovel;pr{PROTEIN}\n")
    fit = "fit --graph drug --graph disease --tuples treats.csv --out m"
    assert main([*fit.split(), "--related", "targets=targets.csv", "causes.csv"]) == 0
    out, err = capsys.readouterr()
    assert all(float(line.split()[3]) > 0.93 for line in out.splitlines() if " TOP " in line)
    assert "protein and disease (causes.csv): 4" in err and "warning" not in err and " TOP " in out
    assert main(["update", "m", "--related", "more.csv"]) == 0
    disease = min(caused_by(PROTEIN))
    assert main(["explain", "m", "--given", "drug=novel", "--given", f"disease={disease}"]) == 0
    assert f"novel targets pr7, which is linked to {disease} (such" in capsys.readouterr().err


PAIRS = pd.DataFrame({"user": [*"aabc"], "item": [*"xyxz"]})
FAULTS = {
    "two columns of ids": [PAIRS[["user"]].assign(tag="t", shop="s")],
    "no node type in common": [pd.DataFrame({"film": ["x"], "tag": ["t"]})],
    "no id in column 'item' is in the graph": [pd.DataFrame({"item": ["q"], "tag": ["t"]})],
    "takes data frames or files": [torch.zeros(2, 3, dtype=torch.long)],
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_faulty_table_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        TOP().fit({"user": None, "item": None}, PAIRS, related=FAULTS[message])


def test_what_paths_cannot_serve_is_refused_or_warned_of():
    tags, graphs = [pd.DataFrame({"item": ["x"], "tag": ["t"]})], {"user": None, "item": None}
    with pytest.raises(ValueError, match="takes no related"):
        Popularity().fit(graphs, PAIRS, related=tags)
    with pytest.raises(ValueError, match="related needs tuples of two nodes"):
        TOP().fit(graphs | {"day": None}, PAIRS.assign(day=[*"mmtt"]), related=tags)
    with pytest.warns(UserWarning, match="related is not used"):
        TOP(head="none").fit(graphs, PAIRS, related=tags)
    data = Data(
        edge_index=torch.tensor([[0, 1], [1, 2]]), edge_type=torch.tensor([0, 1]), num_nodes=3
    )
    with pytest.warns(UserWarning, match='relations="edge_type"'):
        TOP().fit(data)
    with pytest.raises(ValueError, match="the edges have only"):
        TOP().fit(data, relations="kind")
    data.edge_type = torch.tensor([0.5, 1])
    with pytest.raises(ValueError, match="a whole number from 0"):
        TOP().fit(data, relations="edge_type")


def test_a_table_that_is_left_out_as_a_copy_is_named():
    rows = frame(("user", "item"), torch.randint(40, (2, 300)))
    with pytest.warns(UserWarning, match="the related table 'views' repeats the tuples"):
        TOP(head="linear").fit({"user": None, "item": None}, rows[:280], related={"views": rows})


@pytest.mark.parametrize("dtype", [torch.int64, torch.uint8, torch.uint32])
def test_relations_may_be_a_column_of_any_whole_type_beside_unsigned_attributes(dtype):
    index, kinds = torch.randint(25, (2, 200)), torch.arange(200) % 3
    data = Data(edge_index=index, edge_reltype=kinds[:, None].to(dtype), num_nodes=25)
    data.stamp = torch.arange(200).to(torch.uint64)
    model = TOP(head="linear").fit(data, relations="edge_reltype")
    assert model.known.equal(torch.stack([index[0], kinds, index[1]]).unique(dim=1))
