"""Check a model's arguments, and build its design from them."""

from __future__ import annotations

import numbers
import reprlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from attest._data.frames import as_frame, has_index, subset_mask, vector
from attest._data.queries import queried, variables_of
from attest._data.values import level_key
from attest._design.build import build
from attest._design.cross_fit import CrossFit
from attest._design.design import Design
from attest._design.families import OutcomeFamily
from attest._design.observed import with_outcomes
from attest._design.options import Options, refuse_options
from attest._design.rows import RowArguments
from attest._design.spec import LISTED_ROWS, Given, Spec
from attest._design.survey import Survey, replicate_columns, survey_variance
from attest._estimators.estimands import Estimand
from attest._estimators.nuisances import CALIBRATIONS, OUTCOMES, Nuisance
from attest._formula.expressions import Expression
from attest._formula.scanning import quoted, refuse_bars
from attest._formula.scope import Scope
from attest._formula.shorthand import columns_behind, completed, has_dot, without_dots
from attest._inference.workers import entropy
from attest._limits import enough_memory
from attest._messages import choose, fraction, whole_number
from attest._notes import announce
from attest._solve.links import LINKS
from attest.exceptions import DataError

_NOT_FOR_LEVELS = {
    "ps_link": "The score is a multinomial logit.",
    "pooled": "Each level has an outcome model of its own.",
    "calibrate": "None of its methods uses it.",
    "propensity": "The scores come from the treatment formula, or from ps_learner=.",
    "predictions": "The predictions come from the outcome formula, or from outcome_learner=.",
    "observed": "Impute the outcomes, and use attest.pool.",
}


@enough_memory()
def make_design(
    estimand: Estimand,
    outcome: Any,
    treatment: Any,
    data: Any,
    options: Options,
    namespace: Any,
    from_arrays: bool = False,
    without_outcome: bool = False,
) -> Design:
    """Build a design. `namespace` has the caller's names, which the formulas may use."""
    frame = as_frame(data)
    formulas = treatment if without_outcome else outcome, treatment
    spec = make_spec(estimand, *formulas, frame, options, namespace, has_index(data))
    spec = replace(spec, from_arrays=from_arrays, has_outcome=not without_outcome)
    cross_fit = read_cross_fit(options)
    rows = read_rows(spec, frame, options)
    whole = build(spec, frame, rows, cross_fit, options.control, several=not from_arrays)
    if estimand.tilted:
        refuse_options(options, "The ATO", {"calibrate": _NOT_FOR_LEVELS["calibrate"]})
    if whole.levels:
        _refuse_for_levels(whole.spec, options)
    design = finished(whole)
    announce(design.notes)
    return design


def _refuse_for_levels(spec: Spec, options: Options) -> None:
    refuse_options(options, "With three or more levels, a model", _NOT_FOR_LEVELS)
    if len({spec.formulas[x] for x in OUTCOMES}) > 1:
        raise DataError("Three or more levels take one outcome formula, which is fitted at each.")


def finished(whole: Design) -> Design:
    """Narrow a design to the rows that have an outcome, and let go of the caller's names."""
    design = with_outcomes(whole)
    design.spec.scope.close()
    if not all(matrix.intercept for matrix in design.matrices.values()):
        _ = design.regressors  # so that a missing constant shows now, and not at the first fit
    return design


def make_spec(
    estimand: Estimand,
    outcome: Any,
    treatment: Any,
    frame: pd.DataFrame,
    options: Options,
    namespace: Any,
    labelled: bool,
    keys: Sequence[Any] = (),
) -> Spec:
    """Check the arguments that do not depend on the rows. `keys` may name columns in use."""
    formulas, named = _formulas(outcome, treatment, options, frame), _named_columns(options, frame)
    for text in (x for x in [options.observed, *reversed(formulas.values())] if isinstance(x, str)):
        refuse_bars(text)
    spec = Spec(
        estimand=estimand,
        formulas=formulas,
        family=OutcomeFamily.read(options.family),
        ps_link=choose("ps_link", options.ps_link, LINKS),
        pooled=bool(options.pooled),
        treated=options.treated,
        scope=Scope(namespace, len(frame)),
        labels=labels_of(options),
        has_index=labelled,
        drop_incomparable=choose("value of overlap", options.overlap, ["raise", "drop"]) == "drop",
        fill_gaps=isinstance(options.missing, str) and options.missing == "indicator",
        observed=options.observed,
        named=tuple(x for x in named if isinstance(x, str)),
        choices=choices_of(options, namespace),
    )
    return _written_out(spec, frame, [*keys, *named])


def labels_of(options: Options) -> dict[Given, str]:
    """Say what to call each vector that was given."""
    return {key: x if isinstance(x, str) else what for key, (what, x) in _given(options).items()}


def choices_of(options: Options, namespace: Any) -> dict[str, str]:
    choices = {}
    if options.control is not None:
        choices["control"] = str(level_key(options.control)).removesuffix(".0")
    if isinstance(query := options.subset, str):
        variables = variables_of(query, namespace.get).items()
        constants = {
            name: x for name, x in variables if not isinstance(x, pd.Series | pd.DataFrame)
        }
        values = [f"{name}={reprlib.repr(x)}" for name, x in constants.items()]
        choices["subset"] = ", ".join([query.strip(), *values])
    elif isinstance(query, tuple) and all(isinstance(x, str | None) for x in query):
        choices["subset"] = f"{query[0] or 'all'} of one frame, {query[-1] or 'all'} of the other"
    elif query is not None:
        choices["subset"] = LISTED_ROWS
    if options.survey is not None:
        choices["survey"] = repr(options.survey)
    return choices


def read_rows(spec: Spec, frame: pd.DataFrame, options: Options) -> RowArguments:
    """Line up with the frame the arguments that have a value for each row."""
    subset, given = options.subset, {}
    if subset is None:
        subset = np.ones(len(frame), dtype=bool)
    elif isinstance(subset, str) and subset not in frame.columns:
        subset = queried(subset, frame, spec.scope.peek)
    for key, (what, value) in _given(options).items():
        if key is Nuisance.PROPENSITY and isinstance(value, numbers.Real):
            value = np.full(len(frame), float(value))  # an experiment has one score for all rows
        given[key] = vector(value, frame, what, spec.has_index)
    return RowArguments(
        given=given,
        subset=subset if options.subset is None else subset_mask(subset, frame, spec.has_index),
        missing=choose("value of missing", options.missing, ["drop", "raise", "indicator"]),
        survey=options.survey and survey_variance(options.survey, frame, spec.has_index),
    )


def _formulas(
    outcome: Any, treatment: Any, options: Options, frame: pd.DataFrame
) -> dict[Nuisance, Any]:
    if not isinstance(options.pooled, bool | np.bool_):
        raise DataError(f"pooled must be True or False, not {options.pooled!r}.")
    outcomes = _by_arm(tuple(outcome) if isinstance(outcome, list) else outcome, "outcome")
    if options.pooled and outcomes[0] != outcomes[1]:
        raise DataError("pooled=True fits one outcome model, so it takes one outcome formula.")
    treatment = completed(treatment, outcomes[0], frame)
    formulas = {Nuisance.PROPENSITY: treatment, **dict(zip(OUTCOMES, outcomes, strict=True))}
    if options.calibrate is not None:
        formulas.update(zip(CALIBRATIONS, _by_arm(options.calibrate, "calibrate"), strict=True))
    return formulas


def _written_out(spec: Spec, frame: pd.DataFrame, named: list[Any]) -> Spec:
    """Expand the dots. `named` has the arguments that may be a column, which is then in use."""
    if not any(map(has_dot, [*spec.formulas.values(), spec.observed])):
        return spec
    in_use = {name for x in named for name in columns_behind(x, frame, spec.has_index)}

    def expanded(text: Any) -> Any:
        return without_dots(text, frame, in_use) if has_dot(text) else text

    def so_far() -> Spec:
        formulas = {key: expanded(text) for key, text in spec.formulas.items()}
        return replace(spec, formulas=formulas, observed=expanded(spec.observed))

    # The left sides' columns are in use too, and a formula can be read only without its dots.
    for formula in [x for x in so_far().parsed().values() if x.response]:
        in_use.update(Expression(str(formula.response), frame, spec.scope).columns)
    written = so_far()
    factors = {code for formula in written.parsed().values() for code in formula.factors}
    return replace(
        written, dotted=tuple(x for x in frame if x not in in_use and quoted(x) in factors)
    )


def _named_columns(options: Options, frame: pd.DataFrame) -> list[Any]:
    named = [value for _, value in _given(options).values()]
    if survey := options.survey:
        named += [survey.strata, survey.psu, survey.fpc]
        if survey.replicates is not None:
            named += replicate_columns(survey.replicates, survey.weights, frame)
    return named


def _by_arm(value: Any, what: str) -> tuple[Any, ...]:
    pair = value if isinstance(value, tuple) else (value, value)
    if len(pair) != 2 or isinstance(value, list):
        raise DataError(f"{what} must be one formula, or a tuple of two: (controls, treated).")
    return pair


def _given(options: Options) -> dict[Given, tuple[str, Any]]:
    """Collect the vectors beside the formulas, each with a word for it in messages."""
    given: dict[Given, tuple[str, Any]] = {
        "weights": ("weights", sampling_weights(options)),
        "groups": ("groups", options.groups),
        Nuisance.PROPENSITY: _propensity(options.propensity),
    }
    if (pair := options.predictions) is not None:
        if not isinstance(pair, tuple | list) or len(pair) != 2 or any(x is None for x in pair):
            raise DataError("predictions must be a pair (m0, m1) of column names or arrays.")
        given |= {OUTCOMES[0]: ("m0", pair[0]), OUTCOMES[1]: ("m1", pair[1])}
    return {key: (what, value) for key, (what, value) in given.items() if value is not None}


def _propensity(value: Any) -> tuple[str, Any]:
    if isinstance(value, numbers.Real):
        return f"{fraction('propensity, as one number,', value):g}", value
    return "propensity", value


def sampling_weights(options: Options) -> Any:
    if options.survey is None:
        return options.weights
    if not isinstance(options.survey, Survey):
        raise DataError(f"survey must be an attest.Survey, not {type(options.survey).__name__}.")
    if options.weights is not None or options.groups is not None:
        raise DataError("survey= replaces weights= and groups=. Give the Survey weights and psu=.")
    return options.survey.weights


def read_cross_fit(options: Options) -> CrossFit | None:
    learners = {}
    if options.ps_learner is not None:
        if options.propensity is not None:
            raise DataError("Give either ps_learner or propensity, not both.")
        learners[Nuisance.PROPENSITY] = options.ps_learner
    if options.outcome_learner is not None:
        if options.predictions is not None:
            raise DataError("Give either outcome_learner or predictions, not both.")
        learners |= dict.fromkeys(OUTCOMES, options.outcome_learner)
    folds = whole_number("folds", options.folds, 2)
    repeats = whole_number("repeats", options.repeats, 1)
    if learners:
        return CrossFit.of(learners, folds, repeats, entropy(options.seed))
    if (folds, repeats) != (Options.folds, Options.repeats):
        raise DataError("folds and repeats apply only with ps_learner or outcome_learner.")
    return None
