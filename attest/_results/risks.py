"""Find out whether a fit's events are rare, and say what that does to its intervals."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from attest._design.design import Design
from attest._inference.covariance import slopes_of_means
from attest._inference.rare import Margins, RareEvents, recovered
from attest._results.findings import Findings
from attest._solve.tape import Array

NOTE = (
    "An arm has few events or few non-events. So intervals and p-values come from Wilson's limits "
    "for each risk, and are not the estimate plus or minus a multiple of its standard error."
)


def rare_events(design: Design, found: Findings, covariance: Array, df: float) -> RareEvents | None:
    """`covariance` is that of the effect, EY1 and EY0."""
    if found.no_error:
        return None
    weights, order = design.w if found.weights is None else found.weights, [2, 1]
    return RareEvents.of(
        [design.y[arm] for arm in design.arms],
        [weights[arm] for arm in design.arms],
        found.estimate.values[order],
        covariance[np.ix_(order, order)],
        df,
    )


def margins(rare: RareEvents | None, contrast: Array) -> Margins | None:
    """Return those of a combination of the effect, EY1 and EY0, if the events are rare."""
    slopes = slopes_of_means(contrast)
    return partial(rare.margins, slopes) if rare and slopes.any() else None


def combined(each: Sequence[Margins], slopes: Array, correlations: Array, alpha: float) -> Array:
    """Return the margins of a linear combination of estimates."""
    return recovered(slopes, np.array([own(alpha) for own in each]), correlations)


def scaled(own: Margins, slope: float, alpha: float) -> Array:
    """Return the margins of a multiple of an estimate."""
    return abs(slope) * own(alpha)[:: 1 if slope > 0 else -1]
