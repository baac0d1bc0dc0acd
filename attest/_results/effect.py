"""The results of one method."""

from __future__ import annotations

import os
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from attest._design.build import extra_matrix
from attest._design.formula.scope import Scope, callers_names
from attest._diagnostics import balance, cautions, glm_results
from attest._diagnostics.efficiency import efficiency_bounds
from attest._estimators.effect import NAMES
from attest._estimators.nuisances import Nuisance
from attest._inference.covariance import SameUnits
from attest._inference.jackknife import Jackknife
from attest._inference.variance import Sandwich
from attest._report import plots
from attest._report.summary import Summary
from attest._results import advice, describe
from attest._results.balance_table import Balance
from attest._results.bootstrap import BootstrapResults
from attest._results.contrasts import Contrast
from attest._results.estimates import Estimates, estimate_panel
from attest._results.findings import Context, Findings
from attest._results.resampling import Request, bootstrap
from attest._solve.tape import Array
from attest.exceptions import AttestError, DataError, OverlapError


class ATTResults(Estimates):
    """An estimate of the ATT, with its inference and diagnostics.

    Returned by `ATT.fit`. The estimates are indexed ``ATT``, ``EY1`` (the mean outcome of
    the treated) and ``EY0`` (their mean without treatment).

    Attributes
    ----------
    model : ATT
    method : str
    nobs, n_treated, n_control : int
        The rows used.
    n_dropped : int
        The rows left out for missing values.

    Examples
    --------
    >>> import attest
    >>> x = "age + educ + black + hisp + married + nodegr + re74 + re75 + u74 + u75"
    >>> result = attest.att(f"re78 ~ {x}", f"treat ~ {x}", attest.datasets.load_lalonde()).fit()
    >>> print(f"{result.params['ATT']:.2f} ({result.bse['ATT']:.2f})")
    1353.68 (689.93)
    """

    def __init__(self, findings: Findings, context: Context) -> None:
        design, variance = context.design, findings.variance
        params = pd.Series(findings.estimate.values, list(NAMES))
        covariance = SameUnits([findings.root], variance)
        super().__init__(params, covariance, variance.cov_type, findings.use_t, design.y)
        self._findings, self._context, self._design = findings, context, design
        self.model, self.method = context.model, findings.method.name
        self.nobs, self.n_dropped = design.nobs, design.n_dropped
        self.n_treated, self.n_control = design.n_treated, design.n_control

    @property
    def influence(self) -> pd.DataFrame:
        """Each row's influence values. ``HC0`` is ``influence.T @ influence / nobs**2``."""
        values = self._design.in_frame_order(self._findings.estimate.influence) * self.nobs
        return pd.DataFrame(values, self._design.frame.index.copy(), list(NAMES))

    @property
    def propensity(self) -> pd.Series:
        """The propensity score of each row, before any augmentation.

        It comes from the treatment formula even if the method did not need it. Learned
        scores are out of fold, and averaged over the splits.
        """
        return self._design.series(self._context.first_stages.scores(), "propensity")

    @property
    def weights(self) -> pd.Series:
        """Weights, sampling weights included, whose difference of sums gives the ATT.

        The ATT is the treated's sum of weight times outcome, less the controls', over
        the treated total. Methods that use linear outcome models directly give their
        implied weights, which can be negative. With other outcome models those methods
        are no weighted difference, and this raises `DataError`.
        """
        if not self._findings.exact_weights:
            raise DataError(
                f"Here {self.method!r} is not a weighted difference of outcomes, because it uses "
                "predictions that are not linear in them, so it has no weights. Balance uses the "
                "propensity weights instead. For weights, fit 'lik2', 'hir' or 'ipw_ratio'."
            )
        return self._design.series(self._balance_weights, "weights")

    @property
    def _balance_weights(self) -> Array:
        if self._findings.weights is None:
            raise OverlapError(
                "This fit has no weights of its own, and the propensity model gives none: "
                "model.fit('ipw') says why."
            )
        return self._findings.weights

    @property
    def _weight_notes(self) -> list[str]:
        if self._findings.exact_weights or self._findings.weights is None:
            return []
        kind = "balancing" if self._findings.method.uses(Nuisance.ENTROPY_WEIGHTS) else "propensity"
        return [
            "This estimate is not a weighted difference, so the effective sizes and the balance "
            f"are those of the {kind} weights."
        ]

    @property
    def ess(self) -> pd.Series:
        """The effective size of each arm: the squared sum of weights over the sum of squares."""
        weights, n0 = self._findings.weights, self.n_control
        arms = [] if weights is None else [weights[n0:], weights[:n0]]
        sizes = [balance.effective_size(arm) for arm in arms] or np.nan
        return pd.Series(sizes, ["treated", "control"], name="ess")

    @cached_property
    def ps_results(self) -> Any:
        """The propensity model as statsmodels GLM results, without any separated controls."""
        clusters = self._findings.variance.clusters
        return glm_results.propensity_results(self._context.first_stages, clusters)

    @cached_property
    def outcome_results(self) -> glm_results.OutcomeResults:
        """The outcome models as statsmodels GLM results: a named pair (control, treated).

        A pooled model stands in both places. Rows with separated outcomes are left out, and
        an arm whose outcome does not vary has None.
        """
        method, clusters = self._findings.method, self._findings.variance.clusters
        return glm_results.outcome_results(self._context.first_stages, method, clusters)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report to print, or to export as HTML, LaTeX or CSV.

        Unless the fit is large, this also runs the jackknife. If that gives an interval over
        10% longer than the sandwich's, a note has it, and it is the one to report.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> result = attest.att("re78 ~ age + re75", "treat ~ age + re75", data).fit()
        >>> "Calibrated likelihood (lik)" in result.summary().as_text()
        True
        """
        design, found, frame = self._design, self._findings, self.summary_frame(alpha)
        facts = describe.method_fact(found.method) + describe.model_facts(design, [found.method])
        facts += describe.sample_facts(design)
        if found.weights is not None:
            facts.append(("Effective controls", f"{self.ess['control']:,.1f}"))
            facts += describe.imbalance_fact(self._imbalance)
        facts += describe.covariance_fact(found.variance, found.root.n_refits)
        if self.use_t:
            facts.append(("Degrees of freedom", f"{self._df(np.eye(3))[0]:,.1f} for the ATT"))

        meaning = describe.meaning(design, found.method, found.estimate.values[1], self._bse[1])
        notes, caveats = [f"{meaning} {describe.ASSUMPTION}"], found.caveats
        notes += describe.model_notes(design, [found.method], found.variance)
        notes += caveats.notes + self._weight_notes + caveats.warnings + caveats.overlap_warnings
        notes += describe.imbalance_notes(self._imbalance)
        if frame["statistic"].isna().any():
            notes.append("A standard error of 0 means that the outcome did not vary: no test.")
        notes[1:1] = self._advice(alpha)
        panel = estimate_panel(frame, alpha, "t" if self.use_t else "z")
        return Summary("Average treatment effect on the treated", facts, frame, [panel], notes)

    def _advice(self, alpha: float) -> list[str]:
        """Give the jackknife's interval if it is to be preferred; or for a large fit, a hint."""
        found = self._findings
        if longer := self._longer_interval(alpha):
            return [advice.for_one("ATT", longer, alpha, found.variance.unit)]
        return self._hint if self._is_tested_sandwich and self._jackknife is None else []

    @property
    def _hint(self) -> list[str]:
        found = self._findings
        if not self._is_tested_sandwich:
            return []
        return cautions.dominance(
            self._design, found.root.d[:, 0], found.weights, found.variance.unit
        )

    @cached_property
    def _imbalance(self) -> balance.Imbalance | None:
        weights = self._findings.weights
        return None if weights is None else balance.worst_imbalance(self._design, weights)

    @property
    def _is_tested_sandwich(self) -> bool:
        return isinstance(self._findings.variance, Sandwich) and self._bse[0] > self._negligible

    @cached_property
    def _jackknife(self) -> ATTResults | None:
        """The same fit with the jackknife, if that is cheap and possible."""
        if not advice.is_cheap(self._design):
            return None
        variance = Jackknife(self._findings.variance.clusters)
        try:
            return ATTResults(self._context.refit(self._findings.method, variance), self._context)
        except AttestError:  # a loaded result may lack the user's own link
            return None

    def _longer_interval(self, alpha: float) -> advice.Interval | None:
        if not self._is_tested_sandwich or self._jackknife is None:
            return None
        _, error, lower, upper = self._jackknife._first_row(alpha)
        ratio = (upper - lower) / np.ptp(self._limits(alpha)[0])
        return advice.Interval(lower, upper, error, ratio) if ratio > advice.LONGER else None

    def contrast(self, name: str = "ratio", alpha: float = 0.05) -> pd.Series:
        """Compare EY1 with EY0 on the log scale, by the delta method.

        Parameters
        ----------
        name : {"ratio", "odds_ratio", "percent"}
            ``"percent"`` is 100 (EY1 / EY0 - 1).
        alpha : float
            One less the confidence level.

        Returns
        -------
        pandas.Series
            ``estimate``, ``log_std_err``, ``lower``, ``upper`` and ``pvalue``.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> result = attest.att("re78 ~ age + re75", "treat ~ age + re75", data).fit()
        >>> print(result.contrast("percent")["estimate"].round(1))
        37.2
        """
        means = self._findings.estimate.values[1:]
        contrast = Contrast.read(name, self._design, means)
        estimate, slopes = float(contrast.log(means)), contrast.slopes(means)[None]
        error = float(np.sqrt(abs(slopes @ self._cov @ slopes.T)[0, 0]))
        limits = estimate + np.array([-error, error]) * self._critical(alpha, slopes)
        pvalue = self._pvalue(np.array([estimate / error if error > 1e-14 else np.nan]), slopes)
        return contrast.report(estimate, error, limits, pvalue[0])

    def bootstrap(
        self,
        reps: int = 999,
        seed: Any = None,
        scheme: str = "pairs",
        groups: Any = None,
        n_jobs: int | None = 1,
    ) -> BootstrapResults:
        """Resample, and refit every stage. Supplied and learned values stay fixed.

        Parameters
        ----------
        reps : int
            The number of replicates.
        seed : int or numpy.random.Generator, optional
            The same seed gives the same draws for any `n_jobs`.
        scheme : {"pairs", "stratified", "bayesian"}
            Draw from all rows, draw within each arm, or give every row an exponential
            weight, which never loses a rare level.
        groups : str or array_like, optional
            Clusters to resample. The default is those of the fit or the model.
        n_jobs : int
            The number of joblib workers; -1 uses every core.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> result = attest.att("re78 ~ age + re75", "treat ~ age + re75", data).fit()
        >>> result.bootstrap(reps=49, seed=1).conf_int().shape
        (3, 2)
        """
        request = Request(reps, seed, scheme, groups, n_jobs)
        return bootstrap(self._context, [self._findings], request, side_by_side=False)

    def efficiency_bounds(self) -> pd.Series:
        """Return the smallest standard errors of the ATT under three assumptions.

        They are evaluated at the fitted models, whatever the method, and are the true
        bounds when those models are right.

        Returns
        -------
        pandas.Series
            ``nonparametric`` assumes nothing of the propensity score, ``parametric`` that
            its model is right, and ``known`` that it is known.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> result = attest.att("re78 ~ age + re75", "treat ~ age + re75", data).fit()
        >>> list(result.efficiency_bounds().index)
        ['nonparametric', 'parametric', 'known']
        """
        bounds = efficiency_bounds(self._context.first_stages, self._findings.variance.clusters)
        return pd.Series(bounds, ["nonparametric", "parametric", "known"], name="std_err")

    def balance(self, extra: str | list[str] | None = None) -> Balance:
        """Compare the arms on every regressor, before and after weighting.

        Parameters
        ----------
        extra : str or list of str, optional
            Further terms, as in a formula. They may use any column of the data.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> result = attest.att("re78 ~ age + re75", "treat ~ age + re75", data).fit()
        >>> result.balance(extra="I(age**2)").table.index[-1]
        'I(age ** 2)'
        """
        return self._balance(extra, callers_names())

    def _balance(self, extra: str | list[str] | None, caller: dict[str, Any]) -> Balance:
        design, weights, matrices = self._design, self._balance_weights, []
        if extra is not None:
            if not isinstance(extra, str | list | tuple | pd.Index):
                raise DataError("extra must be terms, such as 'I(age**2)', or a list of them.")
            listed = [extra] if isinstance(extra, str) else extra
            terms = (f"Q({x!r})" if x in design.frame.columns else str(x) for x in listed)
            scope = Scope({**design.spec.scope.used, **caller}, len(design.used))
            matrices.append(extra_matrix(design, " + ".join(["1", *terms]), scope))
        return Balance(
            balance.covariate_table(design, weights, matrices),
            balance.arm_table(design, weights),
            describe.method_fact(self._findings.method),
            self._weight_notes + list(design.row_notes),
        )

    def plot_balance(self, ax: Any = None, extra: str | list[str] | None = None) -> Any:
        """Draw the Love plot of `balance`, on `ax` or a new figure, and return the figure.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> result = attest.att("re78 ~ age + re75", "treat ~ age + re75", data).fit()
        >>> figure = result.plot_balance()
        """
        return self._balance(extra, callers_names()).plot(ax)

    def plot_overlap(self, ax: Any = None) -> Any:
        """Draw each arm's propensity scores, on `ax` or a new figure, and return the figure.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> result = attest.att("re78 ~ age + re75", "treat ~ age + re75", data).fit()
        >>> figure = result.plot_overlap()
        """
        design, scores = self._design, self._context.first_stages.scores()
        return plots.overlap(scores, design.treated, design.w, self._findings.weights, ax)

    def plot_weights(self, ax: Any = None) -> Any:
        """Draw each arm's weights, on `ax` or a new figure, and return the figure.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> result = attest.att("re78 ~ age + re75", "treat ~ age + re75", data).fit()
        >>> figure = result.plot_weights()
        """
        label = "Weight" if self._findings.exact_weights else "Propensity weight"
        return plots.weights(self._balance_weights, self._design.treated, self.ess, label, ax)

    def plot_influence(self, ax: Any = None) -> Any:
        """Draw each row's pull on the ATT, on `ax` or a new figure, and return the figure.

        The five leading rows carry their index labels.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> result = attest.att("re78 ~ age + re75", "treat ~ age + re75", data).fit()
        >>> figure = result.plot_influence()
        """
        treated = self._design.in_frame_order(self._design.treated)
        return plots.influence(self.influence["ATT"] / self.nobs, treated, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result, with all the columns of its data, to one file; see `attest.load`.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> import attest
        >>> folder = pathlib.Path(tempfile.mkdtemp())
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> result = attest.att("re78 ~ age + re75", "treat ~ age + re75", data).fit()
        >>> result.save(folder / "lalonde.attest")
        """
        self._context.write(path, self._design, self._findings)

    def __getstate__(self) -> dict[str, Any]:
        rebuilt_on_use = ("ps_results", "outcome_results")
        return {name: value for name, value in vars(self).items() if name not in rebuilt_on_use}

    def __repr__(self) -> str:
        estimate, error = self.params["ATT"], self.bse["ATT"]
        return f"<ATTResults ({self.method}): ATT {estimate:.6g}, standard error {error:.6g}>"
