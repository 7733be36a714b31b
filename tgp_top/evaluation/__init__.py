"""Ranking metrics, and adapters to PyG's and OGB's evaluators."""

from tgp_top.evaluation.adapters import evaluate_pyg, ogb_input
from tgp_top.evaluation.protocol import evaluate

__all__ = ["evaluate", "evaluate_pyg", "ogb_input"]
