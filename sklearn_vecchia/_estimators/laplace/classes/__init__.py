"""The classifier's arithmetic: from its fields to probabilities, weights and votes."""
