"""Survey designs and missing outcomes: python benchmarks/surveys.py

First, repeated stratified cluster samples from one finite population. Then outcomes that are
missing at random. Both use the large-sample formulas. Takes about 8 minutes of CPU time.
"""

from __future__ import annotations

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.linalg import hadamard

import attest

STRATA, ROWS_PER_PSU = 30, 20
SIZES = 100 + 10 * np.arange(STRATA)
FORMULAS = "y ~ x + z", "t ~ x + z"


def population() -> pd.DataFrame:
    """The effect differs between strata and between PSUs, and the strata differ in size."""
    rng = np.random.default_rng(0)
    psu = np.repeat(np.arange(SIZES.sum()), ROWS_PER_PSU)
    stratum = np.repeat(np.arange(STRATA), SIZES)[psu]
    x, z, noise = rng.standard_normal((3, len(psu)))
    t = rng.logistic(size=len(psu)) < -0.5 + 0.5 * x + 0.3 * z
    effect = stratum / 8 + 0.5 * rng.standard_normal(SIZES.sum())[psu]
    columns = {"x": x, "z": z, "t": t, "y": x + z + t * effect + noise, "stratum": stratum}
    return pd.DataFrame({**columns, "domain": (z > -0.5) & (stratum % 5 > 0)})


def draw(everyone: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Draw two PSUs from each stratum, and make 32 of Fay's replicates."""
    starts = np.cumsum(SIZES) - SIZES
    psus = np.ravel(
        [a + rng.choice(n, 2, replace=False) for a, n in zip(starts, SIZES, strict=True)]
    )
    data = everyone.iloc[np.add.outer(ROWS_PER_PSU * psus, np.arange(ROWS_PER_PSU)).ravel()]
    psu, weight = np.arange(len(data)) // ROWS_PER_PSU % 2, SIZES[data["stratum"]] / 2
    signs = hadamard(32)[:, 1 + data["stratum"].to_numpy()] * (2 * psu - 1)
    replicates = {f"rep{j}": weight * (1 + x / 2) for j, x in enumerate(signs)}
    return data.assign(psu=psu, weight=weight, **replicates)


def record(label: tuple[str, ...], result: Any, truth: float) -> dict[str, Any]:
    estimate, error, lower, upper = result.summary_frame().loc[
        "ATT", ["estimate", "std_err", "lower", "upper"]
    ]
    return {
        "label": label,
        "error": estimate - truth,
        "se": error,
        "covers": lower <= truth <= upper,
    }


def large_sample_fit(data: pd.DataFrame, **options: Any) -> Any:
    cov_type = "survey" if "survey" in options else "cluster" if "groups" in options else "HC0"
    return attest.att(*FORMULAS, data, **options).fit(cov_type=cov_type)


def one_survey(data: pd.DataFrame, truths: dict[str, float]) -> list[dict[str, Any]]:
    warnings.simplefilter("ignore", attest.AttestWarning)
    ways: dict[str, dict[str, Any]] = {
        "`weights=` alone": {"weights": "weight"},
        "`weights=` and `groups=`, with the PSU ids": {"weights": "weight", "groups": "psu"},
        "strata and PSUs": {"survey": attest.Survey("weight", "stratum", "psu")},
        "Fay's replicates": {
            "survey": attest.Survey("weight", replicates="rep*", kind="brr", rho=0.5)
        },
    }
    return [
        record((rows, way), large_sample_fit(data, subset=subset, **given), truths[rows])
        for rows, subset in (("all", None), ("a domain", "domain"))
        for way, given in ways.items()
    ]


def one_with_gaps(number: int, n: int = 2000) -> list[dict[str, Any]]:
    """The effect is 1 + x. Treated rows with a high x more often lack their outcome."""
    warnings.simplefilter("ignore", attest.AttestWarning)
    rng = np.random.default_rng([2, number])
    x, z, noise = rng.standard_normal((3, n))
    t = rng.logistic(size=n) < 0.5 * z
    y = np.where(rng.logistic(size=n) < 1 - 0.8 * t * x, x + z + t * (1 + x) + noise, np.nan)
    data = pd.DataFrame({"x": x, "z": z, "t": t, "y": y})
    ways = {"rows dropped": None, '`observed="t * x"`': "t * x"}
    return [record((k,), large_sample_fit(data, observed=x), 1) for k, x in ways.items()]


def report(headings: list[str], runs: list[list[dict[str, Any]]]) -> None:
    print(f"\n| {' | '.join(headings)} | Bias | SD | Mean std err | Covers |")
    print(f"|{'---|' * len(headings)}--:|--:|--:|--:|")
    for label, rows in pd.DataFrame([x for run in runs for x in run]).groupby("label", sort=False):
        figures = [
            f"{x:.3f}" for x in (rows["error"].mean(), rows["error"].std(), rows["se"].mean())
        ]
        print(f"| {' | '.join([*label, *figures])} | {rows['covers'].mean():.1%} |")


def main(samples: int, n_jobs: int) -> None:
    everyone, run = population(), Parallel(n_jobs)
    truths = {
        rows: attest.att(*FORMULAS, everyone, subset=subset).fit().params["ATT"]
        for rows, subset in (("all", None), ("a domain", "domain"))
    }
    drawn = (draw(everyone, np.random.default_rng([1, number])) for number in range(samples))
    report(["Rows", "Given"], run(delayed(one_survey)(data, truths) for data in drawn))
    report(
        ["Missing outcomes"], run(delayed(one_with_gaps)(number) for number in range(4 * samples))
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--n-jobs", type=int, default=-1)
    args = parser.parse_args()
    main(args.samples, args.n_jobs)
