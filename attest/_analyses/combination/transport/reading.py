"""Read a source and a target, and divide the source into its arms."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from attest._analyses.combination.data.frame import Frame, naming
from attest._analyses.combination.data.means import are_means, known_means, read_means
from attest._analyses.combination.data.stack import REFUSED, Stack
from attest._data.treatment import Levels
from attest._design.design import Design
from attest._design.options import Options, refuse_options
from attest._design.restriction import restrict
from attest._design.rows import CommonSample, two_levels
from attest._estimators.estimands import MEAN, Words
from attest._estimators.nuisances import CALIBRATIONS, OUTCOMES, Nuisance
from attest._formula.expressions import Expression
from attest._formula.matrices import left_side
from attest._formula.scanning import quoted, right_side
from attest._formula.scope import Scope
from attest._limits import enough_memory
from attest._messages import count
from attest._notes import Note, announce
from attest._results.description import at_level
from attest._solve.tape import Array
from attest.exceptions import DataError

_NEEDS_ROWS = dict.fromkeys(
    ["survey", "ps_learner", "outcome_learner", "calibrate", "overlap", "ps_link"],
    "It needs the target's rows, and you gave its means.",
)
_NEEDS_A_TREATMENT = dict.fromkeys(["treated", "control"], "It needs treatment= too.")


class Designs(NamedTuple):
    whole: Design
    #: The source beside the target; or its treated rows beside it, and then its controls.
    parts: list[Design]
    #: The treatment and its treated level, as in "t = 1"; or nothing.
    treatment: str


@enough_memory()
def make_designs(
    formulas: tuple[Any, Any, Any], source: Any, target: Any, options: Options, namespace: Any
) -> Designs:
    """The formulas are those of the outcome, the treatment and the selection."""
    outcome, treatment, selection = formulas
    known = are_means(target)
    refused = (_NEEDS_ROWS if known else {}) | (_NEEDS_A_TREATMENT if treatment is None else {})
    refuse_options(options, "transport", REFUSED | refused)
    if treatment is None and any(isinstance(x, tuple | list) for x in (outcome, options.calibrate)):
        raise DataError("A pair of formulas is for two arms, so it needs treatment= too.")
    frames = (
        Frame.of("source", source, options),
        None if known else Frame.of("target", target, options),
    )
    arm = None if treatment is None else _treatment(treatment, frames[0], namespace)
    stack = Stack.of(MEAN, (outcome, selection), frames, namespace, arm.columns if arm else ())

    samples, treated, label = _samples(stack, arm)
    whole = stack.design(samples, target_means={} if known else None)
    if known:
        notes: list[Note] = []
        spec = replace(whole.spec, target_means=read_means(target, whole, notes))
        whole = replace(whole, spec=spec, notes=(*whole.notes, *notes))
    parts = [whole] if treated is None else [_one_arm(whole, treated, arm) for arm in (1, 0)]
    for part in parts if known else ():
        known_means(part, Nuisance.PROPENSITY)
    announce(whole.notes)
    return Designs(whole, parts, label)


def _treatment(treatment: Any, source: Frame, namespace: Any) -> Expression:
    is_column = isinstance(treatment, str) and treatment in source.data.columns
    if not is_column and (not isinstance(treatment, str) or right_side(treatment) is not None):
        raise DataError(
            f"treatment must name a column of the source, not {treatment!r}. It needs no formula: "
            "each arm is weighted to the target, by the regressors of selection=."
        )
    with naming(source.name):
        code = quoted(treatment) if is_column else treatment
        return Expression(code, source.data, Scope(namespace, len(source.data)))


def _samples(stack: Stack, arm: Expression | None) -> tuple[list[CommonSample], Array | None, str]:
    """Choose each frame's rows. With a treatment, also mark the source's treated, and name them."""
    source, spec, terms = stack.frames[0], stack.spec, [*stack.regressors, stack.formulas.outcome]
    targets = [x.rows(spec, stack.regressors, stack.arguments[1]) for x in stack.frames[1:]]
    if arm is None:
        return [source.rows(spec, terms, stack.arguments[0]), *targets], None, ""
    _check_role(stack, arm)
    options, pair = source.options, None
    with naming(source.name):
        if options.control is not None:
            subset = stack.arguments[0].subset
            pair = two_levels(source.data, arm, subset, options.treated, options.control)
    sample = source.rows(spec, [*terms, arm], stack.arguments[0], pair)
    with naming(source.name), sample.explaining():
        levels = Levels(left_side(source.data, arm, sample.used, []), arm.name)
        key = (
            levels.pair(options.treated, options.control)[0]
            if pair
            else levels.treated(options.treated)
        )
        treated = levels.rows(key)
        if min(treated.sum(), (~treated).sum()) < 2:
            sizes = count(treated.sum(), "treated row"), count((~treated).sum(), "control")
            raise DataError(f"There are {' and '.join(sizes)}. A variance needs 2 in each arm.")
    return [sample, *targets], treated, at_level(arm.name, levels.labels[key])


def _check_role(stack: Stack, arm: Expression) -> None:
    if arm.name == stack.formulas.outcome.name:
        raise DataError(f"{arm.name} is both the outcome and the treatment.")
    if {name for term in stack.regressors for name in term.columns}.issuperset(arm.columns):
        raise DataError(
            f"The treatment {arm.name} is among the regressors. Leave it out: each arm gets its "
            "own models."
        )


def _one_arm(whole: Design, treated: Array, arm: int) -> Design:
    """Keep one arm of the source, with its own formulas, beside the target."""
    words = Words.of_samples(f"{Words.arms[arm]} source", "target")
    own = {Nuisance.PROPENSITY: Nuisance.PROPENSITY}
    own |= {x: pair[arm] for pair in (OUTCOMES, CALIBRATIONS) for x in pair}
    formulas = {x: whole.spec.formulas[own[x]] for x in whole.spec.formulas}
    spec = replace(whole.spec, estimand=replace(MEAN, words=words), formulas=formulas)
    design = replace(whole, spec=spec, matrices={x: whole.matrices[own[x]] for x in whole.matrices})
    keep = np.append(treated == arm, np.ones(whole.n_treated, dtype=bool))
    return restrict(design, keep, None, retrain=True)
