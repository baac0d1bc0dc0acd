"""The results of one method."""

from __future__ import annotations

import os
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from attest._core.bounds import efficiency_bounds
from attest._core.covariance import effective_size
from attest._core.estimate import EXPAND
from attest._core.registry import METHODS
from attest._core.tape import Array
from attest._design.build import extra_matrix
from attest._design.overlap import explain
from attest._design.scope import Scope, callers_names
from attest._report import plots
from attest._report.summary import Summary
from attest._results import describe, diagnostics, first_stages
from attest._results.balance import Balance, worst_imbalance
from attest._results.bootstrap import BootstrapResults
from attest._results.contrasts import Contrast
from attest._results.fitting import Fit
from attest._results.inference import Inference, estimate_panel
from attest.exceptions import AttestError, DataError, OverlapError

if TYPE_CHECKING:
    from attest._model import ATT

NAMES = ["ATT", "EY1", "EY0"]


class ATTResults(Inference):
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

    def __init__(self, model: ATT, fit: Fit) -> None:
        self._problem, self._design, self._fit = model._problem, model._problem.design, fit
        design, params = self._design, pd.Series(fit.params, NAMES)
        super().__init__(params, fit.d, fit.spread, EXPAND, fit.options, design.y)
        self.model, self.method = model, fit.method.name
        self.nobs, self.n_dropped = design.nobs, design.n_dropped
        self.n_treated, self.n_control = design.n_treated, design.n_control

    @property
    def influence(self) -> pd.DataFrame:
        """Each row's influence values. ``HC0`` is ``influence.T @ influence / nobs**2``."""
        values = self._design.in_frame_order(self._fit.influence) @ (self.nobs * EXPAND)
        return pd.DataFrame(values, self._design.frame.index.copy(), NAMES)

    @cached_property
    def _scores(self) -> Array:
        return self._problem.scores()

    @property
    def propensity(self) -> pd.Series:
        """The propensity score of each row, before any augmentation.

        It comes from the treatment formula even if the method did not need it. Learned
        scores are out of fold, and averaged over the splits.
        """
        return self._design.series(self._scores, "propensity")

    @property
    def weights(self) -> pd.Series:
        """Weights, sampling weights included, whose difference of sums gives the ATT.

        The ATT is the treated's sum of weight times outcome, less the controls', over
        the treated total. Methods that use linear outcome models directly give their
        implied weights, which can be negative. With other outcome models those methods
        are no weighted difference, and this raises `DataError`.
        """
        if not self._fit.exact_weights:
            raise DataError(
                f"Here {self.method!r} is not a weighted difference of outcomes, because it uses "
                "predictions that are not linear in them, so it has no weights. Balance uses the "
                "propensity weights instead. For weights, fit 'lik2', 'hir' or 'ipw_ratio'."
            )
        return self._design.series(self._balance_weights, "weights")

    @property
    def _balance_weights(self) -> Array:
        if self._fit.weights is None:
            raise OverlapError(
                "This fit has no weights of its own, and the propensity model gives none: "
                "model.fit('ipw') says why."
            )
        return self._fit.weights

    @property
    def _weight_notes(self) -> list[str]:
        if self._fit.exact_weights or self._fit.weights is None:
            return []
        kind = "balancing" if self._fit.method.uses("balance") else "propensity"
        return [
            "This estimate is not a weighted difference, so the effective sizes and the balance "
            f"are those of the {kind} weights."
        ]

    @property
    def ess(self) -> pd.Series:
        """The effective size of each arm: the squared sum of weights over the sum of squares."""
        weights, n0 = self._fit.weights, self.n_control
        sizes = (
            np.nan if weights is None else list(map(effective_size, (weights[n0:], weights[:n0])))
        )
        return pd.Series(sizes, ["treated", "control"], name="ess")

    @cached_property
    def ps_results(self) -> Any:
        """The propensity model as statsmodels GLM results, without any separated controls."""
        return first_stages.propensity_results(self._problem, self._options.groups)

    @cached_property
    def outcome_results(self) -> first_stages.OutcomeResults:
        """The outcome models as statsmodels GLM results: a named pair (control, treated).

        A pooled model stands in both places. Rows with separated outcomes are left out, and
        an arm whose outcome does not vary has None.
        """
        method, groups = self._fit.method, self._options.groups
        weighted = method.uses("weighted m0")
        return first_stages.outcome_results(self._problem, weighted, method.predicts(1), groups)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report to print, or to export as HTML, LaTeX or CSV.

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
        problem, fit, frame = self._problem, self._fit, self.summary_frame(alpha)
        facts = describe.method_fact(fit.method) + describe.model_facts(problem, [fit.method])
        facts += describe.sample_facts(problem)
        if fit.weights is not None:
            facts.append(("Effective controls", f"{self.ess['control']:,.1f}"))
            facts += worst_imbalance(self._design, fit.weights)
        facts += describe.covariance_fact(fit.options, fit.n_refits)
        if self.use_t:
            facts.append(("Degrees of freedom", f"{self._df(np.eye(3))[0]:,.1f} for the ATT"))

        notes = [f"{describe.MEANING} {describe.ASSUMPTION}"]
        notes += describe.model_notes(problem, [fit.method], fit.options)
        notes += fit.notes + self._weight_notes + fit.warnings + fit.overlap_warnings
        if frame["statistic"].isna().any():
            notes.append("A standard error of 0 means that the outcome did not vary: no test.")
        if self.cov_type != "jackknife" and frame["statistic"].notna()["ATT"]:
            unit = "row" if fit.options.groups is None else "cluster"
            notes += diagnostics.dominance(self._design, fit.d @ EXPAND[:, 0], fit.weights, unit)
        panel = estimate_panel(frame, alpha, "t" if self.use_t else "z")
        return Summary("Average treatment effect on the treated", facts, frame, [panel], notes)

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
        means = self._fit.params[1:]
        contrast = Contrast.read(name, self._design.y, means)
        estimate, slopes = float(contrast.log(means)), np.append(0, contrast.slopes(means))[None]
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
        return BootstrapResults(self.model, [self._fit], False, reps, seed, scheme, groups, n_jobs)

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
        samples = self._problem.samples([METHODS["aipw_sp"]])
        try:
            bounds = [efficiency_bounds(sample, self._options.groups) for sample in samples]
        except AttestError as error:
            raise explain(error, self._design, ["f", "g0", "g1"]) from None
        index = ["nonparametric", "parametric", "known"]
        return pd.Series(np.median(bounds, axis=0), index, name="std_err")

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
        matrices = []
        if extra is not None:
            names = {**self._design.spec.scope.used, **caller}
            if not isinstance(extra, str | list | tuple | pd.Index):
                raise DataError("extra must be terms, such as 'I(age**2)', or a list of them.")
            listed, columns = (
                [extra] if isinstance(extra, str) else extra,
                self._design.frame.columns,
            )
            terms = " + ".join(["1", *(f"Q({x!r})" if x in columns else str(x) for x in listed)])
            matrices.append(extra_matrix(self._design, terms, Scope(names, len(self._design.used))))
        facts = describe.method_fact(self._fit.method)
        notes = self._weight_notes + list(self._design.row_notes)
        return Balance(self._design, self._balance_weights, matrices, facts, notes)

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
        return plots.overlap(
            self._scores, self._design.treated, self._design.w, self._fit.weights, ax
        )

    def plot_weights(self, ax: Any = None) -> Any:
        """Draw each arm's weights, on `ax` or a new figure, and return the figure.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> result = attest.att("re78 ~ age + re75", "treat ~ age + re75", data).fit()
        >>> figure = result.plot_weights()
        """
        label = "Weight" if self._fit.exact_weights else "Propensity weight"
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
        from attest._results.storage import write

        write(path, self._problem, self._fit)

    def __getstate__(self) -> dict[str, Any]:
        rebuilt_on_use = ("ps_results", "outcome_results")
        return {name: value for name, value in vars(self).items() if name not in rebuilt_on_use}

    def __repr__(self) -> str:
        estimate, error = self.params["ATT"], self.bse["ATT"]
        return f"<ATTResults ({self.method}): ATT {estimate:.6g}, standard error {error:.6g}>"
