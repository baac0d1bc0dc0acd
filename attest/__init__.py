"""Estimate the average treatment effect on the treated (ATT) from observational data.

The public interface is what ``__all__`` lists. Modules whose names start with an
underscore are internal, and may change.
"""

from attest import datasets, simulate
from attest._model import ATT, load
from attest._results.catalogue import methods
from attest._results.single import ATTResults
from attest.exceptions import (
    AttestError,
    AttestWarning,
    ConvergenceError,
    DataError,
    OverlapError,
    OverlapWarning,
)

__version__ = "0.1.0"

att = ATT.from_formula

__all__ = [
    "ATT",
    "ATTResults",
    "AttestError",
    "AttestWarning",
    "ConvergenceError",
    "DataError",
    "OverlapError",
    "OverlapWarning",
    "att",
    "datasets",
    "load",
    "methods",
    "simulate",
]
