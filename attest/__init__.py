"""Estimate the average treatment effect on the treated (ATT) from observational data.

The ATE, the effect on the untreated and differences in differences are here too.

The public interface is what ``__all__`` lists. Modules whose names start with an
underscore are internal, and may change.
"""

from attest import datasets, simulate
from attest._design.survey import Survey
from attest._diagnostics.glm_results import OutcomeResults
from attest._models.did import DiD
from attest._models.estimands import ATE, ATT, ATU
from attest._models.loading import load
from attest._models.methods import methods
from attest._report.paper_table import Table
from attest._report.summary import Summary
from attest._results.balance_table import Balance
from attest._results.bootstrap import BootstrapResults
from attest._results.check import ModelCheck
from attest._results.comparison import Comparison
from attest._results.did.aggregate import DiDAggregate
from attest._results.did.bootstrap import DiDBootstrap
from attest._results.did.cells import DiDResults
from attest._results.effect import ATEResults, ATTResults, ATUResults, EffectResults
from attest._results.effect_model import EffectModel
from attest._results.method_balance import BalanceComparison
from attest._results.pooled import PooledResults, pool
from attest._results.sensitivity import Sensitivity
from attest._results.subgroups import SubgroupResults
from attest._results.tabulating import table
from attest.exceptions import (
    AttestError,
    AttestWarning,
    ConvergenceError,
    DataError,
    OverlapError,
    OverlapWarning,
)

__version__ = "0.2.0"

att = ATT.from_formula
ate = ATE.from_formula
atu = ATU.from_formula
did = DiD

__all__ = [
    "ATE",
    "ATT",
    "ATU",
    "ATEResults",
    "ATTResults",
    "ATUResults",
    "AttestError",
    "AttestWarning",
    "Balance",
    "BalanceComparison",
    "BootstrapResults",
    "Comparison",
    "ConvergenceError",
    "DataError",
    "DiD",
    "DiDAggregate",
    "DiDBootstrap",
    "DiDResults",
    "EffectModel",
    "EffectResults",
    "ModelCheck",
    "OutcomeResults",
    "OverlapError",
    "OverlapWarning",
    "PooledResults",
    "Sensitivity",
    "SubgroupResults",
    "Summary",
    "Survey",
    "Table",
    "ate",
    "att",
    "atu",
    "datasets",
    "did",
    "load",
    "methods",
    "pool",
    "simulate",
    "table",
]
