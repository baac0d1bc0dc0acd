"""Tests of several hypotheses at once."""

import numpy as np
import pandas as pd
import pytest
from cases import quietly, simple_model, simulated, text
from scipy import stats
from statsmodels.stats.oneway import anova_oneway

import attest
from attest._inference import joint


def test_equal_means_are_brown_and_forsythes_test_in_statsmodels():
    rng = np.random.default_rng(0)
    samples = [sd * rng.standard_normal(n) for n, sd in ((8, 1), (20, 3), (13, 0.5), (5, 2))]
    n, means = np.array(list(map(len, samples))), np.array(list(map(np.mean, samples)))
    ours = joint.all_equal(means, np.diag([stats.sem(x) ** 2 for x in samples]), n, n - 1)
    theirs = anova_oneway(samples, use_var="bf")
    assert ours == pytest.approx((theirs.statistic, theirs.df_num, theirs.df_denom))


def test_normal_scores_that_are_independent_or_identical():
    z = np.array([0.5, -1.0, 2.0])
    assert joint.all_zero(2 * stats.norm.sf(abs(z)), np.eye(3))[:2] == pytest.approx((5.25, 3))
    same = joint.all_zero(np.full(3, 2 * stats.norm.sf(2)), np.ones((3, 3)))
    assert same[:2] == pytest.approx((4, 1))


def test_subgroups_are_weighted_by_their_sizes():
    result = simple_model(simulated(600)).fit_by("kind", "aipw")
    table, test = result.table, result.test_equal()
    w = table.n_treated * table.n_control / (table.n_treated + table.n_control)
    spread = w @ (table.estimate - np.average(table.estimate, weights=w)) ** 2
    assert test.statistic == pytest.approx(spread / ((w - w**2 / w.sum()) @ table.std_err**2))
    assert test.pvalue == pytest.approx(stats.f(test.df_num, test.df_denom).sf(test.statistic))
    assert f"p-value {test.pvalue:.3f}" in text(result.summary())
    wald = result.wald_test("kind[p] = kind[q], kind[p] = kind[r]")
    assert result.test_equal(kind="wald").pvalue == pytest.approx(wald.pvalue)
    with pytest.raises(attest.DataError, match="spread"):
        result.test_equal(kind="anova")


def test_two_subgroups_are_tested_by_their_difference():
    result = simple_model().fit_by(np.arange(300) % 2, "aipw")
    assert result.test_equal().pvalue == pytest.approx(result.t_test([1, -1]).pvalue)


def test_the_wald_test_allows_for_its_estimated_covariance():
    """Hotelling: with k restrictions and v degrees of freedom, F is W (v - k + 1) / (k v)."""
    fitted = simple_model(groups="g").fit("aipw").effect_model("a + c")
    test, slopes = fitted.test_constant(), fitted.params.to_numpy()[1:]
    w = slopes @ np.linalg.solve(fitted.cov_params().iloc[1:, 1:], slopes)
    v = test.df_denom + 1
    assert 2 < v <= 24 and test.statistic == pytest.approx(w * (v - 1) / (2 * v))


def test_a_spline_can_be_tested_however_it_is_written():
    """Its outer columns rest on the few rows in a normal modifier's tails."""
    result = attest.att("y ~ x1 + x2", "t", attest.simulate.qin_zhang(seed=0)).fit("aipw")
    one, two = (
        result.effect_model(x).test_constant() for x in ("bs(x1, df=3)", "x1 + I(x1**2) + I(x1**3)")
    )
    assert (one.df_denom, one.pvalue) == pytest.approx((two.df_denom, two.pvalue), rel=0.05)
    assert one.df_denom > 3


@pytest.mark.parametrize("cov_type", [None, "cluster"])
def test_too_many_restrictions_for_the_smaller_arm(cov_type):
    data = simulated(600).assign(t=lambda x: (x.g < 3).astype(int))
    result = quietly(attest.att("y ~ a + b + c", "t", data, groups="g").fit, "aipw", cov_type)
    fitted = result.effect_model("a + b + c")
    with pytest.raises(attest.DataError, match="3 restrictions are too many for an arm of 3"):
        fitted.test_constant()
    assert "There is no Wald test" in text(fitted.summary())


def test_a_level_with_one_treated_row_has_no_standard_error():
    data = simulated()
    data["rare"] = data.index.isin([data.index[data.t == 1][0], *data.index[data.t == 0][:20]])
    result = quietly(attest.att("y ~ a", "t ~ a", data).fit, "aipw")
    fitted = quietly(result.effect_model, "rare")
    assert fitted.bse.isna().tolist() == [False, True]
    assert pd.isna(fitted.predict({"rare": [False, True]})["std_err"]).tolist() == [False, True]
