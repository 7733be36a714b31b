"""Labels and values: regression on the listed tuples alone."""
