"""Missing values: mark those that are filled, and say whose rows were dropped."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from attest._data import values as read
from attest._data.frames import column
from attest._data.treatment import level_codes
from attest._design.rows import CommonSample, complete_rows
from attest._design.spec import Spec
from attest._estimators.estimands import Words
from attest._formula.expressions import Expression
from attest._formula.formulas import Formula
from attest._formula.matrices import Builder, left_side
from attest._formula.scanning import quoted
from attest._messages import count, listing
from attest._notes import Note
from attest._solve.tape import Array
from attest.exceptions import DataError

#: When an arm loses more than this share of its rows, the note names the ways to keep them.
MANY = 0.1
_WAYS = (
    "use missing='indicator' for regressors, observed= for the outcome, or impute and attest.pool"
)


def with_indicators(
    spec: Spec, frame: pd.DataFrame, expressions: Mapping[str, Expression], notes: list[Note]
) -> Spec:
    """Add to each formula a term that marks the gaps of each column that it has filled."""
    if not (sizes := filled_gaps(frame, expressions)):
        return spec
    builder = Builder(frame, expressions, [])

    def extended(formula: Formula) -> str:
        return with_indicator_terms(formula, builder, sizes)

    where = listing((f"{name} ({size:,})" for name, size in sizes.items()), 20)
    text = (
        f"Filled the gaps in {where}: a quantity with its mean and an indicator, a category with a "
        "level of its own. This assumes that a value confounds only where it is recorded."
    )
    notes.append(Note("missing_indicators", text))
    parsed, missingness = spec.parsed(), spec.missingness_formula()
    formulas = {nuisance: extended(parsed[nuisance]) for nuisance in spec.formulas}
    return replace(spec, formulas=formulas, observed=extended(missingness) if missingness else None)


def filled_gaps(frame: pd.DataFrame, expressions: Mapping[str, Expression]) -> dict[Hashable, int]:
    """Count the gaps of each column that these expressions will fill."""
    names = (name for x in expressions.values() for name in x.columns if name in x.filled)
    counts = {x: int(read.missing(column(frame, x), x).sum()) for x in dict.fromkeys(names)}
    if empty := [name for name, size in counts.items() if size == len(frame)]:
        raise DataError(f"{listing(empty)} is missing in every row, so it cannot be filled.")
    return {name: size for name, size in counts.items() if size}


def with_indicator_terms(formula: Formula, builder: Builder, filled: Iterable[Hashable]) -> str:
    terms = builder.expressions
    used = {name for code in formula.factors for name in terms[code].filled}
    alone = (term[0] for term in formula.terms if len(term) == 1)
    used -= {terms[code].columns[0] for code in alone if builder.has_missing_level(code)}
    return " + ".join([formula.text, *(f"{quoted(x)}.isna()" for x in filled if x in used)])


def outcome(frame: pd.DataFrame, expression: Expression, notes: list[Note]) -> Array:
    """Read the outcome, with NaN where it is missing. Only observed= keeps such rows."""
    present, y = complete_rows(frame, expression), np.full(len(frame), np.nan)
    if not present.any():
        raise DataError(f"{expression.name} is missing in every row.")
    values = left_side(frame, expression, present, notes)
    y[present] = read.as_numbers(values, expression.name, notes)
    return y


def require_rows_without_outcome(
    frame: pd.DataFrame, outcome: Expression, arms: Array, sample: CommonSample
) -> None:
    """Refuse observed= if the rows that it is to stand for have been left out for another reason.

    `arms` has the arm of each row that was asked for, and -1 for the others.
    """
    present = complete_rows(frame, outcome)
    for arm in (1, 0):
        lost, others = (~sample.used[(arms == arm) & rows] for rows in (~present, present))
        several = lost.sum() >= min(5, len(others) / 20)
        if lost.any() and several and (lost.all() or lost.mean() > 0.5 > others.mean()):
            raise DataError(
                f"observed= needs the {Words.rows[arm]} that lack {outcome.name}, but "
                f"{lost.sum():,} of those {len(lost):,} cannot be used. "
                f"{' '.join(map(str, sample.notes))} Give them their sampling weights and their "
                "regressors. If the weights already allow for the missing outcomes, leave out "
                "observed=."
            )


def arms_of(
    frame: pd.DataFrame, treatment: Expression, used: Array, t: Array, wanted: Array
) -> Array:
    """Return 1 for each wanted row that is treated, 0 for a control, and -1 for any other row.

    `t` marks the treated among the rows that are used, all of which are wanted.
    """
    known, arms = wanted & complete_rows(frame, treatment), np.full(len(frame), -1)
    with suppress(DataError):  # it may be undefined on some of the rows that are not used
        codes, levels = level_codes(left_side(frame, treatment, known, []), treatment.name)
        # A level belongs to the arm that most of its remaining rows are in.
        votes = np.bincount(codes[used[known]], 2.0 * t - 1, len(levels))
        arms[known] = np.append(np.where(votes == 0, -1, votes > 0), -1)[codes]
    arms[used] = t
    return arms


def counted_by_arm(
    sample: CommonSample, arms: Array, nouns: Sequence[str] = Words.row, ways: str = _WAYS
) -> list[Note]:
    """Add to a sample's notes the arms of the dropped rows, and if many, the ways to keep them."""
    unknown, *lost = np.bincount(arms[sample.dropped] + 1, minlength=3).tolist()
    kept, n_dropped = np.bincount(arms[sample.used], minlength=2), sample.dropped.sum()
    shares = [lost[arm] / max(lost[arm] + kept[arm], 1) for arm in (0, 1)]
    parts = [f"{count(lost[arm], nouns[arm])} ({shares[arm]:.0%} of them)" for arm in (1, 0)]
    said = f"That is {parts[0]} and {parts[1]}"
    said += f", and {unknown:,} whose treatment is unknown." if unknown else "."
    return _with_counts(sample, said, max(*shares, n_dropped / (n_dropped + kept.sum())), ways)


def counted_by_level(
    frame: pd.DataFrame, treatment: Expression, sample: CommonSample
) -> list[Note]:
    """The same, for three or more levels."""
    known = (sample.used | sample.dropped) & complete_rows(frame, treatment)
    codes, labels = level_codes(left_side(frame, treatment, known, []), treatment.name)
    lost = pd.Series(sample.dropped[known]).groupby(codes).mean().drop(-1, errors="ignore")
    worst = list(labels.values())[lost.index[int(lost.argmax())]]
    if lost.max() == 1:
        raise DataError(
            f"No row is left at the level {worst} of {treatment.name}. "
            f"{' '.join(map(str, sample.notes))} To compare the other levels among their own "
            "rows, leave it out with subset=."
        )
    said = f"The level that loses most is {worst}, with {lost.max():.0%} of its rows." * bool(
        lost.any()
    )
    overall = sample.dropped.sum() / (sample.used | sample.dropped).sum()
    ways = "use missing='indicator' for regressors, or impute and attest.pool"
    return _with_counts(sample, said, max(lost.max(), overall), ways)


def _with_counts(sample: CommonSample, said: str, share: float, ways: str) -> list[Note]:
    if share > MANY:
        said += f" Losing so many can bias the estimate. To keep them, {ways}."
    return [
        replace(note, text=f"{note} {said}".strip()) if note.kind == "missing_values" else note
        for note in sample.notes
    ]
