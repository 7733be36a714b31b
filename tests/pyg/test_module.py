"""What torch expects of any module."""

import copy
import io

import pytest
import torch
from torch_geometric.nn.inits import reset

from tgp_top import SpectralGraphProduct, TOPLayer, evaluate
from tgp_top.datasets import Synthetic
from tgp_top.nn import TOPDecoder


def embeddings(module):
    return [torch.randn(size, 3) for size in module.sizes]


def test_a_state_dict_holds_the_basis_as_well_as_the_core(layer, triples):
    file = io.BytesIO()
    torch.save(layer.state_dict(), file)
    file.seek(0)
    other = copy.deepcopy(layer)
    for tensor in other.state_dict().values():
        tensor.uniform_()
    other.load_state_dict(torch.load(file, weights_only=True))
    assert other(triples.tuples).equal(layer(triples.tuples))
    assert other.regularization().equal(layer.regularization())


@pytest.mark.parametrize("kind", [TOPLayer, TOPDecoder])
def test_loading_other_graphs_leaves_the_callers_data_alone(kind, triples):
    source = kind(SpectralGraphProduct((6, 5, 4))(Synthetic((20, 16, 9), 150, seed=1)[0]))
    before, module = triples["a"].eigenvectors.clone(), kind(triples)
    module.load_state_dict(source.state_dict())
    assert module.eigenvectors[0].equal(source.eigenvectors[0])
    assert not module.eigenvectors[0].equal(before)
    assert triples["a"].eigenvectors.equal(before)


def test_reset_parameters_forgets_the_core_and_keeps_the_basis(layer, triples):
    buffers = copy.deepcopy(dict(layer.named_buffers()))
    assert layer(triples.tuples).abs().mean() > 0.3
    reset(torch.nn.ModuleList([layer, TOPDecoder(triples)]))
    assert layer(triples.tuples).abs().mean() < 0.05
    torch.testing.assert_close(dict(layer.named_buffers()), buffers)


def test_a_deep_copy_is_independent(layer, triples):
    other, before = copy.deepcopy(layer), layer(triples.tuples)
    assert other(triples.tuples).equal(before)
    other.reset_parameters()
    assert layer(triples.tuples).equal(before)


def test_a_copy_of_a_symmetric_cp_core_keeps_its_factors_tied(triples):
    layer = TOPLayer(triples, node_types=["a", "a"], symmetric=(0, 1), core="cp")
    other = copy.deepcopy(layer).double()
    other.reset_parameters()
    index = torch.randint(20, (2, 30))
    torch.testing.assert_close(other(index), other(index.flip(0)))
    assert len(list(other.parameters())) == 1


def test_a_layer_with_a_lambda_kappa_can_be_sent_to_another_process(triples):
    layer, file = TOPLayer(triples, lambda x, y, z: (x + y + z).exp()), io.BytesIO()
    torch.save(layer, file)
    file.seek(0)
    assert torch.load(file, weights_only=False).kappa.equal(layer.kappa)


def test_float64(layer, triples):
    single = layer(triples.tuples)
    layer.double()
    outputs = layer(triples.tuples), layer.score_all(triples.tuples, 1), layer.loss(triples.tuples)
    assert {output.dtype for output in outputs} == {torch.float64}
    torch.testing.assert_close(outputs[0].float(), single, rtol=1e-4, atol=1e-4)


def assert_near(got, expected):
    assert (got.float() - expected).norm() < 0.05 * expected.norm()


def test_bfloat16_autocast(layer, triples):
    index, negatives = triples.tuples[:, :75], triples.tuples[:, 75:]

    def run():
        return layer(index), layer.score_all(index, 1), layer.loss(index, negatives)

    expected = run()
    with torch.autocast("cpu", torch.bfloat16):
        got = run()
        assert evaluate(layer, index, 1)["auc"] > 0
    torch.testing.assert_close(got, expected)
    gradients = (torch.autograd.grad(x[2], layer.parameters()) for x in (got, expected))
    for low, full in zip(*gradients, strict=True):
        assert_near(low, full)


def test_autocast_on_a_core_large_enough_to_be_scored_in_groups():
    data = SpectralGraphProduct(90)(Synthetic((90, 90, 9), 300)[0])
    layer = TOPLayer(data)
    torch.nn.init.normal_(layer.core.weight)
    expected = layer(data.tuples)
    with torch.autocast("cpu", torch.bfloat16):
        got = layer(data.tuples)
        with torch.no_grad():
            rows = layer.score_all(data.tuples, 1)
    assert_near(got, expected)
    assert_near(rows[range(300), data.tuples[1]], expected)
    assert_near(*(torch.autograd.grad(x.sum(), layer.core.weight)[0] for x in (got, expected)))


def test_the_decoder_in_other_precisions(triples):
    decoder, index = TOPDecoder(triples), triples.tuples
    z = embeddings(decoder)
    expected = decoder(z, index)
    with torch.autocast("cpu", torch.bfloat16):
        assert_near(decoder(z, index), expected)
    double = copy.deepcopy(decoder).double()([part.double() for part in z], index)
    torch.testing.assert_close(double, expected.double(), rtol=1e-4, atol=1e-5)


def compiled(function):
    """``fullgraph`` turns a graph break into an error. This backend needs no C compiler."""
    torch.compiler.reset()
    return torch.compile(function, fullgraph=True, backend="aot_eager")


@pytest.mark.slow
def test_compiles_with_no_graph_break(layer, triples):
    def scores(index):
        return layer(index), layer.score_all(index, 1), layer.regularization()

    fast = compiled(scores)
    torch.testing.assert_close(fast(triples.tuples), scores(triples.tuples))
    with pytest.raises(RuntimeError, match="out of range for graph 0"):
        fast(triples.tuples - 1)


def test_compiles_with_a_changing_batch_size(triples):
    layer = TOPLayer(triples)
    torch.nn.init.normal_(layer.core.weight)
    fast = compiled(layer)
    for count in range(10, 150, 12):  # More sizes than torch allows recompilations.
        index = triples.tuples[:, :count].contiguous()
        torch.testing.assert_close(fast(index), layer(index))


def test_the_decoder_compiles_with_no_graph_break(triples):
    decoder = TOPDecoder(triples)

    def scores(z, index):
        return decoder(z, index), decoder.score_all(z, index, 2)

    z = dict(zip("abc", embeddings(decoder), strict=True))
    torch.testing.assert_close(compiled(scores)(z, triples.tuples), scores(z, triples.tuples))
