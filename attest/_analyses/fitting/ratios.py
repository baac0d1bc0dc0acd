"""The ratio of a fit's two means, for the outcomes that have one."""

from __future__ import annotations

from collections.abc import Sequence

from attest._design.design import Design
from attest._formula.scales import Scale, scale_of
from attest._inference.estimate import Estimate
from attest._messages import warn
from attest._results import contrasts
from attest.exceptions import AttestError, DataError

_INSTEAD = {
    Scale.LOG: "With natural logs, 100 * (exp(effect) - 1) is the percentage change in the "
    "geometric mean. For that in the mean, model the outcome itself with family='poisson'.",
    Scale.CHANGE: "Report the effect itself, which is a difference, or set it against the mean "
    "level of the outcome.",
}


def log_ratio(
    design: Design, effect: Estimate, name: str, places: Sequence[int] = (1, 2)
) -> Estimate | AttestError:
    """The two means are at these places. Usually the values are the effect, EY1 and EY0."""
    if name == "odds_ratio" and (design.y.min() < 0 or design.y.max() > 1):
        return DataError("An odds ratio needs an outcome between 0 and 1. Use 'ratio'.")
    ratio = contrasts.log_ratio(effect, list(places), name)
    scale = scale_of(design.outcome_name, design.frame.columns, design.spec.scope.used)
    if scale and isinstance(ratio, Estimate):
        warn(
            f"The outcome {design.outcome_name} is {scale.value}, so this contrast depends on "
            f"where its zero happens to lie. {_INSTEAD[scale]}"
        )
    return ratio
