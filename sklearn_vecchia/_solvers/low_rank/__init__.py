"""Inducing points with no neighbours, for fields that leave them nothing but noise."""
