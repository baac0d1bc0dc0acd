"""Narrow a design to the rows that have an outcome, weighted to stand for all of its rows."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from attest._design.design import Design, Observed
from attest._design.restriction import regressors_of, restrict
from attest._estimators.missingness import NAME
from attest._estimators.outcomes import unsupported
from attest._formula.matrix import Matrix
from attest._messages import count, listing
from attest._notes import Note, Topic
from attest._solve.failures import Separated
from attest._solve.tape import Array
from attest.exceptions import DataError, OverlapError

#: A level may lack all of an arm's outcomes if that is at least so likely by chance.
BY_CHANCE = 1e-4


def with_outcomes(whole: Design) -> Design:
    """Return the design to analyse. In `whole`, an outcome that is not observed is NaN."""
    absent = np.isnan(whole.y)
    if not absent.any():
        return whole
    formula = whole.spec.missingness_formula()
    assert formula is not None
    observed = Observed(whole, regressors_of(whole, formula))
    _check_arms(whole, absent)
    _check_levels(whole, [observed.matrix, *whole.matrices.values()], absent)
    try:
        weights = whole.w * observed.multipliers
    except Separated as error:
        raise _positivity_error(whole, f"In the {NAME}", error.columns, error.positions) from None
    _check_spans(whole, absent)
    for arm in whole.estimand.targets:
        _check_levels_in_arm(whole, arm, absent[whole.arms[arm]])
    note = on_missing_outcomes(whole, observed.multipliers.max())
    weighted = replace(whole, weights=weights, observed=observed)
    return restrict(weighted, whole.in_frame_order(~absent), note, retrain=True)


def on_missing_outcomes(whole: Design, largest_weight: float) -> Note:
    lost = [
        count(int(np.isnan(whole.y[whole.arms[arm]]).sum()), whole.words.row[arm]) for arm in (1, 0)
    ]
    text = (
        f"{whole.outcome_name} is missing for {lost[0]} and {lost[1]}. The other rows stand for "
        f"them, with weights of up to {largest_weight:.1f}. This assumes that the gaps are random, "
        "given the regressors of observed=."
    )
    return Note("missing_outcomes", text, Topic.ROWS)


def _positivity_error(
    whole: Design, where: str, columns: Iterable[str], rows: Array
) -> OverlapError:
    return OverlapError(
        f"{where}, {listing(columns) or 'a combination of regressors'} sets apart "
        f"{count(len(rows), 'row')} with no outcomes at all, so no other rows can stand for them. "
        "Drop or coarsen the variable, or leave them out with subset=.",
        whole.labels(rows),
    )


def _check_spans(whole: Design, absent: Array) -> None:
    """Find a regressor, such as a dummy, that varies only among the rows without an outcome."""
    for z in dict.fromkeys(x.columns for x in whole.regressors.values()):
        rows, columns = unsupported(z, z.take(np.flatnonzero(~absent)), slice(0, whole.nobs))
        if len(rows):
            raise _positivity_error(whole, "In the formulas", columns, rows)


def _check_levels_in_arm(whole: Design, arm: int, absent: Array) -> None:
    """Find a level whose target rows all lack an outcome, if they are too many for chance."""
    for matrix in dict.fromkeys(whole.matrices.values()):
        for name, codes in matrix.divisions():
            own = codes[whole.arms[arm]]
            sizes, n_absent = np.bincount(own), np.bincount(own, absent)
            chance = len(sizes) * (n_absent.sum() / len(own)) ** sizes.astype(float)
            if (lost := ((n_absent == sizes) & (chance < BY_CHANCE))[own]).any():
                raise OverlapError(
                    f"At some values of {name}, no {whole.words.row[arm]} has an outcome, so no "
                    f"other rows can stand for those {lost.sum():,}. Coarsen it, or leave them "
                    "out with subset=.",
                    whole.labels(whole.arms[arm].start + np.flatnonzero(lost)),
                )


def _check_arms(whole: Design, absent: Array) -> None:
    for arm in (1, 0):
        if (size := int((~absent[whole.arms[arm]]).sum())) < 2:
            raise DataError(
                f"Only {size} of the {whole.sizes[arm]:,} {whole.words.rows[arm]} have an "
                "outcome. A variance needs at least 2 in each arm."
            )


def _check_levels(whole: Design, matrices: Iterable[Matrix], absent: Array) -> None:
    for name, (codes, levels) in (pair for x in matrices for pair in x.categories.items()):
        if len(empty := np.setdiff1d(codes[absent], codes[~absent])):
            raise OverlapError(
                f"No row has an outcome where {name} is {listing(repr(levels[j]) for j in empty)}, "
                "so no other rows can stand for those. Merge the level with another, or leave it "
                "out with subset=.",
                whole.labels(np.isin(codes, empty)),
            )
