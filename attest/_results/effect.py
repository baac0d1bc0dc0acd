"""The results of one method."""

from __future__ import annotations

import os
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from attest._design.design import models_used
from attest._design.terms import Terms
from attest._diagnostics import balance, glm_results
from attest._diagnostics.efficiency import efficiency_bounds
from attest._diagnostics.learner_scores import learner_scores
from attest._estimators.estimands import ARMS, ATE, ATT, ATU, GROUP
from attest._estimators.nuisances import WEIGHTED_OUTCOMES, Nuisance
from attest._formula.scope import callers_names
from attest._inference.covariance import TwoMeans
from attest._inference.rare import Margins, RareEvents
from attest._report import plots
from attest._report.summary import Summary
from attest._results import describe, learning, risks
from attest._results.balance_table import Balance
from attest._results.bootstrap import BootstrapResults
from attest._results.contrasts import Contrast
from attest._results.effect_model import EffectModel
from attest._results.estimates import About, Estimates, estimate_panel
from attest._results.findings import Context, Findings
from attest._results.resampling import Request, bootstrap
from attest._results.sensitivity import Question, Sensitivity
from attest._solve.tape import Array
from attest.exceptions import AttestError, DataError, OverlapError


class EffectResults(Estimates):
    """An average effect, with its inference and diagnostics.

    The estimates are the effect, ``EY1`` (the target population's mean outcome with treatment)
    and ``EY0`` (its mean without). A fit returns one of the three subclasses.

    Attributes
    ----------
    model : ATT, ATE or ATU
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
    1353.68 (696.22)
    """

    def __init__(self, findings: Findings, context: Context) -> None:
        design, variance = context.design, findings.variance
        params = pd.Series(findings.estimate.values, list(design.estimand.names))
        covariance = TwoMeans([findings.root], variance)
        super().__init__(params, covariance, variance.cov_type, findings.use_t, design.y)
        self._findings, self._context, self._design = findings, context, design
        self.model, self.method = context.model, findings.method.name
        self.nobs, self.n_dropped = sum(design.counts), design.n_dropped
        self.n_control, self.n_treated = design.counts
        self._withhold(bool(findings.no_error))

    @cached_property
    def _rare(self) -> RareEvents | None:
        root, variance = self._findings.root, self._findings.variance
        if not (variance.corrected and root.arms):
            return None
        df = variance.most_df(len(root.d), root.arms[:1]) if self.use_t else np.inf
        return risks.rare_events(self._design, self._findings, self._cov, df)

    def _skewed(self, contrast: Array) -> Margins | None:
        return risks.margins(self._rare, contrast)

    @property
    def _on_intervals(self) -> list[str]:
        if self._findings.no_error:
            return [self._findings.no_error]
        return [risks.NOTE] if self._rare else []

    def _about(self) -> About:
        about = describe.about(self._design, [self._findings.method], self._findings.variance)
        for arm in self._design.estimand.reweighted if self._findings.weights is not None else ():
            about.sizes[f"Effective {GROUP[arm]}"] = float(self.ess[ARMS[arm]])
        return about._replace(on_intervals=tuple(self._on_intervals))

    @property
    def influence(self) -> pd.DataFrame:
        """Each row's influence values. ``HC0`` is ``influence.T @ influence / nobs**2``."""
        whole = self._design.population
        values = whole.in_frame_order(self._findings.estimate.influence) * self.nobs
        return pd.DataFrame(values, whole.frame.index.copy(), list(self._names))

    @property
    def propensity(self) -> pd.Series:
        """The propensity score of each row, before any augmentation.

        It comes from the treatment formula even if the method did not need it. Learned
        scores are out of fold, and averaged over the splits.
        """
        return self._design.series(self._context.first_stages.scores(), "propensity")

    @property
    def predictions(self) -> pd.DataFrame:
        """Each row's predicted outcome without treatment, ``m0``, and with it, ``m1``.

        Learned predictions are out of fold, and averaged over the splits. A model that the
        method does without is NaN if it cannot be fitted.
        """
        design, method, columns = self._design, self._findings.method, {}
        for arm in (0, 1):
            try:
                values = self._context.first_stages.predictions(
                    arm, method.uses(WEIGHTED_OUTCOMES[arm])
                )
            except AttestError:
                if method.predicts(arm):
                    raise
                values = np.full(design.nobs, np.nan)
            columns[f"m{arm}"] = design.in_frame_order(values)
        return pd.DataFrame(columns, design.frame.index.copy())

    @property
    def learner_scores(self) -> pd.DataFrame:
        """How well each learner predicts out of fold. Smaller is better.

        A row has the ``metric``, and its value for the ``learner``, for the formula's ``glm``
        and for a ``constant``. With ``"auto"``, it also has the weight of each member. A fit
        without learners has no rows.
        """
        return learner_scores(self._design, models_used(self._findings.method))

    @cached_property
    def _doubts(self) -> list[str]:
        return learning.doubts(self._findings, self._context)

    def _learner_notes(self) -> list[str]:
        return learning.notes(self._design, [self._findings.method], self._doubts)

    @property
    def weights(self) -> pd.Series:
        """Weights, sampling weights included, whose difference of sums gives the effect.

        It is the treated's sum of weight times outcome, less the controls', over the target
        rows' total. Methods that use linear outcome models directly give their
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
        weights, n0 = self._findings.weights, self._design.n_control
        arms = [] if weights is None else [weights[n0:], weights[:n0]]
        sizes = [balance.effective_size(arm) for arm in arms] or np.nan
        return pd.Series(sizes, ["treated", "control"], name="ess")

    @cached_property
    def ps_results(self) -> Any:
        """The propensity model as statsmodels GLM results, without any separated controls."""
        return glm_results.propensity_results(self._context.first_stages, self._findings.variance)

    @cached_property
    def outcome_results(self) -> glm_results.OutcomeResults:
        """The outcome models as statsmodels GLM results: a named pair (control, treated).

        A pooled model stands in both places. Rows with separated outcomes are left out, and
        an arm whose outcome does not vary has None.
        """
        method, variance = self._findings.method, self._findings.variance
        return glm_results.outcome_results(self._context.first_stages, method, variance)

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
        >>> print(result.summary())
        Average treatment effect on the treated
        ...
        ATT        1710.73       664.56       2.574      0.012       385.00      3036.46
        ...
        """
        design, found, frame = self._design, self._findings, self.summary_frame(alpha)
        facts = describe.method_fact(found.method) + describe.model_facts(design, [found.method])
        facts += describe.sample_facts(design)
        if found.weights is not None:
            for arm in design.estimand.reweighted:
                facts.append((f"Effective {GROUP[arm]}", f"{self.ess[ARMS[arm]]:,.1f}"))
            facts += describe.imbalance_fact(self._imbalance)
        facts += describe.covariance_fact(found.variance, found.root.n_refits)
        by_design = design.survey and self.df_resid == design.survey.design_df  # said above
        if self.use_t and not self._on_intervals and not by_design:
            facts.append(("Degrees of freedom", f"{self.df_resid:,.1f} for the {self._names[0]}"))

        facts += learning.score_facts(design, [found.method])
        notes = self._notes()
        if frame["pvalue"].isna().any() and not found.no_error:
            census = ", or that the survey took every PSU" if design.survey else ""
            notes.insert(
                0, f"A standard error of 0 means that the outcome did not vary{census}: no test."
            )
        panel = estimate_panel(frame, alpha, "t" if self.use_t else "z")
        return Summary(design.estimand.title, facts, frame, [panel], notes)

    def _notes(self) -> list[str]:
        """First what bears on trusting the estimate, then what was done, then how to read it."""
        design, found, caveats = self._design, self._findings, self._findings.caveats
        notes = self._about().left_out + self._learner_notes() + caveats.overlap_warnings
        notes += self._on_intervals + caveats.warnings
        notes += describe.imbalance_notes(self._imbalance)
        notes += describe.model_notes(design, [found.method], found.variance)
        meaning = describe.meaning(design, found.method, found.estimate.values, self._bse)
        return [*notes, *caveats.notes, *self._weight_notes, describe.reading(design, meaning)]

    @cached_property
    def _imbalance(self) -> balance.Imbalance | None:
        weights = self._findings.weights
        return None if weights is None else balance.worst_imbalance(self._design, weights)

    def contrast(self, name: str = "ratio", alpha: float = 0.05) -> pd.Series:
        """Compare EY1 with EY0 on the log scale: by the delta method, unless events are rare.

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
        error = float(np.sqrt(abs(slopes @ self.cov_params().to_numpy() @ slopes.T)[0, 0]))
        if self._rare:
            limits, pvalue = contrast.of_rare_events(self._rare, estimate, alpha)
        else:
            limits, pvalue = self._by_t(estimate, error, slopes, alpha)
        return contrast.report(estimate, error, limits, pvalue, alpha, self._about_inference())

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
        >>> result.bootstrap(reps=49, seed=1).conf_int().round()
                  0       1
        ATT   411.0  3011.0
        EY1  5157.0  7451.0
        EY0  3838.0  5349.0
        """
        request = Request(reps, seed, scheme, groups, n_jobs)
        return bootstrap(self._context, [self._findings], request, side_by_side=False)

    def effect_model(self, formula: str) -> EffectModel:
        """Describe how the effect varies, by its least-squares fit on some modifiers.

        The coefficients have standard errors through every stage, of this result's kind.

        Parameters
        ----------
        formula : str
            A right-hand side, such as ``"age + sex"`` or ``"bs(inc, df=4)"``. Its variables
            should be among the regressors.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_401k()
        >>> x = "inc + I(inc**2) + age + fsize + marr"
        >>> result = attest.att(f"nettfa ~ {x}", f"e401k ~ {x}", data).fit("aipw")
        >>> result.effect_model("marr").params.round(1).to_dict()
        {'Intercept': 8.8, 'marr': 2.5}
        """
        found, skewed = self._findings, self._skewed(np.eye(3)[0])
        return self._context.project(found, formula, callers_names(), self._learner_notes, skewed)

    def sensitivity(
        self,
        benchmark: Any = None,
        value: float = 0,
        alpha: float = 0.05,
        residuals: Any = None,
        benchmark_times: float = 1,
    ) -> Sensitivity:
        """Ask how strong an unmeasured confounder would have to be to change the conclusion.

        Parameters
        ----------
        benchmark : str, tuple or list, optional
            Observed columns to compare a confounder with. Each is refitted without every term
            that uses it. The columns of a tuple leave together.
        value : float
            The effect that the confounder would have to produce.
        alpha : float
            One less the level of the one-sided confidence bounds.
        residuals : {"controls", "treated", "pooled"}, optional
            Whose outcome residuals a confounder explains. The default is the controls for the
            ATT, the treated for the ATU, and pooled for the ATE.
        benchmark_times : float
            Multiplies each benchmark's strengths, for a confounder so many times as strong.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_nhefs()
        >>> result = attest.att("wt82_71 ~ age + wt71", "qsmk ~ age + wt71", data).fit()
        >>> result.sensitivity(benchmark="age").benchmarks[["cy", "cd"]].round(2).to_dict("index")
        {'age': {'cy': 0.06, 'cd': 0.08}}
        """
        ratio, skewed = partial(self.contrast, "ratio"), self._skewed(np.eye(3)[0])
        means, notes = self._findings.estimate.values[1:], self._learner_notes
        asked = Question(
            benchmark, benchmark_times, value, alpha, residuals, means, ratio, skewed, notes
        )
        return self._context.sensitivity(self._findings, asked)

    def efficiency_bounds(self) -> pd.Series:
        """Return the smallest standard errors of the effect under three assumptions.

        They are evaluated at the fitted models, whatever the method, and are the true
        bounds when those models are right. For the ATE the three are the same.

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
        >>> result.efficiency_bounds().round().to_dict()
        {'nonparametric': 670.0, 'parametric': 670.0, 'known': 668.0}
        """
        bounds = efficiency_bounds(self._context.first_stages, self._findings.variance)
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
        >>> result.balance(extra="I(age**2)").table[["smd_before", "smd_after"]].abs().round(2)
                     smd_before  smd_after
        covariate
        age                0.11       0.00
        re75               0.08       0.01
        I(age ** 2)        0.09       0.01
        """
        return self._balance(extra, callers_names())

    def _balance(self, extra: str | list[str] | None, caller: dict[str, Any]) -> Balance:
        design, weights, matrices = self._design, self._balance_weights, []
        if extra is not None:
            if not isinstance(extra, str | list | tuple | pd.Index):
                raise DataError("extra must be terms, such as 'I(age**2)', or a list of them.")
            listed = [extra] if isinstance(extra, str) else extra
            terms = (f"Q({x!r})" if x in design.frame.columns else str(x) for x in listed)
            matrices.append(Terms(design, " + ".join(["1", *terms]), "balance", caller).coded)
        return Balance(
            balance.covariate_table(design, weights, matrices),
            balance.arm_table(design, weights),
            describe.method_fact(self._findings.method),
            self._weight_notes + list(design.row_notes),
            design.estimand,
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
        return plots.overlap(
            scores, design.treated, design.w, self._findings.weights, design.estimand.targets, ax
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
        label = "Weight" if self._findings.exact_weights else "Propensity weight"
        return plots.weights(self._balance_weights, self._design.treated, self.ess, label, ax)

    def plot_influence(self, ax: Any = None) -> Any:
        """Draw each row's pull on the effect, on `ax` or a new figure, and return the figure.

        The five leading rows carry their index labels.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> result = attest.att("re78 ~ age + re75", "treat ~ age + re75", data).fit()
        >>> figure = result.plot_influence()
        """
        treated = self._design.population.in_frame_order(self._design.population.treated)
        return plots.influence(self.influence.iloc[:, 0] / self.nobs, treated, ax)

    def save(self, path: str | os.PathLike[str], columns: Any = None) -> None:
        """Write the result to one file, with the data that it uses; see `attest.load`.

        Parameters
        ----------
        path : str or path
        columns : list or "all", optional
            Further columns to keep, such as those for later subgroups or effect models.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> import attest
        >>> folder = pathlib.Path(tempfile.mkdtemp())
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> result = attest.att("re78 ~ age + re75", "treat ~ age + re75", data).fit()
        >>> result.save(folder / "lalonde.attest")
        """
        self._context.write(path, self._design, self._findings, columns)

    def __getstate__(self) -> dict[str, Any]:
        rebuilt_on_use = ("ps_results", "outcome_results")
        return {name: value for name, value in vars(self).items() if name not in rebuilt_on_use}

    def __repr__(self) -> str:
        estimate, error = self._params.iloc[0], self._bse[0]
        shown = f"{self._names[0]} {estimate:.6g}, standard error {error:.6g}"
        return f"<{type(self).__name__} ({self.method}): {shown}>"


class ATTResults(EffectResults):
    """An estimate of the average effect on the treated.

    Returned by `ATT.fit`. See `EffectResults` for its attributes and methods.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_nhefs()
    >>> attest.att("wt82_71 ~ age + wt71", "qsmk ~ age + wt71", data).fit()
    <ATTResults (lik): ATT 3.35467, standard error 0.470227>
    """


class ATEResults(EffectResults):
    """An estimate of the average effect in the whole population.

    Returned by `ATE.fit`. See `EffectResults` for its attributes and methods.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_nhefs()
    >>> attest.ate("wt82_71 ~ age + wt71", "qsmk ~ age + wt71", data).fit()
    <ATEResults (lik): ATE 3.2735, standard error 0.456671>
    """


class ATUResults(EffectResults):
    """An estimate of the average effect on the untreated.

    Returned by `ATU.fit`. See `EffectResults` for its attributes and methods.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_nhefs()
    >>> attest.atu("wt82_71 ~ age + wt71", "qsmk ~ age + wt71", data).fit()
    <ATUResults (lik): ATU 3.27284, standard error 0.483377>
    """


RESULTS = {ATT: ATTResults, ATE: ATEResults, ATU: ATUResults}
