"""Bootstrap results, for one method or for a comparison."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from attest._core import intervals
from attest._core.covariance import by_unit
from attest._core.estimate import EXPAND
from attest._core.resampling import SCHEMES, Analysis, Scheme, resample
from attest._core.tape import Array
from attest._core.workers import entropy
from attest._messages import choose, count, fraction, warn, whole_number
from attest._report import plots
from attest._report.summary import Summary
from attest._results import describe
from attest._results.contrasts import Contrast
from attest._results.fitting import Fit
from attest._results.inference import estimate_frame, estimate_panel
from attest._results.options import read_groups
from attest.exceptions import DataError

if TYPE_CHECKING:
    from attest._model import ATT

_REMEDY = "scheme='bayesian' keeps every row, so it fails less often."


def count_failures(causes: Array, names: Sequence[object]) -> pd.Series:
    """Count failed replicates by cause. With several methods, the cause names the method."""
    labels = [
        cause if len(names) == 1 else f"{name}: {cause}"
        for name, column in zip(names, causes.T, strict=True)
        for cause in column[column != ""]
    ]
    return pd.Series(labels, dtype=object).astype(str).value_counts().rename("failures")


def failure_note(causes: Array, failures: pd.Series, remedy: str = "") -> list[str]:
    """Describe the failed replicates, and warn if they are above 1%."""
    n_failed = int((causes != "").any(axis=1).sum())
    if not n_failed:
        return []
    reasons = "; ".join(f"{cause} ({number})" for cause, number in failures.items())
    note = (
        f"{n_failed} of {count(len(causes), 'replicate')} ({n_failed / len(causes):.1%}) failed "
        f"and are left out: {reasons}. The rest may understate the uncertainty."
    )
    if n_failed > len(causes) / 100:
        warn(f"{note} {remedy}".strip())
    return [note]


class BootstrapResults:
    """Estimates refitted on resamples.

    Returned by `ATTResults.bootstrap`, where the estimates are ATT, EY1 and EY0, and by
    `Comparison.bootstrap`, where they are each method's ATT.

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
        model: ATT,
        fits: Sequence[Fit],
        side_by_side: bool,
        reps: int,
        seed: Any,
        scheme: str,
        groups: Any,
        n_jobs: int | None,
    ) -> None:
        design = model._problem.design
        self.model, self.nobs, self.cov_type = model, design.nobs, "bootstrap"
        self.reps, self.seed = whole_number("reps", reps, 2), entropy(seed)
        self._fits, self._side_by_side, self._n_jobs = fits, side_by_side, n_jobs
        self._methods, options = [fit.method for fit in fits], fits[0].options
        clusters = design.vectors.get("groups") if options.groups is None else options.groups
        self._groups_name = options.groups_name
        if groups is not None:
            clusters, self._groups_name = read_groups(design, groups)
        self._units = design.order if clusters is None else clusters
        name = choose("scheme", scheme, SCHEMES)
        self._scheme = Scheme.of(name, self.seed, self._units, design.n_control)

        names = [method.name for method in self._methods]
        labels = names if side_by_side else ["ATT", "EY1", "EY0"]
        self._params = pd.Series(self._pick(np.array([fit.params for fit in fits])), labels)
        values, causes = self._resample(errors=False)
        self.draws = pd.DataFrame(values, columns=labels).dropna(how="all")
        self.draws.index.name = "replicate"
        self.n_failed = int((causes != "").any(axis=1).sum())
        self.failures = count_failures(causes, names)
        if self.draws.count().max() < 2:
            raise DataError(
                f"{self.n_failed} of {reps} replicates failed ({self.failures.index[0]}), so "
                f"there is no interval. {_REMEDY}"
            )
        self._notes = failure_note(causes, self.failures, _REMEDY)

    def _pick(self, values: Array) -> Array:
        """Go from (..., method, ATT/EY1/EY0) to this object's estimates."""
        return values[..., 0] if self._side_by_side else values[..., 0, :]

    def _resample(self, errors: bool) -> tuple[Array, Array]:
        samples = self.model._problem.samples(self._methods)
        analysis = Analysis(samples, self._methods, self._fits[0].starts, self._units)
        values, causes = resample([analysis], self._scheme, self.reps, self._n_jobs, errors)
        return (values if errors else self._pick(values)), causes

    @cached_property
    def _covariances(self) -> Array:
        """Each replicate's own covariance of (EY1, EY0). This runs them all again."""
        return self._resample(errors=True)[0]

    def _interval(
        self, kind: str, alpha: float, estimate: float, draws: pd.Series, fit: int, slopes: Any
    ) -> Array:
        """Return limits for a function of (EY1, EY0), whose slopes are `slopes(means)`."""
        kind = choose("kind of interval", str(kind).lower(), intervals.KINDS)
        alpha, draws, errors = fraction("alpha", alpha), draws.dropna(), None
        if len(draws) < 2:
            return np.full(2, np.nan)
        influence = self._fits[fit].influence
        d = by_unit(influence, self._units) @ slopes(self._fits[fit].params[1:])
        if kind == "studentized":
            each = self._covariances[draws.index, fit]
            slope = np.broadcast_to(slopes(each[:, :, 0]), (len(draws), 2))
            errors = np.sqrt(np.abs(np.einsum("ri,rij,rj->r", slope, each[:, :, 1:], slope)))
        return intervals.interval(kind, alpha, estimate, draws.to_numpy(), d, errors)

    @property
    def params(self) -> pd.Series:
        """The estimates from the full sample."""
        return pd.Series(self._params.to_numpy(), self._params.index.copy(), copy=True)

    @property
    def bse(self) -> pd.Series:
        """The standard deviations of the draws."""
        return self.draws.std().set_axis(self._params.index.copy())

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its bootstrap standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for zero, from inverting the percentile interval."""
        pvalues = [intervals.pvalue(x.dropna().to_numpy()) for _, x in self.draws.items()]
        return pd.Series(pvalues, self._params.index.copy())

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the draws, over replicates in which nothing failed.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> result = attest.att("re78 ~ age + re75", "treat ~ age + re75", data).fit()
        >>> result.bootstrap(reps=19, seed=1).cov_params().shape
        (3, 3)
        """
        return self.draws.dropna().cov()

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
        for j, (_, draws) in enumerate(self.draws.items()):
            fit, column = (j, 0) if self._side_by_side else (0, j)
            estimate = self._params.iloc[j]
            limits.append(
                self._interval(kind, alpha, estimate, draws, fit, lambda _, c=column: EXPAND[:, c])
            )
        return pd.DataFrame(limits, self._params.index.copy())

    def contrast(
        self, name: str = "ratio", alpha: float = 0.05, kind: str = "percentile"
    ) -> pd.Series:
        """Compare EY1 with EY0 on the log scale, as `ATTResults.contrast` does, by the draws.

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
        y, means = self.model._problem.design.y, self._fits[0].params[1:]
        contrast, drawn = Contrast.read(name, y, means), self.draws[["EY1", "EY0"]].to_numpy()
        if undefined := int((~contrast.defined(drawn, 1e-13 * np.abs(y).max())).sum()):
            raise DataError(
                f"The {name} is undefined in {count(undefined, 'replicate')}, where EY1 or EY0 is "
                f"not {contrast.domain}. Report the ATT, or try scheme='bayesian'."
            )
        estimate, draws = (
            float(contrast.log(means)),
            pd.Series(contrast.log(drawn), self.draws.index),
        )
        limits = self._interval(kind, alpha, estimate, draws, 0, contrast.slopes)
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
        return estimate_frame(self, self.conf_int(alpha, kind))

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
        problem, frame = self.model._problem, self.summary_frame(alpha, kind)
        units = f"{self._scheme.n_units:,} clusters by {self._groups_name}"
        facts = [
            *([] if self._side_by_side else describe.method_fact(self._methods[0])),
            *describe.model_facts(problem, self._methods),
            *describe.sample_facts(problem),
            ("Resampling", f"{self._scheme.name}, of {units if self._groups_name else 'rows'}"),
            ("Replicates", f"{self.reps:,}, of which {self.n_failed:,} failed; seed {self.seed}"),
            ("Interval", kind),
        ]
        notes = [
            *([] if self._side_by_side else [describe.MEANING]),
            "Estimates are from the full sample. Standard errors are the standard deviations of "
            "the draws, and p-values invert the percentile interval.",
            *self._notes,
            *describe.model_notes(problem, self._methods, None),
            *(x for fit in self._fits for x in fit.notes + fit.warnings),
            *(x for fit in self._fits[: not self._side_by_side] for x in fit.overlap_warnings),
        ]
        panel = estimate_panel(frame, alpha, None)
        return Summary("Bootstrap of the ATT", facts, frame, [panel], notes)

    def plot(self, ax: Any = None) -> Any:
        """Draw the distribution of the ATT, on `ax` or a new figure, and return the figure.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> result = attest.att("re78 ~ age + re75", "treat ~ age + re75", data).fit()
        >>> figure = result.bootstrap(reps=19, seed=1).plot()
        """
        label = f"ATT on {self.model.endog_names}"
        if self._side_by_side:
            return plots.boxes(self.draws, 0, None, label, ax)
        draws, limits = self.draws["ATT"].to_numpy(), self.conf_int().to_numpy()[0]
        return plots.distribution(draws, self._params["ATT"], limits, label, ax)

    def __repr__(self) -> str:
        return f"<BootstrapResults: {self.reps:,} replicates, {self.n_failed:,} failed>"
