"""The estimators whose responses are not Gaussian."""
