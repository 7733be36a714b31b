"""The CP and tensor-train cores, against a core that is written out entry by entry."""

import itertools
import math
from string import ascii_lowercase

import pytest
import torch

from tgp_top import SpectralGraphProduct, TOPLayer, evaluate, split_tuples
from tgp_top.datasets import Synthetic

SIZES, RANKS = (7, 6, 5, 8, 4), (3, 4, 5, 2, 3)
CORES = ["cp", "tt"]


def spectra(num_modes):
    data = Synthetic(SIZES[:num_modes], 2)[0].apply(
        lambda x: x.double() if x.is_floating_point() else x
    )
    return SpectralGraphProduct(RANKS[:num_modes])(data)


def randomized(layer):
    for parameter in layer.parameters():
        torch.nn.init.normal_(parameter)
    return layer


def every_tuple(sizes):
    return torch.tensor(list(itertools.product(*map(range, sizes)))).t()


def written_out(layer, core):
    """The weights by their definition."""
    factors = list(layer.core.factors)
    entries = []
    for place in itertools.product(*(range(len(factor)) for factor in factors)):
        rows = [factor[k] for factor, k in zip(factors, place, strict=True)]
        if core == "cp":
            entries.append(torch.stack(rows).prod(0).sum())
        else:
            entries.append(torch.linalg.multi_dot([rows[0].new_ones(1, 1), *rows])[0, 0])
    return torch.stack(entries).view([len(factor) for factor in factors])


@pytest.mark.parametrize("core", CORES)
@pytest.mark.parametrize("kappa", ["exponential", "tensor", "resolvent", "flat"])
@pytest.mark.parametrize("num_modes", [1, 2, 3, 4, 5])
def test_matches_the_dense_core_with_the_same_weights(core, kappa, num_modes):
    data = spectra(num_modes)
    layer = randomized(TOPLayer(data, kappa, core=core, core_rank=3))
    dense = TOPLayer(data, kappa)
    dense.core.weight.data = written_out(layer, core).detach()
    index = every_tuple(layer.sizes)[:, ::3]
    close = {"rtol": 1e-5, "atol": 1e-5 * float(dense.alpha.detach().abs().max())}

    torch.testing.assert_close(layer.kappa, dense.kappa, rtol=1e-5, atol=1e-12)
    torch.testing.assert_close(layer.alpha, dense.alpha, **close)
    torch.testing.assert_close(layer.regularization(), dense.regularization(), rtol=1e-5, atol=0)
    for part in (index, index[:, :2], index[:, :0]):
        torch.testing.assert_close(layer(part), dense(part), **close)
        for mode in range(num_modes):
            expected = dense.score_all(part, mode)
            torch.testing.assert_close(layer.score_all(part, mode), expected, **close)


@pytest.mark.parametrize("core", CORES)
@pytest.mark.parametrize("kappa", ["exponential", "tensor"])
def test_scores_regulariser_and_gradients_follow_the_papers_formulas(core, kappa):
    layer = randomized(TOPLayer(spectra(4), kappa, core=core, core_rank=3))
    scores = torch.einsum("abcd,ia,jb,kc,ld->ijkl", layer.alpha, *layer.eigenvectors).flatten()
    live = layer.kappa > 0
    norm = (layer.alpha[live] ** 2 / layer.kappa[live]).sum()
    assert kappa != "tensor" or not live.all()
    for got, expected in (
        (layer(every_tuple(layer.sizes)), scores),
        (layer.regularization(), norm),
    ):
        torch.testing.assert_close(got, expected)
        torch.testing.assert_close(
            *(torch.autograd.grad(x.square().sum(), layer.parameters()) for x in (got, expected))
        )


@pytest.mark.parametrize("core", CORES)
def test_eight_graphs_fit_where_a_dense_core_is_refused(core):
    data = SpectralGraphProduct(32)(Synthetic([40] * 8, 200)[0])
    with pytest.raises(MemoryError, match="core='cp' or core='tt'"):
        TOPLayer(data)
    layer = TOPLayer(data, core=core, core_rank=4)
    assert sum(parameter.numel() for parameter in layer.parameters()) <= 8 * 32 * 4 * 4
    layer.loss(data.tuples).backward()
    assert all(0 < parameter.grad.norm() < math.inf for parameter in layer.parameters())
    with pytest.raises(MemoryError):
        _ = layer.alpha


@pytest.mark.parametrize("core", CORES)
@pytest.mark.parametrize("num_modes", [4, 6])
def test_learns_with_many_graphs(core, num_modes):
    data = SpectralGraphProduct(8)(Synthetic([30] * num_modes, 150)[0])
    train, test = split_tuples(data.tuples, ratios=(2, 1))
    layer = TOPLayer(data, "resolvent", core=core, core_rank=8)
    optimizer = torch.optim.Adam(layer.parameters(), 0.03)
    for _ in range(80):
        optimizer.zero_grad()
        layer.loss(train).backward()
        optimizer.step()
    assert layer.node_types == list(ascii_lowercase[:num_modes])
    assert evaluate(layer, test, 1, train)["auc"] > 0.8


@pytest.mark.parametrize("core", ["dense", "cp"])
@pytest.mark.parametrize("kappa", ["exponential", "resolvent"])
@pytest.mark.parametrize("types", ["aab", "aba", "baa"])
def test_symmetric_cores_stay_symmetric(core, kappa, types):
    pair = (types.index("a"), types.rindex("a"))
    layer = TOPLayer(spectra(2), kappa, node_types=list(types), symmetric=pair, core=core)
    index = every_tuple(layer.sizes)
    optimizer = torch.optim.Adam(randomized(layer).parameters(), 0.1)
    layer.loss(index[:, 5:40:3]).backward()
    optimizer.step()
    scores = layer(index).view(layer.sizes)
    assert scores.std() > 0.1
    torch.testing.assert_close(scores, scores.transpose(*pair))
    torch.testing.assert_close(layer.score_all(index, pair[0])[:, 0], layer(zeroed(index, pair[0])))
    torch.testing.assert_close(layer.regularization(), (layer.alpha**2 / layer.kappa).sum())


def zeroed(index, mode):
    return index.index_fill(0, torch.tensor(mode), 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"core": "tucker"}, "core must be one of"),
        ({"core": "cp", "core_rank": 0}, "core_rank"),
        ({"core": "cp", "kappa": "cartesian"}, "factored core needs kappa"),
        ({"core": "tt", "kappa": lambda x, y: x * x}, "factored core needs kappa"),
        ({"core": "tt", "symmetric": (0, 1), "node_types": ["a", "a"]}, "core='dense' or"),
        ({"symmetric": (0, 1)}, "one graph in both modes"),
    ],
)
def test_refuses_what_it_cannot_do(options, message):
    with pytest.raises(ValueError, match=message):
        TOPLayer(spectra(2), **options)
