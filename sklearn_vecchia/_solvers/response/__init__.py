"""Vecchia's approximation to the density of the noisy responses."""
