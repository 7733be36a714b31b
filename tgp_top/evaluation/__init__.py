"""Ranking metrics, and adapters to PyG's and OGB's evaluators."""

from tgp_top.evaluation.protocol import evaluate

__all__ = ["evaluate"]
