"""The model: two formulas and the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

from attest._analyses.average.comparison import Comparison, compare
from attest._analyses.average.dividing import fit_by
from attest._analyses.average.results import EffectResults, effect_results
from attest._analyses.average.subgroups import SubgroupResults
from attest._analyses.fitting import trimming
from attest._analyses.fitting.analysis import Analysis, fit_method
from attest._analyses.fitting.methods import read_method, to_compare
from attest._analyses.fitting.model import Model
from attest._analyses.fitting.variances import INFERENCE, read_use_t, read_variance
from attest._data.arrays import as_formulas
from attest._design.arguments import make_design
from attest._design.options import OPTION_NAMES, Options, refuse_unknown
from attest._diagnostics import specification
from attest._diagnostics.check import ModelCheck
from attest._estimators.estimands import Estimand
from attest._formula.scope import namespace
from attest._inference.variance import Sandwich, Variance
from attest._messages import count, fraction
from attest._notes import announce
from attest.exceptions import DataError

T = TypeVar("T", bound="TreatmentModel")


class TreatmentModel(Model):
    """What the models of the ATT, the ATE and the ATU share, which is all but the estimand."""

    _estimand: ClassVar[Estimand]

    def __init__(
        self, endog: Any, treatment: Any, exog_outcome: Any, exog_treatment: Any, **options: Any
    ) -> None:
        refuse_unknown(options, OPTION_NAMES)
        given = Options(**options)
        if given.observed is not None:
            raise DataError("observed= is a formula, so it needs attest.att, ate or atu.")
        outcome, treatment, calibrate, frame = as_formulas(
            endog, treatment, exog_outcome, exog_treatment, given.calibrate
        )
        given = replace(given, calibrate=calibrate)
        self._start(
            make_design(self._estimand, outcome, treatment, frame, given, {}, from_arrays=True)
        )

    @classmethod
    def from_formula(
        cls: type[T],
        outcome: str | tuple[str, str],
        treatment: str,
        data: Any,
        *,
        family: Any = "gaussian",
        ps_link: str = "logit",
        pooled: bool = False,
        calibrate: str | None = None,
        weights: Any = None,
        groups: Any = None,
        treated: Any = None,
        subset: Any = None,
        missing: str = "drop",
        eval_env: Any = 0,
        propensity: Any = None,
        predictions: Any = None,
        ps_learner: Any = None,
        outcome_learner: Any = None,
        folds: int = 5,
        repeats: int = 1,
        seed: Any = None,
        overlap: str = "raise",
        control: Any = None,
        survey: Any = None,
        observed: str | None = None,
        **unknown: Any,
    ) -> T:
        """Build a model from two formulas. Also ``attest.att``, ``attest.ate`` or ``attest.atu``.

        A formula is Python code: never take one from an untrusted source.

        Parameters
        ----------
        outcome : str or tuple of str
            ``"y ~ x1 + x2"``, or a pair (controls, treated) with each arm's regressors. A dot,
            as in ``"y ~ . - id"``, stands for every column that is not otherwise in use.
        treatment : str
            ``"t ~ x1 + x2"``; or just ``"t"``, for the regressors of the (controls') outcome.
        data : DataFrame or dict
            A pandas or polars frame, or a dict of columns. It is never changed.
        family : str or statsmodels family
            ``"gaussian"``, ``"binomial"`` or ``"poisson"``, fitted by quasi-likelihood, so
            that fractions and dollars are fine; or a statsmodels family with its link.
        ps_link : {"logit", "probit", "cloglog"}
            The link of the propensity model.
        pooled : bool
            Fit one outcome model with a treatment dummy, and not one in each arm.
        calibrate : str, optional
            The right-hand side that ``reg_cal``, ``lik_cal``, ``ast`` and ``el`` balance.
            The default is the outcome regressors.
        weights : str or array_like, optional
            Sampling weights. A row with weight 0 is left out.
        groups : str or array_like, optional
            Clusters, for the covariance, the bootstrap and the folds.
        treated : optional
            The treated level, where the coding does not say.
        subset : str or array_like, optional
            The rows to use: a query such as ``"age > 20"``, a boolean column or mask, or index
            labels.
        missing : {"drop", "raise", "indicator"}
            What to do with rows that have a gap in any column that is used. ``"indicator"``
            fills a regressor's gaps with its mean, and adds a term that marks them.
        eval_env : int or patsy.EvalEnvironment
            How many frames above the caller to look for the formulas' functions; -1 for none.
        propensity : float, str or array_like, optional
            Probabilities of treatment from elsewhere, which are treated as known. In an
            experiment, one number serves for all rows.
        predictions : tuple, optional
            Outcome predictions (m0, m1) from elsewhere, which are treated as known.
        ps_learner, outcome_learner : "auto" or scikit-learn estimator, optional
            Learners that replace either model, cross-fitted on the formula's columns.
            ``"auto"`` is a mixture of four that needs no settings.
        folds : int
            The number of cross-fitting folds.
        repeats : int
            The number of splits into folds. The estimate is their median.
        seed : int, optional
            Seeds the splits, and any learner whose ``random_state`` is None.
        overlap : {"raise", "drop"}
            What a fit does with target rows that have no comparable rows in the other arm,
            such as treated rows in a level that no control has. ``"drop"`` leaves them out,
            with a warning. The effect is then that on those who remain.
        control : optional
            The controls' level. With `treated`, it picks two levels out of three or more.
        survey : attest.Survey, optional
            A survey's design, in place of `weights` and `groups`.
        observed : str, optional
            A right-hand side that models whether the outcome is observed, such as
            ``"t * age"``. Rows without an outcome then stay, and the others stand for them.
        **unknown
            Any other keyword is an error that names the nearest valid one.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> attest.att("re78 ~ 1", "treat ~ 1", data).fit()
        <ATTResults (lik): ATT 1794.34, standard error 670.997>
        """
        options = Options(**{name: x for name, x in locals().items() if name in OPTION_NAMES})
        refuse_unknown(unknown, OPTION_NAMES)
        return cls._of(
            make_design(cls._estimand, outcome, treatment, data, options, namespace(eval_env))
        )

    def _inference(self, cov_type: Any, cov_kwds: Any, use_t: Any) -> tuple[Variance, bool]:
        variance = read_variance(self._design.population, cov_type, cov_kwds)
        return variance, read_use_t(variance, use_t)

    def fit(
        self,
        method: str | None = None,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
        **unknown: Any,
    ) -> EffectResults:
        """Estimate the effect.

        Parameters
        ----------
        method : str, optional
            One of `attest.methods`. The default is ``"lik"``, or ``"lik2"`` with supplied
            or learned values.
        cov_type : {"jackknife", "HC0", "cluster", "survey"}, optional
            The default is the corrected jackknife, which leaves out rows, clusters or PSUs; under
            replicate weights, it is their own variance. The other three are the large-sample
            formulas of other programs, and give their numbers.
        cov_kwds : dict, optional
            ``"groups"`` gives clusters, as a column name or an array. ``"refits"`` is the most
            units that the jackknife refits: a number, ``"all"``, or by default ``"auto"``.
        use_t : bool, optional
            Whether to use the t distribution. By default the jackknife and surveys do. The
            others then have one degree of freedom less than the rows or clusters.
        **unknown
            Any other keyword is an error.

        Raises
        ------
        OverlapError
            If some target rows have no comparable rows in the other arm.
        ConvergenceError
            If a stage's equations cannot be solved.
        """
        refuse_unknown(unknown, ["method", *INFERENCE])
        chosen = read_method(self._design, method)
        fit = fit_method(self, chosen, *self._inference(cov_type, cov_kwds, use_t))
        announce(fit.notes)
        return effect_results(fit)

    def compare(
        self,
        methods: Sequence[str] | None = None,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
        **unknown: Any,
    ) -> Comparison:
        """Estimate the effect by several methods, fitting their shared stages once.

        Parameters
        ----------
        methods : list of str, optional
            Names from `attest.methods`, and ``"raw"`` for the unadjusted difference. The
            default is raw, or, ipw_ratio, aipw, hir, reg, lik and lik2, less any that this
            model cannot serve. With learners it is raw and the five methods that take them.
        cov_type, cov_kwds, use_t, **unknown
            As in `fit`.
        """
        refuse_unknown(unknown, ["methods", *INFERENCE])
        variance, use_t = self._inference(cov_type, cov_kwds, use_t)
        return compare(self, to_compare(self._design, methods), variance, use_t)

    def fit_by(
        self,
        column: Any,
        method: str | None = None,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
        **unknown: Any,
    ) -> SubgroupResults:
        """Estimate the effect within each level of a column, refitting every model there.

        Parameters
        ----------
        column : str, list of str or array_like
            The grouping variable, or several. It may be among the regressors.
        method, cov_type, cov_kwds, use_t, **unknown
            As in `fit`.
        """
        refuse_unknown(unknown, ["method", *INFERENCE])
        variance, use_t = self._inference(cov_type, cov_kwds, use_t)
        return fit_by(self, column, read_method(self._design, method), variance, use_t)

    def check(self) -> ModelCheck:
        """Test each model against the squares and products of its regressors.

        These are score tests, and allow for the sampling weights and the clusters.
        """
        model: Model = self
        if self._design.spec.drop_incomparable:
            analysis = Analysis(self, Sandwich(), use_t=False).fit(
                [read_method(self._design, None)]
            )
            model = analysis.model
            announce(analysis.dropped)
        return ModelCheck(specification.test_models(model._first_stages), model._design)

    def trim(self: T, max_score: float | None = None, min_score: float | None = None) -> T:
        """Return a new model without the rows whose propensity score is beyond a limit.

        This changes the question: the effect is then that on the target rows that remain.
        Rows that a formula separates from the other arm count as score 1 if they are treated,
        and 0 if not. Models are fitted afresh, but learners keep their out-of-fold values.

        Parameters
        ----------
        max_score, min_score : float, optional
            The limits, strictly between 0 and 1. The ATT's trouble is with high scores, the
            ATU's with low ones, and the ATE's with both.
        """
        high = None if max_score is None else fraction("max_score", max_score)
        low = None if min_score is None else fraction("min_score", min_score)
        if not (high or low) or (low or 0) >= (high or 1):
            raise DataError("trim needs a max_score, a min_score below it, or both.")
        return self._of(trimming.trim(self._first_stages, low, high))

    def __repr__(self) -> str:
        design = self._design.population
        return (
            f"<{self._estimand.name} model of {design.outcome_name} on {design.treatment_name}: "
            f"{design.n_treated:,} treated, {count(design.n_control, 'control')}>"
        )
