"""The errors and warnings that attest raises."""

from __future__ import annotations

from typing import Any

from statsmodels.tools.sm_exceptions import ModelWarning

__all__ = [
    "AttestError",
    "AttestWarning",
    "ConvergenceError",
    "DataError",
    "OverlapError",
    "OverlapWarning",
]


class AttestError(Exception):
    """Base of every error that attest raises.

    Examples
    --------
    >>> import attest
    >>> issubclass(attest.ConvergenceError, attest.AttestError)
    True
    """


class DataError(AttestError, ValueError):
    """The data, a formula or an argument cannot be used.

    Examples
    --------
    >>> import attest
    >>> try:
    ...     attest.att("re78 ~ aeg", "treat ~ age", attest.datasets.load_lalonde())
    ... except attest.DataError as error:
    ...     print(error)
    The data have no column 'aeg'. Did you mean 'age'?
    """


class OverlapError(DataError):
    """Some treated rows have no comparable controls.

    Parameters
    ----------
    message : str
        What is wrong, and the way out.
    rows : pandas.Index, optional
        The labels of those rows, kept as ``rows``. None where they cannot be named.

    Examples
    --------
    >>> import attest
    >>> data = {"x": [0, 0, 0, 0, 1], "t": [0, 0, 1, 1, 1], "y": [1, 2, 3, 4, 5]}
    >>> try:
    ...     attest.att("y ~ x", "t ~ x", data).fit()
    ... except attest.OverlapError as error:
    ...     print(error.rows.tolist())
    [4]
    """

    def __init__(self, message: str, rows: Any = None) -> None:
        super().__init__(message)
        self.rows = rows


class ConvergenceError(AttestError):
    """An equation could not be solved, so there is no estimate.

    Examples
    --------
    >>> import attest
    >>> issubclass(attest.ConvergenceError, attest.DataError)
    False
    """


class AttestWarning(ModelWarning):
    """Base of every warning that attest gives.

    Examples
    --------
    >>> import attest
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", attest.AttestWarning)
    ...     data = attest.datasets.load_lalonde("experimental")
    ...     result = attest.att("re78 ~ age", "treat ~ age", data).fit()
    """


class OverlapWarning(AttestWarning):
    """The estimate rests on few controls, or on extrapolation.

    Examples
    --------
    >>> import attest
    >>> issubclass(attest.OverlapWarning, attest.AttestWarning)
    True
    """
