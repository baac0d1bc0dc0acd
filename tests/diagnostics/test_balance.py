"""Balance, and the weights that it uses."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import (
    few_refits,
    lalonde,
    says,
    simple_model,
    simulated,
    text,
)
from scipy import stats

import attest

DATA = simulated()


@pytest.mark.parametrize("method", ["or", "aipw", "ipwra"])
def test_an_estimate_that_is_no_weighted_difference(method):
    model = simple_model(outcome="event", family="binomial")
    result = model.fit(method)
    with pytest.raises(attest.DataError, match="not a weighted difference"):
        _ = result.weights
    pd.testing.assert_frame_equal(result.balance().table, model.fit("ipw").balance().table)
    for shown in (result, result.balance()):
        assert says(shown, "stand_in_weights", "propensity")


def test_regression_puts_negative_weight_on_controls():
    data = attest.datasets.load_lalonde()
    x = sm.add_constant(data.drop(columns=["treat", "re78"])).to_numpy()
    control = x[data.treat == 0]
    expected = control @ np.linalg.solve(control.T @ control, x[data.treat == 1].sum(axis=0))
    weights = lalonde().fit("or").weights[data.treat == 0]
    np.testing.assert_allclose(weights, expected, atol=1e-9)
    assert weights.min() < 0


def test_balance_by_hand_with_sampling_weights():
    data = simulated()
    result = attest.att("y ~ c + kind", "t ~ a", data, weights="w").fit("ipw_ratio")
    power = 2  # noqa: F841
    table = result.balance(extra=["I(b**power)", "C(w)"]).table
    assert list(table.index) == [
        *(
            "a",
            "c",
            "kind[p]",
            "kind[q]",
            "kind[r]",
            "I(b ** power)",
            "C(w)[1]",
            "C(w)[2]",
            "C(w)[3]",
        )
    ]
    arms = data.t == 1, data.t == 0
    repeated = data.loc[data.index.repeat(data.w)]
    ks = stats.ks_2samp(*(repeated.c[repeated.t == arm] for arm in (0, 1))).statistic
    assert table.loc["c", "ks_before"] == pytest.approx(ks)
    means = [np.average(data.c[arm], weights=result.weights[arm]) for arm in arms]
    sd = np.sqrt(np.cov(data.c[arms[0]], aweights=data.w[arms[0]]))
    assert table.loc["c", "smd_after"] == pytest.approx((means[0] - means[1]) / sd)
    variances = [np.cov(data.c[arm], aweights=result.weights[arm]) for arm in arms]
    assert table.loc["c", "var_ratio_after"] == pytest.approx(variances[0] / variances[1])
    p, q = (np.average(data.kind[arm] == "p", weights=data.w[arm]) for arm in arms)
    assert table.loc["kind[p]", "smd_before"] == pytest.approx((p - q) / np.sqrt(p * (1 - p)))
    worst = table["smd_after"].iloc[:5].abs()
    assert f"{worst.max():.3f} standard deviations, in {worst.idxmax()}" in text(result.summary())
    assert result.balance().arms.loc["control", "largest_weight"] == result.weights[arms[1]].max()


@few_refits
def test_balance_has_the_users_own_variables():
    result = attest.att("y ~ bs(a, df=4)", "t ~ I(b**2) + C(g % 2)", DATA).fit("ipw_ratio")
    table = result.balance().table
    asked = attest.att("y ~ 1", "t ~ I(b**2) + C(g % 2)", DATA).fit("ipw_ratio").balance("a").table
    pd.testing.assert_series_equal(table.loc["a"], asked.loc["a"])
    assert "b" in table.index and "bs(a, df=4)[0]" in table.index


@few_refits
def test_a_comparison_has_one_balance_table():
    comparison = simple_model().compare(["raw", "ipw_ratio", "hir"])
    table = comparison.balance("I(a**2)").table
    own = comparison.results["hir"].balance("I(a**2)").table
    assert list(table) == ["before", "ipw_ratio", "hir"]
    assert table[["before", "hir"]].to_numpy() == pytest.approx(
        own[["smd_before", "smd_after"]].to_numpy()
    )
    lines = {
        x.get_label(): x.get_xdata() for x in comparison.plot_balance(extra="I(a**2)").axes[0].lines
    }
    assert sorted(lines["hir"]) == sorted(table["hir"]) and "ipw_ratio" in lines
    plt.close("all")
