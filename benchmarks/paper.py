"""Reproduce the paper's six tables at its own sizes: python benchmarks/paper.py --nsw FILE

FILE is a CSV of LaLonde's 722 men; without it, the two LaLonde tables are skipped.
Takes about 15 minutes of CPU time.
"""

from __future__ import annotations

import argparse
from functools import partial

import pandas as pd

from attest import simulate

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nsw")
    parser.add_argument("--n-jobs", type=int, default=-1)
    args = parser.parse_args()
    tables = [partial(simulate.qin_zhang_table, selection) for selection in (0.1, 0.2, 0.5)]
    tables.append(partial(simulate.kang_schafer_table))
    if args.nsw:
        nsw = pd.read_csv(args.nsw)
        tables += [partial(simulate.lalonde_table, nsw, group) for group in ("psid", "cps")]
    for compute in tables:
        paper = compute(seed=1, n_jobs=args.n_jobs)
        table = paper.table
        print(paper.summary(), "\nCells that are flagged, or do not agree:", sep="\n")
        print(table[table["flagged"] | ~table["agree"]].round(4).to_string())
        clean = table[~table["flagged"]]
        if "bias_z" in table:
            print("Largest |z| of the others:", clean.filter(like="_z").abs().max().max().round(2))
        else:
            gap = (clean["estimate"] - clean["published_estimate"]).abs().max()
            ratio = clean["std_err"] / clean["published_std_err"]
            print(f"Largest gap ${gap:.2f}; std err ratios {ratio.min():.3f} to {ratio.max():.3f}")
        print(flush=True)
