"""Bias, coverage and speed with several levels: python benchmarks/levels.py [coverage] [speed]

There are four levels. The scores are a multinomial logit in x0, x1 and x2, with the square of x0.
So is the outcome, whose slope in x1 differs by level. A wrong model leaves out the square.
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from joblib import Parallel, delayed
from scipy import special

import attest

RIGHT, WRONG = "x0 + x1 + x2 + I(x0**2)", "x0 + x1 + x2"
SLOPES = np.array(
    [[0, 0, 0, 0], [0.4, -0.2, 0, 0.3], [-0.3, 0.4, 0.2, 0.2], [0.2, 0.3, -0.4, -0.3]]
)


@dataclass(frozen=True)
class Design:
    n: int = 1000
    outcome: str = RIGHT
    score: str = RIGHT
    #: The last level's intercept. At -1.75 it has 5% of the rows.
    rarity: float = 0
    #: Multiplies the part of the outcome that depends on the regressors.
    signal: float = 1
    binary: bool = False
    clusters: int = 0
    learners: bool = False

    def draw(self, rng: np.random.Generator, n: int) -> tuple[pd.DataFrame, Any, Any]:
        """Also return each row's score and mean outcome at every level."""
        x, levels = rng.uniform(-2, 2, (3, n)), np.arange(4)[:, None]
        index = SLOPES @ np.vstack([x, x[0] ** 2 - 4 / 3]) + self.rarity * (levels == 3)
        p = special.softmax(index, axis=0)
        t = (rng.random(n) > p.cumsum(axis=0)).sum(axis=0)
        m = levels / 2 + self.signal * (x[0] + x[0] ** 2 / 2 + x[1] * (1 + levels / 4) - x[2] / 2)
        g = np.arange(n) % (self.clusters or n)
        y = m[t, np.arange(n)] + rng.standard_normal(n)
        y += rng.standard_normal((4, n))[t, g] / 2 if self.clusters else 0
        if self.binary:
            m = special.expit(m / 2 - 1.5)
            y = rng.random(n) < m[t, np.arange(n)]
        return pd.DataFrame({"y": y, "t": t, "g": g, "x0": x[0], "x1": x[1], "x2": x[2]}), p, m

    def truths(self) -> dict[str, Any]:
        """The effects of the last level against the first."""
        _, p, m = self.draw(np.random.default_rng(0), 2_000_000)
        weights = {"ate": None, "att": p[3], "ato": 1 / (1 / p).sum(axis=0)}
        return {name: np.average(m[3] - m[0], weights=h) for name, h in weights.items()}

    def judged(self, truths: dict[str, float], seed: int) -> list[list[float]]:
        warnings.simplefilter("ignore", attest.AttestWarning)
        data, found = self.draw(np.random.default_rng([7, seed]), self.n)[0], []
        options: dict[str, Any] = {"family": "binomial"} if self.binary else {}
        options |= {"groups": "g"} if self.clusters else {}
        options |= (
            {"ps_learner": "auto", "outcome_learner": "auto", "seed": 0} if self.learners else {}
        )
        for estimand, method in COLUMNS[: 1 if self.learners else None]:
            named, row = ({"treated": 3}, 0) if estimand == "att" else ({"control": 0}, 2)
            formulas = f"y ~ {self.outcome}", f"t ~ {self.score}"
            try:
                result = getattr(attest, estimand)(*formulas, data, **named, **options).fit(method)
            except attest.AttestError:
                found.append([np.nan] * 2)
                continue
            (low, high), truth = result.conf_int().iloc[row], truths[estimand]
            found.append([result.params.iloc[row] - truth, low <= truth <= high])
        return found


COLUMNS = [
    ("ate", "lik2"),
    ("ate", "aipw"),
    ("att", "lik2"),
    ("att", "aipw"),
    ("ato", "aipw_ratio"),
]
DESIGNS = {
    "Both models right": Design(),
    "The outcome model wrong": Design(outcome=WRONG),
    "The score's model wrong": Design(score=WRONG),
    "Both wrong": Design(outcome=WRONG, score=WRONG),
    "One level of 5%": Design(rarity=-1.75),
    "The same, with the outcome model wrong": Design(rarity=-1.75, outcome=WRONG),
    "The same, with the score's model wrong": Design(rarity=-1.75, score=WRONG),
    "200 rows": Design(n=200),
    "A binary outcome, and a level of 5%": Design(rarity=-1.75, binary=True),
    "An outcome that the regressors do not predict": Design(signal=0),
    "20 clusters": Design(clusters=20),
}


def show(*cells: Any) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def study(name: str, design: Design, reps: int) -> None:
    truths = design.truths()
    runs = np.array(Parallel(-1)(delayed(design.judged)(truths, x) for x in range(reps)), float)
    cells = (f"{bias:.3f}, {100 * share:.1f}" for bias, share in np.nanmean(runs, axis=0))
    errors = np.nanstd(runs[..., 0], axis=0) / reps**0.5
    show(name, *cells, f"{errors.max():.3f}", np.isnan(runs[..., 0]).sum(axis=0).max())


def coverage(reps: int) -> None:
    """Each cell has the bias, and the coverage of the default interval."""
    show("Design", *(f"{a.upper()}, `{b}`" for a, b in COLUMNS), "Error of a bias", "No estimate")
    for name, design in DESIGNS.items():
        study(name, design, reps)


def learners(reps: int) -> None:
    study('"auto" for both', Design(outcome=WRONG, score=WRONG, learners=True), reps // 2)


def seconds(work: Callable[[], Any]) -> float:
    times = []
    for _ in range(3):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def speed(reps: int) -> None:
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((100_000, 10))).add_prefix("x")
    right = " + ".join(data)
    index = data.to_numpy() @ rng.normal(0, 0.2, (10, 4)) + rng.gumbel(size=(len(data), 4))
    data = data.assign(t=index.argmax(axis=1), y=data.sum(axis=1) + rng.standard_normal(len(data)))
    theirs = seconds(lambda: smf.mnlogit(f"t ~ {right}", data).fit(disp=0))
    for method in ("lik2", "aipw"):
        ours = seconds(lambda x=method: attest.ate(f"y ~ {right}", "t", data, control=0).fit(x))
        show(method, f"`smf.mnlogit` ({theirs:.2f} s)", f"{ours / theirs:.2f}")


PARTS = {x.__name__: x for x in (coverage, learners, speed)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--reps", type=int, default=1000)
    arguments = parser.parse_args()
    for part in arguments.parts:
        PARTS[part](arguments.reps)
