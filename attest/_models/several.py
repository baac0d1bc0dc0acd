"""Fit several methods, or several subgroups, and join their covariances."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from attest._data import values as read
from attest._design.design import Design
from attest._design.observed import on_missing_outcomes, with_outcomes
from attest._design.restriction import check_unchanged, restrict
from attest._estimators.methods import Method
from attest._inference.covariance import OwnUnits, SameUnits
from attest._inference.variance import Variance
from attest._messages import count, listing, warn
from attest._models.base import Model
from attest._models.caveats import announce
from attest._models.fitting import Analysis, context
from attest._models.trimming import TRIMMED
from attest._results.comparison import Comparison
from attest._results.findings import Caveats
from attest._results.side_by_side import Rows, spell
from attest._results.subgroups import SubgroupResults
from attest._solve.tape import Array
from attest.exceptions import AttestError, DataError


def compare(model: Model, methods: Sequence[Method], variance: Variance, use_t: bool) -> Comparison:
    analysis = Analysis(model, variance, use_t).fit(methods)
    names, findings = [method.name for method in methods], analysis.findings
    if not findings:
        raise analysis.errors[names[0]]
    rows = Rows(
        index=pd.Index(names, name="method"),
        results={name: analysis.result(name) for name in findings},
        errors={name: analysis.errors[name] for name in names if name not in findings},
        findings=findings,
    )
    roots = [[root.first() for root in splits] for splits in analysis.roots.values()]
    fitted = [x.method for x in findings.values()]
    source = context(analysis.model, fitted, analysis.starts, labels=findings)
    announce({key: x.caveats for key, x in findings.items()})
    return Comparison(rows, SameUnits.side_by_side(roots, analysis.variance), source, methods)


def fit_by(
    model: Model, column: Any, method: Method, variance: Variance, use_t: bool
) -> SubgroupResults:
    design, remarks = _to_divide(model._design), read.Remarks()
    levels, codes = _subgroups(design, column, remarks)
    check_unchanged(design)
    rows, units = Rows(levels), []
    treated = design.in_frame_order(design.treated)
    sizes = {
        label: np.bincount(codes[arm & (codes >= 0)], minlength=len(levels))
        for label, arm in (("n_treated", treated), ("n_control", ~treated))
    }
    for code, level in enumerate(levels):
        keep, note = codes == code, f"This is the subgroup where {_where(levels, level)}."
        try:
            chosen = replace(design, spec=design.spec.choosing("subgroup", _where(levels, level)))
            part = model._of(with_outcomes(restrict(chosen, keep, note, retrain=True)))
            own, _ = design.narrow(variance, part._design)
            analysis = Analysis(part, own, use_t).fit([method])
            rows.results[level] = analysis.result(method.name)
        except AttestError as error:
            rows.errors[level] = error.with_traceback(None)
        else:
            rows.findings[level] = analysis.findings[method.name]
            fitted = analysis.model._design
            units.append(design.narrow(variance, fitted.population)[1])
            sizes["n_control"][code], sizes["n_treated"][code] = fitted.counts
    if not rows.results:
        level, reason = next(iter(rows.errors.items()))
        name = spell(tuple(levels.names))
        raise DataError(f"No level of {name} could be fitted. The first, {level}: {reason}")

    found = rows.findings.values()
    covariance = OwnUnits(
        [x.root.first() for x in found], units, variance, [x.variance for x in found]
    )
    announce({key: x.caveats for key, x in rows.findings.items()})
    Caveats(warnings=remarks.warnings).announce()
    if rows.errors:
        level, reason = next(iter(rows.errors.items()))
        name, failed = spell(tuple(levels.names)), listing(map(spell, rows.errors))
        warn(f"There is no estimate where {name} is {failed}. For {spell(level)}: {reason}")
    notes = remarks.notes + remarks.warnings
    if observed := [x._design.observed for x in rows.results.values() if x._design.observed]:
        notes.append(on_missing_outcomes(design, max(x.multipliers.max() for x in observed)))
    labelled = model._labelled(rows.labels())
    return SubgroupResults(rows, covariance, labelled, design, variance, sizes, notes)


def _to_divide(design: Design) -> Design:
    """Return the rows to divide. Each subgroup models its own missing outcomes."""
    whole = design.population
    if design.observed and any(note.startswith(TRIMMED) for note in design.row_notes):
        raise DataError("With observed=, fit_by cannot follow trim. Use subset= for each level.")
    return whole


def _subgroups(design: Design, by: Any, remarks: read.Remarks) -> tuple[pd.Index, Array]:
    """Return the levels of one or several columns, and each row's level, or -1 for a gap."""
    is_list = isinstance(by, list | tuple) and len(by) not in (0, design.nobs, design.n_given)
    is_list = is_list and all(isinstance(x, str) for x in by)
    names, levels, codes = zip(
        *(_levels(design, x, remarks) for x in (by if is_list else [by])), strict=True
    )
    index, code = pd.Index(list(levels[0]), name=names[0], tupleize_cols=False), codes[0]
    if len(names) > 1:
        complete, code = np.min(codes, axis=0) >= 0, np.full(design.nobs, -1)
        cells, inverse = np.unique(np.array(codes)[:, complete], axis=1, return_inverse=True)
        code[complete] = inverse.ravel()
        parts = [list(x[cell]) for x, cell in zip(levels, cells, strict=True)]
        index = pd.MultiIndex.from_arrays(parts, names=names)
    if not 2 <= len(index) <= design.nobs / 4:
        raise DataError(
            f"{spell(names)} has {count(len(index), 'level')} in {design.nobs:,} rows. "
            "Subgroups need at least 2 levels, each with 2 treated rows and 2 controls. "
            "Bin a continuous column first, with pandas.qcut."
        )
    return index, code


def _levels(design: Design, column: Any, remarks: read.Remarks) -> tuple[Hashable, pd.Index, Array]:
    values = design.lookup(column, "column", complete=False)
    name = "group" if values.name is None else values.name
    gaps = read.missing(values, name)
    levels = read.as_categories(values[~gaps], name, remarks)
    if gaps.any():
        remarks.notes.append(f"{name} is missing in {count(int(gaps.sum()), 'row')}, left out.")
    codes = np.full(design.nobs, -1)
    codes[~gaps] = levels.codes
    return name, levels.categories, codes


def _where(index: pd.Index, level: Any) -> str:
    parts = zip(index.names, level if index.nlevels > 1 else [level], strict=True)
    return " and ".join(f"{name} is {x}" for name, x in parts)
