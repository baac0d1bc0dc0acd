"""Bootstrap results, for one method or for a comparison."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from attest._inference import intervals
from attest._inference.arms import Arms
from attest._inference.jackknife import shrinkage
from attest._inference.rare import Margins, RareEvents
from attest._inference.variance import Sandwich
from attest._messages import count
from attest._report import plots
from attest._report.summary import Summary
from attest._results import describe, learning, risks
from attest._results.contrasts import Contrast
from attest._results.estimates import About
from attest._results.findings import Context, Findings
from attest._results.resampled import Replicates, Resampled, read_kind
from attest._solve.tape import Array
from attest.exceptions import DataError


class BootstrapResults(Resampled):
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
    >>> boot.bse.round().to_dict()
    {'ATT': 650.0, 'EY1': 565.0, 'EY0': 380.0}
    """

    def __init__(
        self,
        replicates: Replicates,
        findings: Sequence[Findings],
        arms: Sequence[Arms],
        context: Context,
        side_by_side: bool,
    ) -> None:
        design = context.design
        #: For each estimate, its method and its place among that method's values.
        self._places = [
            (j, 0) if side_by_side else (0, j) for j in range(replicates.draws.shape[1])
        ]
        values = [findings[method].estimate.values[j] for method, j in self._places]
        influence = [findings[method].estimate.influence[:, j] for method, j in self._places]
        d = replicates.job.scheme.by_unit(np.column_stack(influence))
        own_arms = [arms[method] for method, _ in self._places]
        super().__init__(np.array(values), d, own_arms, replicates, design.y)
        self._arms = arms
        self._findings, self._design, self._side_by_side = findings, design, side_by_side
        self.model, self.nobs, self._context = context.model, sum(design.counts), context

    def _learner_notes(self) -> list[str]:
        design, methods = self._design, [x.method for x in self._findings]
        learned = [x for x in self._findings if learning.uses_learners(design, x.method)]
        doubts = learning.doubts(learned[0], self._context) if learned else []
        return learning.notes(design, methods, doubts)

    def _about(self) -> About:
        methods = [x.method for x in self._findings]
        about = describe.about(self._design, methods, Sandwich(self._replicates.clusters))
        return about._replace(on_intervals=(risks.NOTE,) if any(self._rare) else ())

    @cached_property
    def _rare(self) -> list[RareEvents | None]:
        """For each method, its events if they are rare."""
        most, found = self._replicates.job.scheme.n_units - 1, []
        for own, arms, draws in zip(
            self._findings, self._arms, self._replicates.values, strict=True
        ):
            cov = pd.DataFrame(draws).cov().to_numpy() / shrinkage(np.array(max(arms.q))) ** 2
            found.append(risks.rare_events(self._design, own, cov, min(most, arms.df())))
        return found

    def _skewed(self, contrast: Array) -> Margins | None:
        if not self._side_by_side:
            return risks.margins(self._rare[0], contrast)
        if len(used := np.flatnonzero(contrast)) != 1 or np.isnan(self._bse[used[0]]):
            return None
        own = risks.margins(self._rare[used[0]], np.eye(3)[0])
        return own and partial(risks.scaled, own, contrast[used[0]])

    @cached_property
    def _covariances(self) -> list[Array]:
        """Each replicate's own covariance, by method. This runs them all again."""
        return self._replicates.job.covariances()

    def _function_limits(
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
        influence = self._findings[method].estimate.influence
        d = self._replicates.job.scheme.by_unit(influence) @ slopes[0]

        def errors(replicates: pd.Index) -> Array:
            each = self._covariances[method][replicates]
            return np.sqrt(np.abs(np.einsum("...i,...ij,...j", slopes[1], each, slopes[1])))

        return self._interval(kind, alpha, estimate, draws, d, errors)

    def _limits_of(self, j: int, kind: str, alpha: float) -> Array:
        method, place = self._places[j]
        slope = np.eye(len(self._findings[method].estimate.values))[place]
        estimate, draws = self._params.iloc[j], self.draws.iloc[:, j]
        return self._function_limits(kind, alpha, estimate, draws, method, (slope, slope))

    def contrast(self, name: str = "ratio", alpha: float = 0.05, kind: str = "t") -> pd.Series:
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
        contrast = Contrast.read(name, self._design, means)
        estimate, kind, about = float(contrast.log(means)), read_kind(kind), self._about_inference()
        if kind == "t" and (events := self._rare[0]):  # some replicates may have no events at all
            slopes = contrast.slopes(means)
            limits, pvalue = contrast.of_rare_events(events, estimate, alpha)
            error = np.sqrt(abs(slopes @ self._cov @ slopes))
            return contrast.report(estimate, error, limits, pvalue, alpha, about)
        drawn = self.draws[["EY1", "EY0"]].to_numpy()
        if undefined := int((~contrast.defined(drawn, 1e-13 * np.abs(y).max())).sum()):
            raise DataError(
                f"The {name} is undefined in {count(undefined, 'replicate')}, where EY1 or EY0 is "
                f"not {contrast.domain}. Report the difference, or try scheme='bayesian'."
            )
        draws, slopes = pd.Series(contrast.log(drawn), self.draws.index), contrast.slopes(means)
        if kind == "t":
            error = draws.std() * self._covariance.widening[0]
            limits, pvalue = self._by_t(estimate, error, slopes[None], alpha)
        else:
            both = slopes, contrast.slopes(drawn)
            limits = self._function_limits(kind, alpha, estimate, draws, 0, both)
            pvalue = intervals.pvalue(draws.to_numpy())
            about = about._replace(least_pvalue=2 / (len(draws) + 1), on_intervals=())
        return contrast.report(estimate, draws.std(), limits, pvalue, alpha, about)

    def summary(self, alpha: float = 0.05, kind: str = "t") -> Summary:
        """Return a report to print or export; see `conf_int` for the arguments.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> result = attest.att("re78 ~ age + re75", "treat ~ age + re75", data).fit()
        >>> print(result.bootstrap(reps=19, seed=1).summary())
        Bootstrap of the ATT
        ...
        Replicates:        19, of which 0 failed; seed 1
        ...
        """
        design, frame = self._design, self.summary_frame(alpha, kind)
        methods = [x.method for x in self._findings]
        panel, notes = self._panel(frame, alpha, kind)
        notes += self._about().on_intervals if read_kind(kind) == "t" else ()
        facts = describe.model_facts(design, methods) + describe.sample_facts(design)
        facts += self._resampling_facts(kind, "rows")
        notes += describe.model_notes(design, methods, None)
        notes += [text for x in self._findings for text in x.caveats.warnings + x.caveats.notes]
        meaning = ""
        if not self._side_by_side:
            facts = describe.method_fact(methods[0]) + facts
            meaning = describe.meaning(design, methods[0], self._params.to_numpy(), self._bse)
            notes = self._findings[0].caveats.overlap_warnings + notes
        notes = [*self._learner_notes(), *notes, describe.reading(design, meaning)]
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
