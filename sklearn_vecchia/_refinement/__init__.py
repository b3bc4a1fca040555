"""Measure how far a fit is from the exact model, and add what it takes."""
