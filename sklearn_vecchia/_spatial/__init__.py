"""The geometric algorithms behind the steps, on plain arrays."""
