"""Estimate the average treatment effect on the treated (ATT) from observational data.

The ATE, instruments, differences in differences and other populations are here too.

The public interface is what ``__all__`` lists. Modules whose names start with an
underscore are internal, and may change.
"""

from attest import datasets, simulate
from attest._analyses.average.estimands import ATE, ATO, ATT, ATU
from attest._analyses.average.results import (
    ATEResults,
    ATOResults,
    ATTResults,
    ATUResults,
    EffectResults,
)
from attest._analyses.combination.transport.model import TransportModel, transport
from attest._analyses.combination.transport.results import TransportResults
from attest._analyses.combination.two_sample.model import TwoSampleModel, two_sample_iv
from attest._analyses.combination.two_sample.results import TwoSampleResults
from attest._analyses.did.aggregate import DiDAggregate
from attest._analyses.did.model import DiD
from attest._analyses.did.overall_effects import DiDComparison
from attest._analyses.did.resampled import DiDBootstrap
from attest._analyses.did.results import DiDResults
from attest._analyses.did.trends.results import TrendSensitivity
from attest._analyses.effect_model.results import EffectModel
from attest._analyses.fitting.methods import methods
from attest._analyses.instruments.model import InstrumentModel, late, latt
from attest._analyses.instruments.results import InstrumentResults
from attest._analyses.levels.model import LevelsModel
from attest._analyses.levels.results import LevelsResults
from attest._analyses.matching.options import Matching
from attest._analyses.quantiles.results import QuantileResults
from attest._analyses.sensitivity.results import Sensitivity
from attest._analyses.side_by_side.comparison import Comparison
from attest._analyses.side_by_side.subgroups import SubgroupResults
from attest._analyses.survival.results import SurvivalResults
from attest._analyses.survival.survival import Survival
from attest._analyses.weighing.weigh import weigh
from attest._analyses.weighing.weights import Weights
from attest._design.survey import Survey
from attest._diagnostics.balance_by_method import BalanceComparison
from attest._diagnostics.balance_table import Balance
from attest._diagnostics.check import ModelCheck
from attest._diagnostics.glm_results import OutcomeResults
from attest._report.paper_table import Table
from attest._report.summary import Summary
from attest._results.bootstrap import BootstrapResults
from attest._results.pooling import PooledResults, pool
from attest._results.result import TransformedResults
from attest._results.stacking import StackedResults, stack
from attest._results.tabulating import table
from attest._storage.opening import load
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
ato = ATO.from_formula
did = DiD

__all__ = [
    "ATE",
    "ATO",
    "ATT",
    "ATU",
    "ATEResults",
    "ATOResults",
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
    "DiDComparison",
    "DiDResults",
    "EffectModel",
    "EffectResults",
    "InstrumentModel",
    "InstrumentResults",
    "LevelsModel",
    "LevelsResults",
    "Matching",
    "ModelCheck",
    "OutcomeResults",
    "OverlapError",
    "OverlapWarning",
    "PooledResults",
    "QuantileResults",
    "Sensitivity",
    "StackedResults",
    "SubgroupResults",
    "Summary",
    "Survey",
    "Survival",
    "SurvivalResults",
    "Table",
    "TransformedResults",
    "TransportModel",
    "TransportResults",
    "TrendSensitivity",
    "TwoSampleModel",
    "TwoSampleResults",
    "Weights",
    "ate",
    "ato",
    "att",
    "atu",
    "datasets",
    "did",
    "late",
    "latt",
    "load",
    "methods",
    "pool",
    "simulate",
    "stack",
    "table",
    "transport",
    "two_sample_iv",
    "weigh",
]
