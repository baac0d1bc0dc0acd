"""Bounds with a real confounder that is then hidden: python benchmarks/sensitivity.py

At its true strength, the confidence bounds should hold the true ATT of 1 in at least 95% of
samples, and the bound should be nearly reached when the confounder is as adverse as it can be.
Then the cost, over that of the fit. Both use the sandwich. Takes about 3 minutes of CPU time.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit, ndtri
from speed import synthetic
from threadpoolctl import threadpool_limits

import attest

N, FACTOR = 2000, 2.0
#: The score in the four equally likely cells, by x and then by the hidden u.
SCORE = expit(-0.5 + 0.5 * np.array([[0], [1]]) + 1.2 * np.array([-0.5, 0.5]))
ODDS = SCORE / (1 - SCORE)


def strengths(shift: np.ndarray) -> tuple[float, float]:
    """Return the true cy and cd, if u adds `shift` to an outcome whose noise has variance 1."""
    share = (1 - SCORE) / (1 - SCORE).sum()  # of the controls

    def given_x(values: np.ndarray) -> np.ndarray:
        return (share * values).sum(axis=1, keepdims=True) / share.sum(axis=1, keepdims=True)

    explained = (share * (shift - given_x(shift)) ** 2).sum()
    cd = 1 - (share * given_x(ODDS) ** 2).sum() / (share * ODDS**2).sum()
    return explained / (explained + 1), cd


def omitted(rng: np.random.Generator, adverse: bool) -> pd.Series:
    """The most adverse confounder moves the outcome in proportion to the odds."""
    shift = ODDS if adverse else np.array([[0, 1.0], [0, 0]])
    x, u = rng.integers(2, size=(2, N))
    t = rng.random(N) < SCORE[x, u]
    data = {"x": x, "t": t, "y": t + x + shift[x, u] + rng.standard_normal(N)}
    return (
        attest.att("y ~ x", "t ~ x", data).fit("lik", "HC0").sensitivity().bounds(*strengths(shift))
    )


def odds(rng: np.random.Generator, adverse: bool) -> pd.Series:
    """The most adverse confounder marks the noise above its quantile Lambda / (1 + Lambda)."""
    x, tau = rng.standard_normal(N), FACTOR / (1 + FACTOR)
    t, cut = rng.logistic(size=N) < 0.5 * x - 0.5, tau if adverse else 0.5
    above = rng.random(N) < np.where(t, tau, 1 - cut)
    noise = ndtri(np.where(above, rng.uniform(cut, 1, N), rng.uniform(0, cut, N)))
    data = {"x": x, "t": t, "y": t + x + noise}
    result = attest.att("y ~ x", "t ~ x", data).fit("lik", "HC0")
    return result.sensitivity().odds_bounds(FACTOR).iloc[0]


def seconds(work: Callable[[], Any]) -> float:
    times = []
    for _ in range(3):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def cost(name: str, data: pd.DataFrame, work: Callable[[Any], Any], **options: Any) -> None:
    x = " + ".join(data.columns.drop(["y", "t"]))

    def fit() -> Any:
        return attest.att(f"y ~ {x}", f"t ~ {x}", data, **options).fit("lik", "HC0")

    with threadpool_limits(1):
        result = fit()
        print(f"{name}: {seconds(lambda: work(result)) / seconds(fit):.1f} times the fit")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=2000)
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--rhc", type=Path, help="the right heart catheterisation data, as CSV")
    args = parser.parse_args()
    print(
        "| Bounds | Confounder | Mean lower bound | Confidence bounds hold 1 |\n|---|---|--:|--:|"
    )
    for number, (study, adverse) in enumerate(
        (x, y) for x in (omitted, odds) for y in (True, False)
    ):
        seeds = (np.random.default_rng([number, j]) for j in range(args.samples))
        rows = pd.DataFrame(Parallel(args.n_jobs)(delayed(study)(rng, adverse) for rng in seeds))
        holds = ((rows["ci_lower"] <= 1) & (rows["ci_upper"] >= 1)).mean()
        kind = "most adverse" if adverse else "less adverse"
        print(f"| {study.__name__} | {kind} | {rows['lower'].mean():.3f} | {holds:.1%} |")
    cost("sensitivity(), 1e6 x 10", synthetic(10**6, 10), lambda x: x.sensitivity())
    if args.rhc:
        rhc = pd.read_csv(args.rhc).rename(columns={"death30": "y", "RHC": "t"})
        rhc = rhc[["y", *rhc.loc[:, "t":].columns[:73]]]
        factors = np.linspace(1.1, 2, 10)
        cost("Ten factors", rhc, lambda x: x.sensitivity().odds_bounds(factors), family="binomial")
