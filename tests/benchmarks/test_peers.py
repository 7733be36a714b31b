import numpy as np
import pytest
import torch
import torch_geometric.nn as pyg
from benchmarks.fields.measures import FilteredRanks

from benchmarks import peers
from benchmarks.peers import gnn, kge, nrlmf, softmax, triples
from tgp_top import evaluate, split_tuples
from tgp_top.baselines.training import MAX_SETTINGS
from tgp_top.datasets import Synthetic
from tgp_top.graphs import Adjacency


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
        objective -= settings["lambda"] / 2 * (u.square().sum() + v.square().sum())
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
    settings = {"lambda": 0.5, "alpha": 2.0, "beta": 0.25}
    for name, value in {"GRID": [settings], "RANK": 4, "_STEPS": 8, "_BLOCK_CELLS": 1}.items():
        monkeypatch.setattr(nrlmf, name, value)
    rng = np.random.default_rng(0)
    similarities = [(x + x.T) / 2 for x in (rng.random((n, n)) for n in (70, 12))]
    links = (rng.random((70, 12)) < 0.2).astype(float)
    links[3], links[:, 5] = 0, 0
    train = torch.from_numpy(np.stack(links.nonzero()))
    model = peers.NRLMF().fit(similarities, train, torch.tensor([[3], [5]]), 1)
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


@pytest.mark.parametrize("cls", [kge.DistMultVectors, kge.ComplExVectors])
def test_triple_scores_are_pygs(cls):
    model, (head, relation, tail) = cls(6, 6, 5), torch.randint(6, (3, 20))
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


@pytest.mark.parametrize("name", peers.__all__)
def test_a_peer_learns_within_its_budget(name, monkeypatch):
    cls = getattr(peers, name)
    for module in cls.requires:
        pytest.importorskip(module)
    for module in (gnn, kge):
        monkeypatch.setattr(module, "_MAX_STEPS", 30)
    data = Synthetic((40, 30, 3), 360)[0]
    train, val, test = split_tuples(data.tuples, 0)
    model = cls(max_settings=2).fit(data, train, val, 1)
    assert model.tried == 2
    assert evaluate(model, test, 1, known=train)["auc"] > (0.6 if name == "ALS" else 0.7)
    with pytest.raises(ValueError, match="trained to rank mode 1"):
        model.score_all(test, 0)


def test_the_budget_is_the_size_of_nrlmfs_grid():
    assert len({tuple(settings.values()) for settings in nrlmf.GRID}) == MAX_SETTINGS


@pytest.mark.parametrize("cls", [triples.ComplEx, triples.RotatE])
def test_a_peer_of_triples_scores_as_pyg_does_and_learns(cls):
    heads = torch.arange(30)
    train = torch.stack([heads, heads % 2, heads + 30])
    measure = FilteredRanks(train, train[:, :0])
    peer = triples.train_for(cls, (60, 2), train, lambda x: measure(x)["mrr"], 0.01)
    own = peer.score_all(train, 2).gather(1, train[2, :, None])[:, 0]
    torch.testing.assert_close(own, peer.model(*train), atol=1e-3, rtol=1e-3)
    assert measure(peer)["mrr"] > 0.3
