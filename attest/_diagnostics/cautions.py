"""When an estimate exists but deserves a warning."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from attest._design.design import Design
from attest._diagnostics.balance import concentration
from attest._diagnostics.combinations import one_armed_combinations
from attest._diagnostics.explanations import out_of_reach, trim_call
from attest._diagnostics.first_stages import FirstStages
from attest._estimators.estimands import Words
from attest._estimators.methods import Method
from attest._estimators.nuisances import OUTCOMES, Nuisance
from attest._inference.arms import Arms
from attest._inference.variance import Variance
from attest._messages import count, listing
from attest._notes import Note, Topic
from attest._solve.tape import Array
from attest.exceptions import ConvergenceError

OR_THE_ATO = ", or attest.ato for the effect where the arms do overlap"


def poor_overlap(design: Design, weights: Array) -> list[Note]:
    names = design.words.rows
    arms = {names[t]: design.arms[t] for t in (0, 1) if design.sizes[t]}
    reweighted = [names[t] for t in design.estimand.reweighted]
    return concentrated(design.w, weights, arms, reweighted, _on_overlap(design))


def concentrated(
    before: Array, after: Array, arms: Mapping[str, slice], reweighted: Sequence[str], advice: str
) -> list[Note]:
    """Warn if a reweighted arm is ten times as concentrated as the smallest arm was before."""
    sizes, shares = zip(*(concentration(before[rows]) for rows in arms.values()), strict=True)
    warnings = []
    for name in reweighted:
        size, share = concentration(own := after[arms[name]])
        if size < min(sizes) / 10 or share > max(10 * max(shares), 0.1):
            text = (
                f"Overlap is poor: the effective number of {name} is {size:,.1f} (of "
                f"{len(own):,}), and the largest share of their weight on one row is {share:.1%}. "
                f"{advice}"
            )
            warnings.append(Note("poor_overlap", text, Topic.OVERLAP))
    return warnings


def _on_overlap(design: Design) -> str:
    if not design.n_treated:
        return "Look at plot_weights(), and consider balancing fewer means."
    if design.estimand.tilted:
        return "Look at plot_overlap()."
    plain = not design.spec.in_cells and design.words == Words()
    return f"Look at plot_overlap(), and consider {trim_call(design)}{OR_THE_ATO * plain}."


def extrapolation(first_stages: FirstStages, method: Method) -> list[Note]:
    """Warn where regression alone predicts for rows that are beyond all those it was fitted to."""
    design = first_stages.design
    if method.uses(Nuisance.PROPENSITY | Nuisance.ENTROPY_WEIGHTS):
        return []
    used = design.regressors_used(method)
    try:
        reasons = {
            t: _beyond(first_stages, t) for t in design.estimand.reweighted if OUTCOMES[t] in used
        }
    except ConvergenceError:
        text = "Overlap could not be checked: a logit on the outcome regressors failed."
        return [Note("unchecked_overlap", text, Topic.OVERLAP)]
    texts = (
        f"The outcome model extrapolates beyond the {design.words.group[arm]}: {reason}."
        for arm, reason in reasons.items()
        if reason
    )
    return [Note("extrapolation", text, Topic.OVERLAP) for text in texts]


def _beyond(first_stages: FirstStages, source: int) -> str:
    design = first_stages.design
    if reason := next(out_of_reach(design, [design.matrices[OUTCOMES[source]]], source), ""):
        return reason
    fitted = first_stages.logit_on(OUTCOMES[source])
    if fitted.limit is None or fitted.separated is None:
        return ""
    lost = int(fitted.separated[design.arms[1 - source]].sum())
    return (
        f"{listing(fitted.limit.columns)} separates {count(lost, design.words.row[1 - source])}"
        if lost
        else ""
    )


def no_error(design: Design, variance: Variance, arms: Arms) -> list[Note]:
    """Say why a fit has no standard error: an arm is one unit, or is in one of the clusters."""
    if arms.lone:
        return [
            one_unit(design.words.group[arms.lone[0]], "PSU" if design.survey else variance.unit)
        ]
    if design.clusters and not variance.clusters:
        for arm in (1, 0):
            if design.sizes[arm] and np.ptp(design.clusters.codes[design.arms[arm]]) == 0:
                return [one_unit(design.words.group[arm], "cluster")]
    return []


def one_unit(group: str, unit: str) -> Note:
    text = (
        f"All the weight of the {group} is in one {unit}, and one {unit} cannot show how much "
        f"{unit}s differ. So there is no standard error, interval or test."
    )
    return Note("one_unit", text, Topic.WARNING)


def without_step_one(design: Design, method: Method, witnesses: Array) -> Note:
    where = one_armed_combinations(design, design.regressors_used(method), witnesses)
    reason = where or f"the {design.words.side}s can be told apart in some corner of the data"
    return Note(
        "without_step_one",
        f"The method's first step has no solution, and is left out: {reason}. That step only adds "
        "precision, so one right model is still enough.",
    )
