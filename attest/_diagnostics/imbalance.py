"""The worst imbalance that weighting leaves, for a summary."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import repeat

import numpy as np

from attest._design.design import Design
from attest._diagnostics.balance import COLUMNS, Weighting, Yardstick, covariates, level_statistics
from attest._messages import listing
from attest._notes import Note
from attest._report.facts import Facts
from attest._solve.tape import Array

LARGE_IMBALANCE = 0.25


@dataclass(frozen=True)
class Imbalance:
    """The largest standardised difference after weighting, and those that have no size."""

    size: float
    where: str
    #: The treated and control means of covariates that differ, but have no standardised
    #: difference because they do not vary among the target rows.
    undefined: dict[str, list[float]]


def _imbalances(design: Design, weights: Array) -> Iterator[tuple[str, float, list[float], float]]:
    """Yield each covariate's largest standardised difference, its two means, and its range."""
    yardstick, after = Yardstick(design), Weighting(weights, design.n_control)
    for name, x, levels in covariates(design.matrices.values()):
        if levels is None:
            size = float(np.abs(yardstick.gaps(x, after)).max() / yardstick.deviation(x))
            yield name, size, after.means(x), np.ptp(x)
        else:
            table = level_statistics(x, len(levels), design, weights)
            sizes = np.abs(np.column_stack([table[:, 5], table[:, len(COLUMNS) + 1 :]])).max(axis=1)
            yield from zip(levels, sizes.tolist(), table[:, 2:4].tolist(), repeat(1.0))


def worst_imbalance(design: Design, weights: Array) -> Imbalance | None:
    sizes, undefined = {}, {}
    for name, size, means, spread in _imbalances(design, weights):
        if not np.isnan(size):
            sizes[name] = size
        elif not abs(means[0] - means[1]) <= 1e-7 * spread:
            undefined[name] = means
    if not (sizes or undefined):
        return None
    where = max(sizes, key=sizes.__getitem__, default="")
    return Imbalance(sizes.get(where, 0.0), where, undefined)


def imbalance_fact(worst: Imbalance | None) -> Facts:
    if worst is None:
        return []
    where = f"in {worst.where}" if worst.size >= 0.0005 else "in all regressors"
    text = f"{worst.size:.3f} standard deviations, {where}"
    if worst.undefined:
        gaps = (f"{name} (means {t:.3g} and {c:.3g})" for name, (t, c) in worst.undefined.items())
        text = f"undefined in {listing(gaps, 3)}"
        text += f"; elsewhere {worst.size:.3f} standard deviations" if worst.where else ""
    return [("Worst imbalance", text)]


def imbalance_notes(worst: Imbalance | None) -> list[Note]:
    notes = []
    if worst and worst.size > LARGE_IMBALANCE:
        text = (
            f"After weighting, the arms still differ by {worst.size:.2f} standard deviations in "
            f"{worst.where}. An imbalance above {LARGE_IMBALANCE} is large: look at balance(), "
            "and try more terms in the propensity model, or 'hir'."
        )
        notes.append(Note("imbalance", text))
    if worst and worst.undefined:
        text = (
            f"After weighting, the arms differ in {listing(worst.undefined, 3)}. That imbalance "
            "has no size in standard deviations, because the target rows do not vary in it. The "
            "propensity model can balance it."
        )
        notes.append(Note("undefined_imbalance", text))
    return notes


def remaining(where: str, advice: str) -> Note:
    """Say which rows of a table have a large imbalance."""
    return Note(
        "imbalance",
        f"After weighting, an imbalance above {LARGE_IMBALANCE} standard deviations remains for "
        f"{where}. Look at {advice}.",
    )
