"""Choose the one sample that all the formulas and vectors of a model share."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from attest._data import values as read
from attest._data.frames import column
from attest._data.treatment import Levels
from attest._design.spec import Given, Spec
from attest._formula.expressions import Expression
from attest._formula.matrices import left_side, undefined
from attest._inference.variance import SurveyVariance
from attest._messages import count, listing
from attest._notes import Note, Topic
from attest._solve.tape import Array
from attest.exceptions import DataError


class RowArguments(NamedTuple):
    """The arguments that say which rows count, and how."""

    #: The weights, groups, scores and predictions.
    given: dict[Given, pd.Series]
    #: A mask, which without subset= has every row.
    subset: Array
    missing: str
    #: A survey's design, on all the rows.
    survey: SurveyVariance | None = None


class CommonSample(NamedTuple):
    used: Array
    #: The rows left out for gaps, and notes on all that were left out.
    dropped: Array
    notes: list[Note]

    @contextmanager
    def explaining(self, *more: str) -> Iterator[None]:
        """Add to an error the rows that were left out, which may well be its cause."""
        try:
            yield
        except DataError as error:
            raise DataError(" ".join(map(str, [error, *self.notes, *more]))) from None


class Pair(NamedTuple):
    """Two levels of a treatment. The masks are over the whole frame."""

    treated: Array
    others: Array
    level: str
    note: Note


def complete_rows(frame: pd.DataFrame, expression: Expression) -> Array:
    """Mark the rows that have every column which an expression needs."""
    known = np.ones(len(frame), dtype=bool)
    for name in expression.needed:
        known &= ~read.missing(column(frame, name), name)
    return known


def levels_of(frame: pd.DataFrame, treatment: Expression, subset: Array) -> Levels:
    known = complete_rows(frame, treatment) & subset
    return Levels(left_side(frame, treatment, known, []), treatment.name)


def two_levels(
    frame: pd.DataFrame, treatment: Expression, subset: Array, treated: Any, control: Any
) -> Pair:
    """Pick two levels. The treatment is evaluated once, with the other levels still there."""
    known, levels = complete_rows(frame, treatment) & subset, levels_of(frame, treatment, subset)
    one, zero = levels.pair(treated, control)
    is_treated, others = known.copy(), known.copy()
    is_treated[known], others[known] = levels.rows(one), ~(levels.rows(one) | levels.rows(zero))
    note = f"The controls are the rows where {treatment.name} is {levels.labels[zero]}."
    if others.any():
        note += f" Left out {count(int(others.sum()), 'row')} at its other levels."
    return Pair(is_treated, others, levels.labels[one], Note("control_level", note, Topic.ROWS))


def common_sample(
    frame: pd.DataFrame,
    expressions: Sequence[Expression],
    spec: Spec,
    arguments: RowArguments,
    pair: Pair | None = None,
    keys: Mapping[str, pd.Series] | None = None,
    exempt: Array | None = None,
) -> CommonSample:
    """Choose the rows. `keys` are further columns that must have no gap, by name.

    The rows in the mask `exempt` stay whatever they lack.
    """
    given, subset, missing, _ = arguments
    used, notes = subset.copy(), []
    if not used.all():
        text = f"subset leaves out {count(int((~used).sum()), 'row')}."
        notes.append(Note("subset", text, Topic.ROWS))
    if exempt is not None:
        used &= ~exempt
    if pair:
        used &= ~pair.others
        notes.append(pair.note)
    if "weights" in given and len(zero := _weightless(given["weights"], spec, used)):
        used[zero] = False
        text = f"Left out {count(len(zero), 'row')} with a weight of 0."
        notes.append(Note("zero_weights", text, Topic.ROWS))

    names = dict.fromkeys(name for x in expressions for name in x.columns)
    absent = {name: read.missing(column(frame, name), name) for name in names}
    needed = {name for x in expressions for name in x.needed}
    lacking = {name: rows & used for name, rows in absent.items() if name in needed and rows.any()}
    for label, values in [*((spec.labels[k], x) for k, x in given.items()), *(keys or {}).items()]:
        lacking[label] = lacking.get(label, False) | (read.missing(values, label) & used)
    incomplete = reduce(np.logical_or, lacking.values(), np.zeros(len(frame), dtype=bool))
    # A term may look at gaps but leave some, as x.fillna(z) does where z has one too.
    for term in (x for x in expressions if x.mended):
        candidates = used & ~incomplete
        if any((absent[name] & candidates).any() for name in term.mended):
            unfilled = undefined(frame, term, candidates)
            for name in term.columns:
                lacking[name] = lacking.get(name, False) | (absent[name] & unfilled)
                incomplete |= lacking[name]

    if n_dropped := int(incomplete.sum()):
        where = (f"{label} ({int(rows.sum()):,})" for label, rows in lacking.items() if rows.any())
        found = f"{count(n_dropped, 'row')} with missing values in {listing(where, 20)}"
        if missing == "raise":
            raise DataError(f"The data have {found}. Fill them, or use missing='drop'.")
        notes.append(Note("missing_values", f"Dropped {found}.", Topic.ROWS))
    used &= ~incomplete
    if exempt is not None:
        used |= exempt
    if not used.any():
        raise DataError(" ".join([f"No rows are left, of {len(frame):,}.", *map(str, notes)]))
    mended = {name for x in expressions for name in x.mended}
    kept = {name: int((rows & used).sum()) for name, rows in absent.items() if name in mended}
    if sizes := [f"{name} ({size:,})" for name, size in kept.items() if size]:
        text = f"Kept the rows with gaps in {listing(sizes)}: the terms deal with them."
        notes.append(Note("missing_values_kept", text, Topic.ROWS))
    return CommonSample(used, incomplete, notes)


def _weightless(weights: pd.Series, spec: Spec, rows: Array) -> Array:
    """Return the positions of those rows in a mask whose weight is 0."""
    name = spec.labels["weights"]
    known = np.flatnonzero(rows & ~read.missing(weights, name))
    return known[read.as_weights(weights.iloc[known], name, []) == 0]
