"""Trees, orderings and the neighbour graph."""
