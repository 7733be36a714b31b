"""Placement, checked without a GPU where that is possible and with one where there is one."""

import copy
from unittest.mock import patch

import numpy as np
import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch_geometric.data import Data
from torch_geometric.metrics import LinkPredRecall

from benchmarks import gpu_check, operations
from tgp_top import TOP, SimilarityGraph, SpectralGraphProduct, TOPLayer, evaluate, split_tuples
from tgp_top.datasets import Synthetic
from tgp_top.evaluation import evaluate_pyg, ogb_input
from tgp_top.nn import TOPDecoder, TOPPredictor
from tgp_top.nn.moving import moved_to

GPUS = [
    pytest.param(name, marks=pytest.mark.skipif(not found, reason=f"no {name} device"))
    for name, found in (
        ("cuda", torch.cuda.is_available()),
        ("mps", torch.backends.mps.is_available()),
    )
]


def transform(data, **options):
    return [s.eigenvalues for s in SpectralGraphProduct(**options)(data).node_stores]


def neighbours(data):
    x = SpectralGraphProduct(5)(data)["a"].eigenvalues.new_tensor(FEATURES)
    return [graph.edge_weight for graph in SimilarityGraph(3)([Data(x=x), x @ x.t()])]


def trained(data, **options):
    layer = TOPLayer(SpectralGraphProduct(5)(data), **options)
    optimizer = torch.optim.SGD(layer.parameters(), 0.1)
    layer.loss(data.tuples).backward()
    optimizer.step()
    return layer


def layer_outputs(data, **options):
    layer = trained(data, **options)
    return [layer(data.tuples), layer.score_all(data.tuples, 1), layer.alpha, layer.kappa]


def decoder_outputs(data):
    decoder = TOPDecoder(SpectralGraphProduct(5)(data))
    z = decoder.eigenvectors
    return [
        decoder(z, data.tuples),
        decoder.score_all(z, data.tuples, 0),
        decoder.regularization(z),
    ]


def evaluators(data):
    layer, (train, _, test) = trained(data), split_tuples(data.tuples)
    assert 0 < evaluate(layer, test, 1, train, max_queries=9)["auc"] <= 1
    with torch.device("cpu"):
        metric = LinkPredRecall(5)
    return [
        evaluate_pyg(metric, layer, test, 1, train),
        *ogb_input(layer, test, train).values(),
        *ogb_input(layer, test, mode=1, known=train).values(),
    ]


def fit(data, model):
    model.fit(data, data.tuples)
    return [model.score(data.tuples), *model.recommend(data.tuples, 1, 3), *model.top_tuples(3)]


def explained(data):
    return [TOP.paper(5).fit(data, data.tuples).explain(data.tuples[:, 0]).contributions]


def as_it_comes(data):
    """An edge type within one type, with features and another edge type beside it."""
    data = data.clone()
    data["a"].x = data["a", "similar", "a"].edge_weight.new_tensor(FEATURES * 4)[:40]
    data["a", "has", "b"].edge_index = data.tuples[:2]
    top = TOPPredictor(data, ("a", "similar", "a"), head="linear")
    index = data.tuples[:2]
    return [
        top(index),
        top.score_all(index, 0),
        top.eval().features(index),
        top.score_all(index, 1),
    ]


def without_a_head(data):
    return [TOPPredictor(data, tuples=data.tuples, head="none", cache_bytes=9999)(data.tuples)]


def with_values(data):
    model = TOP(head="network").fit(data, data.tuples, values=data.tuples[0].sin())
    return [model.score(data.tuples)]


def with_factors(data):
    model = TOP(regressor="factors").fit(data, data.tuples, values=data.tuples[0].sin())
    return [model.score(data.tuples), model.explain(data.tuples[:, 0]).contributions]


def with_times(data):
    index, times = data.tuples[:2], torch.arange(150, device=data.tuples.device)
    model = TOP().fit([data["a"].num_nodes, 16], index, times=times).update(index, times=times + 99)
    with patch("tgp_top._thresholds.SHORTLIST", 1):
        best = model.recommend(index, 0, 1, times=times)
    return [*best, model.score_all(index, 1), model.explain(index[:, 0]).contributions]


def too_large_to_pass_over(data, gamma):
    with patch("tgp_top.terms.convex.truncated._EXACT_CELLS", (0, 0)):
        return fit(data, TOP.paper(5, gamma=gamma))


def with_loops(data):
    """Typed paths, and the sparse vectors that large graphs take."""
    index = torch.stack([data.tuples[0], data.tuples[2] % 3, data.tuples[1]])
    with patch.multiple("tgp_top._thresholds", CHEAP_QUERY=0, ENTRY_WORK=1e-3, KERNEL_ENTITIES=9):
        triples = TOP(head="linear").fit({"e": 40, "r": 3}, index, node_types=[*"ere"])
        return [triples.score_all(index, 2), *fit(data, TOP(route="filter"))]


def dense_table(data):
    with patch("tgp_top._thresholds.DENSE_TABLE", (0, 0)):
        return fit(data, TOP(head="linear"))


FEATURES = torch.rand(12, 4, generator=torch.Generator().manual_seed(0)).tolist()
WORK = {
    "dense transform": lambda data: transform(data, energy=0.8),
    "iterative transform": lambda data: transform(data, rank=5, solver="iterative"),
    "iterative transform by energy": lambda data: transform(data, solver="iterative"),
    "neighbours": neighbours,
    "split": lambda data: split_tuples(data.tuples),
    "dense core": layer_outputs,
    "callable kappa": lambda data: layer_outputs(data, kappa=lambda x, y, z: (x + y + z).exp()),
    "cp core": lambda data: layer_outputs(data, core="cp"),
    "tt core": lambda data: layer_outputs(data, core="tt"),
    "decoder": decoder_outputs,
    "evaluators": evaluators,
    "exact solver": lambda data: fit(data, TOP.paper(5)),
    "adagrad": lambda data: fit(data, TOP.paper(5, solver="adagrad", gamma=0.01, max_iter=5)),
    "moments solver": lambda data: too_large_to_pass_over(data, gamma=10),
    "sampled solver": lambda data: too_large_to_pass_over(data, gamma=1e-3),
    "spectral route": lambda data: fit(data, TOP(route="spectral")),
    "filter route": lambda data: fit(data, TOP(route="filter")),
    "explain": explained,
    "predictor": as_it_comes,
    "predictor without a head": without_a_head,
    "values and a network": with_values,
    "latent factors": with_factors,
    "times": with_times,
    "compiled loops": with_loops,
    "dense table": dense_table,
}


@pytest.fixture
def data():
    return Synthetic((40, 16, 9), 150)[0]


class AsIfOnGPU(TorchFunctionMode):
    """Marks what would be on a GPU: whatever comes from a marked tensor or is put on a tensor's
    device, until it is sent to "cpu". No marked tensor may become an array, in any of the ways."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        given = [*args, *kwargs.values()]
        given += [x for each in given if isinstance(each, list | tuple) for x in each[:2]]
        far = any(isinstance(x, torch.device) or hasattr(x, "_is_far") for x in given)
        assert not (far and name in ("numpy", "__array__", "__dlpack__"))
        found = func(*args, **kwargs)
        if name == "cpu" or any(isinstance(x, str) and x == "cpu" for x in given):
            return found.view_as(found) if isinstance(found, torch.Tensor) else found
        for x in (found if isinstance(found, list | tuple) else [found]) if far else ():
            if not isinstance(x, torch.Tensor):
                break
            if not any(x is each for each in given):
                x._is_far = True
        return found


@pytest.mark.parametrize("way", [torch.Tensor.numpy, np.from_dlpack, np.asarray])
def test_the_check_sees_each_way_to_an_array(way):
    with AsIfOnGPU():
        x = torch.ones(2, device=torch.device("cpu")) + 1
        assert way(x.cpu()).tolist() == [2, 2]
        with pytest.raises(AssertionError):
            way(x)


@pytest.mark.usefixtures("few_folds")
@pytest.mark.parametrize("name", WORK)
def test_no_tensor_is_made_without_a_device_and_only_copies_on_the_host_become_arrays(name, data):
    # Such a tensor lands on "meta" here, and fails when it meets the input or is read.
    torch.manual_seed(0)
    expected = WORK[name](data)
    torch.manual_seed(0)
    with torch.device("meta"), AsIfOnGPU():
        got = WORK[name](data.apply(lambda x: x + x.new_zeros((), device=x.device)))
    torch.testing.assert_close(got, expected)


def test_a_training_step_never_reads_a_value_on_the_host(layer, triples):
    # A meta tensor has no values, so any wait on the device raises.
    layer, index = layer.to("meta"), triples.tuples.to("meta")
    layer.loss(index[:, :50], known=index).backward()
    outputs = [layer(index), layer.score_all(index, 1), layer(triples.tuples), layer.alpha]
    assert all(x.is_meta for x in [*outputs, *(p.grad for p in layer.parameters())])


def test_a_predictors_training_step_never_reads_a_value_on_the_host(top, citations):
    top, index = top.to("meta"), citations[0].edge_label_index
    with FakeTensorMode(allow_non_fake_inputs=True):  # It also refuses mixed devices.
        outputs = [top(index.to("meta")), top.features(index.to("meta"))]
    (top(index).sum() + top.score_all(index, 1).sum()).backward()
    assert all(x.device.type == "meta" for x in [*outputs, *(p.grad for p in top.parameters())])


def test_a_predictor_that_is_moved_keeps_all_its_parts_and_what_they_share(top, citations):
    index = citations[2].edge_label_index
    expected = top(index), top.eval()(index)
    top._features = kernels = moved_to(top._features, torch.device("cpu"))
    assert kernels._training[1].fitted.main.inner is kernels.store.terms
    kernels.store.latest = None
    torch.testing.assert_close((top.train()(index), top.eval()(index)), expected)


@pytest.mark.parametrize("title", operations.CASES)
def test_operations_and_waits_do_not_grow_with_the_graphs(title):
    build, (small, _) = operations.CASES[title]
    first, second = (
        operations.measure(build, n) for n in (small, (3 if small < 1000 else 20) * small)
    )
    assert first == second and first.launches > 5 and first.waits == 0


def test_the_counter_sees_each_kind_of_wait():
    x = torch.arange(4)
    waits = [x.tolist, x.unique, x.nonzero, x.sum().item, x.cpu, lambda: x[x > 1], x.bincount]
    assert [operations.count(work).waits for work in waits] == [1] * len(waits)
    assert operations.count(lambda: x[x].view(2, 2) + 1) == (2, 0)


def test_the_gpu_check_reports_each_case_and_goes_on_after_a_failure(monkeypatch, capsys):
    cases = {name: gpu_check.CASES[name] for name in ("filter route", "TOPLayer, cp")}
    monkeypatch.setattr(gpu_check, "CASES", {"broken": (None, 9), **cases})
    monkeypatch.setattr(gpu_check, "compile_all_loops", list)
    assert gpu_check.main(["--device", "cpu", "--nodes", "40"]) == 1
    rows = capsys.readouterr().out.splitlines()[-3:]
    assert [row.split("|")[-2].strip() for row in rows] == ["FAILED", "ok", "ok"]


def test_the_decoder_never_reads_a_value_on_the_host(triples):
    decoder, index = TOPDecoder(triples).to("meta"), triples.tuples.to("meta")
    z = [torch.empty(size, 3, device="meta", requires_grad=True) for size in decoder.sizes]
    scores = decoder(z, index).sum() + decoder.score_all(z, index, 1).sum()
    (scores + decoder.regularization(z)).backward()
    assert all(part.grad.is_meta for part in z)


@pytest.mark.parametrize("core", ["dense", "cp", "tt"])
def test_a_layer_is_built_and_scores_where_its_spectra_are(core, triples):
    moved = triples.to("meta")
    with FakeTensorMode(allow_non_fake_inputs=True):  # Unlike plain meta, it refuses mixed devices.
        layer = TOPLayer(moved, "resolvent", core=core)
        outputs = [layer(moved.tuples), layer.score_all(moved.tuples, 0), layer.loss(moved.tuples)]
    assert {x.device.type for x in [*outputs, *layer.state_dict().values()]} == {"meta"}


@pytest.mark.parametrize("device", GPUS)
@pytest.mark.parametrize("name", WORK)
def test_results_stay_on_the_gpu(name, device, data):
    assert {x.device.type for x in WORK[name](data.to(device))} == {device}


@pytest.mark.parametrize("device", ["cpu", *GPUS])
def test_a_moved_layer_gives_the_same_scores_and_gradients(device, layer, triples):
    moved, index = copy.deepcopy(layer).to(device), triples.tuples
    results = [
        (m(index), *torch.autograd.grad(m.loss(index[:, :70], index[:, 70:]), m.parameters()))
        for m in (layer, moved)
    ]
    torch.testing.assert_close(*results, check_device=False, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("device", ["cpu", *GPUS])
@pytest.mark.parametrize("make", [TOP, TOP.paper], ids=["default", "paper"])
def test_the_device_argument_moves_a_whole_fit(make, device, data, tmp_path):
    train, val, test = split_tuples(data.tuples)
    model = make(device=device).fit(data, train, val, 1)
    assert model.score(test).device.type == device
    expected = evaluate(make().fit(data, train, val, 1), test, 1, train)["auc"]
    assert evaluate(model, test, 1, train)["auc"] == pytest.approx(expected, abs=0.02)
    model.save(tmp_path / "model")
    on_host = TOP.load(tmp_path / "model").score(test)
    torch.testing.assert_close(on_host, model.score(test).cpu(), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("device", GPUS[:1])
def test_a_cuda_training_step_does_not_synchronise(device, layer, triples):
    layer, index = layer.to(device), triples.tuples.to(device)
    torch.cuda.set_sync_debug_mode("error")
    try:
        loss = layer.loss(index)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert loss.isfinite()
