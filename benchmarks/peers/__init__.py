"""Other libraries' models and a specialist, fitted and tuned by the calls that fit ``TOP``."""

from benchmarks.peers.als import ALS
from benchmarks.peers.gnn import GraphSAGE, LightGCN
from benchmarks.peers.kge import ComplEx, DistMult, TuckER
from benchmarks.peers.nrlmf import NRLMF

__all__ = ["ALS", "NRLMF", "ComplEx", "DistMult", "GraphSAGE", "LightGCN", "TuckER"]
