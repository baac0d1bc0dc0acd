"""Made-up data that are hard on an interval. Unless one says otherwise, every effect is 1."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.linalg import hadamard
from scipy.special import expit

from attest.simulate import qin_zhang


def rows(rng: Generator, n: int, intercept: float = 0, width: int = 2) -> pd.DataFrame:
    """Draw normal regressors that move both the treatment and the outcome."""
    x = pd.DataFrame(rng.standard_normal((n, width)), columns=range(1, width + 1)).add_prefix("x")
    index = x.sum(axis=1) / np.sqrt(width)
    t = (rng.logistic(size=n) < intercept + 0.6 * index).astype(int)
    return x.assign(t=t, y=t + index + rng.standard_normal(n), w=rng.lognormal(0, 1, n))


def skewed(rng: Generator, n: int) -> pd.DataFrame:
    """Give the outcome a log-normal error, which is twice as large under treatment."""
    data = rows(rng, n, -1)
    noise = (rng.lognormal(0, 0.75, n) - np.exp(0.75**2 / 2)) * (1 + data["t"])
    return data.assign(y=data["t"] + data["x1"] + noise)


def experiment(rng: Generator, treated: int, controls: int, spread: float = 1) -> pd.DataFrame:
    t = np.repeat([1, 0], [treated, controls])
    return pd.DataFrame({"t": t, "y": t + np.where(t, spread, 1) * rng.standard_normal(len(t))})


def events(rng: Generator, n: int, risk: float, intercept: float = -1.4) -> pd.DataFrame:
    """Draw a rare event that treatment does not affect: the effect is 0, and the ratio 1."""
    data = rows(rng, n, intercept)
    chance = expit(np.log(risk) + 0.4 * data["x1"])
    return data.assign(y=(rng.random(n) < chance).astype(int))


def costs(rng: Generator, treated: int, controls: int) -> pd.DataFrame:
    """Draw a cost that is 0 for nine in ten, and that treatment does not affect."""
    data, n = experiment(rng, treated, controls), treated + controls
    return data.assign(y=(rng.random(n) < 0.1) * rng.lognormal(0, 0.75, n))


def first_events(rng: Generator, treated: int, controls: int) -> pd.DataFrame:
    """Draw two periods. In the second, 3% have had an event, whether treated or not."""
    later = experiment(rng, treated, controls).reset_index(names="unit")
    later = later.assign(period=2, y=1 * (rng.random(len(later)) < 0.03))
    return pd.concat([later.assign(period=1, y=0), later])


def gaps(rng: Generator, n: int) -> pd.DataFrame:
    data = rows(rng, n)
    return data.assign(y=data["y"].where(rng.logistic(size=n) < 1 - 0.6 * data["x1"]))


def clustered(seed: Generator, size: int = 20) -> pd.DataFrame:
    """Add to Qin and Zhang's design some clusters, each with its own level and effect around 2."""
    data, g = qin_zhang(seed=seed), np.arange(1000) % size
    level, effect = 0.5 * seed.standard_normal((2, size))
    return data.assign(y=data["y"] + level[g] + effect[g] * data["t"], g=g)


def clusters(rng: Generator, sizes: Sequence[int], treated: int | None = None) -> pd.DataFrame:
    """Draw clusters with their own levels and effects. The first few may be treated as wholes."""
    g = np.repeat(np.arange(len(sizes)), sizes)
    data, (level, effect) = rows(rng, len(g)), 0.5 * rng.standard_normal((2, len(sizes)))
    t = data["t"] if treated is None else (g < treated).astype(int)
    y = data["y"] - data["t"] + level[g] + t * (1 + effect[g])
    return data.assign(g=g, t=t, y=y, one=1.0, stratum=g // 2)


def with_replicates(data: pd.DataFrame, kind: str) -> pd.DataFrame:
    """Add a jackknife's replicate weights, or Fay's for clusters that are paired in strata."""
    g, size = data["g"].to_numpy(), data["g"].nunique()
    if kind == "jackknife":
        factors = (np.arange(size)[:, None] != g) * size / (size - 1)
    else:
        factors = 1 + hadamard(32)[:, 1 + g // 2] * (g % 2 - 0.5)
    if kind == "jackknife":  # as an agency would, restore the totals of 8 classes in each
        own = np.arange(len(g)) % 8
        factors = [x * (np.bincount(own) / np.bincount(own, x))[own] for x in factors]
    return data.assign(**{f"rep{j}": x for j, x in enumerate(factors)})


def levels(rng: Generator, n: int, size: int, slope: float = 0) -> pd.DataFrame:
    """Divide the rows into subgroups. With a `slope`, every other one has a larger effect."""
    data = rows(rng, n).assign(level=np.arange(n) % size)
    data["rare"] = (np.arange(n) < n // 25).astype(int)
    return data.assign(y=data["y"] + slope * data["t"] * (data["level"] % 2))


def cross_sections(rng: Generator, *args: Any) -> pd.DataFrame:
    """Take each period from a `panel` of its own."""
    return pd.concat(panel(rng, *args).query(f"period == {period}") for period in range(1, 9))


def panel(
    rng: Generator, cohorts: Sequence[int], never: int, drift: float = 0, by_x: float = 0
) -> pd.DataFrame:
    """Draw 8 periods with serially correlated errors. Cohorts of these sizes end by starting in 7.

    With a `drift`, the treated have a trend of their own. With `by_x`, trends depend on x.
    """
    first = np.repeat([*range(8 - len(cohorts), 8), 0], [*cohorts, never])
    n = len(first)
    x, noise = rng.standard_normal(n) + 0.4 * (first > 0), rng.standard_normal((n, 8))
    for period in range(1, 8):
        noise[:, period] = 0.5 * noise[:, period - 1] + 0.75**0.5 * noise[:, period]
    units = pd.DataFrame({"unit": np.arange(n), "first": first, "x": x, "state": np.arange(n) // 5})
    units = units.assign(w=rng.lognormal(0, 0.7, n), level=rng.standard_normal(n))
    data = units.merge(pd.DataFrame({"period": np.arange(1, 9)}), how="cross")
    on = (data["first"] > 0) & (data["period"] >= data["first"])
    trend = (drift * (data["first"] > 0) + by_x * data["x"]) * data["period"]
    return data.assign(y=data["level"] + trend + on + noise.ravel(), lost=rng.random(8 * n) < 0.15)
