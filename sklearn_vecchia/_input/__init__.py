"""Users' arrays, columns and limits, to checked float arrays."""
