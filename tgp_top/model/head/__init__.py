"""From terms to one score, learned on tuples that the terms have not seen."""
