"""Typed paths: the sequences of relations that predict a tuple, and the walks that follow them.

A *kind* of edge is a relation with a direction: ``2 r`` along relation ``r``, and ``2 r + 1``
against it. A *rule* is a sequence of kinds, which others call a metapath.
"""
