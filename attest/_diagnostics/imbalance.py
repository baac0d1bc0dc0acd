"""The worst imbalance that weighting leaves, for a summary."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from attest._design.design import Design
from attest._diagnostics.balance import BeforeAndAfter, covariates
from attest._diagnostics.characteristics import bases
from attest._estimators.estimands import Words
from attest._messages import listing
from attest._notes import Note
from attest._report.facts import Facts
from attest._solve.tape import Array

LARGE_IMBALANCE = 0.25
_AFTER = ("smd_after", "smd_treated_overall", "smd_control_overall")


@dataclass(frozen=True)
class Imbalance:
    """The largest standardised difference after weighting, and those that have no size."""

    size: float
    where: str
    #: The treated and control means of covariates that differ, but have no standardised
    #: difference because they do not vary among the target rows.
    undefined: dict[str, list[float]]
    words: Words
    #: Whether the estimand has a method that balances exactly.
    has_hir: bool
    #: Where the Love plot does not show it, what the figure is instead.
    unplotted: str = ""


def worst_imbalance(design: Design, weights: Array) -> Imbalance | None:
    measure, sizes, undefined = BeforeAndAfter(design, weights), {}, {}
    gaps: dict[str, float] = {}
    for name, (x, levels) in covariates(design.matrices.values()).items():
        figures = measure.differences(x, levels)
        largest = np.abs([figures[key] for key in _AFTER if key in figures]).max(axis=0)
        rows = np.column_stack(
            [largest, figures["mean_treated_after"], figures["mean_control_after"]]
        )
        gaps |= dict(zip(levels or [name], np.abs(np.ravel(figures["smd_after"])), strict=True))
        for label, (size, treated, control) in zip(levels or [name], rows.tolist(), strict=True):
            if not np.isnan(size):
                sizes[label] = size
            elif not abs(treated - control) <= 1e-7 * (1 if levels else np.ptp(x)):
                undefined[label] = [treated, control]
    if not (sizes or undefined):
        return None
    where = max(sizes, key=sizes.__getitem__, default="")
    size, unplotted = sizes.get(where, 0.0), ""
    if size > gaps.get(where, size) + 1e-9:
        unplotted = "That is one arm against all rows; the Love plot compares the two arms"
    elif any(where in bases(matrix) for matrix in design.matrices.values()):
        unplotted = "The Love plot leaves out a spline's columns"
    return Imbalance(size, where, undefined, design.words, design.estimand.name != "ATO", unplotted)


def imbalance_fact(worst: Imbalance | None) -> Facts:
    if worst is None:
        return []
    where = f"in {worst.where}" if worst.size >= 0.0005 else "in all regressors"
    text = f"{worst.size:.3f} standard deviations, {where}"
    text += f". {worst.unplotted}" if worst.unplotted and worst.size >= 0.0005 else ""
    if worst.undefined:
        gaps = (f"{name} (means {t:.3g} and {c:.3g})" for name, (t, c) in worst.undefined.items())
        text = f"undefined in {listing(gaps, 3)}"
        text += f"; elsewhere {worst.size:.3f} standard deviations" if worst.where else ""
    return [("Worst imbalance", text)]


def imbalance_notes(worst: Imbalance | None) -> list[Note]:
    notes = []
    if worst and worst.size > LARGE_IMBALANCE:
        text = (
            f"After weighting, the {worst.words.side}s still differ by {worst.size:.2f} standard "
            f"deviations in {worst.where}. An imbalance above {LARGE_IMBALANCE} is large: look at "
            f"balance(), and try more terms in the {worst.words.score} model"
            + (", or 'hir'." if worst.has_hir else ".")
        )
        notes.append(Note("imbalance", text))
    if worst and worst.undefined:
        text = (
            f"After weighting, the {worst.words.side}s differ in {listing(worst.undefined, 3)}. "
            "That imbalance has no size in standard deviations, because the target rows do not "
            f"vary in it. The {worst.words.score} model can balance it."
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
