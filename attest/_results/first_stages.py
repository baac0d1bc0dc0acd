"""The propensity and outcome models as statsmodels results, for inspection.

No estimate depends on these. Each starts at our own solution, and so stays there.
"""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from attest._core.columns import Columns
from attest._core.fits import Fits
from attest._core.tape import Array
from attest._design.design import Design
from attest._design.overlap import explain
from attest._design.problem import Problem
from attest.exceptions import AttestError, DataError


class OutcomeResults(NamedTuple):
    control: Any
    treated: Any


def _require_model(problem: Problem, target: str, what: str) -> None:
    if (source := problem.source(target)) != "model":
        raise DataError(f"The {what} were {source}, so there is no fitted model to show.")


def propensity_results(problem: Problem, groups: Array | None) -> Any:
    from statsmodels.genmod.families import Binomial, links

    _require_model(problem, "propensity", "scores")
    design, fit = problem.design, Fits(problem.design.sample)
    try:
        with np.errstate(all="ignore"):
            score = fit.propensity
    except AttestError as error:
        raise explain(error, design, ["f"]) from None
    rows = np.arange(design.nobs) if score.rows.positions is None else score.rows.positions
    link = {"logit": links.Logit, "probit": links.Probit, "cloglog": links.CLogLog}
    family = Binomial(link[design.spec.ps_link]())
    endog = pd.Series(fit.t, name=design.treatment_name)
    return _glm(design, endog, design.exog("f"), rows, score.index, family, design.w, groups)


def outcome_results(
    problem: Problem, weighted: bool, needs_treated: bool, groups: Array | None
) -> OutcomeResults:
    _require_model(problem, "m0", "predictions")
    design, fit = problem.design, Fits(problem.design.sample)

    def one(arm: int) -> Any:
        try:
            with np.errstate(all="ignore"):
                model = fit.outcome_model(arm, weighted)
        except AttestError as error:
            if arm and not needs_treated:
                return None
            raise explain(error, design, [f"g{arm}"]) from None
        rows, exog = np.arange(design.nobs)[model.rows], design.exog(f"g{arm}")
        if model.fitted.separated is not None:
            rows = rows[~model.fitted.separated]
        if not len(rows) or np.ptp(design.y[rows]) == 0:
            return None
        z = model.g
        if design.spec.pooled:
            exog[design.treatment_name], z = fit.t, z + Columns.single(fit.t, "treatment")
        index = z.times(model.fitted.coef)[rows] + model.origin
        weights = design.w * (fit.t + fit.odds) if weighted else design.w
        endog, family = pd.Series(design.y, name=design.outcome_name), design.spec.family
        return _glm(design, endog, exog, rows, index, family.statsmodels(), weights, groups)

    control = one(0)
    return OutcomeResults(control, control if design.spec.pooled else one(1))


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
    groups: Array | None,
) -> Any:
    from statsmodels.genmod.generalized_linear_model import GLM
    from statsmodels.tools.sm_exceptions import PerfectSeparationWarning, SpecificationWarning

    as_given = np.argsort(design.order[rows])
    rows, index, labels = rows[as_given], index[as_given], design.labels(rows)
    exog = exog.iloc[rows].set_axis(labels)
    basis = Columns.of(exog.to_numpy().T, list(exog.columns)).basis
    if len(rows) < design.nobs:  # columns can be redundant on these rows alone
        exog = exog.iloc[:, basis.kept]
    scale = exog.abs().max().to_numpy()
    start = np.linalg.lstsq(exog.to_numpy() / scale, index, rcond=None)[0] / scale

    options: dict[str, Any] = {}
    if groups is not None:
        options = {"cov_type": "cluster", "cov_kwds": {"groups": pd.factorize(groups[rows])[0]}}
    elif (weights != 1).any() or _is_quasi(family, endog):
        options = {"cov_type": "HC0"}
    model = GLM(endog.iloc[rows].set_axis(labels), exog, family, var_weights=weights[rows])
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # Separated rows are gone by now, so this would only be a perfect fit.
        warnings.simplefilter("ignore", PerfectSeparationWarning)
        # Its sandwich treats var_weights as sampling weights, which is what we mean.
        warnings.simplefilter("ignore", SpecificationWarning)
        try:
            return model.fit(start_params=start, wls_method="qr", **options)
        except (ValueError, ZeroDivisionError) as error:
            raise DataError(f"statsmodels cannot present this fit: {error}") from None
