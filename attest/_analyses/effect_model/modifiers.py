"""Fit an effect model: check the modifiers, and put their statistic through the fit's variance."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from attest._analyses.effect_model.coefficients import Coefficients
from attest._analyses.effect_model.projection import Projection
from attest._analyses.fitting.caveats import on_variance
from attest._analyses.fitting.deriving import derive
from attest._analyses.fitting.fit import Fit
from attest._data.frames import column
from attest._design.design import Design
from attest._design.terms import Terms
from attest._diagnostics.explanations import explained
from attest._estimators.methods import EFFECT_MODEL_METHODS, Method
from attest._inference.estimate import rounding_of
from attest._inference.splits import median_factor
from attest._inference.variance import CovarianceFactor
from attest._messages import listing
from attest._notes import Note, Topic, on
from attest._solve.columns import Columns
from attest._solve.tape import Array
from attest._storage.codec import saved
from attest.exceptions import DataError


@saved("projected")
@dataclass(frozen=True, eq=False)
class Projected:
    """A fit's projection on some terms. Its values are the average effect and the coefficients."""

    fit: Fit
    terms: Terms
    values: Array
    factor: CovarianceFactor
    #: Of the coefficients alone.
    influence: Array
    notes: list[Note]

    columns: ClassVar[slice] = slice(1, None)

    @property
    def ids(self) -> Array:
        return self.fit.ids

    def statistics(self) -> list[Projection]:
        z = _columns(self.terms)
        return [Projection(effect, z) for effect in self.fit.statistics()]

    def estimate(self) -> Coefficients:
        fit, design, matrix = self.fit, self.fit.design, self.terms.matrix.values
        values, target = self.values[self.columns], np.zeros(design.nobs)
        target[design.target] = design.w[design.target]
        weights = design.w if fit.weights is None else np.abs(fit.weights)
        shares = np.column_stack([weights * ~design.treated, weights * design.treated])
        return Coefficients(
            values=values,
            use_t=fit.use_t,
            # A coefficient's rounding depends on the units of its column too.
            negligible=rounding_of(design.y, len(values)) / max(1, np.abs(matrix).max()),
            source=self,
            factor=self.factor.columns(self.columns),
            variance=fit.variance,
            no_error=bool(fit.no_error),
            z=design.widen(matrix[-len(values) :].T),
            shares=design.widen(shares),
            target=design.widen(target),
            average=fit.estimate,
            constant=constant_of(self.terms),
        )


def read_modifiers(
    design: Design, method: Method, formula: Any, caller: Mapping[str, Any]
) -> Terms:
    if method.name not in EFFECT_MODEL_METHODS:
        raise DataError(
            f"The method {method.name!r} has no effect model, which needs predictions and "
            f"weighted residuals. Use one of {', '.join(EFFECT_MODEL_METHODS)}."
        )
    terms = Terms.of(design, formula, "effect_model", caller)
    _refuse_circles(design, terms)
    _check_modifiers(design, terms)
    return terms


def project_on(fit: Fit, terms: Terms) -> Projected:
    design, method, z = fit.design, fit.method, _columns(terms)
    with explained(design, design.regressors_used(method)):
        found = derive(fit.statistics(), lambda effect, _: Projection(effect, z), fit.variance)
    warnings = on(terms.notes, Topic.WARNING) + _unadjusted(design, method, terms)
    notes = [] if fit.no_error else on_variance(found, fit.variance)
    notes += on(terms.notes, Topic.REMARK) + warnings
    values, influence = found.estimate.values, found.estimate.influence[:, 1:]
    return Projected(fit, terms, values, median_factor(found.factors), influence, notes)


def _columns(terms: Terms) -> Columns:
    matrix, first = terms.matrix, 0 if terms.matrix.intercept else 1
    return Columns.of(matrix.values[first:], matrix.names[first:])


def _check_modifiers(design: Design, terms: Terms) -> None:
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
    constant_of(terms)
    basis = Columns.of(matrix.values, matrix.names).take(design.target).basis
    first = 0 if matrix.intercept else 1
    if redundant := [matrix.names[j] for j in basis.dropped][: len(basis.dropped) - first]:
        raise DataError(
            f"{listing(redundant)} does not vary {among}, or only with the other modifiers, so "
            "the effect cannot be told to vary with it."
        )


def constant_of(terms: Terms) -> Array:
    """Return the coefficients that make a constant of the columns."""
    z = _columns(terms)
    if terms.matrix.intercept:
        return np.eye(len(z))[0]
    if len(z):
        coef = np.linalg.lstsq(z.values().T, np.ones(z.n_rows), rcond=None)[0]
        if np.allclose(z.times(coef), 1):
            return coef
    raise DataError(f"The effect model {terms.text!r} needs an intercept.")


def _refuse_circles(design: Design, terms: Terms) -> None:
    for formula in design.spec.parsed().values():
        if formula.response and design.columns_of([formula.response]) <= set(terms.columns):
            raise DataError(
                f"{formula.response} cannot be a modifier. Use only variables that the treatment "
                "cannot affect."
            )


def _unadjusted(design: Design, method: Method, terms: Terms) -> list[Note]:
    """Warn of a modifier that none of the method's models adjusts for."""
    formulas, used = design.spec.parsed(), design.regressors_used(method)
    if design.supplied:  # what went into those is unknown, so go by the formulas as written
        used = list(formulas)
    known = design.columns_of([code for nuisance in used for code in formulas[nuisance].factors])
    frame = terms.design.frame
    strangers = [
        name
        for name in terms.columns
        if name not in known
        and not any(_cuts(column(frame, name), column(frame, x)) for x in known)
    ]
    if not strangers:
        return []
    text = (
        f"The modifier {listing(strangers)} is in neither formula that the method uses. If the "
        f"{design.words.side}s differ in it, these coefficients are confounded. Add it to both."
    )
    return [Note("unadjusted_modifier", text, Topic.WARNING)]


def _cuts(groups: pd.Series, x: pd.Series) -> bool:
    """Say whether the groups are ranges of x, as its quintiles are."""
    if x.dtype.kind not in "iuf" or groups.nunique() > len(groups) / 5:
        return False
    ranges = x.groupby(groups.to_numpy(), sort=False).agg(["min", "max"]).sort_values("min")
    return bool((ranges["min"].to_numpy()[1:] > ranges["max"].to_numpy()[:-1]).all())
