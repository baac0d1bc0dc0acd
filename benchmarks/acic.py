"""Learners on the ten data sets of ACIC 2016: python benchmarks/acic.py

The data are from Dorie, Hill, Shalit, Scott and Cervone's competition: 4,802 rows with 58 real
covariates, and simulated treatments and outcomes. Needs `pip install causallib`, and takes
about 5 minutes of CPU time.
"""

from __future__ import annotations

import time
import warnings
from importlib.metadata import distribution
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from threadpoolctl import threadpool_limits

import attest

LEARNERS = {
    '`"auto"`': ("auto", "auto"),
    "default boosting": (HistGradientBoostingClassifier(), HistGradientBoostingRegressor()),
}


def read(name: str) -> pd.DataFrame:
    folder = "causallib/datasets/data/acic_challenge_2016"
    return pd.read_csv(str(distribution("causallib").locate_file(f"{folder}/{name}.csv")))


def one_fit(number: int, score: Any, mean: Any) -> dict[str, float]:
    """The truth is the mean effect on all the treated, those that overlap='drop' leaves out too."""
    x, truth = read("x"), read(f"zymu_{number}")
    data = x.assign(t=truth["z"], y=np.where(truth["z"] == 1, truth["y1"], truth["y0"]))
    att = (truth["mu1"] - truth["mu0"])[truth["z"] == 1].mean()
    options = {"ps_learner": score, "outcome_learner": mean, "overlap": "drop", "seed": number}
    start = time.process_time()
    result = attest.att(f"y ~ {' + '.join(x)}", "t", data, **options).fit()
    seconds = time.process_time() - start
    lower, upper = result.conf_int().loc["ATT"]
    error = (result.params["ATT"] - att) / data["y"].std()
    return {"error": error, "covers": lower <= att <= upper, "seconds": seconds}


if __name__ == "__main__":
    warnings.simplefilter("ignore", attest.AttestWarning)
    print("| Learners | RMSE over the outcome's SD | Covers | Seconds for one |")
    print("|---|--:|--:|--:|")
    for name, learners in LEARNERS.items():
        with threadpool_limits(1):
            fits = pd.DataFrame([one_fit(number, *learners) for number in range(1, 11)])
        rmse, covered = np.sqrt((fits["error"] ** 2).mean()), fits["covers"].sum()
        print(
            f"| {name} | {rmse:.4f} | {covered} of 10 | {fits['seconds'].mean():.1f} |", flush=True
        )
