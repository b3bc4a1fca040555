"""A posterior and queries, to means, variances and draws."""
