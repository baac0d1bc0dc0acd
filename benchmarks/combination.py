"""Bias, coverage and speed with two samples: python benchmarks/combination.py [part ...]

For a transport, x1 and x2 are normal, and have means 0.5 and -0.3 in the target and 0 in the
source. The outcome is x1 + x2 + x1^2 / 2 and noise, and the effect is 1 + x1. So the target's mean
without treatment is 0.825, and its effect 1.5. A wrong model lacks x1.
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import attest

OUTCOME, SELECTION, WRONG = "x1 + x2 + I(x1**2)", "x1 + x2", "x2"
MEANS = {"x1": 0.5, "x2": -0.3, "I(x1**2)": 1.25}


@dataclass(frozen=True)
class Transport:
    effect: bool = False
    outcome: str = OUTCOME
    selection: str = SELECTION
    n_source: int = 500
    n_target: int = 1000
    #: "rows", "means", "strata" or "replicates".
    target: str = "rows"
    #: The source's clusters, which share half of the noise.
    clusters: int = 0
    #: Whether the outcome is an event with a risk of 2% in the target.
    rare: bool = False
    learners: bool = False

    def source(self, rng: np.random.Generator) -> pd.DataFrame:
        n = self.n_source
        x1, x2, noise = rng.standard_normal((3, n))
        g = np.arange(n) % (self.clusters or n)
        t = self.effect & (rng.random(n) < 0.5)
        y = x1 + x2 + x1**2 / 2 + t * (1 + x1) + (noise + rng.standard_normal(n)[g]) / 2**0.5
        if self.rare:  # a probit, whose mean in the target is known
            y = 1.0 * (0.5 * (x1 - 0.5) + noise < special.ndtri(0.02) * 1.25**0.5)
        return pd.DataFrame({"y": y, "t": t, "x1": x1, "x2": x2, "g": g})

    def rows(self, rng: np.random.Generator) -> tuple[pd.DataFrame, Any]:
        """A survey has 10 strata of 2 PSUs, and a PSU holds a third of the variance of x1."""
        n, psu = self.n_target, np.arange(self.n_target) % 20
        x1, x2 = rng.standard_normal((2, n))
        if self.target == "rows":
            return pd.DataFrame({"x1": 0.5 + x1, "x2": x2 - 0.3}), None
        x1 = (2**0.5 * x1 + rng.standard_normal(20)[psu]) / 3**0.5
        data = pd.DataFrame({"x1": 0.5 + x1, "x2": x2 - 0.3, "stratum": psu // 2, "psu": psu})
        data["w"] = 1 + psu // 2 % 3
        if self.target == "strata":
            return data, attest.Survey("w", strata="stratum", psu="psu")
        for j in range(10):
            data[f"r{j}"] = data["w"] * (1 + 1.0 * (psu == 2 * j) - (psu == 2 * j + 1))
        return data, attest.Survey("w", replicates="r*", kind="jackknife", rscales=1)

    def __call__(self, seed: int) -> tuple[float, float]:
        rng = np.random.default_rng([2, seed])
        source, (target, survey) = self.source(rng), self.rows(rng)
        options: dict[str, Any] = {
            "selection": self.selection,
            "treatment": "t" if self.effect else None,
        }
        if self.target == "means":
            target = MEANS
        else:
            options |= {"survey": survey, "family": "binomial" if self.rare else "gaussian"}
        if self.learners:
            options |= {"ps_learner": "auto", "outcome_learner": "auto", "seed": seed}
        groups = "g" if self.clusters else None
        model = attest.transport(f"y ~ {self.outcome}", source, target, groups=groups, **options)
        return judged(model.fit(), 0.02 if self.rare else 1.5 if self.effect else 0.825, 0)


def judged(result: Any, truth: float, row: int) -> tuple[float, float]:
    """Return the error, and whether the interval covers. Without one, that is NaN."""
    low, high = result.conf_int().iloc[row]
    return result.params.iloc[row] - truth, np.nan if np.isnan(low) else low <= truth <= high


def study(draw: Callable[[int], Any], reps: int) -> np.ndarray:
    def attempt(seed: int) -> Any:
        warnings.simplefilter("ignore", attest.AttestWarning)
        try:
            return draw(seed)
        except attest.AttestError:
            return None

    runs = Parallel(-1)(delayed(attempt)(seed) for seed in range(reps))
    return np.array([x for x in runs if x is not None], dtype=float)


def show(*cells: Any) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def figures(runs: np.ndarray, reps: int) -> list[str]:
    error, covers = runs.T
    numbers = (f"{x:.3f}" for x in (error.mean(), error.std() / len(error) ** 0.5, error.std()))
    return [*numbers, f"{100 * np.nanmean(covers):.1f}", str(reps - np.sum(~np.isnan(covers)))]


TRANSPORTS = {
    "Both models right": {},
    "The outcome model wrong": {"outcome": WRONG},
    "The selection model wrong": {"selection": WRONG},
    "Both wrong": {"outcome": WRONG, "selection": WRONG},
    "100 source rows, and 50 target rows": {"n_source": 100, "n_target": 50},
    "200 source rows, and 10,000 target rows": {"n_source": 200, "n_target": 10_000},
    "A target of means": {"target": "means"},
    "20 clusters in the source": {"clusters": 20},
    "A survey of 20 PSUs as the target": {"target": "strata"},
    "The same, by replicate weights": {"target": "replicates"},
}


def transports(reps: int) -> None:
    show("Design", "Of", "Bias", "Its error", "SD", "Covers", "No interval")
    for name, options in TRANSPORTS.items():
        for effect in (False, True):
            runs = study(Transport(effect, **options), reps)
            show(name, "effect" if effect else "mean", *figures(runs, reps))
    show("A risk of 2%", "mean", *figures(study(Transport(outcome="x1", rare=True), reps), reps))


def learners(reps: int) -> None:
    runs = study(Transport(outcome=SELECTION, learners=True), reps // 4)
    show('"auto" for both models', "mean", *figures(runs, reps // 4))


LINEAR, CURVED = "z0 + z1 + z2", "z0 + z1 + z2 + z0:z1 + I(z0**2)"
METHODS = ["or", "ipw_ratio", "aipw", "lik"]


def two_sample(first_stage: str, selection: str, seed: int) -> list[tuple[float, float]]:
    frames = attest.simulate.two_samples(seed=[3, seed])
    model = attest.two_sample_iv(
        "y ~ x + z1 + z2", f"x ~ {first_stage}", *frames, selection=selection
    )
    return [judged(model.fit(method), 0.5, 1) for method in METHODS]


def weak(strength: float, seed: int) -> tuple[float, float]:
    rng = np.random.default_rng([4, seed])
    z, w, e, own = rng.standard_normal((4, 800)) + np.outer([0.3, 0.3, 0, 0], np.arange(800) < 500)
    data = pd.DataFrame({"z": z, "w": w, "x": strength * z + 0.5 * w + e})
    data["y"] = 0.5 * data["x"] + w + 0.8 * e + 0.6 * own
    result = attest.two_sample_iv("y ~ x + w", "x ~ z + w", data[:500], data[500:]).fit()
    return result.first_stage_f, result.t_test("x = 0.5").pvalue >= 0.05, judged(result, 1, 2)[1]


def instruments(reps: int) -> None:
    show("Wrong model", "Method", "Bias", "Its error", "SD", "Covers", "No interval")
    for name, models in {"First stage": (LINEAR, LINEAR), "Selection": (CURVED, "z1 + z2")}.items():
        runs = study(partial(two_sample, *models), reps // 2)
        for j, method in enumerate(METHODS):
            show(name, method, *figures(runs[:, j], reps // 2))
    show("Mean F", "The set for x covers", "The interval for w covers")
    for strength in (0.02, 0.12, 0.25):
        f, *covers = study(partial(weak, strength), reps).mean(axis=0)
        show(f"{f:.1f}", *(f"{100 * x:.1f}" for x in covers))


def seconds(work: Callable[[], Any]) -> float:
    def once() -> float:
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    return min(once() for _ in range(3))


def speed(reps: int) -> None:
    """Time a million target rows against the ATT of the same rows, with ten regressors."""
    warnings.simplefilter("ignore", attest.AttestWarning)
    show("Source rows", "A mean, over the ATT", "An effect, over the ATT")
    rng, names = np.random.default_rng(0), [f"x{j}" for j in range(10)]
    formula = f"y ~ {' + '.join(names)}"
    for n_source in (2_000, 100_000):
        t = np.arange(n_source + 1_000_000) >= n_source
        data = pd.DataFrame(rng.standard_normal((len(t), 10)) + 0.1 * t[:, None], columns=names)
        data = data.assign(
            y=data.sum(axis=1) + rng.standard_normal(len(t)), t=t, arm=data.index % 2
        )
        build = partial(attest.transport, formula, data[~t], data.loc[t, names])
        models = partial(attest.att, formula, "t", data), build, partial(build, treatment="arm")
        att, mean, effect = (seconds(lambda x=x: x().fit()) for x in models)
        show(f"{n_source:,}", f"{mean / att:.2f}", f"{effect / att:.2f}")


PARTS = {x.__name__: x for x in (transports, learners, instruments, speed)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--reps", type=int, default=1000)
    arguments = parser.parse_args()
    for part in arguments.parts:
        PARTS[part](arguments.reps)
