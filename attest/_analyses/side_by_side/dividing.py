"""Divide a model into subgroups, and fit each."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.fitting.caveats import announce_rows
from attest._analyses.side_by_side.base import spell
from attest._analyses.side_by_side.subgroups import SubgroupResults
from attest._data import values as read
from attest._design.design import Design
from attest._design.observed import on_missing_outcomes, with_outcomes
from attest._design.restriction import restrict
from attest._estimators.methods import Method
from attest._inference.evaluation import attempt
from attest._inference.variance import Variance
from attest._messages import count, listing, warn
from attest._notes import Note, Topic, announce, on
from attest._solve.tape import Array
from attest.exceptions import AttestError, DataError


def fit_by(
    model: Any, column: Any, method: Method, variance: Variance, use_t: bool
) -> SubgroupResults:
    model._check_divisible()
    design, notes = _to_divide(model._design), list[Note]()
    levels, codes = _subgroups(design, column, notes)

    def fit(code: int) -> Any:
        wanted = np.zeros(design.n_given, dtype=bool)
        wanted[design.rows[codes == code]] = True
        part = model._narrowed(partial(_subgroup, wanted, _where(levels, levels[code])))
        return part._found(method, design.narrow(variance, part._design)[0], use_t)

    outcomes = [attempt(partial(fit, code)) for code in range(len(levels))]
    notes = on(notes, Topic.REMARK) + on(notes, Topic.WARNING)
    fitted = [x.design for x in outcomes if not isinstance(x, AttestError)]
    if observed := [x.observed for x in fitted if x.observed]:
        notes.append(on_missing_outcomes(design, max(x.multipliers.max() for x in observed)))
    _announce_levels(levels, outcomes, notes)
    sizes = model._size_columns(_sizes(design, codes, outcomes))
    return SubgroupResults(model, variance, levels, outcomes, sizes, notes)


def _announce_levels(levels: pd.Index, outcomes: Sequence[Any], notes: list[Note]) -> None:
    """Give the subgroups' warnings, and raise if none of them has an estimate."""
    pairs, name = list(zip(levels, outcomes, strict=True)), spell(tuple(levels.names))
    errors = [(key, x) for key, x in pairs if isinstance(x, AttestError)]
    if len(errors) == len(pairs):
        raise DataError(
            f"No level of {name} could be fitted. The first, {levels[0]}: {outcomes[0]}"
        )
    announce_rows({key: x.notes for key, x in pairs if not isinstance(x, AttestError)})
    announce(notes)
    for level, reason in errors[:1]:
        failed = listing(spell(key) for key, _ in errors)
        warn(f"There is no estimate where {name} is {failed}. For {spell(level)}: {reason}")


def _subgroup(wanted: Array, where: str, design: Design) -> Design:
    """`wanted` is a mask of the user's rows."""
    design = design.population
    chosen = replace(design, spec=design.spec.choosing("subgroup", where))
    note = Note("subgroup", f"This is the subgroup where {where}.", Topic.ROWS)
    return with_outcomes(restrict(chosen, wanted[design.rows], note, retrain=True))


def _sizes(design: Design, codes: Array, outcomes: list[Any]) -> Array:
    """Count the rows that each subgroup's fit used, or else those that it has."""
    treated = design.in_frame_order(design.treated)
    arms = (codes[arm & (codes >= 0)] for arm in (~treated, treated))
    sizes = np.array([np.bincount(own, minlength=len(outcomes)) for own in arms])
    for code, fit in enumerate(outcomes):
        if not isinstance(fit, AttestError):
            sizes[:, code] = getattr(fit, "counts", fit.design.counts)
    return sizes


def _to_divide(design: Design) -> Design:
    """Return the rows to divide. Each subgroup models its own missing outcomes."""
    if design.observed and any(note.kind == "trimmed" for note in design.notes):
        raise DataError("With observed=, fit_by cannot follow trim. Use subset= for each level.")
    return design.population


def _subgroups(design: Design, by: Any, notes: list[Note]) -> tuple[pd.Index, Array]:
    """Return the levels of one or several columns, and each row's level, or -1 for a gap."""
    is_list = isinstance(by, list | tuple) and len(by) not in (0, design.nobs, design.n_given)
    is_list = is_list and all(isinstance(x, str) for x in by)
    names, levels, codes = zip(
        *(_levels(design, x, notes) for x in (by if is_list else [by])), strict=True
    )
    index, code = pd.Index(list(levels[0]), name=names[0], tupleize_cols=False), codes[0]
    if len(names) > 1:
        complete, code = np.min(codes, axis=0) >= 0, np.full(design.nobs, -1)
        combinations, inverse = np.unique(np.array(codes)[:, complete], axis=1, return_inverse=True)
        code[complete] = inverse.ravel()
        parts = [list(x[own]) for x, own in zip(levels, combinations, strict=True)]
        index = pd.MultiIndex.from_arrays(parts, names=names)
    if not 2 <= len(index) <= design.nobs / 4:
        raise DataError(
            f"{spell(names)} has {count(len(index), 'level')} in {design.nobs:,} rows. "
            "Subgroups need at least 2 levels, each with 2 treated rows and 2 controls. "
            "Bin a continuous column first, with pandas.qcut."
        )
    return index, code


def _levels(design: Design, column: Any, notes: list[Note]) -> tuple[Hashable, pd.Index, Array]:
    values = design.lookup(column, "column", complete=False)
    name = "group" if values.name is None else values.name
    gaps = read.missing(values, name)
    levels = read.as_categories(values[~gaps], name, notes)
    if gaps.any():
        text = f"{name} is missing in {count(int(gaps.sum()), 'row')}, left out."
        notes.append(Note("missing_subgroup", text))
    codes = np.full(design.nobs, -1)
    codes[~gaps] = levels.codes
    return name, levels.categories, codes


def _where(index: pd.Index, level: Any) -> str:
    parts = zip(index.names, level if index.nlevels > 1 else [level], strict=True)
    return " and ".join(f"{name} is {x}" for name, x in parts)
