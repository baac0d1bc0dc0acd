"""Coverage and speed of quantile effects and survival: python benchmarks/distributions.py

The score is a logit in two regressors, and the method is ipw_ratio. Each cell has the coverage of
the default 95% interval, and in brackets that of cov_type="HC0". A missing interval counts as a
miss, except that of a time beyond an arm's last, which is refused.
"""

from __future__ import annotations

import argparse
import time
import tracemalloc
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special, stats

import attest

Q = [0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95]
#: Each takes a normal variable, of which the regressors explain half, to an outcome.
SHAPES: dict[str, Callable[[Any], Any]] = {
    "normal": lambda z: z,
    "skewed": np.exp,
    "heaped": lambda z: (
        5 * np.round(2 * z + (np.abs(z * 100) % 1 < 0.3) * 0.2) + (z * 50 % 1 < 0.3)
    ),
    "count": lambda z: stats.poisson.ppf(special.ndtr(np.clip(z / 1.4, -6, 6)), 3),
    "zeros": lambda z: np.maximum(np.exp(z) - 0.7, 0),
}


@dataclass(frozen=True)
class Design:
    n: int = 300
    estimand: str = "ATT"
    selection: float = 0.7
    shape: str = "normal"
    #: The rate of censoring, where that of the event is about 1.
    censoring: float = 0.3
    clusters: int = 0

    def draw(self, rng: np.random.Generator, n: int) -> tuple[pd.DataFrame, Any]:
        """Also return the rows' outcomes and times, without treatment and with."""
        a, b, e = rng.standard_normal((3, n))
        t, g = (
            rng.random(n) < special.expit(self.selection * (a + b) / 2**0.5 - 0.4),
            np.arange(n) % (self.clusters or n),
        )
        e = 0.9 * e + 0.19**0.5 * rng.standard_normal(n)[g]
        z = 0.8 * a + 0.6 * b + e + np.array([[0], [0.4]])
        y, times = (
            SHAPES[self.shape](z),
            -np.log(special.ndtr(e)) * np.exp(0.4 * a + np.array([[0], [0.3]])),
        )
        own, lost = np.where(t, times[1], times[0]), rng.exponential(1 / self.censoring, n)
        columns = {"y": np.where(t, y[1], y[0]), "time": np.minimum(own, lost), "event": own < lost}
        return pd.DataFrame({"a": a, "b": b, "t": t, "g": g, **columns}), (y, times)

    @property
    def options(self) -> dict[str, Any]:
        return {"groups": "g"} if self.clusters else {}

    @property
    def cov_types(self) -> tuple[str | None, str]:
        return None, "cluster" if self.clusters else "HC0"

    def population(self) -> tuple[Any, Any, pd.DataFrame]:
        data, both = Design(**vars(self) | {"clusters": 0}).draw(
            np.random.default_rng(0), 1_000_000
        )
        rows = data["t"].to_numpy() | (self.estimand == "ATE")
        return both[0][:, rows], both[1][:, rows], data

    def sample(self, seed: int) -> pd.DataFrame:
        warnings.simplefilter("ignore", attest.AttestWarning)
        return self.draw(np.random.default_rng([8, seed]), self.n)[0]

    def of_quantiles(self, truths: Any, seed: int) -> Any:
        model = getattr(attest, self.estimand.lower())(
            "y ~ 1", "t ~ a + b", self.sample(seed), **self.options
        )
        limits = [model.fit("ipw_ratio", x).quantiles(Q).conf_int() for x in self.cov_types]
        return np.array([(x[0] <= truths + 1e-9) & (truths - 1e-9 <= x[1]) for x in limits]).T

    def of_survival(self, truths: list[float], seed: int) -> Any:
        weights = attest.weigh(
            "t ~ a + b", self.sample(seed), estimand=self.estimand, **self.options
        )
        found = np.full((len(MEASURES), 2), np.nan)
        for j, cov_type in enumerate(self.cov_types):
            curves = weights.survival("time", "event", cov_type)
            for k, (name, *at) in enumerate(MEASURES):
                try:
                    low, high = getattr(curves, name)(*at).conf_int().iloc[0]
                    found[k, j] = low <= truths[k] <= high
                except attest.DataError:
                    pass
        return found


MEASURES: list[tuple] = [
    ("risk", 0.03),
    ("risk", 0.7),
    ("risk", 1.5),
    ("restricted_mean", 0.1),
    ("restricted_mean", 1.5),
    ("hazard_ratio",),
]
OF_QUANTILES = {
    "Normal": Design(),
    "The same, for the ATE": Design(estimand="ATE"),
    "2,000 rows": Design(n=2000),
    "Poor overlap": Design(selection=1.4),
    "30 clusters": Design(clusters=30),
    "Log-normal": Design(shape="skewed"),
    "Heaped at multiples of 5": Design(shape="heaped"),
    "A count": Design(shape="count"),
    "The same, with 2,000 rows": Design(shape="count", n=2000),
    "Zero in a third of the rows": Design(shape="zeros"),
}
OF_SURVIVAL = {
    "25% censored": Design(),
    "The same, for the ATE": Design(estimand="ATE"),
    "60% censored": Design(censoring=1.4),
    "The same, with 2,000 rows": Design(censoring=1.4, n=2000),
    "Poor overlap": Design(selection=1.4),
    "30 clusters": Design(clusters=30),
}


def show(*cells: Any) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def study(name: str, one: Callable[[int], Any], reps: int) -> None:
    shares = 100 * np.nanmean(np.array(Parallel(-1)(map(delayed(one), range(reps))), float), axis=0)
    show(name, *(f"{ours:.1f} ({theirs:.1f})" for ours, theirs in shares))


def quantiles(reps: int) -> None:
    show("Design", *Q)
    for name, design in OF_QUANTILES.items():
        y0, y1 = np.quantile(design.population()[0], Q, axis=1, method="inverted_cdf").T
        study(name, partial(design.of_quantiles, y1 - y0), reps)


def survival(reps: int) -> None:
    """The true hazard ratio, which depends on the censoring, is the estimate from 1e6 rows."""
    show("Design", *(" ".join(map(str, x)).replace("_", " ") for x in MEASURES))
    for name, design in OF_SURVIVAL.items():
        _, times, data = design.population()
        values = {"risk": lambda t, x=times: x <= t, "restricted_mean": partial(np.minimum, times)}
        truths = [np.diff(values[x](t).mean(axis=1)).item() for x, t in MEASURES[:-1]]
        truths.append(curves_of(data, design.estimand).hazard_ratio().params.iloc[0])
        study(name, partial(design.of_survival, truths), reps)


def curves_of(data: pd.DataFrame, estimand: str = "ATT") -> Any:
    return attest.weigh("t ~ a + b", data, estimand=estimand).survival("time", "event")


WORK: dict[str, Callable[[pd.DataFrame], Any]] = {
    "A fit, and five quantiles": lambda x: attest.att("y ~ a + b", "t", x).fit().quantiles().table,
    "Weights, and a risk": lambda x: curves_of(x).risk(1).conf_int(),
    "Weights, and the hazard ratio": lambda x: curves_of(x).hazard_ratio().conf_int(),
    "Weights, and the plot": lambda x: curves_of(x).plot(),
}


def cost(work: Callable[[], Any]) -> Any:
    start = time.process_time()
    work()
    seconds = time.process_time() - start
    tracemalloc.start()
    work()
    size = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds, size])


def speed(reps: int) -> None:
    show("Work", "Seconds at 1e6", "Time, 1e6 over 1e5", "Memory, the same")
    frames = [Design().draw(np.random.default_rng(0), n)[0] for n in (1000, 100_000, 1_000_000)]
    for name, work in WORK.items():
        _, small, large = (cost(partial(work, data)) for data in frames)
        show(name, *(f"{x:.1f}" for x in (large[0], *large / small)))


PARTS = {x.__name__: x for x in (quantiles, survival, speed)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--reps", type=int, default=1000)
    arguments = parser.parse_args()
    for part in arguments.parts:
        PARTS[part](arguments.reps)
