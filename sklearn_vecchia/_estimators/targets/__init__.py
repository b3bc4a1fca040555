"""Several targets as one: each value of `y` becomes a row that the solvers see."""
