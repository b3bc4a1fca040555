"""Warnings of this package's own."""

__all__ = ["ApproximationWarning"]


class ApproximationWarning(UserWarning):
    """A cost cap stopped the refinement before it met `approximation_tol`.

    The message gives the estimated error, and what to set to lower it.

    Examples
    --------
    >>> import warnings
    >>> from sklearn_vecchia.exceptions import ApproximationWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", ApproximationWarning)  # refuse to go on
    """
