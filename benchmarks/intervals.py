"""Coverage of nominal 95% intervals: python benchmarks/intervals.py

"Advised" is the interval that the summary tells the user to take. For `lik`, the target is at
least 92% on every design but the biased one; there, at most 5% of samples should have an
interval that misses while `check()` is silent. With a few clusters, the target for the jackknife
is 93%. Takes about 70 minutes of CPU time. With --cache, finished designs are not run again.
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


def clustered(seed: np.random.Generator, size: int = 20) -> pd.DataFrame:
    """Add to Qin and Zhang's design some clusters, each with its own level and effect."""
    data, g = qin_zhang(seed=seed), np.arange(1000) % size
    level, effect = 0.5 * seed.standard_normal((2, size))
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
    flagged = [] if reps else [k for k, x in plain.results.items() if "Prefer" in str(x.summary())]
    silent = not reps and not (model.check().table["pvalue"] < 0.05).any()
    if reps:
        boot = plain.bootstrap(reps, seed=number)
        limits = {"percentile": boot.conf_int(), "BCa": boot.conf_int(kind="bca")}
    else:
        # The summary runs the jackknife anyway, so take it from there and not a second time.
        jackknife = {k: x._jackknife.conf_int().iloc[0] for k, x in plain.results.items()}
        limits = {"sandwich": plain.conf_int(), "jackknife": pd.DataFrame(jackknife).T}
        limits["advised"] = limits["sandwich"].copy()
        limits["advised"].loc[flagged] = limits["jackknife"].loc[flagged]
    return [
        {
            "design": name,
            "sample": number,
            "method": method,
            "interval": kind,
            "covers": low <= truth <= high,
            "length": high - low,
            "flagged": method in flagged,
            "unwarned miss": silent and not low <= truth <= high,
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
        print(f"\n### `{method}`\n\n| Design | {' | '.join(kinds)} | Jackknife advised |")
        print("|---|" + "--:|" * (len(kinds) + 1))
        for name, rows in part.groupby("design", sort=False):
            cells = [
                f"{100 * x['covers'].mean():.1f} ({x['length'].median():.2f})"
                for _, x in rows.groupby("interval", sort=False)
            ]
            flagged = rows.loc[rows["interval"] == "sandwich", "flagged"].mean()
            print(f"| {name} | {' | '.join(cells)} | {flagged:.0%} |")
    advised = records.query("interval == 'advised' and method == 'lik'")
    print("\nShare of samples in which lik's advised interval misses and check() is silent:")
    print(advised.groupby("design", sort=False)["unwarned miss"].mean().to_string())
    drawn = records.groupby(["design", "interval", "method"]).size()
    print(f"\nIntervals in a cell: {sorted(set(drawn))}. Fewer than asked would mean failed fits.")


def few_clusters(size: int, number: int) -> pd.Series:
    """Say whether each method's jackknife covers."""
    warnings.simplefilter("ignore", attest.AttestWarning)
    data = clustered(np.random.default_rng([100 + size, number]), size)
    model = attest.att(f"y ~ {LINEAR}", f"t ~ {LINEAR}", data, groups="g")
    limits = model.compare(METHODS, cov_type="jackknife").conf_int()
    return (limits[0] <= 2) & (limits[1] >= 2)


def report_few_clusters(samples: int, n_jobs: int) -> None:
    print(f"\n| Clusters | {' | '.join(METHODS)} |\n|--:|" + "--:|" * len(METHODS))
    for size in (2, 3, 5, 10):
        covers = Parallel(n_jobs)(delayed(few_clusters)(size, j) for j in range(samples))
        print(f"| {size} | {' | '.join(f'{100 * x:.1f}' for x in np.mean(covers, axis=0))} |")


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
    report_few_clusters(args.samples, args.n_jobs)
