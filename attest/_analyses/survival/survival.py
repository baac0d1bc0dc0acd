"""Two weighted survival curves."""

from __future__ import annotations

import numbers
import os
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.fitting.fit import Fit
from attest._analyses.fitting.reweighting import require_distributions
from attest._analyses.fitting.variances import read_use_t, read_variance
from attest._analyses.survival import drawing
from attest._analyses.survival.curves import Followed, shared_events
from attest._analyses.survival.measures import (
    HAZARD_RATIO,
    RESTRICTED_MEAN,
    RISK,
    FollowUp,
    Measured,
)
from attest._analyses.survival.reading import read_events, read_times
from attest._analyses.survival.results import SurvivalResults, columns_named, describe
from attest._messages import count, fraction
from attest._notes import Note, announce
from attest._report.printable import Printable
from attest._report.summary import Panel, Summary
from attest._storage import codec
from attest.exceptions import DataError

_COLUMNS = {
    "rows": ("rows", ",.0f"),
    "events": ("events", ",.0f"),
    "median": ("median\ntime", ",.5g"),
    "follow_up": ("median\nfollow-up", ",.5g"),
    "last": ("last\ntime", ",.5g"),
}
_HOW = Note(
    "definition",
    "Rows and events are counts, of the rows with any weight. The medians are weighted, and that "
    "of the follow-up treats censoring as the event. A dot is a median that is not reached.",
)


def follow(fit: Fit, time: Any, event: Any, cov_type: Any, cov_kwds: Any, use_t: Any) -> Survival:
    require_distributions(fit, "survival curves")
    design, notes = fit.design, list[Note]()
    variance = read_variance(design, cov_type, cov_kwds)
    time_name, times = read_times(design, time, notes)
    event_name, events = read_events(design, event, notes)
    if np.array_equal(events, design.treated):
        raise DataError(f"{event_name} is the treatment, so it cannot be the event.")
    names, use_t = (time_name, event_name), read_use_t(variance, use_t)
    announce(notes)
    return Survival(FollowUp(fit, variance, use_t, times, events, names, notes))


@codec.saved("survival")
class Survival(Printable):
    """Kaplan and Meier's curves, with treatment and without, for the weights' population.

    Returned by `Weights.survival`. Every standard error allows for the fitted weights.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_recidivism()
    >>> curves = attest.weigh("workprg ~ felon + priors", data).survival("months", "returned")
    >>> curves.table[["rows", "events", "follow_up"]]
             rows  events  follow_up
    treated   672     263       75.0
    control   773     289       74.0
    >>> curves.hazard_ratio().contrast().round(2).to_dict()
    {'estimate': 1.0, 'log_std_err': 0.1, 'lower': 0.83, 'upper': 1.21, 'pvalue': 0.99}
    """

    def __init__(self, follow_up: FollowUp) -> None:
        self._follow_up = follow_up

    def _measured(self, measure: str, time: float = 0.0) -> SurvivalResults:
        found = Measured.of(self._follow_up, measure, time)
        announce(found.notes)
        return SurvivalResults(found)

    def _read_time(self, t: Any) -> float:
        if isinstance(t, bool) or not isinstance(t, numbers.Real) or not float(t) >= 0:
            raise DataError(f"t must be one time of at least 0, not {t!r}.")
        for arm, whose in zip(self._follow_up.arms, ("controls", "treated"), strict=True):
            if t > arm.times[-1]:
                raise DataError(
                    f"The {whose} are followed only until {self._follow_up.names[0]} is "
                    f"{arm.times[-1]:.16g}, so their curve does not reach {t:.16g}."
                )
        for arm in self._follow_up.arms:
            if float(t) > (last := self._follow_up.last_time(arm)):
                raise DataError(
                    f"Some replicate weights drop all of an arm's rows after {last:.16g}, so there "
                    f"is no standard error at {t:g}. Choose an earlier time."
                )
        return float(t)

    def risk(self, t: float) -> SurvivalResults:
        """Estimate the effect on the chance of the event by the time `t`, that time included."""
        return self._measured(RISK, self._read_time(t))

    def restricted_mean(self, t: float) -> SurvivalResults:
        """Estimate the effect on the mean time without the event, up to the time `t`."""
        if not (time := self._read_time(t)):
            raise DataError("A restricted mean needs a time t above 0.")
        return self._measured(RESTRICTED_MEAN, time)

    def hazard_ratio(self) -> SurvivalResults:
        """Estimate the log of the hazard ratio, by Cox's weighted model with Breslow's ties."""
        follow_up = self._follow_up
        sizes = [int(x.sum()) for x in shared_events(follow_up.arms, follow_up.fit.balance_weights)]
        if min(sizes) < 2:
            raise DataError(
                "A hazard ratio needs 2 events in each arm while both are followed, but the "
                f"treated have {count(sizes[1], 'event')} and the controls {sizes[0]:,}. Use "
                "risk()."
            )
        return self._measured(HAZARD_RATIO)

    @property
    def table(self) -> pd.DataFrame:
        """For each arm: its rows and events, its median time and follow-up, and its last time."""
        weights, rows = self._follow_up.fit.balance_weights, []
        for arm in self._follow_up.arms[::-1]:
            censored = Followed.of(arm.rows, self._follow_up.times, ~self._follow_up.events)
            medians = arm.median(weights), censored.median(weights)
            rows.append([len(arm.rows), arm.events.sum(), *medians, arm.times[-1]])
        return pd.DataFrame(rows, ["treated", "control"], list(_COLUMNS))

    @property
    def curves(self) -> pd.DataFrame:
        """The share of each arm without the event, at each time when a curve steps or ends."""
        weights, columns = self._follow_up.fit.balance_weights, {}
        arms = dict(zip(("treated", "control"), self._follow_up.arms[::-1], strict=True))
        ends = [[0, arm.times[-1], *arm.steps(np.inf)] for arm in arms.values()]
        times = np.unique(np.concatenate(ends))
        for name, arm in arms.items():
            shares = arm.curve(weights, arm.times[-1])[
                np.searchsorted(arm.steps(np.inf), times, "right")
            ]
            columns[name] = np.where(times <= arm.times[-1], shares, np.nan)
        return pd.DataFrame(columns, pd.Index(times, name=self._follow_up.names[0]))

    def summary(self) -> Summary:
        """Return a report to print or export."""
        whom = self._follow_up.fit.design.whom
        meaning = f"The weights make both arms stand for {whom}."
        own = describe(self._follow_up, "", [_HOW], meaning)
        return replace(own, variance=[]).summary(
            f"Survival of {whom}", self.table, [Panel(_COLUMNS)], []
        )

    def plot(self, ax: Any = None, alpha: float = 0.05) -> Any:
        """Draw both curves, on `ax` or a new figure, and return the figure.

        The numbers at risk are counts of rows. The intervals are those of `risk` at up to 20 times,
        and their widths are interpolated between those.
        """
        return drawing.curves(self._follow_up, self.curves, fraction("alpha", alpha), ax)

    def save(self, path: str | os.PathLike[str], columns: Any = None) -> None:
        """Write them to one file; see `EffectResults.save`."""
        codec.write(path, self, columns_named(self._follow_up), columns)

    def __repr__(self) -> str:
        events, rows = int(self._follow_up.events.sum()), len(self._follow_up.events)
        return f"<Survival: {count(events, 'event')} in {rows:,} rows; see .summary() and .plot()>"
