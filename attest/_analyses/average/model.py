"""The model: two formulas and the data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, TypeVar

from attest._analyses.average.results import EffectResults, effect_results
from attest._analyses.fitting import trimming
from attest._analyses.fitting.analysis import Analysis
from attest._analyses.fitting.fit import Fit
from attest._analyses.fitting.methods import read_method, read_methods
from attest._analyses.fitting.model import Model
from attest._analyses.levels.model import LevelsModel
from attest._analyses.matching.analysis import fit_matching
from attest._analyses.matching.options import MatchingMethod, read_matching
from attest._analyses.side_by_side.model import MethodModel
from attest._data.arrays import as_formulas
from attest._design.arguments import make_design
from attest._design.design import Design
from attest._design.options import OPTION_NAMES, Options, refuse_unknown
from attest._diagnostics import specification
from attest._diagnostics.check import ModelCheck
from attest._estimators.estimands import Estimand
from attest._estimators.methods import Method
from attest._formula.scope import namespace
from attest._inference.evaluation import attempt
from attest._inference.matched import AbadieImbens
from attest._inference.variance import Sandwich, SurveyVariance, Variance
from attest._messages import count
from attest._notes import Note, announce
from attest._report import facts, remarks
from attest._report.facts import Facts
from attest.exceptions import AttestError, DataError

T = TypeVar("T", bound="TreatmentModel")


class TreatmentModel(Model, MethodModel[EffectResults]):
    """What the models of the average effects share, which is all but the estimand."""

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
        cls,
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
    ) -> Any:
        """Build a model from two formulas. Also ``attest.att``, ``ate``, ``atu`` or ``ato``.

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
            The treated level, where the coding does not say. For the ATT of three or more levels,
            the one whose rows the others are carried to. The model is then a `LevelsModel`.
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
            The controls' level. With `treated`, it picks two levels out of three or more. Alone, it
            has the ATE or the ATO compare every other level with this one, in a `LevelsModel`.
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
        design = make_design(cls._estimand, outcome, treatment, data, options, namespace(eval_env))
        return LevelsModel._of(design) if design.levels else cls._of(design)

    def _attempt(
        self, methods: Sequence[Method], variance: Variance, use_t: bool
    ) -> list[Fit | AttestError]:
        smooth = [x for x in methods if not isinstance(x, MatchingMethod)]
        analysis = Analysis(self, variance, use_t).fit(smooth)
        return [
            attempt(partial(fit_matching, analysis.model, x, variance, use_t))
            if isinstance(x, MatchingMethod)
            else analysis.outcome(x.name)
            for x in methods
        ]

    def _read_method(self, name: Any) -> Method:
        return read_matching(name, self._design.estimand) or super()._read_method(name)

    def _to_compare(self, names: Any) -> list[Method]:
        if names is None:
            return super()._to_compare(names)
        estimand = self._design.estimand
        return read_methods(estimand, names, partial(read_matching, estimand=estimand))

    def _inference(
        self, methods: Sequence[Method], cov_type: Any, cov_kwds: Any, use_t: Any
    ) -> tuple[Variance, bool]:
        variance, use_t = super()._inference(methods, cov_type, cov_kwds, use_t)
        matching = [isinstance(x, MatchingMethod) for x in methods]
        if any(matching) and (cov_type == "jackknife" or "refits" in (cov_kwds or {})):
            raise DataError(
                "The jackknife is not valid for matching. Leave out cov_type and refits, for "
                "Abadie and Imbens' standard error."
            )
        if all(matching) and not isinstance(variance, SurveyVariance):
            variance = AbadieImbens(variance.clusters, variance.corrected)
        return variance, use_t

    def _result(self, found: Fit) -> EffectResults:
        return effect_results(found)

    def _narrowed(self: T, narrow: Callable[[Design], Design]) -> T:
        return self._of(narrow(self._design))

    def _facts(self, methods: Sequence[Method], parts: Sequence[EffectResults] = ()) -> Facts:
        sample = facts.sample_facts(
            self._design, [x._design for x in parts], [x._fit.counts for x in parts]
        )
        return facts.model_facts(self._design, methods) + sample

    def _closing_notes(
        self, methods: Sequence[Method], variance: Variance, meaning: str = ""
    ) -> list[Note]:
        design = self._design
        return [*remarks.model_notes(design, methods, variance), remarks.reading(design, meaning)]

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

    def trim(
        self: T,
        max_score: float | str | None = None,
        min_score: float | None = None,
        refit: bool = True,
    ) -> T:
        """Return a new model without the rows whose propensity score is beyond a limit.

        This changes the question: the effect is then that on the target rows that remain.
        Rows that a formula separates from the other arm count as score 1 if they are treated,
        and 0 if not. Models are fitted afresh, but learners keep their out-of-fold values.

        Parameters
        ----------
        max_score, min_score : float, optional
            The limits, strictly between 0 and 1. The ATT's trouble is with high scores, the
            ATU's with low ones, and the ATE's with both. ``trim("crump")`` chooses them by the
            rule of Crump and others (2009), which gives the most precise estimate.
        refit : bool
            False keeps the first scores, as textbooks do. They are then treated as known.
        """
        if not isinstance(refit, bool):
            raise DataError(f"refit must be True or False, not {refit!r}.")
        return self._of(trimming.trim(self._first_stages, max_score, min_score, refit))

    def __repr__(self) -> str:
        design = self._design.population
        return (
            f"<{self._estimand.name} model of {design.outcome_name} on {design.treatment_name}: "
            f"{design.n_treated:,} treated, {count(design.n_control, 'control')}>"
        )
