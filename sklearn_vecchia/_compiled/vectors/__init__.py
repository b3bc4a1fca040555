"""Vectors of eight doubles, and the tiles and triangles made of them."""
