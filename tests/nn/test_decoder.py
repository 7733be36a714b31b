import itertools

import pytest
import torch
from torch_geometric.nn import GraphSAGE, to_hetero
from torch_geometric.utils import to_dense_adj

from tgp_top import SpectralGraphProduct, TOPLayer
from tgp_top.datasets import Synthetic
from tgp_top.nn import TOPDecoder, ranking_loss

SIZES = (9, 8, 7)
INDEX = torch.tensor(list(itertools.product(*map(range, SIZES)))).t()


def problem(rank):
    data = Synthetic(SIZES, 40)[0].apply(lambda x: x.double() if x.is_floating_point() else x)
    z = [torch.randn(size, 4, dtype=torch.float64, requires_grad=True) for size in SIZES]
    return SpectralGraphProduct(rank)(data), z


def test_a_flat_whole_spectrum_gives_the_inner_product_decoder():
    data, z = problem(rank=9)
    expected = (z[0][INDEX[0]] * z[1][INDEX[1]] * z[2][INDEX[2]]).sum(1)
    torch.testing.assert_close(TOPDecoder(data, "flat")(z, INDEX), expected)


def test_smooths_the_inner_products_over_the_product_graph():
    data, z = problem(rank=9)
    kernels = []
    for store in data.edge_stores[:2]:
        adjacency = to_dense_adj(store.edge_index, edge_attr=store.edge_weight)[0]
        scale = adjacency.sum(1).rsqrt()
        kernels.append(torch.matrix_exp(scale[:, None] * adjacency * scale / 2))
    expected = kernels[0] @ z[0] @ z[1].t() @ kernels[1]
    decoder = TOPDecoder(data, "exponential", node_types=["a", "b"])
    torch.testing.assert_close(decoder.score_all(z[:2], torch.arange(9).expand(2, 9), 1), expected)


@pytest.mark.parametrize("kappa", ["exponential", "tensor", "resolvent"])
def test_matches_the_written_out_core(kappa):
    data, z = problem(rank=(4, 6, 5))
    decoder, values = TOPDecoder(data, kappa), TOPLayer(data, kappa).kappa
    bases = [store.eigenvectors for store in data.node_stores]
    weight = torch.einsum("ic,jc,kc,ia,jb,kd->abd", *z, *bases)
    scores = torch.einsum("abd,ia,jb,kd->ijk", values.sqrt() * weight, *bases)
    close = {"rtol": 1e-5, "atol": 1e-5}
    torch.testing.assert_close(decoder(z, INDEX), scores.flatten(), **close)
    torch.testing.assert_close(decoder.regularization(z), weight[values > 0].square().sum())
    torch.testing.assert_close(
        torch.autograd.grad(decoder(z, INDEX).square().sum(), z),
        torch.autograd.grad(scores.square().sum(), z),
        rtol=1e-4,
        atol=1e-4,
    )
    for mode in range(3):
        queries = INDEX[:, ::50].clone()
        expected = scores.movedim(mode, -1)[tuple(queries[j] for j in range(3) if j != mode)]
        queries[mode] = -1
        torch.testing.assert_close(decoder.score_all(z, queries, mode), expected, **close)


def test_trains_a_heterogeneous_encoder_from_its_dictionary():
    data = SpectralGraphProduct(8)(Synthetic((30, 20), 80)[0])
    encoder = to_hetero(GraphSAGE(8, 16, num_layers=2), data.metadata())
    decoder, losses = TOPDecoder(data), []
    negatives = torch.stack([torch.randint(size, (200,)) for size in decoder.sizes])
    optimizer = torch.optim.Adam(encoder.parameters(), 0.02)
    for _ in range(30):
        z = encoder(data.eigenvectors_dict, data.edge_index_dict)
        losses.append(ranking_loss(decoder(z, data.tuples), decoder(z, negatives)))
        optimizer.zero_grad()
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0] / 2


def test_one_type_in_two_modes_scores_symmetrically():
    data, z = problem(rank=4)
    decoder = TOPDecoder(data, node_types=["a", "a", "c"])
    named = {"c": z[2], "a": z[0]}
    torch.testing.assert_close(decoder(named, INDEX), decoder(named, INDEX[[1, 0, 2]]))
    assert sum("eigenvectors" in name for name in decoder.state_dict()) == 2


def test_says_what_is_wrong_with_its_input():
    data, z = problem(rank=4)
    decoder = TOPDecoder(data)
    for bad, message in [
        (z[:2], "list of 3 tensors"),
        (z[0][:3], "list of 3 tensors"),
        ([z[0], z[1][:5], z[2]], r"graph 1 \('b'\) must have shape \[8, 4\], got \[5, 4\]"),
        ([z[0], z[1], z[2][:, :1]], r"graph 2 \('c'\) must have shape \[7, 4\]"),
        ({"a": z[0]}, r"needs \['a', 'b', 'c'\]"),
    ]:
        with pytest.raises(ValueError, match=message):
            decoder(bad, INDEX)
    with pytest.raises(ValueError, match=r"node -1 of graph 0 \('a'\)"):
        decoder(z, INDEX - 1)
    with pytest.raises(ValueError, match="mode must be"):
        decoder.score_all(z, INDEX, 3)
    with pytest.raises(ValueError, match="give the decoder node_types"):
        TOPDecoder(data.node_stores)({"a": z[0]}, INDEX)
    with pytest.raises(ValueError, match="needs kappa to be one of"):
        TOPDecoder(data, "cartesian")
