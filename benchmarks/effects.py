"""The ATE with one wrong model at a time: python benchmarks/effects.py

Prints each method's bias, and the coverage of its sandwich. Takes about 3 minutes of CPU time.
"""

from __future__ import annotations

import argparse

import numpy as np
import pandas as pd

import attest

RIGHT, WRONG = "x + I(x**2) + z", "x + z"
METHODS = ["or", "ipw_ratio", "aipw", "ipwra", "hir", "aipw_hir", "ast", "reg", "lik", "lik2"]


def draw(seed: np.random.Generator, n: int = 2000) -> pd.DataFrame:
    """Both true models are quadratic in x. The effect is 1 + x / 2, so the ATE is 1."""
    x, z = seed.uniform(-2, 2, n), seed.standard_normal(n)
    t = seed.logistic(size=n) < -0.8 + 0.3 * x + 0.4 * x**2 + 0.3 * z
    y = x + x**2 + 0.3 * x**2 * z + z + t * (1 + x / 2) + seed.standard_normal(n)
    return pd.DataFrame({"x": x, "z": z, "t": t, "y": y})


def curved(seed: np.random.Generator) -> pd.DataFrame:
    """Add a part of mean zero to the effect. Were it linear, hir's two biases would cancel."""
    data = draw(seed)
    return data.assign(y=data["y"] + data["t"] * (data["x"] ** 4 - 3.2 + 3 * data["x"] * data["z"]))


def robustness(samples: int, n_jobs: int) -> None:
    outcomes = {"right": f"y ~ {RIGHT} + I(x**2):z + I(x**4) + x:z", "wrong": f"y ~ {WRONG}"}
    scores = {"right": f"t ~ {RIGHT}", "wrong": f"t ~ {WRONG}"}
    options = {"methods": METHODS, "reps": samples, "seed": 1, "n_jobs": n_jobs}
    study = attest.simulate.monte_carlo(
        curved, outcomes, scores, truth=1, estimand="ATE", cov_type="HC0", **options
    )
    print("| Method | both right | outcome model wrong | propensity model wrong | both wrong |")
    print("|---|--:|--:|--:|--:|")
    for method in METHODS:
        rows = study.table.xs(method, level="method").itertuples()
        cells = (f"{row.bias:.3f} ({100 * row.coverage:.1f})" for row in rows)
        print(f"| `{method}` | {' | '.join(cells)} |")
    table = study.table
    print(f"\nLargest error of a bias: {table['bias_mcse'].max():.4f}")
    print(f"Failures: {table['failures'].sum()}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--n-jobs", type=int, default=-1)
    args = parser.parse_args()
    robustness(args.samples, args.n_jobs)
