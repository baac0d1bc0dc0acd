"""Boosted learners where both linear models are wrong: python benchmarks/learners.py

Compares attest with DoubleML's ATTE, given the same learners and samples. Needs
`pip install doubleml`, and takes about 20 minutes of CPU time.
"""

from __future__ import annotations

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.model_selection import StratifiedKFold
from threadpoolctl import threadpool_limits

import attest

N, TRUTH, X = 2000, 1.0, ["x1", "x2", "x3"]
#: How steeply the log odds of treatment follow the regressors.
OVERLAP = {"good": 0.6, "poor": 1.2, "very poor": 1.8}
BOOSTING = {"max_iter": 50, "learning_rate": 0.2, "max_depth": 3, "random_state": 0}


def draw(strength: float, rng: np.random.Generator) -> pd.DataFrame:
    x1, x2, x3 = rng.uniform(-2, 2, (3, N))
    log_odds = -0.7 + strength * (x1**2 - 4 / 3 + np.sin(2 * x2))
    t = (rng.random(N) < 1 / (1 + np.exp(-log_odds))).astype(int)
    y = TRUTH * t + x1**2 + np.sin(2 * x2) + 0.5 * x3 + rng.standard_normal(N)
    return pd.DataFrame({"y": y, "t": t, "x1": x1, "x2": x2, "x3": x3})


def one_sample(overlap: str, number: int) -> list[dict[str, Any]]:
    import doubleml

    warnings.simplefilter("ignore")
    data = draw(OVERLAP[overlap], np.random.default_rng([list(OVERLAP).index(overlap), number]))
    formulas = [f"{left} ~ {' + '.join(X)}" for left in "yt"]
    score, mean = (
        HistGradientBoostingClassifier(**BOOSTING),
        HistGradientBoostingRegressor(**BOOSTING),
    )
    with threadpool_limits(1):
        model = attest.att(*formulas, data, ps_learner=score, outcome_learner=mean, seed=number)
        tables = {
            "linear": attest.att(*formulas, data).compare(["aipw"]).table,
            "boosted": model.compare(["aipw", "lik2"]).table,
            "boosted, jackknife": model.compare(["lik2"], cov_type="jackknife").table,
        }
        peer = doubleml.DoubleMLIRM(
            doubleml.DoubleMLData(data, "y", "t"), mean, score, score="ATTE"
        )
        folds = StratifiedKFold(5, shuffle=True, random_state=number)
        peer.set_sample_splitting(list(folds.split(data, data["t"]))).fit()
    rows = {
        f"`{method}`, {how}": row
        for how, table in tables.items()
        for method, row in table[["estimate", "lower", "upper"]].iterrows()
    }
    rows["DoubleML ATTE, boosted"] = [peer.coef[0], *peer.confint().iloc[0]]
    return [
        {"overlap": overlap, "estimator": name, "error": x - TRUTH, "covers": low <= TRUTH <= high}
        for name, (x, low, high) in rows.items()
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=300)
    parser.add_argument("--n-jobs", type=int, default=-1)
    args = parser.parse_args()
    print("| Overlap | Estimator | Bias | RMSE | Coverage | Failures |\n|---|---|--:|--:|--:|--:|")
    for overlap in OVERLAP:
        done = Parallel(args.n_jobs)(delayed(one_sample)(overlap, j) for j in range(args.samples))
        records = pd.DataFrame([record for sample in done for record in sample])
        for name, rows in records.groupby("estimator", sort=False):
            fitted = rows.dropna()
            error, root = fitted["error"], np.sqrt(len(fitted))
            rmse = np.sqrt((error**2).mean())
            print(
                f"| {overlap} | {name} | {error.mean():.3f} ({error.std() / root:.3f}) "
                f"| {rmse:.3f} ({(error**2).std() / root / (2 * rmse):.3f}) "
                f"| {100 * fitted['covers'].mean():.1f} | {len(rows) - len(fitted)} |",
                flush=True,
            )
