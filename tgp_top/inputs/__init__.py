"""The arguments of every call, read in one way: graphs, tuples and lists of ids."""
