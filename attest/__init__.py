"""Estimate the average treatment effect on the treated (ATT) from observational data.

The public interface is what ``__all__`` lists. Modules whose names start with an
underscore are internal, and may change.
"""

from attest import datasets, simulate
from attest._diagnostics.glm_results import OutcomeResults
from attest._models.att import ATT, load
from attest._models.methods import methods
from attest._report.summary import Summary
from attest._results.balance_table import Balance
from attest._results.bootstrap import BootstrapResults
from attest._results.check import ModelCheck
from attest._results.comparison import Comparison
from attest._results.effect import ATTResults
from attest._results.subgroups import SubgroupResults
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
    "Balance",
    "BootstrapResults",
    "Comparison",
    "ConvergenceError",
    "DataError",
    "ModelCheck",
    "OutcomeResults",
    "OverlapError",
    "OverlapWarning",
    "SubgroupResults",
    "Summary",
    "att",
    "datasets",
    "load",
    "methods",
    "simulate",
]
