"""Accuracy and time of every method on every problem: ``python -m benchmarks.results``."""
