import warnings

import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.func import functional_call
from torch_geometric.data import Data

from tests.oracles import (
    all_tuples,
    as_data,
    as_set,
    double_sum,
    expand,
    normalized,
    some_tuples,
    weighted_graph,
)
from tgp_top import SimilarityGraph, SpectralGraphProduct, TOPLayer, evaluate, split_tuples
from tgp_top.datasets import Enzyme, Synthetic
from tgp_top.nn import ranking_loss

SIZES = [(7,), (5, 3), (4, 5, 3), (3, 2, 3, 4)]


def spectra(sizes, rank=3):
    return SpectralGraphProduct(rank)([as_data(weighted_graph(n, j)) for j, n in enumerate(sizes)])


def random_layer(sizes, **options):
    layer = TOPLayer(spectra(sizes), **options)
    torch.nn.init.normal_(layer.core.weight)
    return layer


@pytest.mark.parametrize("sizes", SIZES, ids=len)
def test_scores_are_the_tucker_product(sizes):
    layer, index = random_layer(sizes), some_tuples(sizes, 6)
    table = expand(layer.alpha, layer.eigenvectors)
    torch.testing.assert_close(layer(index), table[tuple(index)])
    for mode in range(len(sizes)):
        queries = index.clone()
        queries[mode] = -7
        picked = layer.score_all(queries, mode).gather(1, index[mode, :, None])[:, 0]
        torch.testing.assert_close(picked, table[tuple(index)])


@pytest.mark.parametrize("gamma", [None, 0, 0.3])
@pytest.mark.parametrize("sizes", SIZES, ids=len)
def test_the_loss_on_all_unknown_tuples_is_the_papers_objective(sizes, gamma):
    layer, known = random_layer(sizes, gamma=gamma), some_tuples(sizes, 4)
    unknown = torch.tensor(sorted(as_set(all_tuples(sizes)) - as_set(known))).t()
    penalty = layer.gamma / 2 * (layer.alpha**2 / layer.kappa).sum()
    expected = double_sum(expand(layer.alpha, layer.eigenvectors), known) + penalty
    torch.testing.assert_close(layer.loss(known, unknown), expected)


def test_drawn_negatives_give_the_objective_on_average():
    layer, known = random_layer((5, 3), gamma=0), some_tuples((5, 3), 6)
    with torch.no_grad():
        expected = double_sum(expand(layer.alpha, layer.eigenvectors), known)
        torch.testing.assert_close(layer.loss(known.repeat(1, 5000)), expected, rtol=0.03, atol=0)


scores = st.lists(st.sampled_from([-3.0, -1.0, 0.0, 0.25, 1.0, 2.0]), min_size=1, max_size=9)


@given(scores, scores, st.sampled_from([0, 1e4]))
def test_the_ranking_loss_and_its_gradient_with_ties_and_offsets(positive, negative, offset):
    p, n = (torch.tensor(values).add(offset).requires_grad_() for values in (positive, negative))
    got, expected = ranking_loss(p, n), (1 - (p[:, None] - n)).clamp(min=0).square().mean()
    torch.testing.assert_close(got, expected, atol=5e-3 if offset else 1e-5, rtol=1e-3)
    grads = [torch.cat(torch.autograd.grad(loss, (p, n))) for loss in (got, expected)]
    torch.testing.assert_close(*grads, atol=5e-3 if offset else 1e-5, rtol=1e-3)


@pytest.mark.parametrize("kappa", ["exponential", "tensor"])
@pytest.mark.parametrize("sizes", SIZES[:3], ids=len)
def test_gradcheck(sizes, kappa):
    layer, index = random_layer(sizes, kappa=kappa), some_tuples(sizes, 6)
    weight = layer.core.weight
    assert torch.autograd.gradcheck(
        lambda w: functional_call(layer, {"core.weight": w}, index), weight
    )
    assert torch.autograd.gradcheck(lambda _: layer.loss(index[:, :3], index[:, 3:]), weight)
    assert torch.autograd.gradcheck(lambda _: layer.score_all(index, 0), weight)


@pytest.mark.parametrize("kappa", ["exponential", "cartesian", "pairwise", "resolvent"])
def test_reordering_the_graphs_only_reorders_the_modes(kappa):
    graphs, order, index = spectra((4, 5, 3)), [2, 0, 1], all_tuples((4, 5, 3))
    first, second = TOPLayer(graphs, kappa), TOPLayer([graphs[j] for j in order], kappa)
    with torch.no_grad():
        second.core.weight.copy_(first.core.weight.normal_().permute(order))
    torch.testing.assert_close(second.kappa, first.kappa.permute(order))
    torch.testing.assert_close(second(index[order]), first(index))
    torch.testing.assert_close(second.regularization(), first.regularization())


@pytest.mark.parametrize("kappa", ["exponential", "tensor", "cartesian"])
@pytest.mark.parametrize("edges", [0, 1])
def test_isolated_nodes_train_to_finite_scores(kappa, edges):
    graph = as_data(nx.gnm_random_graph(4, edges, seed=0))
    layer = TOPLayer(SpectralGraphProduct()([graph, graph]), kappa)
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.1)
    for _ in range(5):
        optimizer.zero_grad()
        layer.loss(torch.tensor([[0, 3], [1, 2]])).backward()
        optimizer.step()
    assert layer(all_tuples((4, 4))).isfinite().all() and layer.regularization().isfinite()


def test_unit_weights_give_unit_scores_at_any_size():
    for size in (30, 3000):
        basis = torch.linalg.qr(torch.randn(size, 20)).Q
        layer = TOPLayer([Data(eigenvectors=basis, eigenvalues=torch.rand(1, 20))] * 2)
        torch.nn.init.ones_(layer.core.weight)
        scores = layer.score_all(torch.arange(size).expand(2, -1), 1).detach()
        assert scores.square().mean() == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda layer: layer(torch.tensor([[0], [-1]])), "node -1 of graph 1"),
        (lambda layer: layer(torch.tensor([[5], [0]])), "node 5 of graph 0"),
        (lambda layer: layer(torch.zeros(3, 2, dtype=torch.long)), r"shape \[2, B\]"),
        (lambda layer: layer.score_all(torch.tensor([[0], [0]]), 2), "mode"),
        (lambda layer: layer.loss(all_tuples((5, 3))), "no unknown tuple"),
        (lambda layer: layer.loss(all_tuples((5, 3))[:, :0]), "no known tuple"),
        (lambda _: TOPLayer([as_data(nx.path_graph(3))]), "graph 0 has no eigenvectors"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(random_layer((5, 3)))


def test_a_huge_core_is_refused_with_a_rank_that_works():
    graph = Data(eigenvectors=torch.eye(500), eigenvalues=torch.ones(1, 500))
    with pytest.raises(MemoryError, match=r"500 x 500 x 500 x 500 x 500.*GiB.*rank=\d+"):
        TOPLayer([graph] * 5)


def test_an_ordinary_loop_with_the_defaults_on_enzyme(real_data, tmp_path):
    data = Enzyme(tmp_path)[0]
    layer = TOPLayer(SpectralGraphProduct()(data))
    train, _, test = split_tuples(data.tuples)
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.01)
    for _ in range(200):
        optimizer.zero_grad()
        layer.loss(train).backward()
        optimizer.step()
    assert evaluate(layer, test, mode=1, known=train)["map"] >= 0.38


def test_the_softmax_loss_is_a_cross_entropy_under_a_normal_prior():
    data = SpectralGraphProduct(rank=6)(Synthetic((20, 30), 25)[0])
    layer = TOPLayer(data)
    torch.nn.init.normal_(layer.core.weight)
    batch = data.tuples[:, :9]
    unexplored = torch.tensor([node not in data.tuples[1] for node in range(30)])
    logits = layer.score_all(batch, 1) + np.log(0.05) * unexplored
    expected = torch.nn.functional.cross_entropy(logits, batch[1])
    expected += layer.core.weight.square().sum() / 2 / data.tuples.size(1)
    torch.testing.assert_close(layer.loss(batch, known=data.tuples, mode=1), expected)


def test_normalised_rows_give_all_cells_one_prior_variance():
    data = SpectralGraphProduct(energy=1)(Synthetic((20, 30), 25)[0])
    layer = TOPLayer(data, "resolvent", normalize=True)
    first, second = (basis.square() for basis in layer.eigenvectors)
    variance = first @ layer.kappa @ second.t() * layer.core.scale**2
    torch.testing.assert_close(variance, torch.ones(20, 30), atol=1e-3, rtol=1e-3)


def test_links_join_the_nodes_that_share_them():
    graphs = [Data(edge_index=torch.tensor([[0, 2], [1, 3]]), num_nodes=4) for _ in range(2)]
    links = torch.tensor([[1, 2], [0, 0]])
    transform = SpectralGraphProduct(rank=4, links=links)
    first, second = transform(graphs)
    # The one new edge weighs a third of the two others together.
    path = nx.Graph([(0, 1), (2, 3), (1, 2, {"weight": 2 / 3})])
    for graph, expected in ((first, path), (second, nx.Graph([(0, 1), (2, 3)]))):
        found = graph.eigenvectors * graph.eigenvalues @ graph.eigenvectors.t()
        np.testing.assert_allclose(found, normalized(expected), atol=1e-5)
    with warnings.catch_warnings(action="error", category=UserWarning):
        TOPLayer([first, second])
    assert repr(transform) != repr(SpectralGraphProduct(rank=4, links=links.flip(0)))


def test_fading_neighbours_weigh_less_down_the_list():
    x = torch.rand(12, 5, generator=torch.manual_seed(0))
    unit = torch.nn.functional.normalize(x)
    for data in (Data(x=x), Data(similarity=unit @ unit.t(), num_nodes=12)):
        graph = SimilarityGraph(11, fade=True)(data)
        shares = graph.edge_weight / (unit @ unit.t())[tuple(graph.edge_index)]
        assert shares.max() > 3 * shares.min() > 0
