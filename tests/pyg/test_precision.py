"""Autocast, TF32 and devices that have no float64."""

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch_geometric.data import Data

from tgp_top import TOP, SimilarityGraph, SpectralGraphProduct, TOPLayer
from tgp_top._calls import own_state
from tgp_top.datasets import Synthetic
from tgp_top.nn import TOPDecoder, TOPPredictor
from tgp_top.solvers import losses

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


class EmulatedTF32(TorchFunctionMode):
    """Rounds the factors of a product to ten bits, whenever torch's setting allows that."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name = getattr(func, "__name__", "").strip("_")
        if name in ("matmul", "mm", "addmm") and torch.get_float32_matmul_precision() != "highest":
            args = (*args[:-2], *map(self.rounded, args[-2:]))
        return func(*args, **kwargs or {})

    @staticmethod
    def rounded(x):
        return (x.view(torch.int32) + 4096 & -8192).view(x.dtype) if x.dtype == torch.float32 else x

    def __enter__(self):
        torch.set_float32_matmul_precision("high")
        return super().__enter__()

    def __exit__(self, *error):
        left = torch.get_float32_matmul_precision()
        torch.set_float32_matmul_precision("highest")
        super().__exit__(*error)
        assert left == "high"


SMALL, X = (
    Synthetic((200, 20), 150)[0],
    torch.rand(50, 8, generator=torch.Generator().manual_seed(0)),
)
LINKS = Synthetic((50, 50), 120)[0].tuples
FEATURED = Data(x=X, edge_index=LINKS)
WORK = {
    "transform": lambda: SpectralGraphProduct(9, solver="iterative")(SMALL)["a"].eigenvectors,
    "neighbours": lambda: SimilarityGraph(3)(Data(x=X)).edge_weight,
    "fit": lambda: TOP(route="spectral", gamma=1).fit(FEATURED),
    "fit of features": lambda: TOP(route="spectral", gamma=1).fit([Data(x=X), 50], LINKS),
}
BLOCKS = {
    "float16": lambda: torch.autocast("cpu", torch.float16),
    "bfloat16": lambda: torch.autocast("cpu", torch.bfloat16),
    "tf32": EmulatedTF32,
}


@pytest.mark.parametrize("name", WORK)
def test_a_callers_reduced_precision_does_not_reach_a_solver(name):
    expected = WORK[name]()
    for block in BLOCKS.values():
        with block():
            assert not (X @ X.t()).float().equal((X.double() @ X.double().t()).float())
            got = WORK[name]()
        torch.testing.assert_close(
            *(x.score(LINKS) if "fit" in name else x for x in (got, expected))
        )


def test_a_predictor_is_the_same_inside_autocast():
    expected = TOPPredictor(FEATURED, head="none").eval()(LINKS)
    with torch.autocast("cpu", torch.float16):
        got = TOPPredictor(FEATURED, head="none").eval()(LINKS)
    torch.testing.assert_close(got, expected)


@pytest.mark.skipif(torch.__version__ < "2.9", reason="backends have no setting of their own")
def test_a_backends_own_setting_is_turned_off_and_restored():
    backend = torch.backends.cuda.matmul
    before, backend.fp32_precision = backend.fp32_precision, "tf32"
    try:
        with own_state():
            assert backend.fp32_precision == "ieee" and not backend.allow_tf32
        assert backend.fp32_precision == "tf32"
    finally:
        backend.fp32_precision = before


def spectra(*sizes):
    bases = (torch.linalg.qr(torch.randn(size, 8)).Q for size in sizes)
    return [Data(eigenvectors=v, eigenvalues=torch.linspace(1, 0.5, 8)[None]) for v in bases]


@pytest.mark.parametrize("core", ["dense", "cp", "tt"])
def test_a_large_layer_is_right_under_float16(core):
    layer, index = TOPLayer(spectra(*[30_000] * 3), core=core), torch.randint(30_000, (3, 9))
    for parameter in layer.parameters():
        torch.nn.init.normal_(parameter, std=3)

    def outputs():
        return layer(index), layer.score_all(index, 1), layer.regularization()

    expected = outputs()
    with torch.autocast("cpu", torch.float16):
        torch.testing.assert_close(outputs(), expected)


def test_the_decoder_is_right_under_float16():
    decoder, index = TOPDecoder(spectra(400, 600)), torch.randint(400, (2, 9))
    z = [(30 * basis @ torch.randn(8, 16)).half() for basis in decoder.eigenvectors]
    expected = decoder(z, index), decoder.regularization(z)
    with torch.autocast("cpu", torch.float16):
        torch.testing.assert_close((decoder(z, index), decoder.regularization(z)), expected)
    assert torch.finfo(torch.float16).max < expected[1] < torch.inf


def test_the_hinge_counts_past_2_to_the_24_without_float64(monkeypatch):
    monkeypatch.setattr(losses, "widest", lambda like: torch.float32)
    slab, count = torch.zeros(2**20), 20
    hinge = losses.HingePass(torch.tensor([-0.5, 0.5]), count * len(slab))
    for _ in range(count):
        hinge.add(slab)
    loss, grad = hinge.finish()
    torch.testing.assert_close(loss, torch.tensor((1.5**2 + 0.5**2) / 2))
    torch.testing.assert_close(grad, torch.tensor([-1.5, -0.5]))
