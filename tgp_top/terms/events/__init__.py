"""Tuples with times, and the terms that a cell gets from the events before its own time."""
