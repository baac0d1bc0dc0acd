"""Coverage and bias with an instrument: python benchmarks/instruments.py

The treatment's probability is a logit in x1 and the instrument, and nobody defies. What makes a
row take the treatment also raises its outcome. The effect is 1 + x1 / 2.
"""

from __future__ import annotations

import argparse
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import attest

#: The right formulas of the outcome, the treatment and the instrument; and those that lack x1.
RIGHT = "y ~ x1 + x2 + gain0 + gain1", "d ~ x1 + x2", "z ~ x1 + x2"
WRONG = "y ~ x2", "d ~ x2", "z ~ x2"
USUAL = "y ~ x1 + x2", *RIGHT[1:]


@dataclass(frozen=True)
class Design:
    #: What the instrument adds to the treatment's log odds.
    push: float
    n: int = 500
    estimand: str = "late"
    formulas: tuple[str, ...] = USUAL
    clusters: int = 0
    one_sided: bool = False

    def draw(self, rng: np.random.Generator, n: int) -> pd.DataFrame:
        """With clusters, the instrument is given to whole ones, which also share some error."""
        g = np.arange(n) // (self.n // self.clusters if self.clusters else 1)
        x1, x2, noise = rng.standard_normal((3, n))
        lottery, shared, pull = rng.random(n)[g], rng.standard_normal(n)[g], rng.random(n)
        z = lottery < (0.5 if self.clusters else special.expit(0.6 * x1 - 0.3 * x2 - 0.3))
        p0, p1 = (special.expit(0.5 * x1 - 1.5 + self.push * arm) for arm in (0, 1))
        p0 = 0 * p0 if self.one_sided else p0
        d, effect = pull < np.where(z, p1, p0), 1 + x1 / 2
        y = x1 + x2 + effect * d - 1.5 * special.ndtri(pull) + 0.5 * (noise + shared)
        columns = {"y": y, "d": d, "z": z, "x1": x1, "x2": x2, "g": g, "complies": p1 - p0}
        return pd.DataFrame({**columns, "gain0": effect * p0, "gain1": effect * p1})

    def truth(self) -> float:
        data = self.draw(np.random.default_rng(0), 4_000_000)
        data = data[data["z"]] if self.estimand == "latt" else data
        return float((data["gain1"] - data["gain0"]).sum() / data["complies"].sum())

    def replicate(self, truth: float, seed: int) -> dict[str, Any]:
        warnings.simplefilter("ignore", attest.AttestWarning)
        data, groups = self.draw(np.random.default_rng([1, seed]), self.n), self.clusters and "g"
        try:
            model = getattr(attest, self.estimand)(*self.formulas, data, groups=groups or None)
            result = model.fit()
        except attest.AttestError:
            return {"failed": True}
        (low, high), wald = result.conf_int().iloc[0], result.conf_int(kind="wald").iloc[0]
        return {
            "failed": False,
            "error": result.params.iloc[0] - truth,
            "F": result.first_stage_f,
            "set": result.t_test(([1, 0, 0], [truth])).pvalue >= 0.05,
            "limits": low <= truth <= high,
            "wald": wald[0] <= truth <= wald[1],
            "unbounded": np.isinf(high),
        }


COVERAGE = {
    "No first stage to speak of": Design(0.02),
    "Very weak": Design(0.2),
    "Weak": Design(0.4),
    "Weak, the LATT": Design(0.4, estimand="latt"),
    "Borderline": Design(0.7),
    "Strong": Design(2),
    "100 rows": Design(1.5, n=100),
    "100 rows, no always-takers": Design(0, n=100, one_sided=True),
    "20 clusters": Design(0.7, clusters=20),
}
MODELS = {
    "None": RIGHT,
    "The instrument's": (*RIGHT[:2], WRONG[2]),
    "The outcome's and the treatment's": (*WRONG[:2], RIGHT[2]),
    "All three": WRONG,
}


def study(design: Design, reps: int) -> pd.DataFrame:
    truth = design.truth()
    return pd.DataFrame(Parallel(-1)(delayed(design.replicate)(truth, j) for j in range(reps)))


def coverage(reps: int) -> None:
    print("| Design | Mean F | Unbounded | The set | `conf_int` | Wald | No estimate |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name, design in COVERAGE.items():
        runs = study(design, reps)
        fits = runs[~runs["failed"]].astype(float)
        shares = (f"{100 * fits[x].mean():.1f}" for x in ("unbounded", "set", "limits", "wald"))
        cells = [name, f"{fits['F'].mean():.1f}", *shares, str(runs["failed"].sum())]
        print(f"| {' | '.join(cells)} |", flush=True)


def bias(reps: int) -> None:
    print(
        "\n| Wrong models | Estimand | Bias | Its error | SD | Covers |\n|---|---|--:|--:|--:|--:|"
    )
    for name, formulas in MODELS.items():
        for estimand in ("late", "latt"):
            fits = study(Design(3, 1000, estimand, formulas), reps).astype(float)
            figures = (f"{x:.3f}" for x in fits["error"].agg(["mean", "sem", "std"]))
            cells = [name, estimand.upper(), *figures, f"{100 * fits['limits'].mean():.1f}"]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=1000)
    reps = parser.parse_args().reps
    coverage(reps)
    bias(reps // 2)
