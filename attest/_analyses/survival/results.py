"""A risk, a restricted mean or a hazard ratio, as a user holds it."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.fitting import reweighting
from attest._analyses.fitting.fit import RARE
from attest._analyses.survival.measures import HAZARD_RATIO, RISK, FollowUp, Measured
from attest._notes import Note, Topic
from attest._report.summary import Summary
from attest._results import contrasts
from attest._results.contrasts import LogRatios
from attest._results.description import About, Description
from attest._results.result import Result
from attest._results.sampling import Sampling
from attest._storage.codec import saved
from attest.exceptions import DataError

_CENSORING = "Within each arm, censoring must be unrelated to the outcome."
_LITTLE_LOST = replace(
    RARE,
    text="An arm has few events by then. So intervals and p-values come from Wilson's limits for "
    "the time that they cost, and are not the estimate plus or minus a multiple of its error.",
)


def describe(follow_up: FollowUp, subject: str, notes: list[Note], meaning: str) -> Description:
    own = [("Time", follow_up.names[0]), ("Event", follow_up.names[1])]
    said, meaning = follow_up.notes + notes, f"{meaning} {_CENSORING}"
    return reweighting.describe(follow_up.fit, follow_up.variance, subject, own, said, meaning)


def columns_named(follow_up: FollowUp) -> list[Hashable]:
    clusters = follow_up.variance.clusters
    return [*follow_up.names, *([clusters.name] if clusters else [])]


@saved("survival effect")
class SurvivalResults(Result):
    """The effect on a risk or on a restricted mean, or the hazard ratio.

    Returned by the methods of `Survival`. The first two have the estimates of `EffectResults`: the
    effect, ``EY1`` and ``EY0``. The last has the ``log hazard ratio``, and `contrast` gives the
    ratio.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_recidivism()
    >>> curves = attest.weigh("workprg ~ felon + priors", data).survival("months", "returned")
    >>> curves.risk(24).params.round(3).to_dict()
    {'ATT': -0.028, 'EY1': 0.229, 'EY0': 0.257}
    """

    def __init__(self, found: Measured) -> None:
        self._found, self._follow_up, self._fit = found, found.follow_up, found.follow_up.fit
        self._is_ratio = found.measure == HAZARD_RATIO
        names = [HAZARD_RATIO] if self._is_ratio else self._fit.design.estimand.names
        cov_type = self._follow_up.variance.cov_type
        super().__init__(found.estimate, pd.Index(names), [self._fit.model], cov_type)

    @property
    def _outcome(self) -> str:
        (time, event), at = self._follow_up.names, f"{self._found.time:g}"
        if self._is_ratio:
            return f"hazard of {event}"
        return (
            f"risk of {event} by {at}" if self._found.measure == RISK else f"mean {time} up to {at}"
        )

    def _sampling(self) -> Sampling:
        sampling = Sampling.of(self._fit.design, self._follow_up.variance)
        return replace(sampling, outcomes=set(self._follow_up.names))

    def _columns(self) -> list[Hashable]:
        return columns_named(self._follow_up)

    def _about(self) -> About:
        about = About.of(self._fit.design, [self._fit.method], self._follow_up.variance)
        compared = (
            ("the hazard with treatment", "that without") if self._is_ratio else about.compared
        )
        ratios = {HAZARD_RATIO: "Hazard ratio", RISK: "Risk ratio"}
        ratio = ratios.get(self._found.measure, "Ratio of mean times")
        return about._replace(outcome=self._outcome, compared=compared, ratio=ratio)

    def _describe(self) -> Description:
        whom, name = self._fit.design.whom, self._fit.design.estimand.name
        if self._is_ratio:
            subject = f"the hazard ratio for {whom}"
            meaning = (
                f"The ratio is of the hazard that {whom} would have with treatment, to that "
                "without. If that changes with time, it is an average which depends on the "
                "follow-up."
            )
        else:
            subject = f"the {name} on the {self._outcome}"
            meaning = (
                f"EY1 is the {self._outcome} that {whom} would have with treatment, and EY0 that "
                f"without; {name} = EY1 - EY0."
            )
        return describe(self._follow_up, subject, self._found.notes, meaning)

    def _on_intervals(self, estimate: Any) -> list[Note]:
        if estimate.draws and estimate.no_error:
            return self._fit.why_no_error(estimate)
        lone = [
            replace(x, topic=Topic.INTERVALS) for x in self._found.notes if x.kind == "one_unit"
        ]
        if lone or self._is_ratio or not estimate.events:
            return lone
        return [RARE if self._found.measure == RISK else _LITTLE_LOST]

    def _log_ratios(self, name: str) -> LogRatios:
        if name == "odds_ratio" and self._found.measure != RISK:
            raise DataError("Only a risk has an odds ratio. Use 'ratio'.")
        own = self._estimate
        return LogRatios([own if self._is_ratio else contrasts.log_ratio(own, [1, 2], name)])

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report to print or export, with limits at level 1 - `alpha`."""
        title = f"The{self._describe().subject.removeprefix('the')}"
        if not self._is_ratio:
            return self._summary(title, alpha)
        ratio, low, high = np.exp([self._estimate.values[0], *self._estimate.limits(alpha)[0]])
        limits = f" ({100 * (1 - alpha):g}% interval {low:.3f} to {high:.3f})" * (not np.isnan(low))
        return self._summary(title, alpha, ("Hazard ratio", f"{ratio:.3f}{limits}"))

    def __repr__(self) -> str:
        return self._in_one_line(self._outcome, 0)
