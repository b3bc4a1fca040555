"""The statistics, in NumPy, between the estimator and compiled code."""
