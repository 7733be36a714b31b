"""What every model promises: the baselines, ``TOP()`` and ``TOP.paper()``."""

import copy
from functools import cache
from itertools import product

import networkx as nx
import pytest
import scipy.sparse
import torch
from torch_geometric.data import Data

from tgp_top import TOP, evaluate, split_tuples
from tgp_top.baselines import GRTF, LTKM, TF, NearestNeighbor, Popularity, RankSVM, tucker
from tgp_top.data.tuples.sets import TupleSet
from tgp_top.datasets import Synthetic

MODELS = {
    "TOP": TOP,
    "TOP.paper": TOP.paper,
    **{cls.__name__: cls for cls in (TF, GRTF, NearestNeighbor, RankSVM, LTKM, Popularity)},
}
# Where tuning is not the subject, these spare its time.
FIXED = {"TF": {"rank": 4, "gamma": 0.1}, "GRTF": {"rank": 4, "gamma": 0.03, "beta": 1.0}}
USE_GRAPHS = [name for name in MODELS if name not in ("TF", "Popularity")]
SIZES = (36, 30, 5)

every_model = pytest.mark.parametrize("name", MODELS)


def quick(name, **options):
    return MODELS[name](**FIXED.get(name, {}), **options)


@pytest.fixture(autouse=True)
def short_descents(monkeypatch):
    monkeypatch.setattr(tucker, "_MAX_STEPS", 40)
    monkeypatch.setattr(tucker, "_UNTUNED_STEPS", 40)


@cache
def problem():
    data = Synthetic(SIZES, 360)[0]
    return data, *split_tuples(data.tuples, 0)


@cache
def fitted(name):
    data, train, val, _ = problem()
    return quick(name).fit(data, train, val, 1)


def cells(sizes):
    return torch.tensor(list(product(*map(range, sizes)))).t()


def path(size):
    return nx.path_graph(size)


@every_model
def test_it_ranks_held_out_tuples_above_chance(name):
    # Two communities, in each of which a third of the candidates take part.
    graphs = [nx.barbell_graph(20, 0), nx.barbell_graph(24, 0)]
    a, b = tuples = cells((40, 48))
    train, val, test = split_tuples(tuples[:, (a // 20 == b // 24) & (b % 3 == 0)], 0)
    auc = evaluate(MODELS[name]().fit(graphs, train, val, 1), test, 1, known=train)["auc"]
    assert auc > 0.75


@every_model
@pytest.mark.parametrize("mode", range(3))
def test_score_all_agrees_with_score_and_ignores_the_ranked_row(name, mode):
    model, queries = fitted(name), problem()[3][:, :7].clone()
    table = model.score(cells(SIZES)).view(SIZES).movedim(mode, -1)
    expected = table[tuple(row for j, row in enumerate(queries) if j != mode)]
    queries[mode] = -5
    torch.testing.assert_close(model.score_all(queries, mode), expected, atol=1e-4, rtol=1e-3)
    assert (queries[mode] == -5).all()


@every_model
def test_recommend_gives_the_best_unknown_tuples(name):
    model, train = fitted(name), problem()[1]
    queries, known = train[:, :6], set(map(tuple, train.t().tolist()))
    scores, nodes = model.recommend(queries, 1, 4)
    table = model.score_all(queries, 1)
    for (a, _, c), row, best, chosen in zip(
        queries.t().tolist(), table, scores, nodes, strict=True
    ):
        free = [b for b in range(SIZES[1]) if (a, b, c) not in known]
        assert set(chosen.tolist()) <= set(free)
        torch.testing.assert_close(best, row[free].topk(4).values)
        torch.testing.assert_close(best, row[chosen])


@every_model
def test_only_training_tuples_are_known(name):
    assert fitted(name).known.equal(TupleSet(problem()[1]).index)


@every_model
def test_a_saved_model_answers_alike(name, tmp_path):
    model, test = fitted(name), problem()[3]
    model.save(tmp_path / "model")
    loaded = type(model).load(tmp_path / "model")
    assert loaded.score(test).equal(model.score(test))
    assert loaded.recommend(test, 1, 3)[1].equal(model.recommend(test, 1, 3)[1])
    assert (loaded.settings, loaded.ids) == (model.settings, model.ids)
    other = TF if name == "Popularity" else Popularity
    with pytest.raises(ValueError, match=f"holds a {type(model).__name__}"):
        other.load(tmp_path / "model")


@every_model
def test_a_fit_repeats_and_touches_nothing_else(name):
    data, train, val, test = problem()
    before, state = copy.deepcopy((data.to_dict(), train)), torch.get_rng_state()
    first = quick(name).fit(data, train, val, 1).score(test)
    assert torch.get_rng_state().equal(state)
    assert train.equal(before[1])
    for edge_type in data.edge_types:
        assert data[edge_type].edge_weight.equal(before[0][edge_type]["edge_weight"])

    # Neither the order of the tuples, nor repeats, nor links kept in the data set may matter.
    leaky = data.clone()
    leaky.tuples = test
    leaky["a", "to", "b"].edge_index = test[:2]
    torch.manual_seed(1)
    again = quick(name).fit(leaky, torch.cat([train.flip(1), train[:, :9]], 1), val, 1)
    torch.testing.assert_close(again.score(test), first)


@every_model
@pytest.mark.parametrize("sizes", [(40,), (14, 12), (6, 5, 4, 3)], ids=len)
def test_any_number_of_graphs_without_validation_tuples(name, sizes):
    data = Synthetic(sizes, 16 if len(sizes) == 1 else 40)[0]
    model = quick(name).fit(data, data.tuples)
    assert model.known.equal(TupleSet(data.tuples).index)
    scores = model.score(cells(sizes)).view(sizes)
    assert scores.isfinite().all()
    assert scores[tuple(data.tuples)].mean() > scores.mean()


@every_model
@pytest.mark.filterwarnings("ignore:kappa is 0 everywhere")
def test_every_kind_of_graph(name):
    similarity = torch.rand(6, 6)
    graphs = {
        "several": [similarity, path(6)],
        "sparse": scipy.sparse.coo_array(([2.0], ([0], [1])), shape=(4, 4)),
        "edgeless": Data(num_nodes=3),
        "none": 2,
    }
    train = torch.tensor([[0, 1, 2, 5], [0, 1, 1, 0], [0, 0, 1, 1], [0, 0, 0, 1]])
    model = quick(name).fit(graphs, train)
    assert (model.node_types, model.sizes) == (tuple(graphs), (6, 4, 3, 2))
    assert model.score(cells(model.sizes)).isfinite().all()


@pytest.mark.parametrize("name", USE_GRAPHS)
def test_a_node_without_tuples_follows_its_neighbours(name):
    cliques = nx.disjoint_union(nx.complete_graph(20), nx.complete_graph(20))
    train = torch.tensor([[1, 2, 3, 4, 21, 22, 23, 24]]).repeat(2, 1)
    model = quick(name).fit([cliques, cliques.copy()], train)
    near, far = model.score(torch.tensor([[0, 0, 20, 20], [1, 21, 21, 1]])).view(2, 2).t()
    assert (near > far).all()


@every_model
def test_a_symmetric_relation_scores_both_ways_alike(name):
    graph, train = path(9), torch.tensor([[0, 1, 2, 5], [3, 4, 4, 8]])
    model = quick(name, symmetric=(0, 1)).fit([graph, graph], train)
    table = model.score(cells((9, 9))).view(9, 9)
    torch.testing.assert_close(table, table.t())
    assert 0 not in model.recommend(torch.tensor([[3], [0]]), 1, 9)[1]


@every_model
def test_the_one_unknown_cell_is_found_and_none_is_an_error(name):
    graphs, full = [path(2), path(2)], cells((2, 2))
    scores, nodes = quick(name).fit(graphs, full[:, :3]).recommend(full[:, 3:], 1, 3)
    assert nodes.tolist() == [[1, -1, -1]]
    assert scores.isfinite().tolist() == [[True, False, False]]
    with pytest.raises(ValueError, match="no unknown tuple"):
        quick(name).fit(graphs, full)


@every_model
def test_bad_input_is_refused(name, tmp_path):
    for call in (lambda m: m.score(cells((1, 1))), lambda m: m.save(tmp_path / "model")):
        with pytest.raises(RuntimeError, match="not fitted"):
            call(quick(name))
    for node in (-1, SIZES[1]):
        with pytest.raises((ValueError, IndexError), match="'b'"):
            fitted(name).score(torch.tensor([[0], [node], [0]]))
    with pytest.raises(ValueError, match=r"edge \(0, 1\) is NaN"):
        quick(name).fit([torch.tensor([[1, torch.nan], [0, 1]]), 3], cells((1, 1)))


@every_model
def test_no_queries_give_no_scores(name):
    nothing = torch.empty(3, 0, dtype=torch.long)
    assert fitted(name).score(nothing).shape == (0,)
    assert fitted(name).score_all(nothing, 1).shape == (0, SIZES[1])
