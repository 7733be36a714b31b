"""The estimator: choosing settings, answering queries, and the model file."""

from tgp_top.model.top import TOP

__all__ = ["TOP"]
