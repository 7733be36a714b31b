"""Solvers of TOP's convex objectives."""

from tgp_top.solvers.result import SolverResult

__all__ = ["SolverResult"]
