"""What the user is told besides the numbers. Code goes by a note's kind, never by its words."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any

from attest._messages import listing, warn
from attest.exceptions import OverlapWarning


class Topic(Enum):
    """Where a note is shown. Every note is in the summary."""

    #: Rows were left out in a way that changes the question. Tables repeat it.
    POPULATION = "population"
    #: Which rows are here. Diagnostics repeat it.
    ROWS = "rows"
    #: Raised as an `OverlapWarning`.
    OVERLAP = "overlap"
    #: Raised as an `AttestWarning`.
    WARNING = "warning"
    #: Why an interval is missing, or is not the usual one. Tables repeat it.
    INTERVALS = "intervals"
    #: On the fit's own standard errors, so its bootstrap leaves it out.
    VARIANCE = "variance"
    #: A reason to doubt the learners. A pooled result repeats it.
    LEARNERS = "learners"
    REMARK = "remark"


@dataclass(frozen=True)
class Note:
    #: A short name for what happened, such as "redundant_regressors".
    kind: str
    text: str
    topic: Topic = Topic.REMARK

    def __str__(self) -> str:
        return self.text


def on(notes: Iterable[Note], *topics: Topic) -> list[Note]:
    """Keep the notes on some topics, in their order."""
    return [note for note in notes if note.topic in topics]


def on_rows(notes: Iterable[Note]) -> list[Note]:
    """Keep the notes that say which rows were analysed."""
    return on(notes, Topic.POPULATION, Topic.ROWS)


def by_row(notes: Mapping[Any, Iterable[Note]]) -> list[Note]:
    """Say each thing once, with the rows of a table that it applies to, unless that is all.

    Notes on overlap or on learners' bias differ by row in their figures, so the first row speaks
    for the others.
    """
    rows: dict[Note, list[Any]] = {}
    for key, own in notes.items():
        for note in own:
            rows.setdefault(note, []).append(key)
    said = []
    while rows:
        keys = rows.pop(note := next(iter(rows)))
        text = note.text if len(keys) == len(notes) else f"{listing(keys)}: {note}"
        has_figures = note.topic is Topic.OVERLAP or note.kind == "learner_bias"
        alike = [x for x in rows if has_figures and x.kind == note.kind]
        others = [key for x in alike if set(rows[x]).isdisjoint(keys) for key in rows.pop(x)]
        likewise = f" Likewise for {listing(dict.fromkeys(others))}." if others else ""
        said.append(replace(note, text=text + likewise))
    return said


def announce(notes: Iterable[Note]) -> None:
    """Raise the notes that are warnings."""
    notes = list(notes)
    for note in on(notes, Topic.POPULATION):
        warn(note.text, OverlapWarning)
    for note in on(notes, Topic.WARNING):
        warn(note.text)
    for note in on(notes, Topic.OVERLAP):
        warn(note.text, OverlapWarning)
