"""The accuracy experiments behind ``python -m benchmarks.results``."""
