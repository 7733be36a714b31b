"""Kernels: matrices ``K`` over the nodes of one type, where ``K_ij`` is how much evidence node
``i`` takes from node ``j``. A term of a score is a product of one kernel for each mode.

The formulas here use:

- ``A``: a given graph, normalised as ``D^-1/2 A D^-1/2``.
- ``S``: a given dense similarity, or the cosine of features.
- ``M``: the known tuples unfolded along the mode, with a row for each node and a column for each
  *context*, the rest of a tuple. For users and items it is the interaction matrix. A node's row
  is its *slice*. ``D_r`` and ``D_c`` are the diagonal matrices of its row and column sums.
- ``R``: the known links within one node type as an undirected graph, with the degrees ``D``.
"""
