"""Dense and sparse matrices, with results that no thread count changes."""
