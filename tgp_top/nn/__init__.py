"""Modules for your own training loop."""

from tgp_top.nn.batches import global_index
from tgp_top.nn.decoder import TOPDecoder
from tgp_top.nn.layer import TOPLayer
from tgp_top.nn.predictor import TOPPredictor
from tgp_top.solvers import ranking_loss

__all__ = ["TOPDecoder", "TOPLayer", "TOPPredictor", "global_index", "ranking_loss"]
