"""The one place where a frame becomes clean arrays.

In order: find the columns that the formulas use, take one common sample,
normalise the types, and only then build the matrices.
"""

from __future__ import annotations

from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from attest._data import values as read
from attest._data.treatment import Levels
from attest._design import missing_values
from attest._design.cross_fit import CrossFit
from attest._design.design import Design, cluster_codes
from attest._design.levels import SeveralLevels
from attest._design.rows import (
    CommonSample,
    Pair,
    RowArguments,
    common_sample,
    levels_of,
    two_levels,
)
from attest._design.spec import MODELS, Given, Spec
from attest._estimators.estimands import ATT, Estimand
from attest._estimators.nuisances import CALIBRATIONS, OUTCOMES, Nuisance
from attest._formula.expressions import Expression
from attest._formula.formulas import Formula
from attest._formula.matrices import Builder, left_side
from attest._formula.scanning import hints
from attest._inference.clusters import Clusters
from attest._limits import TooBig
from attest._messages import count
from attest._notes import Note
from attest._solve.tape import Array
from attest.exceptions import DataError, OverlapError


def build(
    spec: Spec,
    data: pd.DataFrame,
    arguments: RowArguments,
    cross_fit: CrossFit | None,
    control: Any,
    sample: CommonSample | None = None,
    y: Array | None = None,
    several: bool = False,
) -> Design:
    """The sample is given where it is shared with another design, and `y` if it has been read.

    `several` says that the treatment may have three or more levels.
    """
    found, pair = read_formulas(spec, data), None
    outcome, treatment = found.outcome, found.treatment
    every = None
    if several and spec.estimand.everyone and spec.treated is None and control is not None:
        every = levels_of(data, treatment, arguments.subset)
    if control is not None and not (every and len(every) > 2):
        pair = two_levels(data, treatment, arguments.subset, spec.treated, control)
    terms = [x for x in found.expressions.values() if x is not outcome or spec.observed is None]
    sample = sample or common_sample(data, terms, spec, arguments, pair)
    rows, frame, given = np.flatnonzero(sample.used), data, arguments.given
    if len(rows) < len(data):
        frame, given = data.iloc[rows], {key: x.iloc[rows] for key, x in given.items()}

    notes = spec.scope.notes() + (every.merged() if every else [])
    if spec.fill_gaps:
        spec = missing_values.with_indicators(spec, frame, found.expressions, notes)
        found = read_formulas(spec, frame)
    t, level, levels = _treated(data, treatment, spec, sample, pair, notes, several, control)
    order = np.concatenate([np.flatnonzero(~t), np.flatnonzero(t)])
    if levels:
        order = np.lexsort((levels.codes, t))
        with sample.explaining():
            levels = levels.take(order, treatment.name)
    n_control, row_notes = len(t) - int(t.sum()), sample.notes
    if sample.dropped.any() and levels:
        row_notes = missing_values.counted_by_level(data, treatment, sample)
    elif sample.dropped.any():
        arms = missing_values.arms_of(data, treatment, sample.used, t, sample.used | sample.dropped)
        row_notes = missing_values.counted_by_arm(sample, arms)
    if spec.observed is not None:
        wanted = arguments.subset & ~pair.others if pair else arguments.subset
        arms = missing_values.arms_of(data, treatment, sample.used, t, wanted)
        missing_values.require_rows_without_outcome(data, outcome, arms, sample)
    if y is None:
        y = missing_values.outcome(frame, outcome, notes) if spec.has_outcome else np.zeros(len(t))
    spec.family.check(y[~t if spec.estimand.carries else ~np.isnan(y)], outcome.name)
    vectors = {key: _vector(key, x, spec, notes) for key, x in given.items()}
    if Nuisance.PROPENSITY in given and not spec.drop_incomparable:
        _refuse_certainty(vectors[Nuisance.PROPENSITY], spec, frame.index)
    builder = Builder(
        frame, found.expressions, notes, weights=vectors.get("weights") if spec.fill_gaps else None
    )
    vectors = {key: x[order] for key, x in vectors.items()}
    survey, clusters = None, None
    if arguments.survey:
        survey, _ = arguments.survey.take(rows[order], order)
        survey.check()
        clusters = survey.clusters
    elif "groups" in given:
        clusters = Clusters(vectors["groups"], spec.labels["groups"])
    try:
        matrices = {key: builder.matrix(x, order) for key, x in found.by_nuisance.items()}
    except TooBig as error:
        raise _with_empty_levels(error, builder, spec.estimand, t, frame.index) from None
    # Later changes to the caller's arrays must not reach it. Taking rows has copied them already.
    frame = frame.copy() if frame is data else frame
    frame.index = frame.index.copy(deep=True)
    return Design(
        spec=spec,
        frame=frame,
        rows=rows,
        n_given=len(data),
        order=order,
        n_control=n_control,
        y=y[order],
        weights=scaled(vectors.get("weights"), n_control, spec.estimand),
        clusters=clusters,
        supplied={model: vectors[model] for model in MODELS if model in vectors},
        cross_fit=cross_fit,
        matrices=matrices,
        outcome_name=outcome.name,
        treatment_name=treatment.name,
        treated_level=level,
        n_dropped=int(sample.dropped.sum()),
        notes=tuple(dict.fromkeys(row_notes + notes)),
        survey=survey,
        levels=levels,
    )


def _treated(
    data: pd.DataFrame,
    treatment: Expression,
    spec: Spec,
    sample: CommonSample,
    pair: Pair | None,
    notes: list[Note],
    several: bool,
    control: Any,
) -> tuple[Array, str, SeveralLevels | None]:
    """Return a mask of the treated among the sample's rows, their label, and any further levels."""
    if spec.estimand.carries:  # we wrote the column ourselves
        return left_side(data, treatment, sample.used, notes).to_numpy(), "True", None
    if pair:
        t, level = pair.treated[sample.used], pair.level
    else:
        levels = Levels(left_side(data, treatment, sample.used, notes), treatment.name)
        with sample.explaining():
            if control is not None:
                return _several(levels, "control", control)
            if several and len(levels) > 2 and spec.estimand == ATT and spec.treated is not None:
                notes += levels.merged()
                return _several(levels, "treated", spec.treated)
            key = levels.treated(spec.treated, several)
        t, level = levels.rows(key), levels.labels[key]
    with sample.explaining():
        check_arms(int(t.sum()), int((~t).sum()), spec)
    return t, level, None


def _several(levels: Levels, argument: str, named: Any) -> tuple[Array, str, SeveralLevels]:
    """The named level is one arm, and all the others are the other."""
    levels.require_few()
    if len(levels) < 3:
        raise DataError(f"Of three or more levels, only these are left: {levels}.")
    key = levels.find(argument, named)
    t = levels.rows(key) == (argument == "treated")
    return t, levels.labels[key], SeveralLevels(*levels.in_order(key))


class Formulas(NamedTuple):
    by_nuisance: dict[Nuisance, Formula]
    outcome: Expression
    treatment: Expression
    #: Those two and the regressors, by their code.
    expressions: dict[str, Expression]

    @property
    def regressors(self) -> dict[str, Expression]:
        """The expressions of the right sides."""
        codes = (code for formula in self.by_nuisance.values() for code in formula.factors)
        return {code: self.expressions[code] for code in codes}


def resolve(spec: Spec, frame: pd.DataFrame) -> Formulas:
    """Find what each term of the formulas stands for."""
    try:
        return _resolve(spec, frame)
    except DataError as error:
        hint = hints(spec.formulas.values(), frame.columns, str(error))
        raise DataError(str(error) + ("" if hint in str(error) else hint)) from None


def read_formulas(spec: Spec, frame: pd.DataFrame) -> Formulas:
    found = resolve(spec, frame)
    _refuse_responses_as_regressors(found, spec)
    missingness, outcome = spec.missingness_formula(), found.outcome
    if missingness and set(outcome.columns) <= {
        x for code in missingness.factors for x in found.expressions[code].columns
    }:
        raise DataError(f"observed= cannot use {outcome.name}, whose gaps it is to explain.")
    return found


def _resolve(spec: Spec, frame: pd.DataFrame) -> Formulas:
    formulas = spec.parsed()
    outcome, treatment = formulas[OUTCOMES[0]].response, formulas[Nuisance.PROPENSITY].response
    assert outcome is not None and treatment is not None
    if formulas[OUTCOMES[1]].response != outcome:
        raise DataError("The two outcome formulas must have the same left side.")
    expressions = {code: Expression(code, frame, spec.scope) for code in (outcome, treatment)}
    for code in (code for code in spec.factors() if code not in expressions):
        expressions[code] = Expression(code, frame, spec.scope, fill=spec.fill_gaps)
    return Formulas(formulas, expressions[outcome], expressions[treatment], expressions)


def _with_empty_levels(
    error: TooBig, builder: Builder, estimand: Estimand, t: Array, index: pd.Index
) -> DataError:
    """Say too if some levels lack an arm, which more memory would not mend."""
    for (name, values), arm in product(builder.categories().items(), estimand.needing_overlap):
        if (lost := ~np.isin(values.codes, values.codes[t != arm])).any():
            levels = count(len(np.unique(values.codes[lost])), "level")
            return OverlapError(
                f"No comparable {estimand.words.rows[1 - arm]} for "
                f"{count(int(lost.sum()), estimand.words.row[arm])}: {name} has {levels} with no "
                f"{estimand.words.rows[1 - arm]}. {error}",
                index[lost],
            )
    return error


def check_arms(n_treated: int, n_control: int, spec: Spec) -> None:
    if n_control < 2 or (n_treated < 2 and spec.target_means is None):
        words = spec.estimand.words
        raise DataError(
            f"The {'data have' if spec.estimand.carries else 'sample has'} "
            f"{count(n_treated, words.row[1])} and {count(n_control, words.row[0])}. A variance "
            f"needs at least 2 rows in each {words.side}."
        )


def scaled(weights: Array | None, n_control: int, estimand: Estimand) -> Array | None:
    """Two samples' weights have no common scale, so make each one's sum to its rows."""
    if weights is None or not estimand.carries:
        return weights
    return np.concatenate([x / x.mean() for x in np.split(weights, [n_control]) if len(x)])


def _refuse_responses_as_regressors(found: Formulas, spec: Spec) -> None:
    """Refuse regressors that determine the treatment or the outcome."""
    y, t, expressions = found.outcome, found.treatment, found.expressions
    if y is t and spec.has_outcome:
        raise DataError(f"{y.name} is both the outcome and the treatment.")
    for formula in (found.by_nuisance[x] for x in (*CALIBRATIONS, *MODELS)):
        regressors = {name for code in formula.factors for name in expressions[code].columns}
        if regressors.issuperset(t.columns):
            why = "each arm gets its own outcome model. For one model with a treatment dummy, use "
            why = "pooled=True adds its dummy" if spec.pooled else why + "pooled=True too"
            raise DataError(
                f"The treatment {t.name} is among the regressors in {formula.text!r}. Leave it out"
                + (f": {why}." if spec.has_outcome else ".")
            )
        if regressors.issuperset(y.columns):
            why = "Adjust only for variables that the treatment cannot affect."
            raise DataError(
                f"The outcome {y.name} is among the regressors in {formula.text!r}. "
                + ("Leave it out." if spec.estimand.carries else why)
            )


def _vector(key: Given, values: pd.Series, spec: Spec, notes: list[Note]) -> Array:
    name = spec.labels[key]
    if key == "groups":
        return cluster_codes(values, name, notes)
    if key == "weights":
        return read.as_weights(values, name, notes)
    numbers = read.as_numbers(values, name, notes)
    if key is Nuisance.PROPENSITY:
        check_scores(numbers, name, spec.estimand)
    return numbers


def _refuse_certainty(scores: Array, spec: Spec, index: pd.Index) -> None:
    name = spec.labels[Nuisance.PROPENSITY]
    for arm in spec.estimand.needing_overlap:
        if (certain := scores == arm).any():
            raise OverlapError(
                f"Scores must lie in {_range(spec.estimand)}, but {name} is {arm} in "
                f"{count(int(certain.sum()), 'row')}. Rows that are certain to be "
                f"{('untreated', 'treated')[arm]} have no comparable "
                f"{spec.estimand.words.rows[1 - arm]}. Leave them out with subset=, or with "
                "overlap='drop'.",
                index[certain],
            )


def _range(estimand: Estimand) -> str:
    arms = estimand.needing_overlap
    return f"{'(' if 0 in arms else '['}0, 1{')' if 1 in arms else ']'}"


def check_scores(scores: Array, name: str, estimand: Estimand) -> None:
    if outside := int(((scores < 0) | (scores > 1)).sum()):
        raise DataError(
            f"Scores must lie in {_range(estimand)}, but {name} runs from {scores.min():g} to "
            f"{scores.max():g}, and is outside in {count(outside, 'row')}."
        )
