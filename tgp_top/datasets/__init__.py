"""Data sets, each an ``InMemoryDataset`` of one ``HeteroData``.

The known tuples are in ``data.tuples``, ``[J, N]``, in the order of ``data.node_types``, and
each type's ids in ``data.ids[type]``.
"""

from tgp_top.datasets.dblp import DBLP
from tgp_top.datasets.synthetic import Synthetic
from tgp_top.datasets.yamanishi import Enzyme, Yamanishi

__all__ = ["DBLP", "Enzyme", "Synthetic", "Yamanishi"]
