"""The fitted models, as statsmodels results."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from cases import FIRST_STAGES, few_refits, simple_model, simulated

import attest

pytestmark = few_refits


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_the_fitted_models_are_those_of_statsmodels(link):
    data = simulated()
    result = simple_model(data, ps_link=link).fit()
    propensity = getattr(sm.formula, link)("t ~ a + b", data).fit(disp=0)
    pd.testing.assert_series_equal(result.ps_results.params, propensity.params)
    pd.testing.assert_series_equal(
        result.ps_results.fittedvalues, result.propensity, check_names=False
    )
    for arm, ours in enumerate(result.outcome_results):
        ols = sm.formula.ols("y ~ a + c", data[data.t == arm]).fit()
        pd.testing.assert_series_equal(ours.params, ols.params)
        pd.testing.assert_series_equal(ours.bse, ols.bse)
        assert "coef" in str(ours.summary())


def test_a_pooled_weighted_outcome_model():
    data = simulated()
    result = simple_model(data, pooled=True, weights="w").fit("ipwra")
    weights = data.w * np.where(data.t, 1, result.propensity / (1 - result.propensity))
    wls = sm.formula.wls("y ~ a + c + t", data, weights=weights).fit(cov_type="HC0")
    pd.testing.assert_series_equal(result.outcome_results.treated.bse, wls.bse)
    assert result.params["ATT"] == pytest.approx(wls.params["t"])


def test_a_quasi_likelihood_outcome_model_has_robust_errors():
    data = simulated()
    ours = simple_model(data, "amount", family="poisson").fit().outcome_results.control
    glm = sm.formula.glm("amount ~ a + c", data[data.t == 0], family=sm.families.Poisson())
    pd.testing.assert_series_equal(ours.bse, glm.fit(cov_type="HC0").bse, rtol=1e-4)


@pytest.mark.parametrize("method", ["lik", "aipw", "or"])
def test_inspections_do_not_fit_the_first_stages_again(method, solves):
    model = attest.att("event ~ a + b", "t ~ a + b", simulated(), family="binomial")
    result = model.fit(method, "HC0")
    assert result.ps_results.nobs == len(result.propensity) == 300
    assert result.outcome_results.control.nobs == result.n_control
    result.efficiency_bounds(), result.plot_overlap(), result.balance(), result.model.trim(0.6)
    assert [solves[name] for name in FIRST_STAGES] == [1, 1, 1]


@pytest.mark.parametrize("build", [attest.att, attest.atu])
def test_predictions_are_those_of_the_outcome_models(build):
    data = simulated().sample(frac=1, random_state=0)
    ours = simple_model(data, "event", build, family="binomial").fit("ipw").predictions
    for arm in (0, 1):
        fit = smf.glm("event ~ a + c", data[data["t"] == arm], family=sm.families.Binomial()).fit()
        pd.testing.assert_series_equal(ours[f"m{arm}"], fit.predict(data), check_names=False)
    few = data[(data["t"] == 0) | (data["t"].cumsum() <= 2)]
    assert attest.att("y ~ a + b + c", "t ~ 1", few).fit("aipw").predictions["m1"].isna().all()
