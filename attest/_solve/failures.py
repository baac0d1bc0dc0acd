"""Failures of overlap, as the solver sees them: by position, without the user's labels."""

from __future__ import annotations

from collections.abc import Sequence

from attest._solve.tape import Array
from attest.exceptions import AttestError, ConvergenceError, OverlapError


class Separated(OverlapError):
    """A model tells some target rows apart from every row of the other arm."""

    def __init__(self, model: str, positions: Array, columns: Sequence[str]) -> None:
        super().__init__(f"The {model} separates some rows from the other arm.")
        self.model, self.positions, self.columns = model, positions, columns


class CertainTreatment(Separated):
    """A supplied or learned score leaves a row no chance of the other arm."""

    def __init__(self, positions: Array) -> None:
        super().__init__("fitted score", positions, [])


class Unbalanceable(OverlapError):
    """No weights of the required form meet a stage's balance conditions."""

    def __init__(self, stage: str, columns: Sequence[str], witnesses: Array) -> None:
        super().__init__(f"The {stage} has no solution.")
        self.stage, self.columns = stage, columns
        #: A mask of the stage's rows that nothing on the other side can offset.
        self.witnesses = witnesses
        #: The arm that was being reweighted (0 for the controls), or None for both at once.
        self.arm: int | None = None


def cause(error: AttestError) -> str:
    """Put a failure into one of a few classes, for counting."""
    if isinstance(error, Unbalanceable):
        return "balance cannot be reached"
    if isinstance(error, OverlapError):
        return "no overlap"
    if isinstance(error, ConvergenceError):
        return "no convergence"
    return "too few rows or unusable data"
