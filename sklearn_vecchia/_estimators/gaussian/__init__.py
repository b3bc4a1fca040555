"""The estimator whose noise is Gaussian."""
