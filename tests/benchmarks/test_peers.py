import itertools
from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
import torch
import torch_geometric.nn as pyg

from benchmarks.peers import gnn, kge, nrlmf, ridge, softmax, triples, tuning
from benchmarks.problems import Case, measures, protocols
from benchmarks.problems.measures import Cells, FilteredRanks, TopK
from benchmarks.problems.stream_measures import NextReceivers
from benchmarks.results.methods import METHODS, SCALING
from tgp_top.data.graphs.adjacency import Adjacency
from tgp_top.datasets import Synthetic


def nrlmf_by_its_equations(similarities, links, settings, factors, steps):
    laplacians = []
    for similarity in similarities:
        others = similarity - 9 * np.eye(len(similarity))
        kept = similarity * (others >= np.sort(others)[:, [-5]])
        laplacians.append((np.diag(kept.sum(0) + kept.sum(1)) - kept - kept.T) / 2)
    known, (left, right) = torch.from_numpy(links), map(torch.from_numpy, laplacians)
    u, v = (factor.double().requires_grad_() for factor in factors)
    optimizers = [torch.optim.Adagrad([x], lr=0.5, eps=0, maximize=True) for x in (u, v)]
    for optimizer in optimizers * steps:
        optimizer.zero_grad()
        p = (u @ v.t()).sigmoid()
        objective = (5 * known * p.log() + (1 - known) * (1 - p).log()).sum()
        objective -= settings["decay"] / 2 * (u.square().sum() + v.square().sum())
        objective -= settings["alpha"] / 2 * (u.t() @ left @ u).trace()
        objective -= settings["beta"] / 2 * (v.t() @ right @ v).trace()
        objective.backward()
        optimizer.step()
    u, v = u.detach().numpy(), v.detach().numpy()
    for factor, similarity, count in zip(
        (u, v), similarities, (links.sum(1), links.sum(0)), strict=True
    ):
        for node in np.flatnonzero(count == 0):
            near = sorted(np.flatnonzero(count), key=lambda other: -similarity[node, other])[:5]
            factor[node] = np.average(factor[near], 0, similarity[node, near])
    return u @ v.T


def test_nrlmf_follows_its_equations(monkeypatch):
    settings = {"decay": 0.5, "alpha": 2.0, "beta": 0.25}
    for name, value in {"RANK": 4, "_STEPS": 8, "_BLOCK_CELLS": 1}.items():
        monkeypatch.setattr(nrlmf, name, value)
    rng = np.random.default_rng(0)
    similarities = [(x + x.T) / 2 for x in (rng.random((n, n)) for n in (70, 12))]
    links = (rng.random((70, 12)) < 0.2).astype(float)
    links[3], links[:, 5] = 0, 0
    train = torch.from_numpy(np.stack(links.nonzero()))
    graphs = dict(zip("ab", map(torch.from_numpy, similarities), strict=True))
    torch.manual_seed(0)
    [model] = nrlmf.train(Case(graphs, ("a", "b"), train, None), **settings)
    torch.manual_seed(0)
    start = [torch.randn(n, 4) / 2 for n in links.shape]
    np.testing.assert_allclose(
        model.score_all(torch.arange(70).repeat(2, 1), 1),
        nrlmf_by_its_equations(similarities, links, settings, start, 8),
        atol=1e-3,
    )


def random_graph():
    return Adjacency.from_edges(torch.randint(9, (2, 14)), torch.rand(14), 10)


def test_lightgcn_is_pygs():
    graph, ours = random_graph(), gnn.light_model(10, 3)
    stock = pyg.LightGCN(10, ours.embedding_dim, 3)
    stock.load_state_dict(ours.state_dict())
    expected = stock.get_embedding(graph.edge_index, graph.weight)
    torch.testing.assert_close(ours.get_embedding(graph.normalized()), expected)


def test_graphsage_is_pygs_on_equal_weights():
    edges, x = random_graph().edge_index, torch.randn(10, 4)
    graph = Adjacency.from_edges(edges, torch.full((edges.size(1),), 0.3), 10)
    ours, stock = gnn.WeightedSAGE(4, 4, 2), pyg.GraphSAGE(4, 4, 2)
    stock.load_state_dict(ours.state_dict())
    torch.testing.assert_close(ours(x, graph), stock(x, edges))


def test_triple_scores_are_pygs():
    model, (head, relation, tail) = kge.ComplExVectors(6, 6, 5), torch.randint(6, (3, 20))
    ours = (model.heads(head, relation) * model.tails()[tail]).sum(1)
    torch.testing.assert_close(ours, model(head, relation, tail))


def test_tucker_scores_are_pykeens():
    pytest.importorskip("pykeen")
    model, (head, relation, tail) = kge.TuckERVectors(6, 6, 5, 0.3), torch.randint(6, (3, 20))
    model.heads(head, relation)  # Gives the batch norms some statistics.
    model.eval()
    expected = model.interaction(
        model.node_emb(head), model.rel_emb(relation), model.node_emb(tail)
    )
    ours = (model.heads(head, relation) * model.tails()[tail]).sum(1)
    torch.testing.assert_close(ours, expected)


def test_softmax_loss_is_the_cross_entropy(monkeypatch):
    queries, candidates = torch.randn(5, 3), 0.5 * torch.randn(400, 3)
    row, answer = torch.randint(5, (30,)), torch.randint(400, (30,))
    expected = torch.nn.functional.cross_entropy(queries[row] @ candidates.t(), answer)
    torch.testing.assert_close(softmax.softmax_loss(queries, candidates, row, answer), expected)
    monkeypatch.setattr(softmax, "MAX_CANDIDATES", 200)
    sampled = softmax.softmax_loss(queries, candidates, row, answer)
    torch.testing.assert_close(sampled, expected, atol=0.15, rtol=0)


@pytest.mark.parametrize("complete", [True, False])
def test_kronecker_ridge_against_the_explicit_product(complete):
    table = torch.randn(3, 4, 2).double()
    kernels = [root @ root.t() for root in (torch.randn(n, n).double() for n in table.shape)]
    seen = torch.rand(table.shape) < (2 if complete else 0.6)
    whole, flat = reduce(torch.kron, kernels), seen.flatten()
    dual = torch.linalg.solve(whole[flat][:, flat] + torch.eye(int(flat.sum())), table[seen])
    dual_table = ridge.solve(kernels, table, None if complete else seen.nonzero().t(), 1.0)
    assert torch.allclose(whole @ dual_table.flatten(), whole[:, flat] @ dual, atol=5e-3)


def links():
    """Two groups of nodes, linked within each."""
    pairs = torch.tensor([(i, j) for i in range(24) for j in range(i) if (i - j) % 2 == 0]).t()
    train, test = pairs[:, torch.randperm(132)].split(110, 1)
    cells = torch.cat([test, torch.stack([test[0], test[1] + 1])], 1)
    measure = Cells(cells, torch.arange(44) < 22, measures.areas)
    return Case({"node": 24}, ("node", "node"), train, measure, symmetric=(0, 1))


@pytest.mark.parametrize("name", [*SCALING, "NRLMF", "GAE", "Kronecker ridge"])
def test_a_peer_learns_is_seeded_and_never_measures_the_test_part(name, monkeypatch):
    pytest.importorskip({"ALS": "implicit", "TuckER": "pykeen"}.get(name, "torch"))
    monkeypatch.setattr(tuning, "_MAX_ROUNDS", 3)
    monkeypatch.setattr(tuning.tuned, "__defaults__", (2,))
    data = Synthetic((40, 30) if name == "NRLMF" else (40, 30, 3), 360)[0]
    inner = links() if name in ("GAE", "Kronecker ridge") else protocols.thirds(lambda: data, 0)[1]
    first, again = (METHODS[name](replace(inner, measure=None, development=inner)) for _ in "ab")
    assert first.settings["tried"] == 2 and inner.measure(first) == inner.measure(again)
    assert inner.measure(first)["auc"] > (0.5 if name == "ALS" else 0.7)  # It sees no graph.


def test_tuning_climbs_within_its_budget_and_refits_for_the_best_rounds():
    def train(case, x):
        for done in itertools.count(1):
            yield tuning.Fitted(score=(case, x - abs(done - 3)))

    inner = replace(links(), measure=lambda model: {"auc": model.score[1]})
    case = replace(links(), measure=None, development=inner)
    model = tuning.tuned(train, case, {"x": 0}, {"x": range(99)}, tries=6)
    assert model.score[0] is case and model.settings.pop("once") >= 0
    assert model.settings == {"x": 5, "rounds": 3, "tried": 6}


def test_complex_scores_as_pyg_does_and_learns():
    heads = torch.arange(30)
    train = torch.stack([heads, heads % 2, heads + 30])
    measure = FilteredRanks(train, train[:, :0])
    case = Case({"e": 60, "r": 2}, ("e", "r", "e"), train, measure, metric="mrr")
    learner = triples.Learner(case, 0.1, 0.01)
    own = learner.frozen().score_all(train, 2).gather(1, train[2, :, None])[:, 0]
    torch.testing.assert_close(own, learner.model(*train), atol=1e-3, rtol=1e-3)
    assert case.quality(METHODS["ComplEx-N3"](case, seconds=0)) > 0.3


def test_sasrec_learns_what_follows():
    user, step = torch.cartesian_prod(torch.arange(60), torch.arange(6)).t()
    index, past = torch.stack([user, (user + step) % 30]), step < 5
    measure = TopK(index[:, ~past], index[:, past], 1, 3)
    given = {"user": 60, "item": 30}, ("user", "item"), index[:, past], measure
    case = Case(*given, times=step[past], metric="recall")
    assert case.quality(METHODS["SASRec"](case, seconds=0)) > 0.3  # Guessing gives 0.12.


def test_tgn_reads_only_earlier_events():
    index, times = torch.randint(20, (2, 260)), torch.arange(260)
    later = NextReceivers(index[:, 250:], times[250:], index[0, :10], one_by_one=False)
    given = {"node": 20}, ("node", "node"), index[:, :250], later
    model = METHODS["TGN"](Case(*given, times=times[:250], metric="mrr in batches"), seconds=0)
    one, other = (model.update(x, times[250:]) for x in (index[:, 250:], index[:, :10]))
    first, last = (
        [x.score_all(index[:, 250:251], 1, times[place, None]) for x in (one, other)]
        for place in (250, 259)
    )
    assert first[0].equal(first[1]) and not last[0].equal(last[1])
