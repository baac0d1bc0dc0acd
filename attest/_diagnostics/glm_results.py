"""The propensity and outcome models as statsmodels results, for inspection.

No estimate depends on these. Each starts at our own solution, and so stays there.
"""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from attest._design.design import Design, Source
from attest._diagnostics.explanations import explained
from attest._diagnostics.first_stages import FirstStages
from attest._estimators.methods import Method
from attest._estimators.nuisances import OUTCOMES, WEIGHTED_OUTCOMES, Nuisance, Nuisances
from attest._inference.variance import Variance
from attest._solve.columns import dense_basis
from attest._solve.tape import Array
from attest.exceptions import AttestError, DataError


class OutcomeResults(NamedTuple):
    """The outcome model of each arm, as statsmodels GLM results.

    Returned by `ATTResults.outcome_results`.

    Examples
    --------
    >>> import attest
    >>> data = attest.datasets.load_lalonde("experimental")
    >>> control, treated = attest.att("re78 ~ educ", "treat ~ educ", data).fit().outcome_results
    >>> print(f"{control.params['educ']:.0f} {treated.params['educ']:.0f}")
    75 689
    """

    control: Any
    treated: Any


def _require_model(design: Design, nuisance: Nuisance, what: str) -> None:
    if (source := design.source(nuisance)) is not Source.MODEL:
        raise DataError(f"The {what} were {source.value}, so there is no fitted model to show.")


def propensity_results(first_stages: FirstStages, variance: Variance) -> Any:
    from statsmodels.genmod.families import Binomial, links

    design = first_stages.design
    _require_model(design, Nuisance.PROPENSITY, "scores")
    with explained(design, [Nuisance.PROPENSITY]), first_stages.fitted() as fit:
        score = fit.propensity
    rows = np.arange(design.nobs) if score.rows.positions is None else score.rows.positions
    index = -score.index if fit.exchanged else score.index
    link = {"logit": links.Logit, "probit": links.Probit, "cloglog": links.CLogLog}
    family = Binomial(link[design.spec.ps_link]())
    endog = pd.Series(fit.treatment, name=design.treatment_name)
    exog = design.exog(Nuisance.PROPENSITY)
    return _glm(design, endog, exog, rows, index, family, design.w, variance)


def outcome_results(
    first_stages: FirstStages, method: Method, variance: Variance
) -> OutcomeResults:
    design, weighted = first_stages.design, method.uses(WEIGHTED_OUTCOMES[0])
    _require_model(design, Nuisance.CONTROL_OUTCOME, "predictions")
    with first_stages.fitted() as fit:

        def one(arm: int) -> Any:
            if arm not in design.estimand.reweighted and not method.predicts(arm):
                try:
                    fit.outcome_model(arm)
                except AttestError:  # the method does without it, perhaps for that very reason
                    return None
            return _outcome_glm(design, fit, arm, weighted, variance)

        control = one(0)
        return OutcomeResults(control, control if design.spec.pooled else one(1))


def _outcome_glm(
    design: Design, fit: Nuisances, arm: int, weighted: bool, variance: Variance
) -> Any:
    with explained(design, [OUTCOMES[arm]]):
        model = fit.outcome_model(arm, weighted)
    rows, exog = np.arange(design.nobs)[model.rows], design.exog(OUTCOMES[arm])
    if model.fitted.separated is not None:
        rows = rows[~model.fitted.separated]
    if not len(rows) or np.ptp(design.y[rows]) == 0:
        return None
    if design.spec.pooled:
        exog[design.treatment_name] = fit.treatment
    index = model.index(fit.treatment)[rows]
    weights = design.w * fit.propensity_weights if weighted else design.w
    endog, family = pd.Series(design.y, name=design.outcome_name), design.spec.family
    return _glm(design, endog, exog, rows, index, family.statsmodels(), weights, variance)


def _is_quasi(family: Any, endog: pd.Series) -> bool:
    """Say whether the family fixes a variance that this outcome need not have."""
    name = type(family).__name__
    fractional = name == "Binomial" and not endog.isin([0, 1]).all()
    return fractional or name in ("Poisson", "NegativeBinomial")


def _glm(
    design: Design,
    endog: pd.Series,
    exog: pd.DataFrame,
    rows: Array,
    index: Array,
    family: Any,
    weights: Array,
    variance: Variance,
) -> Any:
    from statsmodels.genmod.generalized_linear_model import GLM
    from statsmodels.tools.sm_exceptions import PerfectSeparationWarning, SpecificationWarning

    as_given = np.argsort(design.order[rows])
    rows, index, labels = rows[as_given], index[as_given], design.labels(rows)
    exog = exog.iloc[rows].set_axis(labels)
    basis = dense_basis(exog.to_numpy().T)
    if len(rows) < design.nobs:  # columns can be redundant on these rows alone
        exog = exog.iloc[:, basis.kept]
    scale = exog.abs().max().to_numpy()
    start = np.linalg.lstsq(exog.to_numpy() / scale, index, rcond=None)[0] / scale

    options: dict[str, Any] = {}
    own_covariance = design.survey or design.observed
    if (clusters := variance.clusters) and not own_covariance:
        groups = pd.factorize(clusters.codes[rows])[0]
        options = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    elif (weights != 1).any() or _is_quasi(family, endog):
        options = {"cov_type": "HC0"}
    model = GLM(endog.iloc[rows].set_axis(labels), exog, family, var_weights=weights[rows])
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # Separated rows are gone by now, so this would only be a perfect fit.
        warnings.simplefilter("ignore", PerfectSeparationWarning)
        # Its sandwich treats var_weights as sampling weights, which is what we mean.
        warnings.simplefilter("ignore", SpecificationWarning)
        try:
            results = model.fit(start_params=start, wls_method="qr", **options)
        except (ValueError, ZeroDivisionError) as error:
            raise DataError(f"statsmodels cannot present this fit: {error}") from None
        if own_covariance:
            _replace_covariance(results, design, rows, variance)
    return results


def _replace_covariance(results: Any, design: Design, rows: Array, variance: Variance) -> None:
    """Put the coefficients' influence through a variance that statsmodels does not have."""
    params, influence = np.asarray(results.params), np.zeros((design.nobs, len(results.params)))
    influence[rows] = np.linalg.solve(
        -results.model.hessian(params), results.model.score_obs(params).T
    ).T
    d, inner = variance.deviations(design.widen(influence)), results._results
    inner.cov_params_default, inner.cov_type = d.T @ d, "survey" if design.survey else "sandwich"
    inner.cov_kwds = {"description": f"Standard errors are by the {inner.cov_type} variance."}
    inner._cache.clear()
    if design.survey:
        inner.use_t, inner.df_resid_inference = True, design.survey.design_df
