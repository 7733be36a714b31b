"""Checking, encoding, splitting and sampling tuples."""
