"""Bootstrap results, for one method or for a comparison."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from attest._inference import intervals
from attest._inference.bootstrap import Bootstrap
from attest._inference.clusters import Clusters
from attest._inference.covariance import FixedDf
from attest._messages import choose, count, fraction
from attest._report import plots
from attest._report.numbers import BELOW
from attest._report.summary import Summary
from attest._results import describe
from attest._results.contrasts import Contrast
from attest._results.estimates import Estimates, estimate_panel
from attest._results.findings import Context, Findings
from attest._solve.tape import Array
from attest.exceptions import DataError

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


class BootstrapResults(Estimates):
    """Estimates refitted on resamples.

    Returned by `EffectResults.bootstrap`, where the estimates are the effect, EY1 and EY0, and by
    `Comparison.bootstrap`, where they are each method's effect. `bse` is the standard deviation of
    the draws. `cov_params`, `t_test` and `wald_test` use their covariance, over the replicates
    in which nothing failed.

    Attributes
    ----------
    draws : pandas.DataFrame
        A row for each replicate that succeeded, indexed by its number. In a comparison, a
        method that failed on a replicate has NaN there.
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
    >>> boot.draws.shape, boot.n_failed
    ((49, 3), 0)
    """

    def __init__(
        self,
        replicates: Replicates,
        findings: Sequence[Findings],
        context: Context,
        side_by_side: bool,
    ) -> None:
        job, draws, design = replicates.job, replicates.draws, context.design
        #: For each estimate, its method and its place among that method's values.
        self._places = [(j, 0) if side_by_side else (0, j) for j in range(draws.shape[1])]
        values = [findings[method].estimate.values[j] for method, j in self._places]
        covariance = FixedDf(draws.dropna().cov().to_numpy(), job.scheme.n_units - 1.0)
        super().__init__(pd.Series(values, draws.columns), covariance, "bootstrap", False, design.y)
        self._bse = draws.std().to_numpy()  # a method's own draws count even if another failed
        self._replicates, self._findings, self._design = replicates, findings, design
        self._side_by_side = side_by_side
        self.model, self.nobs, self.draws = context.model, design.nobs, draws
        self.reps, self.seed = job.reps, job.scheme.seed
        self.n_failed, self.failures = replicates.n_failed, replicates.failures

    @cached_property
    def _covariances(self) -> list[Array]:
        """Each replicate's own covariance, by method. This runs them all again."""
        return self._replicates.job.covariances()

    def _interval(
        self,
        kind: str,
        alpha: float,
        estimate: float,
        draws: pd.Series,
        method: int,
        slopes: tuple[Array, Array],
    ) -> Array:
        """Return limits for a function of a method's values.

        `slopes` has its derivatives in those values: at the estimate, and at each draw.
        """
        kind = choose("kind of interval", str(kind).lower(), intervals.KINDS)
        alpha, draws, errors = fraction("alpha", alpha), draws.dropna(), None
        if len(draws) < 2:
            return np.full(2, np.nan)
        influence = self._findings[method].estimate.influence
        d = self._replicates.job.scheme.by_unit(influence) @ slopes[0]
        if kind == "studentized":
            each = self._covariances[method][draws.index]
            errors = np.sqrt(np.abs(np.einsum("...i,...ij,...j", slopes[1], each, slopes[1])))
        return intervals.interval(kind, alpha, estimate, draws.to_numpy(), d, errors)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for zero, from inverting the percentile interval."""
        pvalues = [intervals.pvalue(x.dropna().to_numpy()) for _, x in self.draws.items()]
        return pd.Series(pvalues, self._params.index.copy())

    def conf_int(self, alpha: float = 0.05, kind: str = "percentile") -> pd.DataFrame:
        """Return confidence limits, in columns 0 and 1.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        kind : {"percentile", "basic", "normal", "bca", "studentized"}
            BCa takes its acceleration from the influence values. The first studentized
            interval runs the replicates again, to get each one's standard error.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> result = attest.att("re78 ~ age + re75", "treat ~ age + re75", data).fit()
        >>> result.bootstrap(reps=49, seed=1).conf_int(kind="bca").shape
        (3, 2)
        """
        limits = []
        for (method, j), (name, draws) in zip(self._places, self.draws.items(), strict=True):
            slope = np.eye(len(self._findings[method].estimate.values))[j]
            estimate = self._params[str(name)]
            limits.append(self._interval(kind, alpha, estimate, draws, method, (slope, slope)))
        return pd.DataFrame(limits, self._params.index.copy())

    def contrast(
        self, name: str = "ratio", alpha: float = 0.05, kind: str = "percentile"
    ) -> pd.Series:
        """Compare EY1 with EY0 on the log scale, as `EffectResults.contrast` does, by the draws.

        Parameters
        ----------
        name : {"ratio", "odds_ratio", "percent"}
        alpha, kind
            As in `conf_int`.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> result = attest.att("re78 ~ age + re75", "treat ~ age + re75", data).fit()
        >>> print(result.bootstrap(reps=19, seed=1).contrast("ratio")["estimate"].round(3))
        1.372
        """
        if self._side_by_side:
            raise DataError("Contrasts are for one method: use model.fit(method).bootstrap().")
        y, means = self._design.y, self._findings[0].estimate.values[1:]
        contrast, drawn = (
            Contrast.read(name, self._design, means),
            self.draws[["EY1", "EY0"]].to_numpy(),
        )
        if undefined := int((~contrast.defined(drawn, 1e-13 * np.abs(y).max())).sum()):
            raise DataError(
                f"The {name} is undefined in {count(undefined, 'replicate')}, where EY1 or EY0 is "
                f"not {contrast.domain}. Report the difference, or try scheme='bayesian'."
            )
        estimate = float(contrast.log(means))
        draws = pd.Series(contrast.log(drawn), self.draws.index)
        slopes = contrast.slopes(means), contrast.slopes(drawn)
        limits = self._interval(kind, alpha, estimate, draws, 0, slopes)
        return contrast.report(estimate, draws.std(), limits, intervals.pvalue(draws.to_numpy()))

    def summary_frame(self, alpha: float = 0.05, kind: str = "percentile") -> pd.DataFrame:
        """Return the estimates with their errors, tests and limits; see `conf_int`.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> result = attest.att("re78 ~ age + re75", "treat ~ age + re75", data).fit()
        >>> result.bootstrap(reps=19, seed=1).summary_frame().shape
        (3, 6)
        """
        return self._frame(self.conf_int(alpha, kind))

    def summary(self, alpha: float = 0.05, kind: str = "percentile") -> Summary:
        """Return a report to print or export; see `conf_int` for the arguments.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> result = attest.att("re78 ~ age + re75", "treat ~ age + re75", data).fit()
        >>> "19, of which 0 failed" in str(result.bootstrap(reps=19, seed=1).summary())
        True
        """
        design, frame = self._design, self.summary_frame(alpha, kind)
        methods, clusters = [x.method for x in self._findings], self._replicates.clusters
        units = f"{clusters.size:,} clusters by {clusters.name}" if clusters else "rows"
        facts = [
            *describe.model_facts(design, methods),
            *describe.sample_facts(design),
            ("Resampling", f"{self._replicates.job.scheme.name}, of {units}"),
            ("Replicates", f"{self.reps:,}, of which {self.n_failed:,} failed; seed {self.seed}"),
            ("Interval", kind),
        ]
        notes = [
            "Estimates are from the full sample. Standard errors are the standard deviations of "
            "the draws, and p-values invert the percentile interval.",
            *self._replicates.notes,
            *describe.model_notes(design, methods, None),
            *(text for x in self._findings for text in x.caveats.notes + x.caveats.warnings),
        ]
        if not self._side_by_side:
            facts = describe.method_fact(methods[0]) + facts
            meaning = describe.meaning(design, methods[0], self._params.to_numpy(), self._bse)
            notes = [meaning, *notes, *self._findings[0].caveats.overlap_warnings]
        at_floor = frame["pvalue"] <= 2 / (self.draws.count() + 1)
        if at_floor.any():
            notes.insert(1, _FLOOR)
        formats = [BELOW if floor else ".3f" for floor in at_floor]
        panel = estimate_panel(frame, alpha, None, pvalue=("p-value", formats))
        return Summary(f"Bootstrap of the {design.estimand.name}", facts, frame, [panel], notes)

    def plot(self, ax: Any = None) -> Any:
        """Draw the distribution of the effect, on `ax` or a new figure, and return the figure.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> result = attest.att("re78 ~ age + re75", "treat ~ age + re75", data).fit()
        >>> figure = result.bootstrap(reps=19, seed=1).plot()
        """
        label = f"{self._design.estimand.name} on {self._design.outcome_name}"
        if self._side_by_side:
            return plots.boxes(self.draws, 0, None, label, ax)
        draws, limits = self.draws.iloc[:, 0].to_numpy(), self.conf_int().to_numpy()[0]
        return plots.distribution(draws, self._params.iloc[0], limits, label, ax)

    def __repr__(self) -> str:
        return f"<BootstrapResults: {self.reps:,} replicates, {self.n_failed:,} failed>"
