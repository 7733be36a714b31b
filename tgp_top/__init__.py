"""Cross-graph relational prediction for PyTorch Geometric."""

from typing import TYPE_CHECKING

from tgp_top._lazy import lazy

if TYPE_CHECKING:
    from tgp_top.data import split_tuples
    from tgp_top.evaluation import evaluate
    from tgp_top.model.top import TOP
    from tgp_top.nn import TOPLayer
    from tgp_top.transforms import SimilarityGraph, SpectralGraphProduct

__version__ = "0.1.0"
__all__ = ["TOP", "SimilarityGraph", "SpectralGraphProduct", "TOPLayer", "evaluate", "split_tuples"]

_HOMES = ("model.top", "transforms", "transforms", "nn", "evaluation", "data.tuples.split")
_PACKAGES = ("baselines", "datasets", "evaluation", "io", "model", "nn", "solvers", "transforms")
__getattr__, __dir__ = lazy(
    __name__, dict(zip([*__all__, *_PACKAGES], _HOMES + _PACKAGES, strict=True))
)
