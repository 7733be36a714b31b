"""A user's own evidence: the keyword ``extra``, and the distances between nodes' positions."""
