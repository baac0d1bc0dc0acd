"""How strong an unmeasured confounder would have to be."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.fitting import learner_bias
from attest._analyses.fitting.fit import Fit
from attest._analyses.fitting.ratios import log_ratio
from attest._analyses.sensitivity import evalues, sensitivity_plots
from attest._analyses.sensitivity.benchmarks import RESIDUALS, Strength, read_residuals, strengths
from attest._analyses.sensitivity.bounds import BOUNDS, LARGEST_FACTOR, Bounds, kappa
from attest._estimators.methods import RAW
from attest._messages import choose, fraction
from attest._notes import Note, on_rows
from attest._report.facts import covariance_fact, method_fact, sample_facts
from attest._report.numbers import shared_spec, show
from attest._report.printable import Printable
from attest._report.summary import Panel, Summary
from attest._results import contrasts
from attest._results.description import NOTHING
from attest._solve.tape import Array
from attest.exceptions import AttestError, DataError

_NO_PROOF = Note(
    "reading",
    "These figures say what a confounder would take, and not whether there is one. A large value "
    "proves nothing: weigh it against what you know of the subject.",
)


class Sensitivity(Printable):
    """Bounds on an effect if a confounder was left out.

    Returned by `EffectResults.sensitivity`.

    Attributes
    ----------
    rv, rv_alpha : float
        The share of the remaining variation, in both the outcome and the weights, that a
        confounder must explain for a bound to reach ``value``; and for a confidence bound to.
    sigma2, nu2 : float
        The outcome's residual variance and the weights' second moment.
    benchmarks : pandas.DataFrame
        For each benchmark, its strengths ``cy`` and ``cd``, the ``change`` in the estimate
        without it and the correlation ``rho`` that this implies. Then the columns of `bounds`
        for a confounder of those strengths that acts as adversely as it can. They are never
        narrower than the change. ``benchmark_times`` multiplies ``cy`` and ``cd``.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_nhefs()
    >>> result = attest.att("wt82_71 ~ age + wt71", "qsmk ~ age + wt71", data).fit()
    >>> result.sensitivity()
    <Sensitivity: robustness value 36.0%; see .summary() and .plot()>
    """

    def __init__(
        self, fit: Fit, benchmark: Any, value: float, alpha: float, residuals: Any, times: float
    ) -> None:
        _check_arguments(fit, benchmark, times)
        self._fit, self._times, self._value = fit, times, evalues.read_value(value)
        self._alpha = fraction("alpha", alpha)
        self._residuals = read_residuals(fit.design, residuals)
        arms = RESIDUALS[self._residuals]
        self._bounds = Bounds(fit, arms, self._value, self._alpha)
        self.sigma2, self.nu2 = self._bounds.sigma2, self._bounds.nu2
        self.rv, self.rv_alpha = self._bounds.robustness_values()
        found, columns = strengths(fit, benchmark, arms), ["cy", "cd", "rho", "change", *BOUNDS]
        rows = list(map(self._benchmark, found.values()))
        index = pd.Index(list(found), name="benchmark")
        self.benchmarks = pd.DataFrame(rows, index, columns, float)

    def _benchmark(self, own: Strength) -> list[float]:
        times = self._times
        cy, cd = times * own.cy, times * own.cd
        if cd >= 1:
            bounds = [-np.inf, np.inf, np.nan, np.nan, -np.inf, np.inf]
        else:  # whatever the formula says, leaving the benchmark out did move the estimate so far
            seen = min(times, 1) * abs(own.change) / self._bounds.scale
            bounds = list(self._bounds.omitted(max(float(kappa(cy, cd)), seen)))
        return [cy, cd, own.rho, own.change, *bounds]

    def bounds(self, cy: float, cd: float, rho: float = 1) -> pd.Series:
        """Bound the effect, if a confounder of a given strength was left out.

        Parameters
        ----------
        cy, cd : float
            The shares that it explains of the outcome's residual variance, and of the
            weights' second moment.
        rho : float
            The correlation between its two parts. 1 is the most adverse.

        Returns
        -------
        pandas.Series
            The bounds, their standard errors, and one-sided confidence bounds.
        """
        for name, share in (("cy", cy), ("cd", cd)):
            if not isinstance(share, numbers.Real) or not 0 <= share < 1:
                raise DataError(f"{name} is a share in [0, 1), such as 0.05 for 5%, not {share!r}.")
        if not isinstance(rho, numbers.Real) or not -1 <= rho <= 1:
            raise DataError(f"rho is a correlation between -1 and 1, not {rho!r}.")
        return self._bounds.omitted(abs(rho) * float(kappa(cy, cd)))

    def odds_bounds(self, lambdas: Any) -> pd.DataFrame:
        """Bound the effect, if each row's odds of treatment may be off by a factor.

        Parameters
        ----------
        lambdas : float or list of float
            The factors, each at least 1.

        Returns
        -------
        pandas.DataFrame
            A row for each factor, with the columns of `bounds`.
        """
        factors = list(lambdas) if pd.api.types.is_list_like(lambdas) else [lambdas]
        if not factors or not all(
            isinstance(x, numbers.Real) and 1 <= float(x) < np.inf for x in factors
        ):
            raise DataError(
                f"Each Lambda must be a number of at least 1, such as 1.5, not {lambdas!r}. "
                "It allows the odds to be off in either direction."
            )
        return self._bounds.on_odds([float(x) for x in factors])

    def evalue(self) -> pd.Series:
        """Return the E-values of the ratio EY1 / EY0, and of its confidence limit nearer the null.

        A confounder would need a risk ratio this large with both the treatment and the outcome
        to move the effect to ``value``, which by default explains the ratio away. The outcome must
        be binary, or a count with its family.
        """
        fit = self._fit

        def ratio() -> Any:
            ratios = contrasts.LogRatios([log_ratio(fit.design, fit.estimate, "ratio")])
            return contrasts.report(ratios, "ratio", self._alpha, "t", NOTHING)

        return evalues.of_effect(fit.design, fit.values[1:], self._value, ratio)

    def summary(self) -> Summary:
        """Return a report that says in words what a confounder would take."""
        design, fit, table = self._fit.design, self._fit, self.benchmarks
        error = self._bounds.omitted(0)["se_lower"]
        spec, estimate = shared_spec([error], [self._bounds.effect]), self._bounds.effect
        also = "" if fit.no_error else f"; for the confidence bound, {self.rv_alpha:.1%}"
        beside = "no standard error" if fit.no_error else f"std err {show(error, spec)}"
        facts = [
            *method_fact(fit.method),
            ("Estimate", f"{show(estimate, spec)} ({beside})"),
            *sample_facts(design),
            *covariance_fact(fit.variance),
            ("Residuals", self._residuals),
            ("Robustness value", f"{self.rv:.1%}{also}"),
        ]
        notes = [Note("robustness_value", self._robustness())]
        notes += [Note("benchmark", self._as_strong(k, row, spec)) for k, row in table.iterrows()]
        notes += [Note("odds_bounds", self._odds_in_words()), *self._evalue_in_words(), _NO_PROOF]
        notes += [*learner_bias.notes(fit), *self._bounds.notes, *on_rows(design.notes)]
        shares = {"cy": ("cy", ".3f"), "cd": ("cd", ".3f"), "rho": ("rho", ".2f")}
        panel = Panel(shares | {name: (name, spec) for name in ("change", "lower", "upper")})
        title = f"Sensitivity of the {design.estimand.name} to unmeasured confounding"
        return Summary(title, facts, table, [panel], notes)

    def _robustness(self) -> str:
        value, level = self._value, f"one-sided {100 * (1 - self._alpha):g}%"
        does = "erase the estimate" if value == 0 else f"move the estimate to {value:g}"
        rest = f"The {level} confidence bound reaches {value:g} "
        rest += f"at {self.rv_alpha:.1%}." if self.rv_alpha else "with no confounder at all."
        return (
            f"A confounder that explained {self.rv:.1%} of the remaining variation in both the "
            f"outcome and the weights could {does}. {next(iter(self._fit.no_error), rest)}"
        )

    def _as_strong(self, name: Any, row: pd.Series, spec: str) -> str:
        times = self._times
        like = f"as strong as {name}" if times == 1 else f"{times:g} times as strong as {name}"
        change = f"Leaving out {name} changes the estimate by {show(row['change'], spec)}."
        if row["cd"] >= 1:
            return (
                f"{change} For a confounder {like} there is no finite bound: it could decide by "
                "itself who is treated, and so could give any effect."
            )
        lower, upper = (show(row[side], spec) for side in ("lower", "upper"))
        text = f"{change} A confounder {like} could move it to between {lower} and {upper}."
        if row["cy"] >= 1:
            text += " That is too wide: it would explain more of the outcome than is left."
        return text

    def _odds_in_words(self) -> str:
        try:
            bound, confidence = self._bounds.factors
        except AttestError as error:
            return str(error)
        sizes = [f"over {x:g}" if x >= LARGEST_FACTOR else f"{x:.2f}" for x in (bound, confidence)]
        also = (
            "" if self._fit.no_error else f" For the confidence bound, that factor is {sizes[1]}."
        )
        return (
            f"The effect could be {self._value:g} if a confounder changed the odds of "
            f"treatment by a factor (Lambda) of {sizes[0]}.{also}"
        )

    def _evalue_in_words(self) -> list[Note]:
        try:
            return [evalues.in_words(self.evalue(), self._value)]
        except DataError:  # the outcome has no risk ratio
            return []

    def plot(self, kind: str = "contour", ax: Any = None) -> Any:
        """Draw the bounds, on `ax` or a new figure, and return the figure.

        Parameters
        ----------
        kind : {"contour", "odds"}
            The bound nearer the null against both strengths, with the benchmarks marked; or
            both bounds against the factor on the odds.
        ax : matplotlib.axes.Axes, optional
        """
        effect = f"{self._fit.design.estimand.name} on {self._fit.design.outcome_name}"
        null, level = self._value, f"{100 * (1 - self._alpha):g}%"
        if choose("kind of plot", kind, ["contour", "odds"]) == "odds":
            factors = np.geomspace(1, max(1.5, 1.3 * self._bounds.factors[0]), 12)
            return sensitivity_plots.odds(self.odds_bounds(factors), null, level, effect, ax)

        def bound(cy: Array, cd: Array) -> Array:
            return self._bounds.effect + self._bounds.sign * self._bounds.scale * kappa(cy, cd)

        title = f"{self._bounds.side.title()} bound of the {effect}"
        return sensitivity_plots.contours(bound, null, self.rv, self.benchmarks, title, ax)

    def __repr__(self) -> str:
        return f"<Sensitivity: robustness value {self.rv:.1%}; see .summary() and .plot()>"


def _check_arguments(fit: Fit, benchmark: Any, times: Any) -> None:
    if fit.method == RAW:
        raise DataError("The raw difference adjusts for nothing. Use a method such as 'lik'.")
    if not isinstance(times, numbers.Real) or not 0 < float(times) < np.inf:
        raise DataError(f"benchmark_times must be a positive number, not {times!r}.")
    if times != 1 and benchmark is None:
        raise DataError("benchmark_times multiplies a benchmark's strengths, so give benchmark=.")
