"""Cross-graph relational prediction for PyTorch Geometric."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tgp_top.evaluation import evaluate
    from tgp_top.model import TOP
    from tgp_top.nn import TOPLayer
    from tgp_top.transforms import SimilarityGraph, SpectralGraphProduct
    from tgp_top.tuples import split_tuples

__version__ = "0.1.0"
__all__ = [
    "TOP",
    "SimilarityGraph",
    "SpectralGraphProduct",
    "TOPLayer",
    "evaluate",
    "split_tuples",
]

# Names load on first use, so that `tgp-top --help` does not wait for torch.
_HOMES = {
    "TOP": "model",
    "SimilarityGraph": "transforms",
    "SpectralGraphProduct": "transforms",
    "TOPLayer": "nn",
    "evaluate": "evaluation",
    "split_tuples": "tuples",
}
_PACKAGES = ("baselines", "datasets", "evaluation", "io", "nn", "transforms")


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in _PACKAGES:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES, *_PACKAGES})
