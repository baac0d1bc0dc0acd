"""Made-up studies whose confounding has an ordinary shape, which the formulas do not know.

`OPEN` may be looked at while "auto" is changed. `HELD_BACK` is run only on the finished learner.
`HARD` has shapes that it is known not to find.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.special import expit

Column = NDArray[np.float64] | pd.Series
#: The log odds of treatment, the mean without treatment, and the mean with it.
Truth = tuple[Column, Column, Column]


def people(rng: Generator, n: int, width: int) -> pd.DataFrame:
    """Draw normal regressors x1, x2, ..., of which neighbours correlate, and a category g."""
    noise = rng.standard_normal((n, width + 1))
    values = (noise[:, 1:] + 0.3 * noise[:, :-1]) / np.hypot(1, 0.3)
    x = pd.DataFrame(values, columns=[f"x{j + 1}" for j in range(width)])
    return x.assign(g=rng.choice(list("abcd"), n, p=[0.35, 0.3, 0.2, 0.15]))


def skewed_people(rng: Generator, n: int, width: int) -> pd.DataFrame:
    x = people(rng, n, width)
    return x.assign(x1=np.exp(x["x1"]), x2=rng.exponential(2, n))


def workers(rng: Generator, n: int, width: int) -> pd.DataFrame:
    """Draw age, years of school, earnings that are 0 for a quarter, marriage and a region."""
    x = people(rng, n, width)
    return x.assign(
        x1=rng.integers(18, 65, n),
        x2=np.clip(np.round(12 + 2.5 * x["x2"]), 4, 20),
        x3=(rng.random(n) < 0.75) * np.exp(9.8 + 0.7 * x["x3"]),
        x4=1 * (x["x4"] > 0),
        g=rng.choice(list("abcdefghijkl"), n),
    )


@dataclass(frozen=True)
class Shape:
    name: str
    truth: Callable[[pd.DataFrame], Truth]
    rows: int = 1500
    width: int = 4
    family: str = "gaussian"
    regressors: Callable[[Generator, int, int], pd.DataFrame] = people

    def draw(self, rng: Generator, n: int | None = None) -> pd.DataFrame:
        x = self.regressors(rng, n or self.rows, self.width)
        log_odds, untreated, treated = self.truth(x)
        t = 1 * (rng.logistic(size=len(x)) < log_odds)
        mean = np.where(t, treated, untreated)
        if self.family == "gaussian":
            return x.assign(t=t, y=rng.normal(mean))
        y = rng.binomial(1, mean) if self.family == "binomial" else rng.poisson(mean)
        return x.assign(t=t, y=y)

    def att(self) -> float:
        """The population's ATT, from two million rows."""
        total = weight = 0.0
        for part in range(20):
            x = self.regressors(np.random.default_rng(part), 100_000, self.width)
            log_odds, untreated, treated = self.truth(x)
            total += np.sum(expit(log_odds) * (treated - untreated))
            weight += np.sum(expit(log_odds))
        return total / weight


def logs_and_roots(x: pd.DataFrame) -> Truth:
    u = np.log(x.x1) + np.sqrt(x.x2) - 1.25
    mean = u + 0.5 * x.x3 + 0.5 * (x.g == "b")
    return -0.7 + 0.6 * u, mean, mean + 1


def size_and_product(x: pd.DataFrame) -> Truth:
    u = 1.2 * (np.abs(x.x1) - 0.8) + 0.7 * x.x2 * x.x3
    risk = -0.5 + u + 0.3 * x.x4
    return -0.6 + 0.7 * u, expit(risk), expit(risk + 0.5)


def eligibility(x: pd.DataFrame) -> Truth:
    u = 2 * ((x.x1 > 0.3) & (x.x2 < 0.5)) + x.x3 * (x.g == "b")
    mean = 1.5 * u + 0.5 * x.x4
    return -1.2 + 0.9 * u, mean, mean + 1


def varying_effect(x: pd.DataFrame) -> Truth:
    mean = x.x1 + 0.5 * x.x2**2 + 1.0 * (x.x3 > 0)
    effect = 1 + 2 * x.x1 + 3 * (x.x2 > 0.5) - 2 * (x.g == "a")
    return -0.9 + 0.6 * x.x1 + 0.8 * (x.x2 > 0.5), mean, mean + effect


def counts(x: pd.DataFrame) -> Truth:
    u = 0.8 * (x.x1 > 0.5) + 0.4 * x.x2 * (x.x3 > 0)
    mean = np.exp(0.3 + u + 0.2 * x.x4)
    return -0.9 + 1.2 * u, mean, 1.3 * mean


def sparse_steps(x: pd.DataFrame) -> Truth:
    u = 1.2 * (x.x3 > 0) + 0.6 * x.x10 * x.x20 + 0.6 * np.abs(x.x30)
    mean = u + 0.5 * x.x40
    return -1.6 + 0.8 * u, mean, mean + 1


def dense(x: pd.DataFrame) -> Truth:
    u = x.filter(like="x").sum(axis=1) / np.sqrt(x.shape[1])
    mean = u + 0.3 * x.x1**2
    return -0.7 + 0.6 * u, mean, mean + 1


def staircase(x: pd.DataFrame) -> Truth:
    u = 1.0 * (x.x1 > -0.5) + 1.0 * (x.x1 > 0.8) - 1.0 * (x.x2 > 0)
    mean = u + 0.5 * x.x3
    return -1 + 0.8 * u, mean, mean + 1


def either_rule(x: pd.DataFrame) -> Truth:
    u = 1.0 * ((x.x1 < -0.7) | ((x.x2 > 0.4) & (x.g != "a")))
    mean = 2 * u + 0.7 * x.x3 - 0.3 * x.x1
    return -1.4 + 1.6 * u + 0.3 * x.x3, mean, mean + 0.5


def three_conditions(x: pd.DataFrame) -> Truth:
    u = 1.0 * ((x.x1 > -0.3) & (x.x2 > -0.3) & (x.x3 < 0.5))
    mean = 2 * u + np.sin(x.x4) + 0.4 * x.x5
    return -1.2 + 1.5 * u + 0.3 * x.x4, mean, mean + 1 + u


def earnings(x: pd.DataFrame) -> Truth:
    jobless, young = 1.0 * (x.x3 == 0), 1.0 * (x.x1 < 30)
    region = x.g.map(dict(zip("abcdefghijkl", np.sin(np.arange(12.0)), strict=True)))
    mean = np.log1p(x.x3 / 5000) - ((x.x1 - 45) / 20) ** 2 + 0.6 * (x.x2 >= 16) + 0.5 * region
    log_odds = -1.5 + jobless + 0.9 * young * (1 - x.x4) - 0.1 * (x.x2 - 12) + 0.4 * region
    return log_odds, mean, mean + 0.4 + 0.8 * jobless


def slopes_by_level(x: pd.DataFrame) -> Truth:
    u = x.x1 * x.g.map({"a": 1, "b": -1, "c": 0.5, "d": 0}) + np.maximum(x.x2, 0) * (x.g == "c")
    mean = 1.2 * u + 0.5 * x.x3
    return -0.7 + 0.7 * u, mean, mean + 1


def frail_patients(x: pd.DataFrame) -> Truth:
    u = 1.5 * ((x.x1 > 0.5) & (x.x2 > 0)) + 0.7 * np.maximum(x.x3, 0)
    risk = -2.3 + u + 0.3 * x.x4
    return -1.2 + 0.9 * u, expit(risk), expit(risk - 0.5)


def skewed_counts(x: pd.DataFrame) -> Truth:
    u = 0.5 * np.log(x.x1) + 0.4 * np.minimum(x.x2, 2) * (x.g != "a")
    mean = np.exp(u - 0.2 * x.x3)
    return -1 + 0.9 * u, mean, mean * np.where(x.x4 > 0, 1.5, 1)


def many_curves(x: pd.DataFrame) -> Truth:
    z = x.filter(like="x").to_numpy()
    u = (np.tanh(2 * z[:, :10]).sum(axis=1) + (np.abs(z[:, 10:]) - 0.8).sum(axis=1)) / 3
    return -0.7 + 0.6 * u, u, u + 1


def opposite_effects(x: pd.DataFrame) -> Truth:
    u = np.maximum(x.x1, x.x2) - 0.5
    mean = 1.5 * u + 0.5 * x.x3 * x.x4
    return -0.8 + 0.9 * u, mean, mean + np.where(x.x3 > 0, 4, -3) + 2 * u


def two_bands(x: pd.DataFrame) -> Truth:
    u = 1.5 * (x.x1.between(-0.4, 0.9) & (x.x2 > -0.2)) + 0.5 * x.x3 * (x.g != "c")
    mean = 1.3 * u - 0.4 * x.x4
    return -1.2 + 0.9 * u, mean, mean + 1 + 0.5 * x.x4


def pension_age(x: pd.DataFrame) -> Truth:
    retired = 1.0 * ((x.x1 >= 55) & (x.x3 < 20_000))
    mean = 0.01 * np.sqrt(x.x3) + 1.5 * retired + 0.08 * (x.x2 - 12) * x.x4
    return -1 + 1.4 * retired + 0.4 * x.x4 - 0.003 * np.sqrt(x.x3), mean, mean + 1 - retired


def many_steps(x: pd.DataFrame) -> Truth:
    z = x.filter(like="x").to_numpy()
    u = 0.5 * ((z > np.linspace(-0.8, 0.8, z.shape[1])) - 0.5).sum(axis=1)
    return -0.7 + 0.6 * u, u, u + 1


def many_products(x: pd.DataFrame) -> Truth:
    u = 0.4 * (x.x1 * x.x2 - x.x3 * x.x4 + x.x5 * x.x6 + x.x1 * x.x8) + 0.3 * x.x7
    return -0.8 + 0.6 * u, u, u + 1


def saturating_risk(x: pd.DataFrame) -> Truth:
    u = 1.5 * x.x1 / (1 + x.x1) + 0.8 * (x.x2 > 2.5) * (x.g != "b")
    risk = -1.8 + 1.2 * u + 0.4 * x.x3
    return -1.8 + u, expit(risk), expit(risk + 0.4)


def visits(x: pd.DataFrame) -> Truth:
    u = 0.4 * np.log1p(x.x1 * x.x2) + 0.5 * ((x.x3 > 0) & (x.g == "a"))
    mean = np.exp(0.2 + u - 0.2 * x.x4)
    return -1.4 + 1.2 * u, mean, 0.8 * mean


def few_of_many(x: pd.DataFrame) -> Truth:
    u = 1.5 * ((x.x5 < 0) & (x.x25 > -0.5)) + 0.4 * x.x45**2 + 0.3 * x.x55
    return -1.5 + 0.7 * u, u, u + 1 + x.x5


def hump_and_step(x: pd.DataFrame) -> Truth:
    u = 2 * np.exp(-(x.x1**2)) + 1.0 * (x.x2 > 0.5)
    mean = u + 0.5 * x.x3
    return -1.8 + 0.8 * u, mean, mean + 1


def region(inside: pd.Series, x: pd.DataFrame) -> Truth:
    """Let the rows of one region be treated far more often, and have a far higher outcome."""
    mean = 3 * inside + 0.5 * x.x4
    return -1.2 + 1.8 * inside, mean, mean + 1


def slanted_rule(x: pd.DataFrame) -> Truth:
    return region(x.x1 + x.x2 - x.x3 > 0.5, x)


def circle(x: pd.DataFrame) -> Truth:
    return region(x.x1**2 + x.x2**2 < 1, x)


def band_in_levels(x: pd.DataFrame) -> Truth:
    return region(x.x1.between(-0.5, 0.7) & x.g.isin(["a", "c"]), x)


OPEN = [
    Shape("logs and roots of skewed columns", logs_and_roots, regressors=skewed_people),
    Shape("a size and a product, binary outcome", size_and_product, family="binomial"),
    Shape("a rule on two columns, and a slope in one level", eligibility),
    Shape("an effect that varies strongly", varying_effect),
    Shape("a step and a broken slope, count outcome", counts, family="poisson"),
    Shape("a step, a product and a size among 40 columns", sparse_steps, rows=2000, width=40),
    Shape("small slopes in all of 30 columns", dense, width=30),
    Shape("a staircase", staircase, rows=500),
    Shape("skewed columns, count outcome", skewed_counts, 500, 4, "poisson", skewed_people),
    Shape("a band of one column, in two levels of four", band_in_levels),
]
HELD_BACK = [
    Shape("either of two rules", either_rule),
    Shape("a rule on three columns", three_conditions, rows=10_000, width=6),
    Shape("earnings, age, school and 12 regions", earnings, rows=3000, regressors=workers),
    Shape("a slope for each level", slopes_by_level),
    Shape("a rule and a hinge, rare binary outcome", frail_patients, 4000, family="binomial"),
    Shape("curves in all of 20 columns", many_curves, rows=2000, width=20),
    Shape("the larger of two columns, effects of both signs", opposite_effects),
    Shape("a band and a threshold, and slopes in three levels", two_bands),
    Shape("a rule on age and earnings", pension_age, rows=2500, regressors=workers),
    Shape("steps in all of 12 columns", many_steps, rows=2000, width=12),
    Shape("four products among 8 columns", many_products, width=8),
    Shape("a skewed dose, binary outcome", saturating_risk, 3000, 4, "binomial", skewed_people),
    Shape("a skewed product, count outcome", visits, 1500, 4, "poisson", skewed_people),
    Shape("a rule and a square among 60 columns", few_of_many, rows=6000, width=60),
    Shape("a hump and a step", hump_and_step, rows=500),
]
HARD = [
    Shape("a threshold in the sum of three columns", slanted_rule),
    Shape("a circle in two columns", circle),
]
