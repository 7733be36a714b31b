"""The convex fit: the routes to it, and its score as a term."""
