"""How often `model.check()` rejects at the 5% level: python benchmarks/checks.py

Takes about 5 minutes of CPU time.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from designs import clustered
from joblib import Parallel, delayed

import attest
from attest.simulate import kang_schafer, mccaffrey, qin_zhang

LINEAR, QUADRATIC = "x1 + x2", "I(x1**2) + I(x2**2)"
Z, X = "z1 + z2 + z3 + z4", "x1 + x2 + x3 + x4"
MIXED = "a + b + smoke + race"
WIDE = " + ".join(f"x{j}" for j in range(20))


def qz(selection: float, outcome: str) -> Callable[..., pd.DataFrame]:
    return partial(qin_zhang, 1000, selection, outcome)


def mixed(n: int, intercept: float, binary: bool, seed: np.random.Generator) -> pd.DataFrame:
    """Draw normal, skewed, binary and categorical regressors, with sampling weights."""
    a, b, smoke = seed.standard_normal(n), seed.gamma(2, 0.5, n), seed.random(n) < 0.2
    race = seed.choice(3, n, p=[0.7, 0.22, 0.08])
    t = seed.logistic(size=n) < intercept + 0.8 * a - 0.5 * b + 0.5 * smoke - 0.4 * (race == 1)
    mean = 0.5 * a + 0.3 * b + 0.4 * (race == 2) + 0.3 * t - 1
    y = seed.logistic(size=n) < mean if binary else mean + seed.standard_normal(n)
    columns = {"y": y, "t": t, "a": a, "b": b, "smoke": smoke, "race": pd.Categorical(race)}
    return pd.DataFrame(columns).assign(w=seed.uniform(0.5, 2, n))


def wide(seed: np.random.Generator) -> pd.DataFrame:
    x = pd.DataFrame(seed.standard_normal((1000, 20))).add_prefix("x")
    t = seed.logistic(size=1000) < x.sum(axis=1) / 6
    return x.assign(t=t, y=x.sum(axis=1) / 4 + t + seed.standard_normal(1000))


def nested(seed: np.random.Generator) -> pd.DataFrame:
    """Give 50 clusters their own levels of the regressors and of the outcome's error."""
    g = np.arange(1000) % 50
    x1, x2, error = seed.standard_normal((3, 1000)) + seed.standard_normal((3, 50))[:, g]
    t = seed.logistic(size=1000) < 0.3 * (x1 + x2)
    return pd.DataFrame({"y": x1 + x2 + t + error, "t": t, "x1": x1, "x2": x2, "g": g})


#: The generator, and the propensity and outcome regressors.
DESIGNS: dict[str, tuple[Callable[..., pd.DataFrame], str, str]] = {
    "Right: two regressors": (qz(0.2, "linear"), LINEAR, LINEAR),
    "Right: the same, poor overlap": (qz(0.5, "linear"), LINEAR, LINEAR),
    "Right: Kang and Schafer's true regressors": (kang_schafer, Z, Z),
    "Right: two regressors, 200 rows": (partial(qin_zhang, 200), LINEAR, LINEAR),
    "Right: 20 clusters": (clustered, LINEAR, LINEAR),
    "Right: 50 clusters that share regressors": (nested, LINEAR, LINEAR),
    "Right: mixed regressors, weights": (partial(mixed, 1000, 0, False), MIXED, MIXED),
    "Right: the same, 200 rows": (partial(mixed, 200, 0, False), MIXED, MIXED),
    "Right: the same, binary outcome": (partial(mixed, 1000, 0, True), MIXED, MIXED),
    "Right: the same, 5% of 4,000 treated": (partial(mixed, 4000, -2.8, False), MIXED, MIXED),
    "Right: 20 regressors": (wide, WIDE, WIDE),
    "Wrong: squares in the score and not the outcome": (
        qz(0.2, "quadratic"),
        QUADRATIC,
        LINEAR,
    ),
    "Wrong: both have only squares, poor overlap": (qz(0.5, "linear"), QUADRATIC, QUADRATIC),
    "Wrong: Kang and Schafer's distorted regressors": (kang_schafer, X, X),
    "Wrong: a distorted score, and a product left out": (mccaffrey, X, Z),
}


def one_sample(name: str, number: int) -> pd.Series:
    draw, f, g = DESIGNS[name]
    data = draw(seed=np.random.default_rng([list(DESIGNS).index(name), number]))
    family = "binomial" if data["y"].dtype == bool else "gaussian"
    options = {"weights": data.get("w"), "groups": data.get("g"), "family": family}
    try:
        return attest.att(f"y ~ {g}", f"t ~ {f}", data, **options).check().table["pvalue"]
    except attest.OverlapError:
        return pd.Series(dtype=float)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=2000)
    parser.add_argument("--n-jobs", type=int, default=-1)
    args = parser.parse_args()
    print("| Models | propensity | control outcome | treated outcome |\n|---|--:|--:|--:|")
    for name in DESIGNS:
        tasks = (delayed(one_sample)(name, number) for number in range(args.samples))
        pvalues = pd.DataFrame(Parallel(args.n_jobs)(tasks))
        rejected = (pvalues < 0.05).sum() / pvalues.count()
        print(f"| {name} | {' | '.join(f'{100 * x:.1f}' for x in rejected)} |", flush=True)
