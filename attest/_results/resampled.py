"""What every bootstrap result shares: intervals and p-values from the draws."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from attest._inference import intervals
from attest._inference.arms import Arms
from attest._inference.bootstrap import Bootstrap
from attest._inference.clusters import Clusters
from attest._inference.covariance import OfDraws
from attest._inference.strata import Rescaled
from attest._messages import choose, fraction
from attest._report.numbers import BELOW
from attest._report.summary import Panel
from attest._results.describe import Facts
from attest._results.estimates import Estimates, estimate_panel
from attest._solve.tape import Array

_HOW = "Estimates are from the full sample. Standard errors are the draws' standard deviations"
_BY_T = f"{_HOW}. Intervals and p-values widen them for a small sample, and use a t distribution."
_BY_DRAWS = f"{_HOW}, and p-values invert the percentile interval."
_FLOOR = (
    "A p-value marked < is the smallest that this many replicates can show: no draw is on the "
    "other side of 0. More replicates are needed to say how small it is."
)


@dataclass(frozen=True)
class Replicates:
    """A finished bootstrap."""

    job: Bootstrap
    clusters: Clusters | None
    #: The values, with a column for each estimate and NaN for a failure.
    draws: pd.DataFrame
    n_failed: int
    failures: pd.Series
    notes: list[str]
    #: For each method, all its values in each replicate.
    values: Sequence[Array] = ()


def read_kind(kind: Any) -> str:
    return choose("kind of interval", str(kind).lower(), ["t", *intervals.KINDS])


class Resampled(Estimates, ABC):
    """Estimates from the full sample, with inference from a bootstrap's draws."""

    def __init__(
        self, values: Array, d: Array, arms: Sequence[Arms], replicates: Replicates, outcome: Array
    ) -> None:
        """`d` has each unit's influence on each of the values."""
        job, draws = replicates.job, replicates.draws
        complete = draws.dropna(subset=draws.columns[draws.count() > 0]).fillna(0)
        matrix = complete.cov().to_numpy()
        covariance = OfDraws(matrix, d, arms, job.scheme.n_units - 1.0)
        Estimates.__init__(
            self, pd.Series(values, draws.columns), covariance, "bootstrap", True, outcome
        )
        self._bse = draws.std().to_numpy()  # an estimate's own draws count even if another failed
        self._replicates, self.draws = replicates, draws
        self.reps, self.seed = job.reps, job.scheme.seed
        self.n_failed, self.failures = replicates.n_failed, replicates.failures

    @abstractmethod
    def _limits_of(self, j: int, kind: str, alpha: float) -> Array:
        """Return the limits of one estimate, from `_interval`."""

    def _interval(
        self,
        kind: str,
        alpha: float,
        estimate: float,
        draws: pd.Series,
        d: Array,
        errors: Callable[[pd.Index], Array],
    ) -> Array:
        """`d` has each unit's influence, and `errors` gives some replicates' standard errors."""
        alpha, draws = fraction("alpha", alpha), draws.dropna()
        if len(draws) < 2:
            return np.full(2, np.nan)
        own = errors(draws.index) if kind == "studentized" else None
        return intervals.interval(kind, alpha, estimate, draws.to_numpy(), d, own)

    def _percentile_pvalues(self) -> pd.Series:
        pvalues = [intervals.pvalue(x.dropna().to_numpy()) for _, x in self.draws.items()]
        return self._series(np.where(np.isnan(self._bse), np.nan, pvalues))

    def conf_int(
        self,
        alpha: float = 0.05,
        kind: str = "t",
        *,
        simultaneous: bool = False,
        seed: Any = 0,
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

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> result = attest.att("re78 ~ age + re75", "treat ~ age + re75", data).fit()
        >>> result.bootstrap(reps=49, seed=1).conf_int(kind="bca").round()
                  0       1
        ATT   852.0  3434.0
        EY1  5424.0  7350.0
        EY0  3729.0  5298.0
        """
        alpha = self._pointwise(alpha, simultaneous, seed)
        if (kind := read_kind(kind)) == "t":
            return pd.DataFrame(self._limits(alpha, simultaneous), self._params.index.copy())
        limits = [self._limits_of(j, kind, alpha) for j in range(len(self._params))]
        return pd.DataFrame(limits, self._params.index.copy())

    def summary_frame(self, alpha: float = 0.05, kind: str = "t") -> pd.DataFrame:
        """Return the estimates with their errors, tests and limits; see `conf_int`.

        For any kind but ``"t"``, the p-values invert the percentile interval.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> result = attest.att("re78 ~ age + re75", "treat ~ age + re75", data).fit()
        >>> result.bootstrap(reps=49, seed=1).summary_frame().round(2)
             estimate  std_err  statistic  pvalue    lower    upper
        ATT   1710.73   649.80       2.63    0.01   410.82  3010.63
        EY1   6304.24   565.39      11.12    0.00  5157.27  7451.22
        EY0   4593.51   379.78      12.06    0.00  3838.43  5348.60
        """
        frame = self._frame(self.conf_int(alpha, kind))
        if read_kind(kind) == "t":
            return frame
        statistic = frame["statistic"] * self._covariance.widening
        return frame.assign(statistic=statistic, pvalue=self._percentile_pvalues())

    def _resampling_facts(self, kind: str, units: str) -> Facts:
        if isinstance(self._replicates.job.scheme, Rescaled):
            units = "PSUs within strata"
        elif clusters := self._replicates.clusters:
            units = f"{clusters.size:,} clusters by {clusters.name}"
        return [
            ("Resampling", f"{self._replicates.job.scheme.name}, of {units}"),
            ("Replicates", f"{self.reps:,}, of which {self.n_failed:,} failed; seed {self.seed}"),
            ("Interval", kind),
        ]

    def _panel(self, frame: pd.DataFrame, alpha: float, kind: str) -> tuple[Panel, list[str]]:
        """Lay out a table of these estimates, and say how to read it."""
        if read_kind(kind) == "t":
            return estimate_panel(frame, alpha, None), [*self._replicates.notes, _BY_T]
        at_floor = frame["pvalue"] <= 2 / (self.draws.count().reindex(frame.index) + 1)
        formats = [BELOW if floor else ".3f" for floor in at_floor]
        notes = [_FLOOR, _BY_DRAWS] if at_floor.any() else [_BY_DRAWS]
        panel = estimate_panel(frame, alpha, None, pvalue=("p-value", formats))
        return panel, self._replicates.notes + notes
