"""Say who the overlap population is, since nobody chose it."""

from __future__ import annotations

import numpy as np

from attest._design.design import Design
from attest._diagnostics.characteristics import rows_of, variables
from attest._messages import listing
from attest._report.facts import Facts
from attest._solve.tape import Array

#: A summary shows so many of the means: those that have moved most.
MOST_MEANS = 6


def population_fact(design: Design, weights: Array | None) -> Facts:
    """`weights` are the rows' in that population, if the estimand has one."""
    if weights is None:
        return []
    moves = {}
    for name, (x, levels) in variables(design, ()).items():
        for j, (key, row) in enumerate(rows_of(name, x, levels).items()):
            values = x == j if levels else x
            if row.kind != "hidden" and np.ptp(1.0 * values) > 0:
                mean, overall = (np.average(values, weights=w) for w in (weights, design.w))
                text = f"{key} {_shown(mean)} ({_shown(overall)})"
                moves[text] = abs(mean - overall) / values.std()
    ranked = sorted(moves, key=lambda text: -round(moves[text], 6))
    said = f"means, with all rows' in brackets: {listing(ranked, MOST_MEANS)}"
    return [("Population", said)] if ranked else []


def _shown(mean: float) -> str:
    return f"{mean:,.0f}" if abs(mean) >= 100 else f"{mean:.3g}"
