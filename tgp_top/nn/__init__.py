"""Modules for your own training loop."""

from tgp_top.nn.decoder import TOPDecoder
from tgp_top.nn.layer import TOPLayer
from tgp_top.nn.loss import ranking_loss

__all__ = ["TOPDecoder", "TOPLayer", "ranking_loss"]
