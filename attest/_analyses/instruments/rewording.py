"""Adapt an ordinary fit's notes and errors, whose treated rows are those with the instrument."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from attest._design.design import Design
from attest._notes import Note, Topic
from attest.exceptions import AttestError, OverlapError

#: The notes that speak of treated rows and controls.
_TOPICS = (Topic.OVERLAP, Topic.POPULATION)
_KINDS = ("missing_outcomes", "trimmed", "one_unit", "redundant_in_arm", "outcome_separation")


def whose_arms(design: Design) -> str:
    z = design.treatment_name
    return (
        f"Here the treated are the rows where the instrument {z} is {design.treated_level}, and "
        "the controls are the others."
    )


def with_arms(notes: Iterable[Note], design: Design) -> list[Note]:
    arms = whose_arms(design)
    return [
        replace(x, text=f"{x} {arms}") if x.topic in _TOPICS or x.kind in _KINDS else x
        for x in notes
    ]


def with_first_stage(reduced: list[Note], first: list[Note]) -> list[Note]:
    """Add to the reduced form's notes those that only the first stage has."""
    more = [replace(x, text=f"In the first stage: {x}") for x in first if x not in reduced]
    return reduced + more


def explained(error: AttestError, design: Design, stage: str) -> AttestError:
    if isinstance(error, OverlapError):
        start = f"The instrument {design.treatment_name} lacks overlap."
        return OverlapError(f"{start} {whose_arms(design)} {error}", error.rows)
    return type(error)(f"In the {stage}: {error} {whose_arms(design)}")
