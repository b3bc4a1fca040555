"""numba code: arrays in, arrays out, no allocation and no bounds checks."""
