"""Read two formulas and two frames. The auxiliary one is the source, the primary its target."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from attest._analyses.combination.data.frame import Frame, naming
from attest._analyses.combination.data.stack import REFUSED, Stack
from attest._design.design import Design
from attest._design.options import Options, refuse_options
from attest._estimators.estimands import FIRST_STAGE
from attest._formula.expressions import Expression
from attest._formula.formulas import Formula, parse
from attest._formula.scanning import refuse_bars
from attest._formula.shorthand import has_dot
from attest._limits import enough_memory
from attest._messages import listing
from attest._notes import Note, announce
from attest.exceptions import DataError

_OF_A_TREATMENT = dict.fromkeys(
    ["treated", "control"], "The regressor is a number, and has no levels."
)


@enough_memory()
def make_design(
    formulas: tuple[Any, Any, Any], primary: Any, auxiliary: Any, options: Options, namespace: Any
) -> Design:
    """The formulas are those of the outcome, the first stage and the selection.

    The design's outcome is x in the auxiliary rows, and y in the primary ones.
    """
    refuse_options(options, "two_sample_iv", REFUSED | _OF_A_TREATMENT)
    if isinstance(options.missing, str) and options.missing == "indicator":
        raise DataError(
            "two_sample_iv does not take missing='indicator': a filled regressor no longer makes "
            "the instrument valid. Impute, and use attest.pool."
        )
    outcome, first = _parsed(formulas[0], "outcome"), _parsed(formulas[1], "first_stage")
    _check_terms(outcome, first)
    frames = (
        Frame.of("auxiliary sample", auxiliary, options),
        Frame.of("primary sample", primary, options),
    )
    stack = Stack.of(FIRST_STAGE, formulas[1:], frames, namespace)
    with naming(frames[1].name):
        y = Expression(str(outcome.response), frames[1].data, stack.spec.scope)
    if {name for term in stack.regressors for name in term.columns}.issuperset(y.columns):
        raise DataError(f"The outcome {y.name} is among the regressors. Leave it out.")

    each = zip(stack.frames, [stack.formulas.outcome, y], stack.arguments, strict=True)
    samples = [x.rows(stack.spec, [*stack.regressors, own], given) for x, own, given in each]
    notes: list[Note] = []
    values = stack.outcome(1, y, samples[1].used, notes)
    design = stack.design(
        samples, values, choices={**stack.spec.choices, "outcome formula": outcome.text}
    )
    design = replace(design, notes=(*design.notes, *notes))
    announce(design.notes)
    return design


def _parsed(text: Any, what: str) -> Formula:
    if has_dot(text):
        raise DataError(
            f"A dot cannot tell instruments from regressors. In {what}, name the terms."
        )
    if isinstance(text, str):
        refuse_bars(text)
    return parse(text, what, response=True)


def _check_terms(outcome: Formula, first: Formula) -> None:
    x = str(first.response)
    if (x,) not in outcome.terms:
        raise DataError(
            f"The first stage is of {x}, which is no term of {outcome.text!r}. The formulas go as "
            "in ('y ~ x + w', 'x ~ z + w')."
        )
    if not outcome.intercept:
        raise DataError(f"{outcome.text!r} needs an intercept. Remove the '- 1' or '+ 0'.")
    others, known = exogenous(outcome, x).terms, set(map(frozenset, first.terms))
    if lacking := [":".join(term) for term in others if frozenset(term) not in known]:
        raise DataError(
            f"The first stage lacks {listing(lacking)}. It must have all the outcome's other "
            f"terms, spelt alike, and none of those may depend on {x}."
        )
    if len(known) == len(others):
        raise DataError(
            f"{first.text!r} has no instrument: a term that the outcome's formula leaves out."
        )


def exogenous(outcome: Formula, x: str) -> Formula:
    """Return the outcome's formula without x."""
    return replace(outcome, terms=tuple(term for term in outcome.terms if term != (x,)))
