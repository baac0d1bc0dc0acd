"""Read three formulas into two designs on one sample, whose arms are those of the instrument."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from attest._data.frames import as_frame, has_index
from attest._data.treatment import Levels
from attest._data.values import meaning
from attest._design.arguments import finished, make_spec, read_cross_fit, read_rows
from attest._design.build import Formulas, build, resolve
from attest._design.design import Design
from attest._design.options import Options
from attest._design.rows import CommonSample, common_sample
from attest._design.spec import Spec
from attest._estimators.estimands import Estimand
from attest._estimators.nuisances import OUTCOMES, Nuisance
from attest._formula.expressions import Expression
from attest._formula.formulas import parse
from attest._formula.matrices import left_side
from attest._formula.scanning import right_side
from attest._formula.scope import Scope
from attest._formula.shorthand import completed
from attest._limits import enough_memory
from attest._messages import count
from attest._notes import announce
from attest._solve.tape import Array
from attest.exceptions import DataError

_REFUSED = {
    "control": "Leaving out the rows at other levels of the treatment would select on something "
    "that the instrument affects. Recode the treatment into two levels.",
    "predictions": "The outcome and the treatment each need their own. Use outcome_learner=, "
    "which learns both.",
}


class Designs(NamedTuple):
    reduced_form: Design
    first_stage: Design
    #: The label of the treatment's treated level.
    treated_level: str


@enough_memory()
def make_designs(
    estimand: Estimand, formulas: tuple[Any, Any, Any], data: Any, options: Options, namespace: Any
) -> Designs:
    """The formulas are those of the outcome, the treatment and the instrument."""
    for name, reason in _REFUSED.items():
        if getattr(options, name) is not None:
            raise DataError(f"With an instrument, {name}= is not offered. {reason}")
    frame = as_frame(data)
    specs = _specs(estimand, formulas, frame, options, namespace, has_index(data))
    reduced, first = (resolve(spec, frame) for spec in specs)
    _check_roles(reduced, first)

    rows = read_rows(specs[0], frame, options)
    terms = [*reduced.expressions.values(), *first.expressions.values()]
    if options.observed is not None:
        terms.remove(reduced.outcome)
    sample = common_sample(frame, terms, specs[0], rows)
    with sample.explaining():
        _check_instrument(
            _levels(frame, reduced.treatment, sample, "instrument"), reduced.treatment
        )
        treatment = _levels(frame, first.outcome, sample, "treatment")
        level = treatment.treated(options.treated)

    cross_fit, taken = read_cross_fit(options), treatment.rows(level).astype(float)
    designs = [
        finished(build(spec, frame, rows, cross_fit and cross_fit.untrained(), None, sample, y))
        for spec, y in zip(specs, [None, taken], strict=True)
    ]
    announce(dict.fromkeys(note for design in designs for note in design.notes))
    return Designs(designs[0], designs[1], treatment.labels[level])


def _specs(
    estimand: Estimand,
    formulas: tuple[Any, Any, Any],
    frame: pd.DataFrame,
    options: Options,
    namespace: Any,
    labelled: bool,
) -> tuple[Spec, Spec]:
    """A dot in any formula leaves out the outcome, the treatment and the instrument."""
    outcome, treatment, instrument = formulas
    one_outcome = outcome[0] if isinstance(outcome, tuple | list) and outcome else outcome
    by_role = {"outcome": one_outcome, "treatment": treatment, "instrument": instrument}
    in_use = [x for role, text in by_role.items() for x in _left(text, role, frame, namespace)]
    options = replace(options, treated=None)
    reduced = make_spec(estimand, outcome, instrument, frame, options, namespace, labelled, in_use)
    treatment = completed(treatment, reduced.formulas[OUTCOMES[0]], frame)
    instrument = reduced.formulas[Nuisance.PROPENSITY]
    options = replace(options, family="binomial", observed=None)
    first = make_spec(estimand, treatment, instrument, frame, options, namespace, labelled, in_use)
    return replace(reduced, dotted=tuple({*reduced.dotted, *first.dotted})), first


def _left(text: Any, role: str, frame: pd.DataFrame, namespace: Any) -> list[Hashable]:
    """List the columns on the left of a formula, whose right side cannot be read yet."""
    text = completed(text, "~ 1", frame)
    if isinstance(text, str):
        text = text.rstrip().removesuffix(right_side(text) or "") + " 1"
    code = str(parse(text, role, response=True).response)
    return list(Expression(code, frame, Scope(namespace, len(frame))).columns)


def _check_roles(reduced: Formulas, first: Formulas) -> None:
    y, d, z = reduced.outcome, first.outcome, reduced.treatment
    if z.name == d.name:
        raise DataError(
            f"{z.name} is both the treatment and the instrument. An instrument is another column, "
            "which moves the treatment. If the treatment is as good as random, use attest.ate."
        )
    for role, other in (("treatment", d), ("instrument", z)):
        if other.name == y.name:
            raise DataError(f"{y.name} is both the outcome and the {role}.")
    roles = {"instrument": z, "treatment": d, "outcome": y}
    for found in (reduced, first):
        for formula in found.by_nuisance.values():
            used = {name for code in formula.factors for name in found.expressions[code].columns}
            for role in (role for role, x in roles.items() if used.issuperset(x.columns)):
                raise DataError(
                    f"The {role} {roles[role].name} is among the regressors in {formula.text!r}. "
                    "Leave it out. The regressors are what was settled before the instrument, "
                    "and attest fits each model at both of its levels."
                )


def _levels(frame: pd.DataFrame, column: Expression, sample: CommonSample, role: str) -> Levels:
    levels = Levels(left_side(frame, column, sample.used, []), column.name)
    if (size := len(levels.labels)) != 2:
        remedy = f" Recode it, as in I({column.name} > limit)." if size > 2 else ""
        raise DataError(
            f"The {role} {column.name} must be binary, but has {count(size, 'level')}: {levels}."
            + remedy
        )
    return levels


def _check_instrument(levels: Levels, column: Expression) -> None:
    if set(map(meaning, levels.labels)) != {0.0, 1.0}:
        choices = " or ".join(f"I({column.name} == {label})" for label in levels.labels.values())
        raise DataError(
            f"The instrument {column.name} has the levels {levels}. Say which one encourages the "
            f"treatment, by writing {choices}."
        )
    sizes: Array = np.array([levels.rows(key).sum() for key in levels.labels])
    if sizes.min() < 2:
        raise DataError(
            f"The instrument {column.name} has the levels {levels}. A variance needs at least 2 "
            "rows at each."
        )
