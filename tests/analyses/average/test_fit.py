"""The results object: its tests, intervals and summary."""

import copy
import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from cases import (
    every_method,
    few_refits,
    kinds,
    lalonde,
    simple_model,
    simulated,
    text,
)
from scipy import stats

import attest


def test_the_headline_summary():
    summary = lalonde().fit().summary()
    assert "ATT 1353.68" in text(summary)
    for words in (
        "Calibrated likelihood (lik)",
        "Outcome model: re78 ~ age",
        "Propensity model: treat ~ age",
        "185 treated, 15,992 controls",
        "Covariance type: jackknife",
        "Effective controls:",
    ):
        assert words in text(summary)
    assert kinds(summary)[-1] == "reading"


@few_refits
@every_method
def test_the_summary_shows_only_the_models_used(method):
    shown = text(simple_model(ps_link="probit").fit(method).summary())
    no_outcome_model = {"ipw", "ipw_ratio", "hir", "ast", "el", "reg_cal", "lik_cal"}
    assert ("Outcome model" in shown) == (method not in no_outcome_model)
    assert ("probit" in shown) == (method not in {"or", "hir", "aipw_hir"})
    assert ("Calibrated on: a + c" in shown) == (method in {"ast", "el", "reg_cal", "lik_cal"})


@pytest.mark.parametrize("use_t", [False, True])
@pytest.mark.parametrize("cov_type", ["HC0", "cluster"])
def test_inference_on_a_difference_in_means_is_that_of_ols(cov_type, use_t):
    data = simulated()
    keywords = {"groups": data.g} if cov_type == "cluster" else None
    ours = attest.att("y ~ 1", "t ~ 1", data, weights="w").fit("aipw", cov_type, keywords, use_t)
    keywords = keywords and {**keywords, "use_correction": False}
    wls = sm.formula.wls("y ~ t", data, weights=data.w).fit(cov_type=cov_type, cov_kwds=keywords)
    factor, df = (25 / 24, 24) if keywords else (1, 299)
    estimate, error = wls.params["t"], wls.bse["t"] * np.sqrt(factor)
    law = stats.t(df) if use_t else stats.norm()
    row = [estimate, error, estimate / error, 2 * law.sf(estimate / error)]
    row += [estimate + error * limit for limit in law.interval(0.9)]
    assert ours.summary_frame(0.1).loc["ATT"].tolist() == pytest.approx(row)
    test = ours.t_test("EY1 - EY0 = 0.5")
    assert test.pvalue == pytest.approx(2 * law.sf(abs(estimate - 0.5) / error))
    assert test.conf_int(0.1)[0] == pytest.approx(row[4:])
    assert ours.wald_test("ATT = 0.5").pvalue == pytest.approx(test.pvalue)
    joint = ours.wald_test("ATT = 0.5, EY0 = 3", use_f=False).statistic
    assert joint == pytest.approx(
        wls.wald_test("t = 0.5, Intercept = 3", scalar=True).statistic / factor
    )


@few_refits
def test_hypotheses_that_cannot_be_tested():
    result = simple_model().fit()
    for test, hypothesis, words in (
        (result.wald_test, np.eye(3), "singular"),
        (result.t_test, "ATT = EY1 - EY0", "no sampling variance"),
        (result.t_test, "ATE = 0", "linear in ATT, EY1, EY0"),
        (result.conf_int, 95, "between 0 and 1"),
    ):
        with pytest.raises(attest.DataError, match=words):
            test(hypothesis)


@few_refits
def test_clusters_given_to_fit_follow_the_common_sample():
    data = simulated()
    data.loc[:9, "a"] = np.nan
    expected = simple_model(data, groups="g").fit()
    assert "25 clusters" in text(expected.summary())
    for groups in ("g", data.g, data.g[::-1], data.g.to_numpy(), data.g[10:].tolist()):
        result = simple_model(data).fit(cov_kwds={"groups": groups})
        assert result.bse.tolist() == pytest.approx(expected.bse.tolist())
    with pytest.raises(attest.DataError, match="missing in 1 row"):
        simple_model(data).fit(cov_kwds={"groups": data.g.mask(data.index == 20)})
    assert "unused_clusters" in kinds(expected.model.fit(cov_type="HC0"))


@few_refits
def test_contrasts_by_the_delta_method():
    data = simulated()
    result = attest.att("event ~ 1", "t ~ 1", data).fit("ipw_ratio", "HC0")
    for name, family in (("ratio", sm.families.Poisson()), ("odds_ratio", sm.families.Binomial())):
        glm = sm.formula.glm("event ~ t", data, family=family).fit(cov_type="HC0", tol=1e-12)
        limits = np.exp(glm.conf_int(0.1).loc["t"])
        expected = [np.exp(glm.params["t"]), glm.bse["t"], *limits, glm.pvalues["t"]]
        assert result.contrast(name, 0.1).tolist() == pytest.approx(expected)
    names = ["estimate", "lower", "upper"]
    percent = 100 * (result.contrast("ratio")[names] - 1)
    assert result.contrast("percent")[names].tolist() == pytest.approx(percent.tolist())
    with pytest.raises(attest.DataError, match="outcome between 0 and 1"):
        simple_model().fit().contrast("odds_ratio")
    with pytest.raises(attest.DataError, match="above 0"):
        simple_model(outcome="I(-y)").fit().contrast("ratio")


@few_refits
def test_what_is_handed_out_is_a_copy():
    result = simple_model().fit()
    before = str(result.summary())
    for value in (
        result.params,
        result.bse,
        result.weights,
        result.propensity,
        result.cov_params(),
    ):
        value.index.name = "changed"
        value.iloc[0] = 99
    assert str(result.summary()) == before
    assert result.params.index.name is result.weights.index.name is None


@few_refits
def test_results_pickle_even_with_local_functions():
    def square(x):
        return x * x

    result = attest.att("y ~ square(a) + np.exp(c)", "t ~ a", simulated()).fit()
    assert result.ps_results.nobs == 300
    for twin in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert str(twin.summary()) == str(result.summary())
        assert twin.bootstrap(5, seed=1).draws.equals(result.bootstrap(5, seed=1).draws)
        with pytest.raises(attest.DataError, match="your own square"):
            twin.model.trim(0.9)
