"""The learner "auto" on ordinary shapes: python benchmarks/auto.py

Prints the bias and coverage of the default fit in each design of shapes.py. Takes about an
hour of CPU time.
"""

from __future__ import annotations

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from shapes import HARD, HELD_BACK, OPEN, Shape

import attest

SETS = {"open": OPEN, "held-back": HELD_BACK, "hard": HARD}


def one_sample(shape: Shape, number: int) -> dict[str, float]:
    warnings.simplefilter("ignore", attest.AttestWarning)
    data = shape.draw(np.random.default_rng([2027, number]))
    formula = f"y ~ {' + '.join(data.columns.drop(['t', 'y']))}"
    learners = {"ps_learner": "auto", "outcome_learner": "auto", "seed": number}
    start = time.process_time()
    try:
        result = attest.att(formula, "t", data, family=shape.family, **learners).fit()
    except attest.AttestError:
        return {"estimate": np.nan}
    lower, upper = result.conf_int().loc["ATT"]
    seconds = time.process_time() - start
    return {"estimate": result.params["ATT"], "lower": lower, "upper": upper, "seconds": seconds}


def cells(shape: Shape, fits: pd.DataFrame) -> list[str]:
    """A fit that fails counts as a miss."""
    truth = shape.att()
    error, covers = fits["estimate"] - truth, (fits["lower"] <= truth) & (truth <= fits["upper"])
    return [
        shape.name,
        f"{shape.rows:,}",
        f"{error.mean():.3f}",
        f"{error.std():.3f}",
        f"{100 * covers.mean():.1f}",
        str(error.isna().sum()),
        f"{fits['seconds'].mean():.1f}",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--only", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--n-jobs", type=int, default=-1)
    args = parser.parse_args()
    print("| Design | Rows | Bias | SD | Covers | Failures | Seconds |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for shape in (shape for name in args.only for shape in SETS[name]):
        fits = Parallel(args.n_jobs)(delayed(one_sample)(shape, j) for j in range(args.samples))
        print(f"| {' | '.join(cells(shape, pd.DataFrame(fits)))} |", flush=True)
