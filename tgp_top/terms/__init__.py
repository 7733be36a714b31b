"""Sums of kernel products: their values along whole fibres, at given cells and on shortlists.

A *cell* is one possible tuple. A *fibre* is all the cells that complete one query, as a row is for
a matrix. *Work* is the count of operations that :mod:`tgp_top._thresholds` defines.
"""

from tgp_top.terms.products import Product, Support
from tgp_top.terms.shortlists import Request, shortlists
from tgp_top.terms.sum import ProductSum, Walked
from tgp_top.terms.tables import DenseTable, LowRank

__all__ = [
    "DenseTable",
    "LowRank",
    "Product",
    "ProductSum",
    "Request",
    "Support",
    "Walked",
    "shortlists",
]
