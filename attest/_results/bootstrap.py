"""The bootstrap of any result."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from attest._inference import intervals
from attest._inference.clusters import Clusters
from attest._inference.draws import Replicates, first_cause
from attest._inference.strata import Rescaled
from attest._messages import choose
from attest._notes import Note, Topic
from attest._report import plots
from attest._report.numbers import BELOW, PVALUE
from attest._report.summary import Panel, Summary
from attest._results.contrasts import LogRatios
from attest._results.description import About, Description, clusters_name
from attest._results.estimates import Estimates
from attest._results.failures import count_failures, failure_note, warn_of_failures
from attest._solve.tape import Array
from attest._storage.codec import saved
from attest.exceptions import DataError

B = TypeVar("B", bound="BootstrapResults")
_HOW = "Estimates are from the full sample. Standard errors are the draws' standard deviations"
_BY_T = Note(
    "bootstrap",
    f"{_HOW}. Intervals and p-values widen them for a small sample, and use a t distribution.",
)
_BY_DRAWS = Note("bootstrap", f"{_HOW}, and p-values invert the percentile interval.")
_FLOOR = Note(
    "least_pvalue",
    "A p-value marked < is the smallest that this many replicates can show: no draw is on the "
    "other side of 0. More replicates are needed to say how small it is.",
)


@saved("bootstrap")
class BootstrapResults(Estimates):
    """A result's estimates, refitted on resamples.

    Returned by any result's ``bootstrap``, whose estimates it has. `bse` is the standard deviation
    of the draws. `cov_params`, `t_test` and `wald_test` use their covariance, over the replicates
    in which nothing failed.

    Attributes
    ----------
    draws : pandas.DataFrame
        A row for each replicate that succeeded, indexed by its number. A method or a subgroup
        that failed on a replicate has NaN there.
    reps, n_failed : int
        The replicates that were drawn, and those in which a fit failed.
    failures : pandas.Series
        The failures, counted by cause.
    seed : int
        Passing this as the seed gives the same draws again.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_lalonde("experimental")
    >>> result = attest.att("re78 ~ age + re75", "treat ~ age + re75", data).fit()
    >>> boot = result.bootstrap(reps=49, seed=1)
    >>> boot.bse.round().to_dict()
    {'ATT': 650.0, 'EY1': 565.0, 'EY0': 380.0}
    """

    def __init__(self, source: Any, replicates: Replicates, clusters: Clusters | None) -> None:
        estimate = source._estimate.resampled(replicates)
        super().__init__(estimate, source._index, source._models, "bootstrap", source._names)
        self._source, self._replicates, self._clusters = source, replicates, clusters
        self._labels, self._aggregates = source._labels, source._aggregates
        self._has_overall = source._has_overall
        self.reps, self.seed = replicates.reps, replicates.scheme.seed
        draws = pd.DataFrame(estimate.drawn, columns=self._index.copy(), copy=True)
        self.draws = draws.dropna(how="all").rename_axis("replicate")
        self._causes, names = self._failures()
        self.n_failed = int((self._causes != "").any(axis=1).sum())
        self.failures = count_failures(self._causes, names)

    def _failures(self) -> tuple[Array, list[str]]:
        """Return the causes by replicate: for each fit that stands alone, or else for the whole."""
        whole = self._whole() if self._has_overall else None
        estimates = [self._estimate, whole._estimate] if whole else [self._estimate]
        counted = [x.draws.causes[:, ~x.has_no_error(x.each)] for x in estimates if x.draws]
        if self._source._separate:
            kept = ~self._estimate.has_no_error(self._estimate.each)
            return counted[0], list(np.array(self._names)[kept])
        return first_cause(np.hstack([*counted, np.full((self.reps, 1), "")]))[:, None], [""]

    def _checked(self: B) -> B:
        """Refuse a bootstrap that gives no interval, and warn of one that often failed."""
        if self._estimate.has_no_error(self._estimate.each).all():
            raise DataError(" ".join(map(str, self._on_intervals(self._estimate)[:1])))
        rescaled = isinstance(self._replicates.scheme, Rescaled)
        remedy = "Merge rare levels." if rescaled else _BAYESIAN
        remedy = "" if self._replicates.scheme.name == "bayesian" else remedy
        if self.draws.count().max() < 2:
            raise DataError(
                f"{self.n_failed} of {self.reps} replicates failed ({self.failures.index[0]}), so "
                f"there is no interval. {remedy}".strip()
            )
        warn_of_failures(self._causes, self.failures, remedy)
        return self

    def _about(self) -> About:
        about = self._source._about()
        sizes = {k: x for k, x in about.sizes.items() if k not in _OF_THE_FIT}
        if self._clusters:
            sizes["Clusters"] = self._clusters.size
        return about._replace(
            sizes=sizes,
            clustered_by=clusters_name(self._clusters),
            choices={**about.choices, "Bootstrap": self._replicates.scheme.name},
        )

    def _describe(self, kind: str = "t") -> Description:
        scheme, clusters = self._replicates.scheme, self._clusters
        units = f"{clusters.size:,} clusters by {clusters.name}" if clusters else f"{scheme.unit}s"
        units = "PSUs within strata" if isinstance(scheme, Rescaled) else units
        variance = [
            ("Resampling", f"{scheme.name}, of {units}"),
            ("Replicates", f"{self.reps:,}, of which {self.n_failed:,} failed; seed {self.seed}"),
            ("Interval", kind),
        ]
        own = self._source._describe()
        remarks = [x for x in own.remarks if x.topic is not Topic.VARIANCE]
        remarks = [x for x in remarks if x.kind != "stand_in_weights"]
        return replace(own, variance=variance, remarks=remarks)

    def _on_intervals(self, estimate: Any) -> list[Note]:
        return list(self._source._on_intervals(estimate))

    def _columns(self) -> list[Hashable]:
        return [*self._source._columns(), *([self._clusters.name] if self._clusters else [])]

    def _whole(self) -> Estimates | None:
        whole = self._source._whole()
        return whole and BootstrapResults(whole, self._replicates, self._clusters)

    def _log_ratios(self, name: str) -> LogRatios:
        return self._source._log_ratios(name).map(lambda x: x.resampled(self._replicates))

    def bootstrap(self, *args: Any, **kwargs: Any) -> Any:
        """Bootstrap the same result afresh. See `EffectResults.bootstrap`."""
        return self._source.bootstrap(*args, **kwargs)

    def transform(self, function: Callable[[pd.Series], Any]) -> BootstrapResults:
        """Apply a function of `params` to each draw; see `EffectResults.transform`."""
        replicates = replace(self._replicates, transformed=dict(self._replicates.transformed))
        source = self._source.transform(function)
        return BootstrapResults(source, replicates, self._clusters)._checked()

    def contrast(self, name: str = "ratio", alpha: float = 0.05, kind: str = "t") -> Any:
        """Compare EY1 with EY0 on the log scale, as `EffectResults.contrast` does, by the draws.

        Parameters
        ----------
        name : {"ratio", "odds_ratio", "percent"}
        alpha, kind
            As in `conf_int`.
        """
        return self._contrast(name, alpha, read_kind(kind))

    def conf_int(
        self, alpha: float = 0.05, kind: str = "t", *, simultaneous: bool = False, seed: Any = 0
    ) -> pd.DataFrame:
        """Return confidence limits, in columns 0 and 1.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        kind : {"t", "percentile", "basic", "normal", "bca", "studentized"}
            ``"t"`` is the estimate plus or minus a t quantile times the draws' standard deviation,
            widened for a small arm. The others are the textbook's, and need many units.
            BCa takes its acceleration from the influence values. The first studentized
            interval runs the replicates again, to get each one's standard error.
        simultaneous, seed
            As in `EffectResults.conf_int`.
        """
        return self._conf_int(alpha, read_kind(kind), simultaneous, seed)

    def summary_frame(self, alpha: float = 0.05, kind: str = "t") -> pd.DataFrame:
        """Return the estimates with their errors, tests and limits; see `conf_int`.

        For any kind but ``"t"``, the p-values invert the percentile interval.
        """
        return self._frame(alpha, read_kind(kind))

    def summary(self, alpha: float = 0.05, kind: str = "t") -> Summary:
        """Return a report to print or export; see `conf_int` for the arguments."""
        frame, own = self.summary_frame(alpha, kind), self._describe(kind)
        panel, notes = self._panel(frame, alpha, kind)
        said = self._on_intervals(self._estimate)
        notes += [x for x in said if read_kind(kind) == "t" or x.kind not in _ONLY_FOR_T]
        return own.summary(f"Bootstrap of {own.subject}", frame, [panel], notes)

    def _panel(self, frame: pd.DataFrame, alpha: float, kind: str) -> tuple[Panel, list[Note]]:
        """Lay out a table of these estimates, and say how to read it."""
        panel = self._source._layout(frame, alpha, None)
        notes = failure_note(self._causes, self.failures)
        if read_kind(kind) == "t":
            return panel, [*notes, _BY_T]
        at_floor = frame["pvalue"] <= 2 / (self.draws.count().reindex(frame.index) + 1)
        formats = [BELOW if floor else PVALUE for floor in at_floor]
        notes += [_FLOOR, _BY_DRAWS] if at_floor.any() else [_BY_DRAWS]
        return Panel({**panel.columns, "pvalue": ("p-value", formats)}), notes

    def plot(self, ax: Any = None) -> Any:
        """Draw the draws, on `ax` or a new figure, and return the figure.

        Methods and subgroups get a box each. Otherwise it is a histogram of the first estimate.
        """
        about = self._about()
        label = about.label
        if self._source._separate:
            rows = ", ".join(map(str, self._index.names))
            draws = self.draws.rename(columns=about.labels if rows == "method" else {})
            return plots.boxes(draws, 0, None, label, ax, "Method" if rows == "method" else rows)
        first, limits = self.draws.iloc[:, 0].dropna().to_numpy(), self.conf_int().to_numpy()[0]
        label = label if self._names[0] == about.estimand else self._names[0]
        return plots.distribution(first, self._estimate.values[0], limits, label, ax)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.reps:,} replicates, {self.n_failed:,} failed>"


_OF_THE_FIT = ("Clusters", "Effective treated", "Effective controls", "Effective source")
_BAYESIAN = "scheme='bayesian' keeps every row, so it fails less often."
#: The kinds of note that do not hold for the intervals which are read off the draws.
_ONLY_FOR_T = ("rare_events", "nonlinear", "unbounded_interval")


def read_kind(kind: Any) -> str:
    return choose("kind of interval", str(kind).lower(), ["t", *intervals.KINDS])
