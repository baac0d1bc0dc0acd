"""Staggered adoption with 500 units: python benchmarks/did.py

Effects grow with time, and trends depend on covariates. One model is wrong at a time. It compares
the methods, under the sandwich and its Wald test. Takes about 20 minutes of CPU time.
"""

from __future__ import annotations

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import attest

RIGHT, WRONG = "x + I(x**2) + z", "x + z"
MODELS = {
    "neither": (RIGHT, RIGHT),
    "outcome": (WRONG, RIGHT),
    "propensity": (RIGHT, WRONG),
}
METHODS = ["or", "ipw_ratio", "aipw_ratio", "lik"]
COHORTS, PERIODS = np.array([0, 3, 4, 5]), np.arange(1, 7)


def draw(rng: np.random.Generator, n: int = 500) -> pd.DataFrame:
    """Cohorts follow a multinomial logit, so each is a logit against the never treated."""
    x, z = rng.uniform(-2, 2, n), rng.standard_normal(n)
    index = np.outer(0.3 * x + 0.4 * x**2 + 0.3 * z, [0, 1, 0.75, 0.5]) - [0, 1.2, 1.1, 0.9]
    first = COHORTS[(index + rng.gumbel(size=(n, 4))).argmax(axis=1)]
    level = first / 3 + rng.standard_normal(n)
    units = pd.DataFrame({"unit": np.arange(n), "x": x, "z": z, "first": first, "level": level})
    data = units.merge(pd.DataFrame({"period": PERIODS}), how="cross")
    data["on"] = (data["first"] > 0) & (data["period"] >= data["first"])
    data["effect"] = data["on"] * (1 + (data["period"] - data["first"]) / 2)
    trend = 0.2 * (data["x"] + data["x"] ** 2 + data["z"]) * data["period"]
    return data.assign(y=data["level"] + trend + data["effect"] + rng.standard_normal(len(data)))


def two_way(data: pd.DataFrame) -> float:
    """Regress y on being treated, with effects for the units and the periods."""
    y, on = (data[name].to_numpy(float).reshape(-1, len(PERIODS)) for name in ("y", "on"))
    on = on - on.mean(axis=0) - on.mean(axis=1, keepdims=True) + on.mean()
    return float((on * y).sum() / (on * on).sum())


def one_sample(number: int, truth: float) -> list[dict[str, Any]]:
    warnings.simplefilter("ignore", attest.AttestWarning)
    data = draw(np.random.default_rng([1, number]))
    records = [{"wrong": "", "method": "two-way fixed effects", "error": two_way(data) - truth}]
    for wrong, (outcome, score) in MODELS.items():
        model = attest.did(f"y ~ {outcome}", f"first ~ {score}", data, time="period", unit="unit")
        for method in METHODS:
            study = model.fit(method, "HC0")
            overall, events = study.aggregate("overall").overall, study.aggregate("event")
            band, path = events.conf_int(simultaneous=True), events.params.index.to_numpy()
            path = np.where(path < 0, 0, 1 + path / 2)
            figures = {
                "error": overall["estimate"] - truth,
                "covers": overall["lower"] <= truth <= overall["upper"],
                "band": ((band[0] <= path) & (path <= band[1])).all(),
                "rejects": study.test_pretrends().pvalue < 0.05,
            }
            records.append({"wrong": wrong, "method": method, **figures})
    return records


def main(samples: int, n_jobs: int) -> None:
    population = draw(np.random.default_rng(0), 2_000_000)
    truth = population.loc[population["on"], "effect"].mean()
    runs = Parallel(n_jobs)(delayed(one_sample)(number, truth) for number in range(samples))
    table = pd.DataFrame([record for run in runs for record in run])
    print(f"The overall effect is {truth:.3f}.\n")
    print("| Wrong model | Method | Bias | SD | Interval covers | Band covers | Test rejects |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for (wrong, method), rows in table.groupby(["wrong", "method"], sort=False):
        shares = rows[["covers", "band", "rejects"]].astype(float).mean()
        cells = [f"{rows['error'].mean():.3f}", f"{rows['error'].std():.3f}"]
        cells += ["" if np.isnan(x) else f"{100 * x:.1f}" for x in shares]
        print(f"| {wrong} | {f'`{method}`' if wrong else method} | {' | '.join(cells)} |")
    variances = table[table["wrong"] == "outcome"].groupby("method")["error"].var()
    ratio = variances["lik"] / variances["aipw_ratio"]
    print(f"\nWith the outcome model wrong, lik has {ratio:.2f} of aipw_ratio's variance.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--n-jobs", type=int, default=-1)
    args = parser.parse_args()
    main(args.samples, args.n_jobs)
