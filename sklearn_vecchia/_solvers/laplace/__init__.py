"""Laplace's approximation on a latent Vecchia field, for responses that are not Gaussian."""
