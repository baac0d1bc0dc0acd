"""Coverage of nominal 95% intervals: python benchmarks/intervals.py

Also measures the rule by which a summary recommends the jackknife. Takes about 70 minutes
of CPU time. With --cache, finished designs are kept and not run again.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import attest
from attest.simulate import kang_schafer, mccaffrey, qin_zhang

METHODS = ["aipw", "hir", "lik"]
LINEAR, QUADRATIC = "x1 + x2", "I(x1**2) + I(x2**2)"
Z, X = "z1 + z2 + z3 + z4", "x1 + x2 + x3 + x4"


def clustered(seed: np.random.Generator) -> pd.DataFrame:
    """Add to Qin and Zhang's design 20 clusters, each with its own level and effect."""
    data, g = qin_zhang(seed=seed), np.arange(1000) % 20
    level, effect = 0.5 * seed.standard_normal((2, 20))
    return data.assign(y=data["y"] + level[g] + effect[g] * data["t"], g=g)


def qz(selection: float, outcome: str) -> Callable[..., pd.DataFrame]:
    return partial(qin_zhang, 1000, selection, outcome)


#: The generator, the propensity and outcome regressors, and the true ATT.
DESIGNS: dict[str, tuple[Callable[..., pd.DataFrame], str, str, float]] = {
    "QZ linear 0.1": (qz(0.1, "linear"), LINEAR, LINEAR, 2),
    "QZ quadratic 0.2": (qz(0.2, "quadratic"), LINEAR, LINEAR, 2),
    "QZ linear 0.5": (qz(0.5, "linear"), LINEAR, LINEAR, 2),
    "QZ linear 0.5, PS wrong": (qz(0.5, "linear"), QUADRATIC, LINEAR, 2),
    "QZ quadratic 0.5 (biased)": (qz(0.5, "quadratic"), LINEAR, LINEAR, 2),
    "KS z, z": (kang_schafer, Z, Z, 0),
    "KS z, x": (kang_schafer, Z, X, 0),
    "McCaffrey z, z": (mccaffrey, Z, Z, 0),
    "McCaffrey z, x": (mccaffrey, Z, X, 0),
    "20 clusters": (clustered, LINEAR, LINEAR, 2),
}


def one_sample(name: str, number: int, reps: int) -> list[dict[str, Any]]:
    """Return a record for each interval. `reps` is 0 for the sandwich and the jackknife."""
    warnings.simplefilter("ignore", attest.AttestWarning)
    draw, f, g, truth = DESIGNS[name]
    data = draw(seed=np.random.default_rng([list(DESIGNS).index(name), number]))
    model = attest.att(f"y ~ {g}", f"t ~ {f}", data, groups="g" if "g" in data else None)
    plain = model.compare(METHODS)
    if reps:
        boot = plain.bootstrap(reps, seed=number)
        limits = {"percentile": boot.conf_int(), "BCa": boot.conf_int(kind="bca")}
    else:
        jackknife = model.compare(METHODS, cov_type="jackknife")
        limits = {"sandwich": plain.conf_int(), "jackknife": jackknife.conf_int()}
    return [
        {
            "design": name,
            "sample": number,
            "method": method,
            "interval": kind,
            "covers": low <= truth <= high,
            "length": high - low,
            "flagged": kind == "sandwich" and "dominate" in str(plain.results[method].summary()),
        }
        for kind, frame in limits.items()
        for method, (low, high) in frame.iterrows()
    ]


def study(name: str, samples: int, reps: int, cache: Path | None, n_jobs: int) -> pd.DataFrame:
    path = cache and cache / f"{list(DESIGNS).index(name)}-{samples}-{reps}.csv"
    if path and path.exists():
        return pd.read_csv(path)
    done = Parallel(n_jobs)(delayed(one_sample)(name, number, reps) for number in range(samples))
    records = pd.DataFrame([record for sample in done for record in sample])
    if path:
        records.to_csv(path, index=False)
    return records


def report(records: pd.DataFrame) -> None:
    kinds = list(records["interval"].unique())
    for method, part in records.groupby("method"):
        print(f"\n### `{method}`\n\n| Design | {' | '.join(kinds)} | Flagged |")
        print("|---|" + "--:|" * (len(kinds) + 1))
        for name, rows in part.groupby("design", sort=False):
            cells = [
                f"{100 * x['covers'].mean():.1f} ({x['length'].median():.2f})"
                for _, x in rows.groupby("interval", sort=False)
            ]
            flagged = rows.loc[rows["interval"] == "sandwich", "flagged"].mean()
            print(f"| {name} | {' | '.join(cells)} | {flagged:.0%} |")
    drawn = records.groupby(["design", "interval", "method"]).size()
    print(f"\nIntervals in a cell: {sorted(set(drawn))}. Fewer than asked would mean failed fits.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--bootstrap-samples", type=int, default=300)
    parser.add_argument("--reps", type=int, default=199)
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--cache", type=Path)
    args = parser.parse_args()
    runs = [(args.samples, 0), (args.bootstrap_samples, args.reps)]
    parts = [
        study(name, *run, args.cache, args.n_jobs) for run in runs if run[0] for name in DESIGNS
    ]
    report(pd.concat(parts))
