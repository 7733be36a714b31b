import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.oracles import all_tuples, as_data, kron, normalized, weighted_graph
from tgp_top import SpectralGraphProduct, TOPLayer
from tgp_top.solvers.kappa import KAPPAS, kappa_tensor


def positive_part(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values.clip(min=0)) @ vectors.T


def placed(matrices, chosen):
    return kron([m if j in chosen else np.eye(len(m)) for j, m in enumerate(matrices)])


def pair_sum(matrices):
    pairs = [(i, j) for j in range(len(matrices)) for i in range(j)]
    return sum(placed(matrices, pair) for pair in pairs or [(0,)])


def kron_sum(matrices):
    return sum(placed(matrices, (j,)) for j in range(len(matrices)))


PRODUCTS = {
    "tensor": lambda ms: kron([positive_part(m) for m in ms]),
    "cartesian": lambda ms: kron_sum([positive_part(m) for m in ms]),
    "pairwise": lambda ms: pair_sum([positive_part(m) for m in ms]),
    "exponential": lambda ms: scipy.linalg.expm(kron_sum(ms) if len(ms) < 3 else pair_sum(ms)),
    "flat": lambda ms: placed(ms, ()),
    "resolvent": lambda ms: kron([0.1 * np.linalg.inv(np.eye(len(m)) - 0.9 * m) for m in ms]),
}
problems = given(sizes=st.lists(st.integers(2, 4), min_size=1, max_size=3), seed=st.integers(0, 99))


def full_layer(sizes, seed, kappa):
    graphs = [weighted_graph(size, seed + j, 0.8) for j, size in enumerate(sizes)]
    layer = TOPLayer(SpectralGraphProduct(rank=9)([as_data(g) for g in graphs]), kappa)
    return layer, [normalized(graph) for graph in graphs]


@pytest.mark.parametrize("kappa", KAPPAS)
@problems
def test_kappa_is_the_spectrum_of_the_dense_product_graph(kappa, sizes, seed):
    layer, matrices = full_layer(sizes, seed, kappa)
    basis = kron([vectors.numpy() for vectors in layer.eigenvectors])
    product = (basis * layer.kappa.numpy().ravel()) @ basis.T
    np.testing.assert_allclose(product, PRODUCTS[kappa](matrices), atol=1e-9)


@pytest.mark.parametrize("kappa", KAPPAS)
@problems
def test_the_regulariser_is_the_dense_semi_norm(kappa, sizes, seed):
    layer, matrices = full_layer(sizes, seed, kappa)
    with torch.no_grad():
        # An eigenvalue of zero comes out as a rounding error, which the oracle cannot invert.
        layer.core.weight.normal_().mul_((layer.kappa == 0) | (layer.kappa > 1e-7))
        scores = layer(all_tuples(sizes)).numpy()
        inverse = scipy.linalg.pinvh(PRODUCTS[kappa](matrices), atol=1e-9)
        assert float(layer.regularization()) == pytest.approx(scores @ inverse @ scores, rel=1e-6)
    assert (layer.alpha[layer.kappa == 0] == 0).all()


def test_a_callable_gets_broadcast_tensors():
    x, y = torch.tensor([1.0, 0.5]), torch.tensor([1.0, 0.0, -1.0])
    values = kappa_tensor(lambda a, b: torch.stack([a, b]).square().sum(0), [x, y])
    assert values.tolist() == [[2, 1, 2], [1.25, 0.25, 1.25]]
    assert kappa_tensor(lambda a, b: 1, [x, y]).equal(torch.ones(2, 3))


@pytest.mark.parametrize(
    ("kappa", "message"),
    [
        (lambda a, b: a * b, "nonnegative"),
        (lambda a, b: a / (b - b), "finite"),
        (lambda a, b: torch.ones(5), "shape"),
        ("heat", "one of cartesian"),
    ],
)
def test_a_bad_kappa(kappa, message):
    with pytest.raises(ValueError, match=message):
        kappa_tensor(kappa, [torch.tensor([1.0, -1.0])] * 2)
