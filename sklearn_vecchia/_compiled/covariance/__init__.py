"""Evaluate a kernel that is given as data."""
