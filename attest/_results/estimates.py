"""Tests and intervals for a set of estimates, in statsmodels' vocabulary."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from patsy import PatsyError

from attest._inference import rare
from attest._inference.bands import pointwise_alpha
from attest._inference.covariance import Covariance
from attest._inference.joint import JointTest
from attest._inference.rare import Margins
from attest._inference.workers import entropy
from attest._messages import count, fraction, listing
from attest._report.numbers import shared_spec
from attest._report.printable import Printable
from attest._report.summary import Panel
from attest._results import hypotheses
from attest._solve.tape import Array
from attest.exceptions import DataError


class About(NamedTuple):
    """What was estimated, for setting results side by side."""

    estimand: str
    outcome: str
    treatment: str
    method: str
    #: Counts of rows, units and clusters, by their names in `attest.table`.
    sizes: dict[str, float]
    #: Notes on rows that were left out for lack of overlap, which changes the question.
    left_out: list[str]
    cov_type: str = ""
    #: The smallest p-value that a bootstrap's replicates can show.
    least_pvalue: float = 0.0
    #: What a table must say of the intervals, or of why there are none.
    on_intervals: tuple[str, ...] = ()


NOTHING = About("", "", "", "", {}, [])


class Estimates(Printable):
    """Named estimates with their covariance. Every result that has estimates is one."""

    def __init__(
        self, params: pd.Series, covariance: Covariance, cov_type: str, use_t: bool, outcome: Array
    ) -> None:
        self._params, self._covariance, self._cov = params, covariance, covariance.matrix
        self._cov_type, self._use_t = cov_type, use_t
        self._bse = np.sqrt(np.abs(self._cov.diagonal()))
        #: What a hypothesis calls each estimate.
        self._names: Sequence[str] = [str(name) for name in params.index]
        # With a constant outcome both estimate and error are rounding, and so is their ratio.
        self._negligible = 1e-14 * max(outcome.max(), -outcome.min())

    def _withhold(self, unmeasured: Array | bool) -> None:
        """Give no standard error to the estimates in a mask, and keep them out of tests."""
        self._bse = np.where(unmeasured, np.nan, self._bse)

    @property
    def _widened(self) -> Array:
        """The standard errors on which tests and intervals rest."""
        return np.asarray(self._bse * self._covariance.widening)

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, self._params.index.copy(), copy=True)

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._series(self._params.to_numpy())

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._series(self._bse)

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error; NaN where that is zero."""
        return self.params / np.where(self._bse > self._negligible, self._widened, np.nan)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for a value of zero."""
        values, unit = self._params.to_numpy(), np.eye(len(self._params))
        return self._series(self._pvalues(values, self.tvalues.to_numpy(), unit))

    @property
    def cov_type(self) -> str:
        """``"HC0"``, ``"cluster"``, ``"survey"``, ``"jackknife"`` or ``"bootstrap"``."""
        return self._cov_type

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use the t distribution."""
        return self._use_t

    @property
    def df_resid(self) -> float:
        """The degrees of freedom of the first estimate, which count only with `use_t`."""
        return self._covariance.df(np.eye(1, len(self._params))[0])

    def _about(self) -> About:
        raise NotImplementedError

    def _learner_notes(self) -> list[str]:
        """Return the reasons to doubt any learners behind these estimates."""
        return []

    def _about_inference(self) -> About:
        return self._about()._replace(cov_type=self.cov_type)

    def _df(self, contrasts: Array) -> Array:
        """Return the degrees of freedom of each row of `contrasts`."""
        return self._covariance.each_df(contrasts)

    def _skewed(self, contrast: Array) -> Margins | None:
        """Return the margins of a contrast whose interval is not symmetric, as with rare events."""
        return None

    def _margins(self, contrast: Array) -> Margins:
        """Return the margins of any contrast."""
        return self._skewed(contrast) or partial(self._symmetric, contrast)

    def _symmetric(self, contrast: Array, alpha: float) -> Array:
        from scipy.special import stdtrit

        slopes = contrast * self._covariance.widening
        df = self._covariance.df(contrast) if self.use_t else np.inf
        return np.full(2, -stdtrit(df, alpha / 2) * np.sqrt(abs(slopes @ self._cov @ slopes)))

    def _pvalues(self, gaps: Array, statistics: Array, contrasts: Array) -> Array:
        """Test contrasts that lie these gaps from their hypotheses, as their intervals would."""
        pvalues = self._pvalue(statistics, contrasts)
        for j, contrast in enumerate(contrasts):
            if margins := self._skewed(contrast):
                pvalues[j] = rare.pvalue(margins, gaps[j])
        return pvalues

    def _pvalue(self, statistic: Array, contrasts: Array) -> Array:
        from scipy.special import ndtr, stdtr

        lower = -np.abs(statistic)
        return 2 * (stdtr(self._df(contrasts), lower) if self.use_t else ndtr(lower))

    def _critical(self, alpha: float, contrasts: Array) -> Array:
        from scipy.special import ndtri, stdtrit

        upper = np.full(len(contrasts), 1 - fraction("alpha", alpha) / 2)
        return stdtrit(self._df(contrasts), upper) if self.use_t else ndtri(upper)

    def _by_t(self, value: float, error: float, slopes: Array, alpha: float) -> tuple[Array, float]:
        """Return the limits and the p-value of a log ratio, which has one row of slopes."""
        limits = value + np.array([-error, error]) * self._critical(alpha, slopes)
        statistic = value / error if error > 1e-14 else np.nan
        return limits, self._pvalue(np.array([statistic]), slopes)[0]

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the estimates.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> result = attest.att("re78 ~ age + re75", "treat ~ age + re75", data).fit()
        >>> result.cov_params().round(-3)
                  ATT       EY1       EY0
        ATT  442000.0  321000.0 -121000.0
        EY1  321000.0  321000.0    1000.0
        EY0 -121000.0    1000.0  121000.0
        """
        index, withheld = self._params.index, np.isnan(self._bse)
        cov = np.where(withheld | withheld[:, None], np.nan, self._cov)
        return pd.DataFrame(cov, index.copy(), index.copy())

    def conf_int(
        self, alpha: float = 0.05, *, simultaneous: bool = False, seed: Any = 0
    ) -> pd.DataFrame:
        """Return confidence limits, in columns 0 and 1.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        simultaneous : bool
            Widen the intervals to a band, which covers all the estimates at once.
        seed : int
            Seeds the normal draws from which the band's width is found.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> result = attest.att("re78 ~ age + re75", "treat ~ age + re75", data).fit()
        >>> result.conf_int(alpha=0.1).loc["ATT"].round().tolist()
        [603.0, 2819.0]
        """
        alpha = self._pointwise(alpha, simultaneous, seed)
        return pd.DataFrame(self._limits(alpha, simultaneous), self._params.index.copy())

    def _pointwise(self, alpha: float, simultaneous: Any, seed: Any) -> float:
        """Return the alpha of each interval on its own."""
        from scipy.linalg import block_diag

        if not isinstance(simultaneous, bool | np.bool_):
            raise DataError(f"simultaneous must be True or False, not {simultaneous!r}.")
        if not simultaneous:
            return alpha
        varies = self._bse > self._negligible
        cov = self._cov[np.ix_(varies, varies)]
        if not (cov.diagonal() > 0).all():
            raise DataError("There is no band: too few replicates have all the estimates.")
        # An estimate with no events has an interval all the same, and counts as independent.
        n_eventless = sum(bool(self._skewed(x)) for x in np.eye(len(varies))[~varies])
        cov = block_diag(cov, np.eye(n_eventless)) if n_eventless else cov
        return pointwise_alpha(cov, fraction("alpha", alpha), entropy(seed))

    @property
    def _band_errors(self) -> Array:
        return self._widened

    def _limits(self, alpha: float, band: bool = False) -> Array:
        """Return each estimate's limits at this alpha, on their own or as part of a band."""
        unit = np.eye(len(self._bse))
        half = (self._band_errors if band else self._widened) * self._critical(alpha, unit)
        margins = np.column_stack([half, half])
        for j, contrast in enumerate(unit):
            if skewed := self._skewed(contrast):
                margins[j] = skewed(alpha)
        return np.asarray(self._params.to_numpy()[:, None] + margins * [-1, 1])

    def _first_row(self, alpha: float) -> list[float]:
        """Return the first estimate, its error and its limits, without the cost of a frame."""
        return [self._params.iloc[0], self._bse[0], *self._limits(alpha)[0]]

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates with their errors, tests and limits.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> result = attest.att("re78 ~ age + re75", "treat ~ age + re75", data).fit()
        >>> result.summary_frame().round(2)
             estimate  std_err  statistic  pvalue    lower    upper
        ATT   1710.73   664.56       2.57    0.01   385.00  3036.46
        EY1   6304.24   566.95      11.12    0.00  5157.16  7451.33
        EY0   4593.51   348.32      13.19    0.00  3902.88  5284.15
        """
        return self._frame(self.conf_int(alpha))

    def _paper_rows(self, alpha: float) -> pd.DataFrame:
        """Return the `summary_frame` with the rows and labels that `attest.table` shows."""
        return self.summary_frame(alpha).set_axis(list(self._names))

    def _frame(self, limits: pd.DataFrame) -> pd.DataFrame:
        columns = [self.params, self.bse, self.tvalues, self.pvalues, limits[0], limits[1]]
        names = ["estimate", "std_err", "statistic", "pvalue", "lower", "upper"]
        return pd.DataFrame(dict(zip(names, columns, strict=True)))

    def _constraint(self, r_matrix: Any) -> tuple[Array, Array, Array]:
        """Return the contrasts, their distances from the hypothesis, and their covariance."""
        try:
            constraint = hypotheses.linear_constraint(r_matrix, self._names)
        except (PatsyError, ValueError, TypeError) as error:
            raise DataError(
                f"The hypothesis cannot be read: {getattr(error, 'message', error)}. "
                f"It must be linear in {listing(self._names, 25)}."
            ) from None
        r = constraint.coefs
        used = r.any(axis=0)
        if len(withheld := np.flatnonzero(used & np.isnan(self._bse))):
            names = listing(self._names[j] for j in withheld.tolist())
            reasons = "".join(f" {x}" for x in self._about().on_intervals[:1])
            raise DataError(f"{names} has no standard error, so it cannot be tested.{reasons}")
        slopes = r * self._covariance.widening
        gaps = r @ self._params.to_numpy() - constraint.constants[:, 0]
        return r, gaps, slopes @ self._cov @ slopes.T

    def _require_variance(self, r: Array, cov: Array) -> None:
        scale = np.abs(r) @ np.nan_to_num(self._bse)
        if scale.min() <= self._negligible or (cov.diagonal() / scale**2).min() < 1e-13:
            raise DataError("The hypothesis has no sampling variance, so it cannot be tested.")

    def _smaller_arm(self, r: Array) -> float:
        """Return the units of the smaller arm behind some hypotheses."""
        return self._covariance.smaller_arm(r)

    def _require_units(self, r: Array) -> None:
        """Refuse a covariance that would have to be inverted, but cannot be estimated."""
        if len(r) > 1 and len(r) >= (units := self._smaller_arm(r)):
            raise DataError(
                f"There is no Wald test: {len(r)} restrictions are too many for an arm of "
                f"{count(int(units), 'independent unit')}. Test fewer at once."
            )

    def t_test(self, r_matrix: Any, use_t: bool | None = None) -> Any:
        """Test linear hypotheses, one at a time.

        Parameters
        ----------
        r_matrix : str, array or tuple
            As in statsmodels: ``"ATT = 886"``, a matrix R, or a pair (R, q).
        use_t : bool, optional
            Use t rather than the normal distribution. The default follows `use_t`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> result = attest.att("re78 ~ age + re75", "treat ~ age + re75", data).fit()
        >>> print(result.t_test("ATT = 886").pvalue.round(3))
        0.219
        """
        from statsmodels.stats.contrast import ContrastResults

        r, gap, cov = self._constraint(r_matrix)
        if not all(skewed := list(map(self._skewed, r))):
            self._require_variance(r, cov)
        effect, sd = r @ self._params.to_numpy(), np.sqrt(np.abs(cov.diagonal()))
        ratio = gap / np.where(sd > self._negligible, sd, np.nan) if any(skewed) else gap / sd
        if self.use_t if use_t is None else use_t:
            test = ContrastResults(effect=effect, t=ratio, sd=sd, df_denom=self._df(r))
        else:
            test = ContrastResults(effect=effect, statistic=ratio, sd=sd, distribution="norm")
        if any(skewed):
            margins = list(map(self._margins, r))
            test = hypotheses.with_limits(test, self._pvalues(gap, ratio, r), margins)
        test._about = self._about_inference()  # for `attest.table`
        return test

    def wald_test(self, r_matrix: Any, use_f: bool | None = None, scalar: bool = True) -> Any:
        """Test linear hypotheses jointly.

        Parameters
        ----------
        r_matrix : str, array or tuple
            As in `t_test`.
        use_f : bool, optional
            Use F rather than chi-squared. The default follows `use_t`. With the jackknife or the
            bootstrap, F is Hotelling's, which allows for the estimated covariance.
        scalar : bool
            False gives the statistic as a 1 by 1 array, as older statsmodels did.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> result = attest.att("re78 ~ age + re75", "treat ~ age + re75", data).fit()
        >>> print(result.wald_test("ATT = 0, EY0 = 5000").statistic.round(2))
        3.29
        """
        r, gap, cov = self._constraint(r_matrix)
        self._require_units(r)
        if len(r) > 1 and any(map(self._skewed, r)):
            raise DataError("There is no Wald test: an arm has too few events. Test one at a time.")
        self._require_variance(r, cov)
        sd, n_tests = np.sqrt(cov.diagonal()), len(r)
        correlation = cov / np.outer(sd, sd)
        if np.linalg.eigvalsh(correlation)[0] < 1e-10:
            raise DataError(
                "The covariance of these hypotheses is singular: one follows from the others, "
                "or there are too few clusters. Test fewer at once."
            )
        statistic = float((gap / sd) @ np.linalg.solve(correlation, gap / sd))
        if not (self.use_t if use_f is None else use_f):
            return hypotheses.as_results(JointTest(statistic, n_tests), scalar)
        scale, df = self._covariance.joint_df(r)
        if df < 1 and n_tests > 1:
            raise DataError(
                f"There is no Wald test: {n_tests} restrictions are too many for the few units "
                "that carry an arm's weight. Test fewer at once."
            )
        if n_tests == 1 and (margins := self._skewed(r[0])):
            statistic = hypotheses.squared_t(rare.pvalue(margins, gap[0]), df)
        return hypotheses.as_results(JointTest(scale * statistic / n_tests, n_tests, df), scalar)


def estimate_panel(
    frame: pd.DataFrame, alpha: float, statistic: str | None, **more: tuple[str, Any]
) -> Panel:
    """Lay out a table of estimates as statsmodels does, with any further columns."""
    spec = shared_spec(frame["std_err"], frame[["lower", "upper"]].to_numpy().ravel())
    columns: dict[str, tuple[str, Any]] = {"estimate": ("estimate", spec)}
    columns["std_err"] = ("std err", spec)
    if statistic:
        columns["statistic"] = (statistic, ".3f")
    columns["pvalue"] = (f"P>|{statistic}|" if statistic else "p-value", ".3f")
    columns["lower"], columns["upper"] = (f"[{alpha / 2:g}", spec), (f"{1 - alpha / 2:g}]", spec)
    return Panel({**columns, **more})
