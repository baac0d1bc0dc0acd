"""A design on some of its rows, for a subgroup or after trimming; or without some columns."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from attest._design.build import check_arms, scaled
from attest._design.design import Design
from attest._formula.expressions import Expression
from attest._formula.formulas import Formula
from attest._formula.matrices import Builder
from attest._formula.matrix import Matrix
from attest._messages import listing
from attest._notes import Note, Topic, on
from attest._solve.tape import Array
from attest.exceptions import DataError


def restrict(design: Design, keep: Array, note: Note | None, retrain: bool) -> Design:
    """Keep the rows in a mask, which is in the frame's order.

    The regressors are built afresh, so that spline knots and the like follow these rows.
    The outcome and the treatment are not: no row changes its arm. Learners keep their
    values, unless they are to `retrain`. Rows that stand for others, which lack an outcome,
    keep the regressors that they have among those.
    """
    rows, stay = np.flatnonzero(keep), np.flatnonzero(keep[design.order])
    order = np.searchsorted(rows, design.order[stay])
    n_control = int(np.searchsorted(stay, design.n_control))
    levels = design.levels and design.levels.take(stay, design.treatment_name)
    check_arms(len(stay) - n_control, n_control, design.spec)

    notes: list[Note] = []
    if design.spec.in_cells or design.observed:
        matrices = {whole: whole.take(stay) for whole in design.matrices.values()}
    else:
        matrices = _built_afresh(design, rows, order, stay, notes)

    # The whole sample's warnings stand. Its notes may be from a file, which need not have kinds.
    said = {old.text for old in design.notes}
    notes = [new for new in dict.fromkeys(on(notes, Topic.REMARK)) if new.text not in said]
    cross_fit, weights = design.cross_fit, None if design.weights is None else design.weights[stay]
    return replace(
        design,
        frame=design.frame.iloc[rows],
        rows=design.rows[rows],
        order=order,
        n_control=n_control,
        y=design.y[stay],
        weights=scaled(weights, n_control, design.estimand),
        clusters=design.clusters and design.clusters.take(stay, order)[0],
        supplied={nuisance: values[stay] for nuisance, values in design.supplied.items()},
        cross_fit=cross_fit and (cross_fit.untrained() if retrain else cross_fit.take(stay)),
        matrices={nuisance: matrices[whole] for nuisance, whole in design.matrices.items()},
        survey=design.survey and design.survey.take(stay, order)[0],
        current=None if design.current is None else design.current[stay],
        levels=levels,
        notes=(*design.notes, *notes, *filter(None, [note])),
    )


def _built_afresh(
    design: Design, rows: Array, order: Array, stay: Array, notes: list[Note]
) -> dict[Matrix, Matrix]:
    formulas, builder = design.spec.parsed(), _builder(design, notes, rows)
    matrices: dict[Matrix, Matrix] = {}
    for nuisance, whole in design.matrices.items():
        try:
            matrices[whole] = builder.matrix(formulas[nuisance], order)
        except DataError as error:  # a named reference level may be absent here, for one
            matrices[whole] = whole.take(stay)
            text = f"Regressors keep the coding of the whole sample. Here, {error}"
            notes.append(Note("whole_sample_coding", text))
    return matrices


def _builder(design: Design, notes: list[Note], rows: Array | None = None) -> Builder:
    spec = design.spec
    if spec.scope.lost:
        raise DataError(
            "This needs the formulas to be evaluated again, and they use your own "
            f"{listing(spec.scope.lost)}, which was not saved. Build the model anew."
        )
    expressions = {
        x: Expression(x, design.frame, spec.scope, fill=spec.fill_gaps) for x in spec.factors()
    }
    for expression in expressions.values():
        expression.require_trust()
    weights = design.in_frame_order(design.w) if spec.fill_gaps else None
    return Builder(design.frame, expressions, notes, rows, weights)


def regressors_of(design: Design, formula: Formula) -> Matrix:
    """Evaluate one of the model's formulas on the design's rows."""
    return _builder(design, []).matrix(formula, design.order)


def check_unchanged(design: Design) -> None:
    """Before restricting, check that the caller's code still gives the same regressors."""
    spec = design.spec
    if spec.in_cells or not spec.scope.used:
        return
    if spec.fill_gaps and spec.scope.from_file:  # format 2 filled gaps with unweighted means
        return
    design = design.population
    formulas, builder = design.spec.parsed(), _builder(design, [])
    for nuisance, stored in design.matrices.items():
        try:
            fresh = builder.matrix(formulas[nuisance], design.order)
        except DataError:  # `restrict` then keeps the stored coding
            continue
        if not fresh.same_as(stored):
            raise DataError(
                f"{formulas[nuisance].text!r} no longer gives the regressors that it gave when "
                f"the model was built. Either something behind {listing(design.spec.scope.used)} "
                "has changed since, or the file that it was loaded from is damaged. Build the "
                "model anew."
            )


def without_columns(design: Design, columns: Sequence[Hashable]) -> Design:
    """Leave out of every formula each term that uses one of these columns."""
    check_unchanged(design)
    formulas, builder = design.spec.parsed(), _builder(design.population, [])
    uses = {code: x.columns for code, x in builder.expressions.items()}
    known = dict.fromkeys(x for f in formulas.values() for code in f.factors for x in uses[code])
    if not columns or not all(name in known for name in columns):
        stranger = next((name for name in columns if name not in known), ())
        raise DataError(
            f"The benchmark {stranger!r} is in neither formula. It must be a column that they "
            f"use: {listing(known, 20)}."
        )

    omitted = {code for code, names in uses.items() if set(names) & set(columns)}

    def shorter(formula: Formula) -> Matrix:
        kept = [term for term in formula.terms if omitted.isdisjoint(term)]
        formula = replace(formula, intercept=True, terms=tuple(kept))
        matrix = builder.matrix(formula, design.population.order)
        return matrix.take(design.population.places(design)) if design.observed else matrix

    matrices = {nuisance: shorter(formula) for nuisance, formula in formulas.items()}
    cross_fit = design.cross_fit and design.cross_fit.untrained()
    return replace(design, matrices=matrices, cross_fit=cross_fit)
