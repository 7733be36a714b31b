"""Every public call gives the same result, whatever state its caller has put torch in."""

import os
import subprocess
import sys
import threading
from contextlib import contextmanager

import pytest
import torch
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from torch_geometric.data import Data
from torch_geometric.metrics import LinkPredRecall

from tgp_top import TOP, SimilarityGraph, SpectralGraphProduct, TOPLayer, evaluate, split_tuples
from tgp_top._calls import own_state
from tgp_top.baselines import LTKM
from tgp_top.datasets import Synthetic
from tgp_top.evaluation import evaluate_pyg, ogb_input
from tgp_top.nn import TOPPredictor

DATA = Synthetic((20, 16), 90)[0]
KNOWN, MORE, STEPS = DATA.tuples[:, :80], DATA.tuples[:, 80:], torch.arange(80)
X, LIKE = (torch.rand(*x, generator=torch.Generator().manual_seed(0)) for x in ((20, 4), (2, 20)))
VALUES, SPECTRA = STEPS.double().sin(), SpectralGraphProduct(5)(DATA)


@contextmanager
def default_dtype(dtype):
    torch.set_default_dtype(dtype)
    try:
        yield
        assert torch.get_default_dtype() == dtype
    finally:
        torch.set_default_dtype(torch.float32)


STATES = {
    "autocast": lambda: torch.autocast("cpu", torch.bfloat16),
    "no_grad": torch.no_grad,
    "inference_mode": torch.inference_mode,
    "float64": lambda: default_dtype(torch.float64),
    "bfloat16": lambda: default_dtype(torch.bfloat16),
}
SMALL = {"head": "network", "bank": {"kernels": ["hops"], "prior": 10}, "hold_out": "tuples"}
FITS = {
    "tuples": lambda known: TOP(**SMALL, route="filter").fit(DATA, known),
    "labels": lambda known: TOP(head="none").fit(DATA, known, labels=STEPS % 2),
    "values": lambda known: TOP(head="none").fit(DATA, known, values=VALUES),
    "times": lambda known: TOP(head="linear").fit([20, 16], known, times=STEPS),
    "paper": lambda known: TOP.paper(4, gamma=0.1).fit(DATA, known),
    "baseline": lambda known: LTKM().fit(DATA, known),
}
COLUMNS = {"labels": STEPS[:10] % 2, "values": VALUES[:10], "times": STEPS[:10] + 80}


def answers(name, model, path):
    more = MORE.clone()  # Made in the caller's state.
    model.save(path)
    found = [model.score(more), model.score_all(more, 0), model.recommend(more, 1, 3)]
    found += [
        model.top_tuples(3),
        model.predict({"0": 1} if name == "times" else {"a": "a1"})["score"].tolist(),
    ]
    found += [type(model).load(path).score(more), evaluate(model, more, 1, KNOWN)]
    found += [ogb_input(model, more, KNOWN)]
    if name == "baseline":
        return found
    columns = {name: COLUMNS[name]} if name in COLUMNS else {}
    found += [[*model.explain(more[:, 0])], model.update(more, **columns).score(more)]
    found += [model.update(remove=KNOWN[:, :5]).score(more)]
    found += [
        model.add_nodes(LIKE.clone(), 0, ids=model.ids and ["x", "y"]).score(
            torch.tensor([[21], [3]])
        )
    ]
    found += [model.probability(more)] if name == "labels" else []
    return found + ([model.held_out_scores()] if name == "values" else [])


@pytest.mark.usefixtures("few_folds")
@pytest.mark.filterwarnings("ignore:new nodes")
@pytest.mark.parametrize("name", FITS)
def test_an_estimator(name, tmp_path):
    path = tmp_path / "model"
    expected = answers(name, FITS[name](KNOWN), path)
    for title, state in STATES.items():
        with state():
            model = FITS[name](KNOWN.clone())
            inside = answers(name, model, path)
        torch.testing.assert_close(
            inside, expected, rtol=0, atol=0, msg=lambda x, t=title: f"{t}: {x}"
        )
        assert model.score(MORE).equal(expected[0])  # What it kept serves outside too.


def modules():
    top = TOPPredictor(DATA, tuples=KNOWN.clone(), head="none")
    layer = TOPLayer(SPECTRA).float()
    for parameter in layer.parameters():
        parameter.data.copy_(torch.arange(parameter.numel()).view_as(parameter) % 3)
    found = [top(KNOWN), top.features(MORE), top.eval()(MORE), top.score_all(MORE, 1)]
    found += [layer(MORE), layer.score_all(MORE, 1), layer.regularization()]
    found += [SpectralGraphProduct(5)(DATA)["a"].eigenvalues, *split_tuples(KNOWN)]
    return [*found, SimilarityGraph(3)(Data(x=X)).edge_weight], top


def test_modules_and_transforms():
    expected, metric = modules()[0], LinkPredRecall(3)
    recall = float(evaluate_pyg(metric, modules()[1], MORE, 1))
    for title, state in STATES.items():
        with state():
            inside, top = modules()
            assert float(evaluate_pyg(metric, top, MORE, 1)) == pytest.approx(recall, abs=0.01)
        torch.testing.assert_close(
            inside, expected, check_dtype=title != "float64", rtol=1e-5, atol=1e-5
        )
        top.train()(KNOWN).sum().backward()
        assert top.head.weight.grad.any()


def test_the_last_call_to_end_puts_the_default_dtype_back():
    entered, leave, seen = threading.Event(), threading.Event(), []

    def call():
        with own_state():
            entered.set()
            leave.wait()
            seen.append(torch.get_default_dtype())

    with default_dtype(torch.float64):
        with own_state():
            (thread := threading.Thread(target=call)).start()
            entered.wait()
        leave.set()
        thread.join()
    assert seen == [torch.float32]


@pytest.mark.parametrize("how", [{}, {"multi_avg_fn": get_ema_multi_avg_fn(0.9)}])
def test_a_predictor_can_be_averaged_with_its_buffers(how):
    pairs = STEPS.view(2, -1)  # Without a link, no path joins its nodes: some inputs never vary.
    graph = Data(edge_index=torch.cat([pairs, pairs.flip(0)], 1), num_nodes=80)
    top = TOPPredictor(graph, head="linear").eval()
    fitted, state = top(KNOWN), top.state_dict()
    assert state["head.spread"].max() > 1e20
    # Format 1 holds infinities.
    old = {
        k: state[k].masked_fill(state[k] > 1e20, torch.inf) for k in ("head.spread", "head.limit")
    }
    for _ in ("as fitted", "as loaded"):
        mean = AveragedModel(top, use_buffers=True, **how)
        for _ in range(3):
            mean.update_parameters(top)
        torch.testing.assert_close(mean(KNOWN), fitted, rtol=1e-4, atol=1e-4)
        top.load_state_dict(state | old)


@pytest.mark.skipif(torch.__version__ < "2.8", reason="torch has no such tag")
def test_a_cuda_graph_does_not_record_the_predictors_look_up():
    assert torch.Tag.cudagraph_unsafe in torch.ops.tgp_top.features.default.tags


THREADED_FIT = """
import torch
torch.set_num_threads(2)
from tgp_top import TOP
torch.manual_seed(0)
heads, relations, near = (torch.randint(n, (1000,)) for n in (240, 4, 12))
triples = torch.stack([heads, relations, heads // 12 * 12 + near])
model = TOP().fit({"e": 240, "r": 4}, triples, node_types=["e", "r", "e"])
assert model.score(triples).isfinite().all()
"""


@pytest.mark.slow
def test_a_fit_after_the_number_of_threads_was_set():
    """Only a new process has not yet started its threads."""
    plain = {name: x for name, x in os.environ.items() if not name.endswith("_NUM_THREADS")}
    done = subprocess.run([sys.executable, "-c", THREADED_FIT], env=plain, timeout=200, check=False)
    assert done.returncode == 0
