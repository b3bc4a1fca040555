"""Factor blocks, and solve with the factors."""
