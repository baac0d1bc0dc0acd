"""How strong an unmeasured confounder would have to be."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from attest._analyses.sensitivity import sensitivity_plots
from attest._design.design import Design
from attest._estimators.estimands import ATT
from attest._inference.covariance import SameUnits
from attest._inference.rare import Margins
from attest._messages import choose
from attest._report.numbers import shared_spec, show
from attest._report.printable import Printable
from attest._report.summary import Panel, Summary
from attest._results import describe
from attest._results.findings import Findings
from attest._solve.tape import Array
from attest.exceptions import AttestError, DataError

BOUNDS = ["lower", "upper", "se_lower", "se_upper", "ci_lower", "ci_upper"]
#: The summary looks for the null up to this factor on the odds.
LARGEST_FACTOR = 64

_NO_PROOF = (
    "These figures say what a confounder would take, and not whether there is one. A large value "
    "proves nothing: weigh it against what you know of the subject."
)


@dataclass(frozen=True)
class Question:
    """The arguments of `EffectResults.sensitivity`, and calls for what its result knows."""

    benchmark: Any
    times: float
    value: float
    alpha: float
    residuals: Any
    #: EY1 and EY0.
    means: Array
    ratio: Callable[[float], pd.Series]
    #: The effect's own margins, if its events are rare.
    skewed: Margins | None
    learner_notes: Callable[[], list[str]]


class Strength(NamedTuple):
    """How much an observed column adds to the two models, and what leaving it out does."""

    cy: float
    cd: float
    rho: float
    change: float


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
        self,
        found: Findings,
        strengths: Mapping[str, Strength],
        odds: Callable[[Sequence[float], bool], Findings],
        asked: Question,
        design: Design,
        notes: list[str],
    ) -> None:
        self._found, self._odds, self._asked, self._design = found, odds, asked, design
        self._effect, self._scale, self.sigma2, self.nu2 = map(float, found.estimate.values)
        self._notes, self._covariance = notes, SameUnits([found.root], found.variance)
        #: The side on which the null lies, as -1 or 1, and the name of the bound on that side.
        self._sign, self._side = (-1, "lower") if self._effect > asked.value else (1, "upper")
        self._skew = np.zeros(2)
        if asked.skewed and asked.alpha < 0.5:  # with no confounder, the limits are the fit's
            symmetric = self._omitted(0)["ci_upper"] - self._effect
            self._skew = asked.skewed(2 * asked.alpha) - symmetric
        reach = abs(self._effect - asked.value) / self._scale
        self.rv = _equal_shares(reach)
        self.rv_alpha = _equal_shares(self._crossing(self._omitted, "ci_", 0, reach, 1e-12))
        rows = list(map(self._benchmark, strengths.values()))
        index = pd.Index(list(strengths), name="benchmark")
        self.benchmarks = pd.DataFrame(rows, index, ["cy", "cd", "rho", "change", *BOUNDS], float)

    def _row(self, found: Findings, covariance: SameUnits, sides: Array) -> pd.Series:
        """Return the `BOUNDS`, given the two combinations of a statistic's values that they are."""
        from scipy.special import ndtri, stdtrit

        limits, level = sides @ found.estimate.values, 1 - self._asked.alpha
        errors = np.sqrt(np.abs(np.sum((sides @ covariance.matrix) * sides, axis=1)))
        errors *= np.nan if found.no_error else 1
        z = stdtrit(covariance.each_df(sides), level) if found.use_t else ndtri(level)
        return pd.Series(
            [*limits, *errors, *(limits + (z * errors + self._skew) * [-1, 1])], BOUNDS
        )

    def _omitted(self, kappa: float) -> pd.Series:
        sides = np.array([[1, -kappa, 0, 0], [1, kappa, 0, 0]])
        return self._row(self._found, self._covariance, sides)

    def _crossing(
        self, row: Callable[[float], pd.Series], kind: str, low: float, high: float, error: float
    ) -> float:
        """Find where a bound reaches the null. Return `low` if it is there from the start."""
        from scipy.optimize import brentq

        def past(strength: float) -> float:
            return self._sign * (row(strength)[kind + self._side] - self._asked.value)

        if kind and self._found.no_error:
            return np.nan
        if past(low) >= 0:
            return low
        return high if past(high) <= 0 else float(brentq(past, low, high, xtol=error))

    def _benchmark(self, own: Strength) -> list[float]:
        times = self._asked.times
        cy, cd = times * own.cy, times * own.cd
        if cd >= 1:
            bounds = [-np.inf, np.inf, np.nan, np.nan, -np.inf, np.inf]
        else:  # whatever the formula says, leaving the benchmark out did move the estimate so far
            seen = min(times, 1) * abs(own.change) / self._scale
            bounds = list(self._omitted(max(float(_kappa(cy, cd)), seen)))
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

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_nhefs()
        >>> result = attest.att("wt82_71 ~ age + wt71", "qsmk ~ age + wt71", data).fit()
        >>> result.sensitivity().bounds(cy=0.05, cd=0.05)[["lower", "upper"]].round(1).to_dict()
        {'lower': 3.0, 'upper': 3.7}
        """
        for name, share in (("cy", cy), ("cd", cd)):
            if not isinstance(share, numbers.Real) or not 0 <= share < 1:
                raise DataError(f"{name} is a share in [0, 1), such as 0.05 for 5%, not {share!r}.")
        if not isinstance(rho, numbers.Real) or not -1 <= rho <= 1:
            raise DataError(f"rho is a correlation between -1 and 1, not {rho!r}.")
        return self._omitted(abs(rho) * float(_kappa(cy, cd)))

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

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_nhefs()
        >>> result = attest.att("wt82_71 ~ age + wt71", "qsmk ~ age + wt71", data).fit()
        >>> result.sensitivity().odds_bounds([1.25, 2])["lower"].round(1).to_dict()
        {1.25: 2.2, 2.0: -0.2}
        """
        factors = list(lambdas) if pd.api.types.is_list_like(lambdas) else [lambdas]
        if not factors or not all(
            isinstance(x, numbers.Real) and 1 <= float(x) < np.inf for x in factors
        ):
            raise DataError(
                f"Each Lambda must be a number of at least 1, such as 1.5, not {lambdas!r}. "
                "It allows the odds to be off in either direction."
            )
        return self._odds_table([float(x) for x in factors], True)

    def _odds_table(self, factors: Sequence[float], with_errors: bool) -> pd.DataFrame:
        found = self._odds(factors, with_errors)
        covariance = SameUnits([found.root], found.variance)
        pairs = np.split(np.eye(1 + 2 * len(factors))[1:], len(factors))
        rows = [self._row(found, covariance, sides) for sides in pairs]
        return pd.DataFrame(rows, pd.Index(factors, dtype=float, name="Lambda"))

    @cached_property
    def _factors(self) -> tuple[float, float]:
        """The factors on the odds at which a bound, and a confidence bound, reach the null."""

        @cache
        def row(with_errors: bool, factor: float) -> pd.Series:
            return self._odds_table([factor], with_errors).iloc[0]

        high, bounds = 2.0, partial(row, False)
        while (
            high < LARGEST_FACTOR
            and self._sign * (bounds(high)[self._side] - self._asked.value) < 0
        ):
            high *= 2
        bound = self._crossing(bounds, "", high / 2, high, 2e-3)
        return bound, self._crossing(partial(row, True), "ci_", 1.0, bound, 2e-3)

    def evalue(self) -> pd.Series:
        """Return the E-values of the ratio EY1 / EY0, and of its confidence limit nearer the null.

        A confounder would need a risk ratio this large with both the treatment and the outcome
        to move the effect to ``value``, which by default explains the ratio away. The outcome must
        be binary, or a count with its family.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> result = attest.att("I(re78 > 0) ~ 1", "treat ~ 1", data).fit()
        >>> result.sensitivity().evalue().round(2).to_dict()
        {'estimate': 1.62, 'limit': 1.23}
        """
        design = self._design
        counts = design.spec.family.name in ("binomial", "poisson", "negativebinomial")
        if not (counts or np.isin(design.y, (0, 1)).all()):
            raise DataError(
                "An E-value needs a binary outcome, or a count with family='poisson'. For "
                f"{design.outcome_name}, use rv or odds_bounds(2)."
            )
        ratio, lower, upper = self._asked.ratio(self._asked.alpha)[["estimate", "lower", "upper"]]
        null = self._null_ratio()
        return evalues(ratio / null, lower / null, upper / null)

    def _null_ratio(self) -> float:
        """Return the ratio at which the effect is ``value``. A mean that is observed stays."""
        value, (ey1, ey0) = self._asked.value, self._asked.means
        if self._design.estimand == ATT:
            ey0 = ey1 - value
        else:
            ey1 = ey0 + value
        most = 1 if self._design.y.max() <= 1 else np.inf
        if value and not (min(ey1, ey0) > 0 and max(ey1, ey0) <= most):
            raise DataError(
                f"There is no E-value for an effect of {value:g}: EY1 and EY0 would be {ey1:.3g} "
                f"and {ey0:.3g}, which this outcome cannot have."
            )
        return float(ey1 / ey0)

    def summary(self) -> Summary:
        """Return a report that says in words what a confounder would take.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_nhefs()
        >>> result = attest.att("wt82_71 ~ age + wt71", "qsmk ~ age + wt71", data).fit()
        >>> print(result.sensitivity(benchmark="age").summary())
        Sensitivity of the ATT to unmeasured confounding
        ...
        [1] A confounder that explained ...
        """
        design, found, table = self._design, self._found, self.benchmarks
        error = self._omitted(0)["se_lower"]
        spec, estimate = shared_spec([error], [self._effect]), self._effect
        also = "" if found.no_error else f"; for the confidence bound, {self.rv_alpha:.1%}"
        beside = "no standard error" if found.no_error else f"std err {show(error, spec)}"
        facts = [
            *describe.method_fact(found.method),
            ("Estimate", f"{show(estimate, spec)} ({beside})"),
            *describe.sample_facts(design),
            *describe.covariance_fact(found.variance),
            ("Residuals", self._asked.residuals),
            ("Robustness value", f"{self.rv:.1%}{also}"),
        ]
        notes = [self._robustness(), *(self._as_strong(*x, spec) for x in table.iterrows())]
        notes += [self._odds_in_words(), *self._evalue_in_words(), _NO_PROOF]
        notes += [*self._asked.learner_notes(), *self._notes, *design.row_notes]
        shares = {"cy": ("cy", ".3f"), "cd": ("cd", ".3f"), "rho": ("rho", ".2f")}
        panel = Panel(shares | {name: (name, spec) for name in ("change", "lower", "upper")})
        title = f"Sensitivity of the {design.estimand.name} to unmeasured confounding"
        return Summary(title, facts, table, [panel], notes)

    def _robustness(self) -> str:
        value, level = self._asked.value, f"one-sided {100 * (1 - self._asked.alpha):g}%"
        does = "erase the estimate" if value == 0 else f"move the estimate to {value:g}"
        rest = f"The {level} confidence bound reaches {value:g} "
        rest += f"at {self.rv_alpha:.1%}." if self.rv_alpha else "with no confounder at all."
        return (
            f"A confounder that explained {self.rv:.1%} of the remaining variation in both the "
            f"outcome and the weights could {does}. {self._found.no_error or rest}"
        )

    def _as_strong(self, name: Any, row: pd.Series, spec: str) -> str:
        times = self._asked.times
        like = f"as strong as {name}" if times == 1 else f"{times:g} times as strong as {name}"
        change = f"Leaving out {name} changes the estimate by {show(row['change'], spec)}."
        if row["cd"] >= 1:
            return (
                f"{change} For a confounder {like} there is no finite bound: it would account for "
                "all of the weights' second moment, and so could give any effect."
            )
        lower, upper = (show(row[side], spec) for side in ("lower", "upper"))
        text = f"{change} A confounder {like} could move it to between {lower} and {upper}."
        if row["cy"] >= 1:
            text += " That is too wide: it would explain more of the outcome than is left."
        return text

    def _odds_in_words(self) -> str:
        try:
            bound, confidence = self._factors
        except AttestError as error:
            return str(error)
        sizes = [f"over {x:g}" if x >= LARGEST_FACTOR else f"{x:.2f}" for x in (bound, confidence)]
        also = (
            "" if self._found.no_error else f" For the confidence bound, that factor is {sizes[1]}."
        )
        return (
            f"The effect could be {self._asked.value:g} if a confounder changed the odds of "
            f"treatment by a factor (Lambda) of {sizes[0]}.{also}"
        )

    def _evalue_in_words(self) -> list[str]:
        try:
            estimate, limit = self.evalue()
        except DataError:  # the outcome has no risk ratio
            return []
        also = "" if np.isnan(limit) else f", and {limit:.2f} for the confidence limit"
        aim = f", to move the effect to {self._asked.value:g}" if self._asked.value else ""
        return [
            f"The E-value is {estimate:.2f}{also}: the risk ratio that a confounder would need "
            f"with both the treatment and the outcome{aim}."
        ]

    def plot(self, kind: str = "contour", ax: Any = None) -> Any:
        """Draw the bounds, on `ax` or a new figure, and return the figure.

        Parameters
        ----------
        kind : {"contour", "odds"}
            The bound nearer the null against both strengths, with the benchmarks marked; or
            both bounds against the factor on the odds.
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_nhefs()
        >>> result = attest.att("wt82_71 ~ age + wt71", "qsmk ~ age + wt71", data).fit()
        >>> figure = result.sensitivity(benchmark=["age", "wt71"]).plot()
        """
        effect = f"{self._design.estimand.name} on {self._design.outcome_name}"
        null, level = self._asked.value, f"{100 * (1 - self._asked.alpha):g}%"
        if choose("kind of plot", kind, ["contour", "odds"]) == "odds":
            factors = np.geomspace(1, max(1.5, 1.3 * self._factors[0]), 12)
            return sensitivity_plots.odds(self.odds_bounds(factors), null, level, effect, ax)

        def bound(cy: Array, cd: Array) -> Array:
            return self._effect + self._sign * self._scale * _kappa(cy, cd)

        title = f"{self._side.title()} bound of the {effect}"
        return sensitivity_plots.contours(bound, null, self.rv, self.benchmarks, title, ax)

    def __repr__(self) -> str:
        return f"<Sensitivity: robustness value {self.rv:.1%}; see .summary() and .plot()>"


def _kappa(cy: Any, cd: Any) -> Array:
    return np.sqrt(cy * cd / (1 - cd))


def _equal_shares(kappa: float) -> float:
    """Return the cy = cd that gives this kappa."""
    return float(2 * kappa / (kappa + np.sqrt(kappa**2 + 4)))


def evalues(ratio: float, lower: float, upper: float) -> pd.Series:
    """Return VanderWeele and Ding's E-values, for a risk ratio and for its interval."""
    nearest = np.clip(1, lower, upper)
    ratios = np.exp(np.abs(np.log([ratio, nearest])))
    return pd.Series(ratios + np.sqrt(ratios * (ratios - 1)), ["estimate", "limit"])
