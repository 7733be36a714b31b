"""Eigensystems, the kappa family, polynomial filters and mode products."""
