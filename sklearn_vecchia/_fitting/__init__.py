"""Starts, stages and optimisers. They see a solver's interface only."""
