"""Learners where both linear models are wrong: python benchmarks/learners.py

Compares "auto" with boosting, and with DoubleML's ATTE given the same boosting. The last two
designs do not suit the mixture. Needs `pip install doubleml`, and takes about an hour of CPU time.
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

N, TRUTH = 2000, 1.0
#: How steeply the log odds of treatment follow the regressors.
OVERLAP = {"good": 0.6, "poor": 1.2, "very poor": 1.8}
DESIGNS = [*OVERLAP, "rough", "sparse"]
BOOSTING = {"max_iter": 50, "learning_rate": 0.2, "max_depth": 3, "random_state": 0}


def draw(design: str, rng: np.random.Generator) -> pd.DataFrame:
    x = rng.uniform(-2, 2, (100 if design == "sparse" else 3, N))
    if design == "rough":
        confounder = 1.5 * np.sin(3 * x[0] * x[1])
    elif design == "sparse":
        confounder = x[:5].sum(axis=0) / 2
    else:
        confounder = x[0] ** 2 - 4 / 3 + np.sin(2 * x[1])
    log_odds = -0.7 + OVERLAP.get(design, 0.6) * confounder
    t = (rng.random(N) < 1 / (1 + np.exp(-log_odds))).astype(int)
    y = TRUTH * t + 4 / 3 + confounder + 0.5 * x[2] + rng.standard_normal(N)
    return pd.DataFrame({"y": y, "t": t, **{f"x{j}": values for j, values in enumerate(x, 1)}})


def ours(data: pd.DataFrame, name: str, score: Any, mean: Any, seed: int) -> dict[str, list[Any]]:
    outcome = f"y ~ {' + '.join(data.columns[2:])}"
    model = attest.att(outcome, "t", data, ps_learner=score, outcome_learner=mean, seed=seed)
    rows = {}
    for method in ("aipw", "lik2"):
        label = f"`{method}`, {name}"
        try:
            result = model.fit(method)
        except attest.AttestError:
            rows[label] = [np.nan] * 4
        else:
            warned = "may not cover" in " ".join(str(result.summary()).split())
            rows[label] = [result.params["ATT"], *result.conf_int().loc["ATT"], warned]
    return rows


def one_sample(design: str, number: int) -> list[dict[str, Any]]:
    import doubleml

    warnings.simplefilter("ignore")
    data = draw(design, np.random.default_rng([DESIGNS.index(design), number]))
    score = HistGradientBoostingClassifier(**BOOSTING)
    mean = HistGradientBoostingRegressor(**BOOSTING)
    with threadpool_limits(1):
        rows = ours(data, "auto", "auto", "auto", number)
        if design in OVERLAP:
            rows |= ours(data, "boosted", score, mean, number)
        peer = doubleml.DoubleMLIRM(
            doubleml.DoubleMLData(data, "y", "t"), mean, score, score="ATTE"
        )
        folds = StratifiedKFold(5, shuffle=True, random_state=number)
        peer.set_sample_splitting(list(folds.split(data, data["t"]))).fit()
    rows["DoubleML, boosted"] = [peer.coef[0], *peer.confint().iloc[0], None]
    return [
        {"estimator": name, "error": x - TRUTH, "covers": low <= TRUTH <= high, "warned": warned}
        for name, (x, low, high, warned) in rows.items()
    ]


def cells(rows: pd.DataFrame) -> list[str]:
    fitted = rows.dropna(subset="error")
    error, root, warned = fitted["error"], np.sqrt(len(fitted)), fitted["warned"].dropna()
    rmse, missed = np.sqrt((error**2).mean()), warned[~fitted["covers"]]
    return [
        f"{error.mean():.3f}",
        f"{rmse:.3f} ({(error**2).std() / root / (2 * rmse):.3f})",
        f"{100 * fitted['covers'].mean():.1f}",
        f"{warned.mean():.0%}; {missed.sum()} of {len(missed)} misses" if len(warned) else "",
        str(len(rows) - len(fitted)),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=300, help="the last two get a third as many")
    parser.add_argument("--only", nargs="+", choices=DESIGNS, default=DESIGNS)
    parser.add_argument("--n-jobs", type=int, default=-1)
    args = parser.parse_args()
    print("| Design | Estimator | Bias | RMSE | Coverage | Warned | Failures |")
    print("|---|---|--:|--:|--:|---|--:|")
    for design in args.only:
        samples = range(args.samples if design in OVERLAP else args.samples // 3)
        done = Parallel(args.n_jobs)(delayed(one_sample)(design, j) for j in samples)
        records = pd.DataFrame([record for sample in done for record in sample])
        for name, rows in records.groupby("estimator", sort=False):
            print(f"| {design} | {name} | {' | '.join(cells(rows))} |", flush=True)
