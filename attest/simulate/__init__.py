"""Simulation designs, Monte Carlo studies, and the studies of Shu and Tan's paper."""

from attest.simulate._designs import (
    household_survey,
    kang_schafer,
    mccaffrey,
    qin_zhang,
    two_samples,
)
from attest.simulate._experiment import ExperimentResults, against_experiment
from attest.simulate._monte_carlo import MonteCarloResults, monte_carlo
from attest.simulate._paper import PaperTable, kang_schafer_table, lalonde_table, qin_zhang_table

__all__ = [
    "ExperimentResults",
    "MonteCarloResults",
    "PaperTable",
    "against_experiment",
    "household_survey",
    "kang_schafer",
    "kang_schafer_table",
    "lalonde_table",
    "mccaffrey",
    "monte_carlo",
    "qin_zhang",
    "qin_zhang_table",
    "two_samples",
]
