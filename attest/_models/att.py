"""The model: two formulas and the data."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from patsy import EvalEnvironment

from attest._design.arguments import make_design
from attest._design.data.arrays import as_formulas
from attest._design.options import OPTION_NAMES, Options, refuse_unknown
from attest._diagnostics import specification
from attest._inference.variance import Sandwich, Variance
from attest._messages import count, fraction
from attest._models import several, trimming
from attest._models.base import Model
from attest._models.fitting import Analysis, context
from attest._models.methods import default_methods, read_method, read_methods, refusal
from attest._models.variances import read_use_t, read_variance
from attest._results import describe
from attest._results.check import ModelCheck
from attest._results.comparison import Comparison
from attest._results.effect import ATTResults
from attest._results.findings import Caveats
from attest._results.subgroups import SubgroupResults
from attest._storage import manifest
from attest.exceptions import DataError

_INFERENCE = ["cov_type", "cov_kwds", "use_t"]


class ATT(Model):
    """A model for the average treatment effect on the treated, from arrays.

    Most users will want `attest.att`, which takes formulas.

    Parameters
    ----------
    endog : array_like
        The outcome.
    treatment : array_like
        The treatment, with two levels.
    exog_outcome : array_like or tuple
        The outcome regressors, with a constant, or a pair (controls, treated).
    exog_treatment : array_like
        The propensity regressors, with a constant.
    **options
        As in `from_formula`. ``calibrate`` is then an array with a constant.

    Examples
    --------
    >>> import numpy as np
    >>> import attest
    >>> x = np.column_stack([np.ones(10), [0, 0, 0, 0, 1, 1, 0, 1, 1, 1]])
    >>> t = [0, 0, 0, 0, 0, 0, 1, 1, 1, 1]
    >>> y = [1, 2, 3, 2, 5, 7, 4, 9, 8, 10]
    >>> attest.ATT(y, t, x, x).fit()
    <ATTResults (lik): ATT 2.75, standard error 0.678924>
    """

    def __init__(
        self, endog: Any, treatment: Any, exog_outcome: Any, exog_treatment: Any, **options: Any
    ) -> None:
        refuse_unknown(options, OPTION_NAMES)
        given = Options(**options)
        outcome, treatment, calibrate, frame = as_formulas(
            endog, treatment, exog_outcome, exog_treatment, given.calibrate
        )
        given = replace(given, calibrate=calibrate)
        super().__init__(make_design(outcome, treatment, frame, given, {}, from_arrays=True))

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
        **unknown: Any,
    ) -> ATT:
        """Build a model from two formulas. Also available as ``attest.att``.

        A formula is Python code: never take one from an untrusted source.

        Parameters
        ----------
        outcome : str or tuple of str
            ``"y ~ x1 + x2"``, or a pair (controls, treated) with each arm's regressors.
        treatment : str
            ``"t ~ x1 + x2"``.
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
            The treated level, where the coding does not say. Naming the other level gives
            the effect on the untreated, with its sign reversed.
        subset : array_like, optional
            A boolean mask or index labels of the rows to use.
        missing : {"drop", "raise"}
            What to do with rows that have a gap in any column that is used.
        eval_env : int or patsy.EvalEnvironment
            How many frames above the caller to look for the formulas' functions; -1 for none.
        propensity : str or array_like, optional
            Scores in [0, 1) from elsewhere, which are treated as known.
        predictions : tuple, optional
            Outcome predictions (m0, m1) from elsewhere, which are treated as known.
        ps_learner, outcome_learner : scikit-learn estimator, optional
            Learners that replace either model, cross-fitted on the formula's columns.
        folds : int
            The number of cross-fitting folds.
        repeats : int
            The number of splits into folds. The estimate is their median.
        seed : int, optional
            Seeds the splits, and any learner whose ``random_state`` is None.
        overlap : {"raise", "drop"}
            What a fit does with treated rows that have no comparable controls, such as those
            in a level that no control has. ``"drop"`` leaves them out, with a warning. The
            effect is then that on the treated who remain.
        **unknown
            Any other keyword is an error that names the nearest valid one.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> attest.att("re78 ~ 1", "treat ~ 1", data).fit()
        <ATTResults (lik): ATT 1794.34, standard error 669.315>
        """
        refuse_unknown(unknown, OPTION_NAMES)
        options = Options(
            family=family,
            ps_link=ps_link,
            pooled=pooled,
            calibrate=calibrate,
            weights=weights,
            groups=groups,
            treated=treated,
            subset=subset,
            missing=missing,
            propensity=propensity,
            predictions=predictions,
            ps_learner=ps_learner,
            outcome_learner=outcome_learner,
            folds=folds,
            repeats=repeats,
            seed=seed,
            overlap=overlap,
        )
        return cls._of(make_design(outcome, treatment, data, options, _namespace(eval_env)))

    def _inference(self, cov_type: Any, cov_kwds: Any, use_t: Any) -> tuple[Variance, bool]:
        variance = read_variance(self._design, cov_type, cov_kwds)
        return variance, read_use_t(variance, use_t)

    def fit(
        self,
        method: str | None = None,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
        **unknown: Any,
    ) -> ATTResults:
        """Estimate the ATT.

        Parameters
        ----------
        method : str, optional
            One of `attest.methods`. The default is ``"lik"``, or ``"lik2"`` with supplied
            or learned values.
        cov_type : {"HC0", "cluster", "jackknife"}, optional
            The default is ``"cluster"`` if there are groups, and otherwise ``"HC0"``.
        cov_kwds : dict, optional
            ``"groups"`` gives clusters, as a column name or an array. ``"refits"`` is the most
            rows or clusters that the jackknife refits: 30 by default, or ``"all"``.
        use_t : bool, optional
            Whether to use the t distribution. By default only the jackknife does. The other
            covariances then have one degree of freedom less than the rows or clusters.
        **unknown
            Any other keyword is an error.

        Raises
        ------
        OverlapError
            If some treated rows have no comparable controls.
        ConvergenceError
            If a stage's equations cannot be solved.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> model = attest.att("re78 ~ age + re75", "treat ~ age + re75", data)
        >>> model.fit("aipw")
        <ATTResults (aipw): ATT 1743.81, standard error 668.967>
        """
        refuse_unknown(unknown, ["method", *_INFERENCE])
        chosen = read_method(self._design, method)
        analysis = Analysis(self, *self._inference(cov_type, cov_kwds, use_t))
        result = analysis.fit([chosen]).result(chosen.name)
        found = analysis.findings[chosen.name]
        found.caveats.announce(describe.overlap_advice(found.variance))
        return result

    def compare(
        self,
        methods: Sequence[str] | None = None,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
        **unknown: Any,
    ) -> Comparison:
        """Estimate the ATT by several methods, fitting their shared stages once.

        Parameters
        ----------
        methods : list of str, optional
            Names from `attest.methods`, and ``"raw"`` for the unadjusted difference. The
            default is raw, or, ipw_ratio, aipw, hir, reg, lik and lik2, less any that this
            model cannot serve. With learners it is raw and the five methods that take them.
        cov_type, cov_kwds, use_t, **unknown
            As in `fit`.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> model = attest.att("re78 ~ age + re75", "treat ~ age + re75", data)
        >>> model.compare(["or", "hir"]).params.round().tolist()
        [1747.0, 1744.0]
        """
        refuse_unknown(unknown, ["methods", *_INFERENCE])
        if methods is None:
            usual = read_methods(default_methods(self._design.cross_fit is not None))
            methods = [method.name for method in usual if not refusal(self._design, method)]
        variance, use_t = self._inference(cov_type, cov_kwds, use_t)
        return several.compare(self, read_methods(methods), variance, use_t)

    def fit_by(
        self,
        column: Any,
        method: str | None = None,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
        **unknown: Any,
    ) -> SubgroupResults:
        """Estimate the ATT within each level of a column, refitting every model there.

        Parameters
        ----------
        column : str or array_like
            The grouping variable. It may be among the regressors.
        method, cov_type, cov_kwds, use_t, **unknown
            As in `fit`.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> model = attest.att("re78 ~ age + re75", "treat ~ age + re75", data)
        >>> list(model.fit_by("married", "aipw").table.index)
        [0, 1]
        """
        refuse_unknown(unknown, ["method", *_INFERENCE])
        variance, use_t = self._inference(cov_type, cov_kwds, use_t)
        return several.fit_by(self, column, read_method(self._design, method), variance, use_t)

    def check(self) -> ModelCheck:
        """Test each model against the squares and products of its regressors.

        These are score tests, and allow for the sampling weights and the clusters.

        Examples
        --------
        The outcome here is quadratic, so the linear outcome models fail.

        >>> import attest
        >>> data = attest.simulate.qin_zhang(outcome="quadratic", seed=1)
        >>> check = attest.att("y ~ x1 + x2", "t ~ x1 + x2", data).check()
        >>> (check.table["pvalue"] < 0.05).to_dict()
        {'propensity': False, 'control outcome': True, 'treated outcome': True}
        """
        model: Model = self
        if self._design.spec.drop_incomparable:
            analysis = Analysis(self, Sandwich(), use_t=False).fit(
                [read_method(self._design, None)]
            )
            model = analysis.model
            Caveats(dropped=analysis.dropped).announce()
        return ModelCheck(specification.test_models(model._first_stages), model._design)

    def trim(self, max_score: float) -> ATT:
        """Return a new model without the rows whose propensity score is above a limit.

        This changes the question: the effect is then that on the treated who remain.
        Treated rows that a formula separates from all controls count as score 1. Models are
        fitted afresh, but learners keep their out-of-fold values.

        Parameters
        ----------
        max_score : float
            The limit, strictly between 0 and 1.

        Examples
        --------
        >>> import attest
        >>> data = attest.datasets.load_lalonde("experimental")
        >>> model = attest.att("re78 ~ age + re75", "treat ~ age + re75", data)
        >>> model.trim(0.5)
        <ATT model of re78 on treat: 181 treated, 254 controls>
        """
        return self._of(trimming.trim(self._first_stages, fraction("max_score", max_score)))

    def __repr__(self) -> str:
        design = self._design
        return (
            f"<ATT model of {design.outcome_name} on {design.treatment_name}: "
            f"{design.n_treated:,} treated, {count(design.n_control, 'control')}>"
        )


def _namespace(eval_env: Any) -> Any:
    """Return the names that formulas may use. A depth counts from our caller's caller."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if not isinstance(eval_env, int | EvalEnvironment):
        raise DataError(f"eval_env must be a depth or an EvalEnvironment, not {eval_env!r}.")
    try:
        return {} if eval_env == -1 else EvalEnvironment.capture(eval_env, reference=2).namespace
    except ValueError:
        raise DataError(f"eval_env={eval_env} is deeper than the calls so far.") from None


def load(path: str | os.PathLike[str]) -> ATTResults:
    """Read a result that `ATTResults.save` wrote.

    Reading runs no code from the file. ``model.fit_by`` and ``model.trim`` on the loaded
    result do evaluate its formulas, so call those only on files that you trust.

    Parameters
    ----------
    path : str or path

    Raises
    ------
    DataError
        If the file is damaged, or comes from a newer version of attest.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import attest
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> data = attest.datasets.load_lalonde("experimental")
    >>> result = attest.att("re78 ~ age + re75", "treat ~ age + re75", data).fit()
    >>> result.save(folder / "lalonde.attest")
    >>> attest.load(folder / "lalonde.attest")
    <ATTResults (lik): ATT 1710.73, standard error 660.322>
    """
    design, findings = manifest.read(path)
    return ATTResults(findings, context(ATT._of(design), [findings.method], {}))
