"""The results of one method."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from attest._analyses.effect_model.modifiers import project_on, read_modifiers
from attest._analyses.effect_model.results import EffectModel
from attest._analyses.fitting import learner_bias
from attest._analyses.fitting.caveats import remarks_of, warnings_of
from attest._analyses.fitting.fit import Fit
from attest._analyses.fitting.ratios import log_ratio
from attest._analyses.fitting.result import MethodResult
from attest._analyses.fitting.weighted import OfOneFit
from attest._analyses.quantiles.results import QuantileResults, plot_distribution, quantile_effects
from attest._analyses.sensitivity.evalues import PooledSensitivity
from attest._analyses.sensitivity.results import Sensitivity
from attest._data.frames import NO_COLUMN
from attest._design.added import with_columns
from attest._design.design import models_used
from attest._diagnostics import glm_results
from attest._diagnostics.efficiency import efficiency_bounds
from attest._diagnostics.imbalance import imbalance_fact, imbalance_notes
from attest._diagnostics.learner_scores import learner_scores
from attest._diagnostics.population import population_fact
from attest._estimators.estimands import ATE, ATO, ATT, ATU
from attest._estimators.nuisances import WEIGHTED_OUTCOMES
from attest._formula.scope import callers_names
from attest._inference.variance import CovarianceFactor
from attest._notes import Note, Topic, announce, on
from attest._report import events, facts, plots, remarks
from attest._report.summary import Summary
from attest._results import contrasts
from attest._results.contrasts import LogRatios
from attest._results.description import About, Description
from attest._results.result import Result
from attest._storage.codec import saved
from attest.exceptions import AttestError, DataError


class EffectResults(OfOneFit, MethodResult):
    """An average effect, with its inference and diagnostics.

    The estimates are the effect, ``EY1`` (the target population's mean outcome with treatment)
    and ``EY0`` (its mean without). A fit returns one of the subclasses.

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

    def __init__(self, fit: Fit) -> None:
        design, names = fit.design, fit.design.estimand.names
        super().__init__(fit.estimate, names, [fit.model], design, fit.variance, [fit])
        self._fit, (self.n_control, self.n_treated) = fit, fit.counts

    def _require(self, what: str) -> None:
        """Refuse a further analysis that this kind of fit does not have."""
        self._fit.require_smooth(what)

    def _factors(self) -> list[CovarianceFactor]:
        return self._fit.factors

    def _log_ratios(self, name: str) -> LogRatios:
        return LogRatios([log_ratio(self._design, self._estimate, name)])

    def _on_intervals(self, estimate: Any) -> list[Note]:
        return self._fit.on_intervals(estimate)

    def _pooled_sensitivity(self, pooled: Result, value: float, alpha: float) -> PooledSensitivity:
        return PooledSensitivity(pooled, value, alpha)

    def _about(self) -> About:
        about = About.of(self._design, [self._fit.method], self._fit.variance)
        sizes: dict[str, float] = {"Treated": self.n_treated, "Controls": self.n_control}
        sizes = {**about.sizes, "Observations": sum(sizes.values()), **sizes, **self._effective()}
        about = about._replace(sizes=sizes, notes=self._on_population, choices=self._fit.choices)
        if not self._design.is_binary:
            return about
        every_row = self._fit.counts == self._design.counts
        sizes |= events.event_counts(self._design) if every_row else {}
        return about._replace(sizes=sizes, binary=True, labels=events.RISKS)

    @property
    def _on_population(self) -> list[Note]:
        return on(dict.fromkeys([*self._design.notes, *self._noticed]), Topic.POPULATION)

    def _describe(self) -> Description:
        fit, design, methods = self._fit, self._design, [self._fit.method]
        meaning = remarks.meaning(design, fit.method, fit.values, self._estimate.errors, fit.smooth)
        return Description(
            subject=f"the {design.estimand.name}",
            facts=facts.method_fact(fit.method)
            + facts.model_facts(design, methods)
            + fit.facts
            + facts.sample_facts(design, counts=[fit.counts]),
            variance=facts.covariance_fact(fit.variance, fit.factor.n_refits),
            doubts=self._on_population + learner_bias.notes(fit) + on(fit.notes, Topic.OVERLAP),
            remarks=[
                *warnings_of(fit.notes),
                *imbalance_notes(fit.imbalance),
                *remarks.model_notes(design, methods, fit.variance),
                *remarks_of(fit.notes),
                *fit.on_weights,
                remarks.reading(design, meaning),
            ],
        )

    @property
    def influence(self) -> pd.DataFrame:
        """Each row's influence values. ``HC0`` is ``influence.T @ influence / nobs**2``."""
        self._fit.require_smooth("influence values")
        whole = self._design.population
        values = whole.in_frame_order(self._fit.influence) * self.nobs
        return pd.DataFrame(values, whole.frame.index.copy(), list(self._names))

    @property
    def predictions(self) -> pd.DataFrame:
        """Each row's predicted outcome without treatment, ``m0``, and with it, ``m1``.

        Learned predictions are out of fold, and averaged over the splits. A model that the
        method does without is NaN if it cannot be fitted.
        """
        self._require_models()
        design, method, columns = self._design, self._fit.method, {}
        for arm in (0, 1):
            try:
                values = self._fit.first_stages.predictions(
                    arm, method.uses(WEIGHTED_OUTCOMES[arm])
                )
            except AttestError:
                if method.predicts(arm):
                    raise
                values = np.full(design.nobs, np.nan)
            columns[f"m{arm}"] = design.in_frame_order(values)
        return pd.DataFrame(columns, design.frame.index.copy())

    def _require_models(self) -> None:
        if not self._fit.smooth:
            raise DataError(
                "Matching imputes outcomes from the matches, so it has no outcome models or "
                "predictions to report. See matches, or fit 'or'."
            )

    @property
    def learner_scores(self) -> pd.DataFrame:
        """How well each learner predicts out of fold. Smaller is better.

        A row has the ``metric``, and its value for the ``learner``, for the formula's ``glm``
        and for a ``constant``. With ``"auto"``, it also has the weight of each member. A fit
        without learners has no rows.
        """
        return learner_scores(self._design, models_used(self._fit.method))

    @property
    def weights(self) -> pd.Series:
        """Weights, sampling weights included, whose difference of sums gives the effect.

        It is the treated's sum of weight times outcome, less the controls', over the target
        rows' total. Methods that use linear outcome models directly give their
        implied weights, which can be negative. With other outcome models those methods
        are no weighted difference, and this raises `DataError`. Matching gives the weights of its
        matches, which leave out any adjustment for bias.
        """
        return self._exact_weights()

    @cached_property
    def ps_results(self) -> Any:
        """The propensity model as statsmodels GLM results, without any separated controls."""
        return glm_results.propensity_results(self._fit.first_stages, self._fit.variance)

    @cached_property
    def outcome_results(self) -> glm_results.OutcomeResults:
        """The outcome models as statsmodels GLM results: a named pair (control, treated).

        A pooled model stands in both places. Rows with separated outcomes are left out, and
        an arm whose outcome does not vary has None.
        """
        self._require_models()
        method, variance = self._fit.method, self._fit.variance
        return glm_results.outcome_results(self._fit.first_stages, method, variance)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report to print, or to export as Markdown, HTML, LaTeX or CSV.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        """
        design, fit, own = self._design, self._fit, self._describe()
        frame = self.summary_frame(alpha)
        on_weights = [(label, f"{size:,.1f}") for label, size in self._effective().items()]
        own = replace(own, facts=own.facts + on_weights + imbalance_fact(fit.imbalance))
        notes = self._on_intervals(self._estimate)
        more = self._risk_facts(alpha) + learner_bias.score_facts(design, [fit.method])
        by_design = design.survey and self.df_resid == design.survey.design_df  # said above
        if self.use_t and not notes and not by_design:
            own.variance.append(self._df_fact())
        more += population_fact(design, fit.population)
        if frame["pvalue"].isna().any() and not fit.no_error:
            census = ", or that the survey took every PSU" if design.survey else ""
            text = f"A standard error of 0 means that the outcome did not vary{census}: no test."
            own = replace(own, doubts=[Note("no_variation", text), *own.doubts])
        panel = self._layout(frame, alpha, self._statistic)
        title = design.estimand.title + ", as a risk difference" * design.is_binary
        return own.summary(title, frame, [panel], notes, more)

    def _risk_facts(self, alpha: float) -> facts.Facts:
        if not (found := events.event_facts([self._design])):
            return []
        ratio = contrasts.log_ratio(self._estimate, [1, 2], "ratio")
        if isinstance(ratio, AttestError):  # a risk is 0
            return found
        return [("Risk ratio", contrasts.in_one_line(ratio, alpha)), *found]

    def effect_model(self, formula: str, data: Any = None) -> EffectModel:
        """Describe how the effect varies, by its least-squares fit on some modifiers.

        The coefficients have standard errors through every stage, of this result's kind.

        Parameters
        ----------
        formula : str
            A right-hand side, such as ``"age + sex"`` or ``"bs(inc, df=4)"``. Its variables
            should be among the regressors, or made from them.
        data : DataFrame, optional
            The model's data with further columns, for one that was added after the fit.
        """
        self._require("effect model")
        design = self._design if data is None else with_columns(self._design, data)
        try:
            terms = read_modifiers(design, self._method, formula, callers_names())
        except DataError as error:
            if data is None and str(error).startswith(NO_COLUMN):
                raise DataError(f"{error} For a column made after the fit, pass data=.") from None
            raise
        announce((projected := project_on(self._fit, terms)).notes)
        return EffectModel(projected)

    def quantiles(self, q: Any = (0.1, 0.25, 0.5, 0.75, 0.9)) -> QuantileResults:
        """Estimate the effects on the outcome's quantiles, under this fit's weights.

        The weights must be positive, as those of ``"lik"``, ``"hir"`` and ``"ipw_ratio"`` are. The
        standard errors go through every stage, and are of this result's kind.

        Parameters
        ----------
        q : float or list of float
            Shares strictly between 0 and 1.
        """
        return quantile_effects(self._fit, q)

    def plot_distribution(self, ax: Any = None) -> Any:
        """Draw each arm's weighted distribution function, on `ax` or a new figure."""
        return plot_distribution(self._fit, ax)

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
        """
        self._require("sensitivity analysis")
        return Sensitivity(self._fit, benchmark, value, alpha, residuals, benchmark_times)

    def efficiency_bounds(self) -> pd.Series:
        """Return the smallest standard errors of the effect under three assumptions.

        They are evaluated at the fitted models, whatever the method, and are the true
        bounds when those models are right. For the ATE the three are the same.

        Returns
        -------
        pandas.Series
            ``nonparametric`` assumes nothing of the propensity score, ``parametric`` that
            its model is right, and ``known`` that it is known.
        """
        if self._design.estimand.tilted:
            self._require("efficiency bounds")
        bounds = efficiency_bounds(self._fit.first_stages, self._fit.variance)
        return pd.Series(bounds, ["nonparametric", "parametric", "known"], name="std_err")

    def plot_influence(self, ax: Any = None) -> Any:
        """Draw each row's influence on the effect, on `ax` or a new figure, and return the figure.

        The five leading rows carry their index labels.
        """
        treated = self._design.population.in_frame_order(self._design.population.treated)
        return plots.influence(self.influence.iloc[:, 0] / self.nobs, treated, ax)

    def __getstate__(self) -> dict[str, Any]:
        rebuilt_on_use = ("ps_results", "outcome_results")
        return {name: value for name, value in vars(self).items() if name not in rebuilt_on_use}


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


class ATOResults(EffectResults):
    """An estimate of the average effect in the overlap population.

    Returned by `ATO.fit`. See `EffectResults` for its attributes and methods. It has no effect
    model, sensitivity analysis or efficiency bounds.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_nhefs()
    >>> attest.ato("wt82_71 ~ age + wt71", "qsmk ~ age + wt71", data).fit("ipw_ratio")
    <ATOResults (ipw_ratio): ATO 3.27962, standard error 0.469812>
    """

    def _require(self, what: str) -> None:
        raise DataError(
            f"The ATO has no {what}, because its population is itself estimated. Use attest.ate or "
            "attest.att, after trim() if need be."
        )


def effect_results(fit: Fit) -> EffectResults:
    kinds = {ATT: ATTResults, ATE: ATEResults, ATU: ATUResults, ATO: ATOResults}
    return kinds[fit.design.estimand](fit)


saved("effect", effect_results)(EffectResults)
