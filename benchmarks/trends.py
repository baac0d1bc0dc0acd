"""Coverage of differences in differences whose usual assumptions fail: python benchmarks/trends.py

Prints a table of the default 95% intervals. The true effect is 1 throughout.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

import attest

Interval = tuple[float, float, float]


def overall(model: Any, **options: Any) -> Interval:
    row = model.fit(**options).aggregate("overall").overall
    return row["estimate"], row["lower"], row["upper"]


def splines(rng: np.random.Generator) -> dict[str, Any]:
    basis = SplineTransformer(n_knots=3, extrapolation="linear")
    return {
        "ps_learner": make_pipeline(basis, LogisticRegression(C=10)),
        "outcome_learner": make_pipeline(basis, Ridge(0.01)),
        "seed": int(rng.integers(2**31)),
    }


def cross_sections(
    rng: np.random.Generator, drift: float, learned: bool = False, **options: Any
) -> Interval:
    """The treated's mean of x moves by `drift`. Their effect, like the trend, depends on x."""
    after, treated = rng.integers(0, 2, (2, 1000))
    centre = treated * (0.3 + drift * (after - 0.5))
    x = centre + rng.standard_normal(len(after))
    trend = after * (0.5 * x + learned * 0.3 * x**2)
    y = x + trend + treated * after * (1 + x - centre) + rng.standard_normal(len(x))
    data = pd.DataFrame({"y": y, "x": x, "d": treated, "t": after})
    options |= splines(rng) if learned else {}
    return overall(attest.did("y ~ x", "d", data, time="t", **options))


def panel(rng: np.random.Generator, first: np.ndarray, periods: int, **columns: Any) -> Any:
    """Return a panel with lasting differences, noise and the effect, but no trend."""
    units = pd.DataFrame({"id": np.arange(len(first)), "first": first, **columns})
    data = units.merge(pd.DataFrame({"t": 1 + np.arange(periods)}), how="cross")
    on = (data["first"] > 0) & (data["t"] >= data["first"])
    return data.assign(y=rng.normal(size=len(first))[data["id"]] + on + rng.normal(size=len(data)))


def unbalanced(rng: np.random.Generator, **options: Any) -> Interval:
    """As time passes, the treated units with a low x are seen less and less."""
    data = panel(rng, rng.choice([0, 2, 3], 600), 3, x=rng.standard_normal(600))
    data["y"] += data["x"] * (1 + 0.3 * data["t"])
    seen = 1 / (1 + np.exp(-1 - 0.7 * (data["first"] > 0) * (data["t"] - 1) * data["x"]))
    data = data[rng.random(len(data)) < seen]
    model = attest.did("y ~ x", "first", data, time="t", unit="id", unbalanced="keep", **options)
    return overall(model)


def curved_panel(rng: np.random.Generator) -> Interval:
    x = rng.uniform(-2, 2, 500)
    data = panel(rng, 2 * (rng.logistic(size=500) < 0.5 * x**2 - 1), 2, x=x)
    data["y"] += 0.5 * data["x"] ** 2 * data["t"]
    return overall(attest.did("y ~ x", "first", data, time="t", unit="id", **splines(rng)))


def violated(rng: np.random.Generator, gaps: list[float], kind: str, size: float) -> Interval:
    """The treated stray from the controls by `gaps`, in seven periods. They start in the fifth."""
    data = panel(rng, rng.choice([0, 5], 300), 7)
    data["y"] += (data["first"] > 0) * np.array(gaps)[data["t"] - 1]
    model = attest.did("y ~ 1", "first", data, time="t", unit="id", base="universal")
    events = model.fit().aggregate("event")
    row = getattr(events.sensitivity(), kind)(size).iloc[0]
    return events.overall["estimate"], row["ci_lower"], row["ci_upper"]


def one_unit(rng: np.random.Generator, spread: float) -> Interval:
    data = panel(rng, np.append(2, np.zeros(20, dtype=int)), 2)
    data["y"] += (data["id"] == 0) * np.sqrt(spread**2 - 1) * rng.standard_normal(len(data))
    return overall(attest.did("y ~ 1", "first", data, time="t", unit="id"), cov_type="placebo")


FIXED = 'The same, with `composition="fixed"`'
DESIGNS: list[tuple[str, Callable[[np.random.Generator], Interval]]] = [
    ("Cross-sections with no drift", partial(cross_sections, drift=0)),
    (FIXED, partial(cross_sections, drift=0, composition="fixed")),
    ("The treated's mean of x drifts by 0.6 SD", partial(cross_sections, drift=0.6)),
    (FIXED, partial(cross_sections, drift=0.6, composition="fixed")),
    ("A panel that loses treated units with a low x", unbalanced),
    (FIXED, partial(unbalanced, composition="fixed")),
    ("Learners, in a panel with a curved trend", curved_panel),
    ("Learners, in cross-sections that drift", partial(cross_sections, drift=0.6, learned=True)),
    (
        "`relative(1)`: one earlier step, and as large a step in every later period",
        partial(violated, gaps=[0, 0, 0, 0.5, 1, 1.5, 2], kind="relative", size=1),
    ),
    (
        "The same, with an earlier step of one standard error",
        partial(violated, gaps=[0, 0, 0, 0.16, 0.32, 0.48, 0.64], kind="relative", size=1),
    ),
    (
        "`smoothness(0.1)`: the slope grows by 0.1 in every period",
        partial(violated, gaps=[0.05 * t**2 for t in range(7)], kind="smoothness", size=0.1),
    ),
    ('`"placebo"`, with 20 controls that vary as the treated unit', partial(one_unit, spread=1)),
    ("The same, when it varies twice as much", partial(one_unit, spread=2)),
]


def main(reps: int, rows: list[int]) -> None:
    warnings.simplefilter("ignore", attest.AttestWarning)
    print("| Design | Bias | SD | Covers |\n|---|--:|--:|--:|")
    for name, one in (DESIGNS[j] for j in rows):
        estimate, lower, upper = np.array([one(np.random.default_rng(j)) for j in range(reps)]).T
        covers = 100 * np.mean((lower <= 1) & (upper >= 1))
        cells = f"{estimate.mean() - 1:.3f} | {estimate.std():.3f} | {covers:.1f}"
        print(f"| {name} | {cells} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=500)
    parser.add_argument("--rows", type=int, nargs="*", default=range(len(DESIGNS)))
    arguments = parser.parse_args()
    main(arguments.reps, arguments.rows)
