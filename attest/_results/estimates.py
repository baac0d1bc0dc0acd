"""What every result with estimates offers, in statsmodels' vocabulary."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from attest._inference.estimate import Estimate
from attest._inference.workers import entropy
from attest._messages import fraction
from attest._notes import Note
from attest._report.facts import Facts
from attest._report.printable import Printable
from attest._results import contrasts, hypotheses, overall
from attest._results.choices import choices_of, regressors_of
from attest._results.contrasts import LogRatios
from attest._results.description import About, Description
from attest._solve.tape import Array
from attest._storage import codec
from attest.exceptions import DataError


class Estimates(Printable, ABC):
    """A finished estimate, with names for its values and words for what it is."""

    #: Whether `_whole` gives an overall effect, and whether that is one more than the rows.
    _aggregates = _has_overall = False

    def __init__(
        self,
        estimate: Estimate,
        index: pd.Index,
        models: Sequence[Any],
        cov_type: str,
        names: Sequence[str] | None = None,
    ) -> None:
        """`names` are what a hypothesis calls the estimates, if not what `index` does."""
        self._estimate, self._index, self._cov_type = estimate, index, cov_type
        self._models, self._model = models, models[0]
        self._labels = self._names = list(map(str, index) if names is None else names)

    @abstractmethod
    def _about(self) -> About:
        """Say briefly what was estimated."""

    @abstractmethod
    def _describe(self) -> Description:
        """Say in full what was fitted."""

    @abstractmethod
    def _on_intervals(self, estimate: Any) -> list[Note]:
        """Say why an interval is missing or unusual: in its own estimate, or with draws."""

    @abstractmethod
    def transform(self, function: Callable[[pd.Series], Any]) -> Any:
        """Return the result for a function of `params`."""

    def _log_ratios(self, name: str) -> LogRatios:
        raise DataError("A contrast needs an EY1 and an EY0, which this result does not have.")

    def _whole(self) -> Estimates | None:
        """Return the overall effect as a result of its own, if there is one."""
        return None

    def _columns(self) -> list[Hashable]:
        """List the columns that it uses besides those of its model."""
        return []

    def _for_table(self) -> About:
        about = self._about()
        notes = about.notes + self._on_intervals(self._estimate)
        asked = {"Estimand": about.estimand, "Treatment": about.treatment}
        return about._replace(
            notes=notes,
            cov_type=self.cov_type,
            choices={**asked, **choices_of(self._models), **about.choices},
            regressors=regressors_of(self._models),
        )

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, self._index.copy(), copy=True)

    @cached_property
    def model(self) -> Any:
        """The model that was fitted."""
        return self._model._labelled(self._labels)

    @property
    def nobs(self) -> int:
        """The rows used."""
        return round(self._about().sizes["Observations"])

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._series(self._estimate.values)

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._series(self._estimate.errors)

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error; NaN where that is zero."""
        return self._series(self._estimate.statistics)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for a value of zero."""
        return self._series(self._estimate.pvalues())

    @property
    def cov_type(self) -> str:
        """``"HC0"``, ``"cluster"``, ``"survey"``, ``"jackknife"`` or ``"bootstrap"``."""
        return self._cov_type

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use the t distribution."""
        return self._estimate.use_t

    @property
    def df_resid(self) -> float:
        """The degrees of freedom of the first estimate, which count only with `use_t`."""
        return self._estimate.covariance.df(self._estimate.each[0])

    @property
    def _statistic(self) -> str:
        return "t" if self.use_t else "z"

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the estimates."""
        withheld = np.isnan(self._estimate.errors)
        withheld = withheld | withheld[:, None] | self._estimate.unpaired
        cov = np.where(withheld, np.nan, self._estimate.covariance.matrix)
        return pd.DataFrame(cov, self._index.copy(), self._index.copy())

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
        """
        return self._conf_int(alpha, "t", simultaneous, seed)

    def _conf_int(self, alpha: float, kind: str, simultaneous: Any, seed: Any) -> pd.DataFrame:
        if not isinstance(simultaneous, bool | np.bool_):
            raise DataError(f"simultaneous must be True or False, not {simultaneous!r}.")
        alpha = fraction("alpha", alpha)
        alpha = self._estimate.band_alpha(alpha, entropy(seed)) if simultaneous else alpha
        limits = self._estimate.limits(alpha, kind, bool(simultaneous))
        return pd.DataFrame(limits, self._index.copy())

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates with their errors, tests and limits.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        """
        return self._frame(alpha)

    def _frame(self, alpha: float, kind: str = "t") -> pd.DataFrame:
        own = self._estimate
        lower, upper = own.limits(fraction("alpha", alpha), kind).T
        statistics = own.statistics * (1 if kind == "t" else own.covariance.widening)
        columns = {"estimate": own.values, "std_err": own.errors, "statistic": statistics}
        columns |= {"pvalue": own.pvalues(kind), "lower": lower, "upper": upper}
        return pd.DataFrame(columns, self._index.copy())

    def _overall(self, alpha: float, kind: str = "t") -> pd.Series:
        whole = self._whole()
        return overall.row(whole._frame(alpha, kind) if whole else None)

    def _overall_fact(self, alpha: float, kind: str = "t") -> Facts:
        return overall.fact(self._about().labels["Overall"], self._overall(alpha, kind), alpha)

    def _paper_rows(self, alpha: float) -> pd.DataFrame:
        """Return the `summary_frame` with the rows and labels that `attest.table` shows."""
        frame = self._frame(alpha).set_axis(self._names)
        if not self._has_overall:
            return frame
        return pd.concat([frame, self._overall(alpha).to_frame("Overall").T])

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
        """
        use_t = self.use_t if use_t is None else use_t
        test = hypotheses.t_test(self._estimate, *self._constraint(r_matrix), use_t)
        test._about = self._for_table()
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
        """
        use_f = self.use_t if use_f is None else use_f
        test = hypotheses.wald_test(self._estimate, *self._constraint(r_matrix), use_f)
        return hypotheses.as_results(test, scalar)

    def _constraint(self, r_matrix: Any) -> tuple[Array, Array]:
        """Return the contrasts, and their distances from the hypothesis."""
        r, q = hypotheses.linear_constraint(r_matrix, self._names)
        if len(withheld := np.flatnonzero(r.any(axis=0) & np.isnan(self._estimate.errors))):
            names = [self._names[j] for j in withheld.tolist()]
            raise hypotheses.without_error(names, self._on_intervals(self._estimate))
        return r, r @ self._estimate.values - q

    def contrast(self, name: str = "ratio", alpha: float = 0.05) -> Any:
        """Compare EY1 with EY0 on the log scale: by the delta method, unless events are rare.

        Parameters
        ----------
        name : {"ratio", "odds_ratio", "percent"}
            ``"percent"`` is 100 (EY1 / EY0 - 1).
        alpha : float
            One less the confidence level.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            ``estimate``, ``log_std_err``, ``lower``, ``upper`` and ``pvalue``. Subgroups, methods
            and stacked fits have a row each.
        """
        return self._contrast(name, alpha, "t")

    def _contrast(self, name: str, alpha: float, kind: str) -> Any:
        ratios = self._log_ratios(contrasts.read_name(name))
        return contrasts.report(ratios, name, fraction("alpha", alpha), kind, self._for_table())

    def save(self, path: str | os.PathLike[str], columns: Any = None) -> None:
        """Write the result to one file, with the data that it uses; see `attest.load`.

        Parameters
        ----------
        path : str or path
        columns : list or "all", optional
            Further columns to keep, such as those for later subgroups or effect models.
        """
        codec.write(path, self, self._columns(), columns)
