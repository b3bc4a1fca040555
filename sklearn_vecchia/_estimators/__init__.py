"""Parameters, the sequence of a fit, storage and the summary."""
