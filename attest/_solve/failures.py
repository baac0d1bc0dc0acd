"""Failures of overlap, as the solver sees them: by position, without the user's labels."""

from __future__ import annotations

from collections.abc import Sequence

from attest._solve.tape import Array
from attest.exceptions import AttestError, ConvergenceError, OverlapError


class OfALevel(OverlapError):
    """With three or more levels of treatment, it knows the one whose rows fall short."""

    level: int | None = None
    #: The arm that was being reweighted (0 for the controls), or None for both at once.
    arm: int | None = None

    def at_level(self, level: int) -> OfALevel:
        """Name the level, unless that has been done."""
        self.level = level if self.level is None else self.level
        return self


class Separated(OfALevel):
    """A model tells some target rows apart from every row of the other arm."""

    #: The rows that they have none like, if those are not just the other arm.
    lacking = ""

    def __init__(self, model: str, positions: Array, columns: Sequence[str]) -> None:
        super().__init__(f"The {model} separates some rows from the other arm.")
        self.model, self.positions, self.columns = model, positions, columns


class CertainTreatment(Separated):
    """A supplied or learned score leaves a row no chance of the other arm."""

    def __init__(self, positions: Array) -> None:
        super().__init__("fitted score", positions, [])


class Unbalanceable(OfALevel):
    """No weights of the required form meet a stage's balance conditions."""

    def __init__(self, stage: str, columns: Sequence[str], witnesses: Array) -> None:
        super().__init__(f"The {stage} has no solution.")
        self.stage, self.columns = stage, columns
        #: A mask of the stage's rows that nothing on the other side can offset.
        self.witnesses = witnesses


def cause(error: AttestError) -> str:
    """Put a failure into one of a few classes, for counting."""
    if isinstance(error, Unbalanceable):
        return "balance cannot be reached"
    if isinstance(error, OverlapError):
        return "no overlap"
    if isinstance(error, ConvergenceError):
        return "no convergence"
    return "too few rows or unusable data"
