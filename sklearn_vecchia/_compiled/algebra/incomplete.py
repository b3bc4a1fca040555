"""The incomplete Cholesky factor V of L'L + D on L's own pattern, and its adjoint.

Rows are stored with the diagonal last, and eliminated from the last to the first
(Schäfer, Katzfuss and Owhadi 2021). A row's *remainder* is what the rows after it have
added to L'L and not yet taken away as V'V.
"""

import math

from ..jit import Flags, Floats, Integers, entry_point


@entry_point
def factor_incompletely(
    starts: Integers,
    columns: Integers,
    prior: Floats,
    weights: Floats,
    factor: Floats,
    is_guarded: Flags,
    spread: Floats,
    first_row: int,
    last_row: int,
) -> None:
    """Turn remainders in `factor`, at first zero, into V. `spread` is (n, 2) zeros."""
    for row in range(last_row - 1, first_row - 1, -1):
        start, diagonal = starts[row], starts[row + 1] - 1
        # An exact remainder is a precision, so only dropped entries make it negative.
        is_guarded[row] = factor[diagonal] < 0.0
        if is_guarded[row]:
            for link in range(start, diagonal + 1):
                factor[link] = 0.0
        own = prior[diagonal]
        pivot = math.sqrt(own * own + weights[row] + factor[diagonal])
        factor[diagonal] = pivot
        for link in range(start, diagonal):
            factor[link] = (factor[link] + own * prior[link]) / pivot
            spread[columns[link], 0], spread[columns[link], 1] = (
                prior[link],
                factor[link],
            )
        for link in range(start, diagonal):
            parent, added, taken = columns[link], prior[link], factor[link]
            for other in range(starts[parent], starts[parent + 1]):
                column = columns[other]
                factor[other] += added * spread[column, 0] - taken * spread[column, 1]
        for link in range(start, diagonal):
            spread[columns[link], 0] = spread[columns[link], 1] = 0.0


@entry_point
def differentiate_log_determinant(
    starts: Integers,
    columns: Integers,
    prior: Floats,
    factor: Floats,
    is_guarded: Flags,
    by_remainder: Floats,
    by_prior: Floats,
    by_weights: Floats,
    spread: Floats,
    first_row: int,
    last_row: int,
) -> None:
    """Run the factorisation backwards, for log det V'V. `spread` is (n, 4) zeros."""
    for row in range(first_row, last_row):
        start, diagonal = starts[row], starts[row + 1] - 1
        for link in range(start, diagonal):
            column = columns[link]
            spread[column, 0], spread[column, 1] = prior[link], factor[link]
            spread[column, 2] = spread[column, 3] = 0.0
        # Columns 2 and 3 collect the products of `by_remainder` with both rows.
        for link in range(start, diagonal):
            parent, added, taken = columns[link], prior[link], factor[link]
            with_prior = with_factor = 0.0
            for other in range(starts[parent], starts[parent + 1]):
                column, derivative = columns[other], by_remainder[other]
                with_prior += derivative * spread[column, 0]
                with_factor += derivative * spread[column, 1]
                spread[column, 2] += derivative * added
                spread[column, 3] += derivative * taken
            spread[parent, 2] += with_prior
            spread[parent, 3] += with_factor

        own, pivot = prior[diagonal], factor[diagonal]
        by_pivot, by_own = 2.0 / pivot, 0.0
        for link in range(start, diagonal):
            column = columns[link]
            by_remainder[link] = -spread[column, 3] / pivot
            by_prior[link] = spread[column, 2] + by_remainder[link] * own
            by_own += by_remainder[link] * prior[link]
            by_pivot -= by_remainder[link] * factor[link]
            spread[column, 0] = spread[column, 1] = 0.0
        by_weights[row] = by_pivot / (2.0 * pivot)
        by_remainder[diagonal] = by_weights[row]
        by_prior[diagonal] = by_own + 2.0 * own * by_weights[row]
        if is_guarded[row]:
            for link in range(start, diagonal + 1):
                by_remainder[link] = 0.0
