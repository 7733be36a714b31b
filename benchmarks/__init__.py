"""Benchmarks, each run with ``python -m``. They are not installed with the package."""
