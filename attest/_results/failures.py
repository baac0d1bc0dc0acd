"""A bootstrap's failed replicates. `causes` has a row for each, with "" for a success."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from attest._messages import count, warn
from attest._notes import Note
from attest._solve.tape import Array


def count_failures(causes: Array, names: Sequence[object]) -> pd.Series:
    """Count them by cause. With several fits, which each have a column, the cause names the fit."""
    labels = [
        cause if len(names) == 1 else f"{name}: {cause}"
        for name, column in zip(names, causes.T, strict=True)
        for cause in column[column != ""]
    ]
    return pd.Series(labels, dtype=object).astype(str).value_counts().rename("failures")


def failure_note(causes: Array, failures: pd.Series) -> list[Note]:
    if not (n_failed := int((causes != "").any(axis=1).sum())):
        return []
    reasons = "; ".join(f"{cause} ({number})" for cause, number in failures.items())
    text = (
        f"{n_failed} of {count(len(causes), 'replicate')} ({n_failed / len(causes):.1%}) failed "
        f"and are left out: {reasons}. The rest may understate the uncertainty."
    )
    return [Note("failed_replicates", text)]


def warn_of_failures(causes: Array, failures: pd.Series, remedy: str = "") -> None:
    """Warn if they are above 1%."""
    if (causes != "").any(axis=1).sum() > len(causes) / 100:
        warn(f"{failure_note(causes, failures)[0]} {remedy}".strip())
