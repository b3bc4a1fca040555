"""Order, neighbours and groups, to blocks."""
