"""Coverage and speed of matching: python benchmarks/matching.py [coverage] [speed]

The regressors are independent, and the score is a logit in them. The formulas are linear in all the
regressors. For the speed, --peers names a Python that has statspai and causalml.
"""

from __future__ import annotations

import argparse
import subprocess
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import attest


@dataclass(frozen=True)
class Design:
    n: int = 500
    k: int = 4
    #: The standard deviation and the mean of the log odds of treatment.
    selection: float = 0.7
    intercept: float = -0.5
    #: The standard deviations of the noise, and of the effect.
    noise: float = 1
    variation: float = 0.5
    curved: bool = False
    discrete: bool = False
    skewed: bool = False
    #: For a binary outcome, the log odds at the middle.
    risk: float | None = None

    def draw(self, rng: np.random.Generator, n: int) -> pd.DataFrame:
        x = rng.standard_normal((self.k, n))
        x = np.sign(x) if self.discrete else x
        p = special.expit(self.intercept + self.selection * x.sum(axis=0) / self.k**0.5)
        m0 = x[0] + x[1] - x[-1] / 2 + self.curved * (x[0] ** 2 + x[1] * x[2]) / 2
        m1, t = m0 + 1 + self.variation * x[0], rng.random(n) < p
        e = np.exp(rng.standard_normal(n)) - np.exp(0.5) if self.skewed else rng.standard_normal(n)
        y = np.where(t, m1, m0) + self.noise * e
        if self.risk is not None:
            m0, m1 = (special.expit(self.risk + m / 2) for m in (m0, m1))
            y = rng.random(n) < np.where(t, m1, m0)
        columns = {f"x{j}": own for j, own in enumerate(x)}
        return pd.DataFrame({"y": y, "t": t, "effect": m1 - m0, **columns})

    @property
    def formula(self) -> str:
        return "y ~ " + " + ".join(f"x{j}" for j in range(self.k))

    def covers(self, truths: dict[str, float], seed: int) -> list[float]:
        warnings.simplefilter("ignore", attest.AttestWarning)
        data, found = self.draw(np.random.default_rng([6, seed]), self.n), []
        for (estimand, truth), method in product(truths.items(), ("psmatch", "nnmatch")):
            model = getattr(attest, estimand)(self.formula, "t", data)
            try:
                limits = [model.fit(method, x).conf_int().iloc[0] for x in (None, "HC0")]
                found += [low <= truth <= high for low, high in limits]
            except attest.AttestError:
                found += [np.nan] * 2
        return found


DESIGNS = {
    "Ordinary": Design(),
    "100 rows": Design(n=100),
    "3,000 rows": Design(n=3000),
    "About 25 treated rows": Design(intercept=-3.1),
    "Poor overlap": Design(selection=1.5),
    "Little noise": Design(noise=0.2),
    "An effect that varies much": Design(variation=2),
    "Skewed noise": Design(skewed=True),
    "A curved outcome": Design(curved=True),
    "10 regressors": Design(k=10),
    "Binary regressors, so heavy ties": Design(discrete=True),
    "A binary outcome": Design(risk=-0.5),
    "A risk of 3%": Design(risk=-3.9),
}


def show(*cells: Any) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def coverage(reps: int) -> None:
    """Each cell has the default interval, and in brackets that of cov_type="HC0"."""
    show("Design", *(f"{a}, `{b}`" for a in ("ATT", "ATE") for b in ("psmatch", "nnmatch")))
    for name, design in DESIGNS.items():
        everyone = design.draw(np.random.default_rng(0), 2_000_000)
        truths = {"att": everyone["effect"][everyone["t"]].mean(), "ate": everyone["effect"].mean()}
        runs = Parallel(-1)(delayed(design.covers)(truths, seed) for seed in range(reps))
        shares = 100 * np.nanmean(np.array(runs, dtype=float), axis=0).reshape(-1, 2)
        show(name, *(f"{ours:.1f} ({theirs:.1f})" for ours, theirs in shares))


def seconds(work: Callable[[], Any]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def peak(work: Callable[[], Any]) -> float:
    tracemalloc.start()
    work()
    size = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return size


#: Each peer's ATT from the frame `d`. causalml gives the pairs alone, and breaks ties.
PEERS = {
    "causalml": """
from causalml.match import NearestNeighborMatch
from statsmodels.api import Logit, add_constant
def work():
    if on == "score":
        d["p"] = Logit(d.t, add_constant(d[x])).fit(disp=0).predict()
    NearestNeighborMatch(1e9, replace=True).match(d, "t", ["p"] if on == "score" else x)
""",
    "statspai": """
from statspai import match
def work():
    how = {"distance": "propensity"} if on == "score" else {"distance": on, "bias_correction": True}
    match(d, y="y", treat="t", covariates=x, **how)
""",
}
TIMER = """
import sys, time, pandas
d, on, x = pandas.read_csv(sys.stdin), sys.argv[1], ["x0", "x1", "x2", "x3"]
{}
start = time.process_time()
work()
print(time.process_time() - start)
"""


def peer_seconds(python: str, peer: str, data: pd.DataFrame, method: str) -> float:
    on = "score" if method == "psmatch" else "mahalanobis"
    command = [python, "-W", "ignore", "-c", TIMER.format(PEERS[peer]), on]
    csv = data.astype({"t": int}).to_csv()
    return float(subprocess.check_output(command, input=csv, text=True).split()[-1])


def speed(peers: str) -> None:
    """n log n would give 12 for ten times the rows. The peers are timed on 1e5 rows."""
    show("Regressors", "Method", "Seconds at 1e6", "Time, 1e6 over 1e5", "Memory, the same", *PEERS)
    designs = {"4 normal": Design(), "4 binary": Design(discrete=True)}
    for (name, design), method in product(designs.items(), ("psmatch", "nnmatch")):
        frames = [design.draw(np.random.default_rng(0), n) for n in (100_000, 1_000_000)]
        fits = [partial(att, design.formula, data, method) for data in frames]
        small, large = min(seconds(fits[0]) for _ in range(3)), seconds(fits[1])
        figures = [large, large / small, peak(fits[1]) / peak(fits[0])]
        figures += [small / peer_seconds(peers, x, frames[0], method) for x in PEERS]
        show(name, method, *(f"{x:.3g}" for x in figures))


def att(formula: str, data: pd.DataFrame, method: str) -> Any:
    return attest.att(formula, "t", data).fit(method)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["coverage", "speed"])
    parser.add_argument("--reps", type=int, default=1000)
    parser.add_argument("--peers", default=sys.executable)
    arguments = parser.parse_args()
    if "coverage" in arguments.parts:
        coverage(arguments.reps)
    if "speed" in arguments.parts:
        speed(arguments.peers)
