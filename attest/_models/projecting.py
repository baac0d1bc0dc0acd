"""Fit an effect model: check the modifiers, and put their statistic through the fit's variance."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from attest._analyses.effect_model.projection import Projection
from attest._design.design import Design
from attest._design.terms import Terms
from attest._diagnostics.explanations import explained
from attest._estimators.methods import EFFECT_MODEL_METHODS, Method
from attest._estimators.nuisances import Nuisance
from attest._inference.rare import Margins
from attest._learners.splits import effects
from attest._messages import listing
from attest._models.base import Model
from attest._models.caveats import variance_notes
from attest._models.deriving import derive
from attest._results.effect_model import EffectModel
from attest._results.findings import Caveats, Findings
from attest._solve.columns import Columns
from attest._solve.tape import Array
from attest.exceptions import DataError


def project(
    model: Model,
    starts: Mapping[Nuisance, Array],
    findings: Findings,
    formula: Any,
    caller: Mapping[str, Any],
    learner_notes: Callable[[], list[str]],
    skewed: Margins | None,
) -> EffectModel:
    design, method = model._design, findings.method
    if method.name not in EFFECT_MODEL_METHODS:
        raise DataError(
            f"The method {method.name!r} has no effect model, which needs predictions and "
            f"weighted residuals. Use one of {', '.join(EFFECT_MODEL_METHODS)}."
        )
    terms = Terms(design, formula, "effect_model", caller)
    _refuse_circles(design, terms)
    z, constant = _modifiers(design, terms)
    with explained(design, design.regressors_used(method)):
        splits = [effect for (effect,) in effects(design, [method], starts)]
        found = derive(findings, splits, lambda effect, _: Projection(effect, z))

    warnings = terms.remarks.warnings + _unadjusted(design, method, terms)
    Caveats(warnings=warnings).announce()
    notes = variance_notes(found) + terms.remarks.notes + warnings
    return EffectModel(
        found, terms, constant, design, model._labelled(z.names), notes, learner_notes, skewed
    )


def _modifiers(design: Design, terms: Terms) -> tuple[Columns, Array]:
    """Return the columns z, and the coefficients that make a constant of them."""
    matrix, among = terms.matrix, f"among {design.whom}"
    for name, (codes, levels) in matrix.categories.items():
        present = np.unique(codes[design.target])
        if len(present) == 1:
            raise DataError(f"{name} does not vary {among}, so the effect cannot vary with it.")
        if absent := [repr(x) for j, x in enumerate(levels) if j not in present]:
            raise DataError(
                f"{name} is never {listing(absent)} {among}, so there is no effect to estimate "
                "there. Merge such levels with others."
            )
    first = 0 if matrix.intercept else 1
    z = Columns.of(matrix.values[first:], matrix.names[first:])
    basis = Columns.of(matrix.values, matrix.names).take(design.target).basis
    constant = np.eye(len(z))[0] if matrix.intercept else _spanning(z, terms)
    if redundant := [matrix.names[j] for j in basis.dropped][: len(basis.dropped) - first]:
        raise DataError(
            f"{listing(redundant)} does not vary {among}, or only with the other modifiers, so "
            "the effect cannot be told to vary with it."
        )
    return z, constant


def _spanning(z: Columns, terms: Terms) -> Array:
    if len(z):
        coef = np.linalg.lstsq(z.values().T, np.ones(z.n_rows), rcond=None)[0]
        if np.allclose(z.times(coef), 1):
            return coef
    raise DataError(f"The effect model {terms.formula.text!r} needs an intercept.")


def _refuse_circles(design: Design, terms: Terms) -> None:
    for formula in design.spec.parsed().values():
        if formula.response and design.columns_of([formula.response]) <= set(terms.columns):
            raise DataError(
                f"{formula.response} cannot be a modifier. Use only variables that the treatment "
                "cannot affect."
            )


def _unadjusted(design: Design, method: Method, terms: Terms) -> list[str]:
    """Warn of a modifier that none of the method's models adjusts for."""
    formulas, used = design.spec.parsed(), design.regressors_used(method)
    if design.supplied:  # what went into those is unknown, so go by the formulas as written
        used = list(formulas)
    known = design.columns_of([code for nuisance in used for code in formulas[nuisance].factors])
    if not (strangers := [name for name in terms.columns if name not in known]):
        return []
    return [
        f"The modifier {listing(strangers)} is in neither formula that the method uses. If the "
        "arms differ in it, these coefficients are confounded. Add it to both."
    ]
