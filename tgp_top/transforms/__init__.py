"""PyG transforms."""

from tgp_top.transforms.similarity_graph import SimilarityGraph
from tgp_top.transforms.spectral_graph_product import SpectralGraphProduct

__all__ = ["SimilarityGraph", "SpectralGraphProduct"]
