"""The default method on small, ordinary data: python benchmarks/small_designs.py

Draws random designs, and counts those that `aipw` fits but `lik` refuses, and those in which
the standard error of `lik` is not within a factor of 2 of the bootstrap's.
Takes about 10 minutes of CPU time.
"""

from __future__ import annotations

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import attest


def regressors(rng: np.random.Generator, n: int) -> pd.DataFrame:
    columns = {
        "normal": rng.standard_normal(n),
        "age": rng.integers(18, 66, n),
        "skewed": rng.lognormal(0, 0.7, n),
        "earnings": rng.gamma(2, 5000, n) * (rng.random(n) < 0.7),
        "half": rng.random(n) < 0.5,
        "smoke": (rng.random(n) < 0.2).astype(int),
        "race": rng.choice(["a", "b", "c"], n, p=[0.7, 0.22, 0.08]),
        "region": rng.choice(["n", "e", "s", "w"], n),
    }
    # A third of the designs have no continuous regressor, which is where cells lack an arm.
    names = list(columns)[4:] if rng.random() < 1 / 3 else list(columns)
    return pd.DataFrame(columns)[rng.choice(names, rng.integers(1, 5), replace=False)]


def draw(number: int) -> tuple[pd.DataFrame, str, dict[str, Any]]:
    """Return the data, the regressors of both models, and the model's options."""
    rng = np.random.default_rng([12, number])
    n = int(np.exp(rng.uniform(np.log(60), np.log(1000))))
    x = regressors(rng, n)
    z = pd.get_dummies(x, drop_first=True).astype(float)
    z = ((z - z.mean()) / z.std()).fillna(0).to_numpy()

    def index(strength: float) -> np.ndarray:
        slopes = rng.standard_normal(z.shape[1])
        return z @ slopes * strength / np.linalg.norm(slopes)

    # A strength of 0 is an experiment, or an outcome that the regressors do not predict.
    t = rng.logistic(size=n) < rng.uniform(-1, 0.3) + index(rng.choice([0, 0.4, 0.8]))
    mean = 0.4 * t + index(rng.choice([0, 0.2, 1]))
    options: dict[str, Any] = {}
    if rng.random() < 0.25:
        options["weights"] = rng.uniform(0.5, 2, n)
    if rng.random() < 0.25:
        options["groups"] = rng.integers(30, size=n)
        mean += 0.3 * rng.standard_normal(30)[options["groups"]]
    if rng.random() < 0.4:
        options["family"], y = "binomial", rng.logistic(size=n) < mean - rng.uniform(0, 1)
    else:
        y = mean + rng.standard_normal(n)
    return x.assign(t=t, y=y), " + ".join(x), options


def one_design(number: int, reps: int, estimand: str) -> dict[str, Any]:
    warnings.simplefilter("ignore", attest.AttestWarning)
    data, x, options = draw(number)
    record = {"design": number, "rows": len(data), "regressors": x, "options": " ".join(options)}
    try:
        model = getattr(attest, estimand)(f"y ~ {x}", f"t ~ {x}", data, **options)
        model.fit("aipw", cov_kwds={"refits": 1})
    except attest.AttestError:
        return record | {"aipw fits": False}
    try:
        result = model.fit()
    except attest.AttestError as error:
        return record | {"aipw fits": True, "refusal": str(error)}
    boot, summary = result.bootstrap(reps, seed=number), " ".join(str(result.summary()).split())
    return record | {
        "aipw fits": True,
        "ratio": result.bse.iloc[0] / boot.bse.iloc[0],
        "failed replicates": boot.n_failed / reps,
        "no step 1": "Step 1" in summary,
        "fixed span": "fixed-span" in summary,
    }


def report(records: pd.DataFrame) -> None:
    fits = records[records["aipw fits"]].reindex(columns=[*dict.fromkeys([*records, "refusal"])])
    refused, answered = fits[fits["refusal"].notna()], fits[fits["refusal"].isna()]
    off = answered[~answered["ratio"].between(0.5, 2)]
    print(f"aipw fits {len(fits)} of {len(records)} designs. Of those, lik:")
    print(f"  refuses {len(refused)} ({len(refused) / len(fits):.1%})")
    print(f"  is off by over a factor of 2 in {len(off)} ({len(off) / len(answered):.1%})")
    print(f"  has the ratios {answered['ratio'].quantile([0.01, 0.5, 0.99]).round(2).to_dict()}")
    for name in ("no step 1", "fixed span", "failed replicates"):
        print(f"  {name}: {answered[name].mean():.1%}")
    for row in refused.itertuples():
        print(f"\nDesign {row.design}, {row.rows} rows, {row.regressors}: {row.refusal}")
    print(f"\n{off.drop(columns=['aipw fits', 'refusal']).to_string(index=False)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, default=1000)
    parser.add_argument("--reps", type=int, default=199)
    parser.add_argument("--estimand", choices=["att", "ate", "atu"], default="att")
    parser.add_argument("--n-jobs", type=int, default=-1)
    args = parser.parse_args()
    tasks = (delayed(one_design)(j, args.reps, args.estimand) for j in range(args.designs))
    report(pd.DataFrame(Parallel(args.n_jobs)(tasks)))
