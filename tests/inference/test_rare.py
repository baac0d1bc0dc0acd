"""Intervals for risks, when an arm has few events."""

import numpy as np
import pandas as pd
import pytest
from cases import kinds, note, quietly, text
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.stats.proportion import confint_proportions_2indep, proportion_confint

import attest


def table(k1, n1, k0, n0):
    y = np.repeat([1, 0, 1, 0], [k1, n1 - k1, k0, n0 - k0])
    return pd.DataFrame({"y": y, "t": np.repeat([1, 0], [n1, n0])})


def fit(*counts, **options):
    return attest.att("y ~ 1", "t", table(*counts)).fit(**options)


@pytest.mark.parametrize("counts", [(2, 400, 9, 900), (0, 300, 4, 500), (0, 500, 0, 800)])
def test_the_limits_are_newcombes_and_wilsons_in_statsmodels(counts):
    """Ours take each variance over n - 1, which moves a limit by under one part in n."""
    ours = fit(*counts, use_t=False).conf_int()
    newcombe = confint_proportions_2indep(*counts, method="newcomb")
    assert ours.loc["ATT"].tolist() == pytest.approx(newcombe, rel=1 / 300)
    wilson = proportion_confint(*counts[:2], method="wilson")
    assert ours.loc["EY1"].tolist() == pytest.approx(wilson, rel=1 / 300, abs=1e-12)


@settings(max_examples=20)
@given(st.integers(0, 9), st.integers(20, 200), st.integers(0, 19), st.integers(20, 200))
def test_the_pvalue_agrees_with_the_interval(k1, n1, k0, n0):
    result = fit(k1, n1, k0, n0)
    lower, upper = result.conf_int().loc["ATT"]
    assert -1 < lower < result.params["ATT"] < upper < 1
    for limit in (lower, upper):
        assert result.t_test(([1, 0, 0], limit)).pvalue == pytest.approx(0.05)
    assert (result.pvalues["ATT"] < 0.05) == (lower * upper > 0)
    if k1 and k0:
        ratio = result.contrast()
        assert ratio["pvalue"] == pytest.approx(result.pvalues["ATT"], abs=1e-6)
        assert (ratio["pvalue"] < 0.05) == (not ratio["lower"] < 1 < ratio["upper"])


def test_rare_non_events_and_other_codes_mirror_rare_events():
    data, expected = table(2, 80, 7, 150), fit(2, 80, 7, 150).conf_int().loc["ATT"].to_numpy()
    for outcome, limits in (("I(1 - y)", -expected[::-1]), ("I(100 * y)", 100 * expected)):
        result = attest.att(f"{outcome} ~ 1", "t", data).fit()
        np.testing.assert_allclose(result.conf_int().loc["ATT"], limits)


def test_the_interval_is_the_same_wherever_it_is_shown(tmp_path):
    result = fit(2, 80, 7, 150)
    result.save(tmp_path / "fit.attest")
    twice = pd.concat([table(2, 80, 7, 150).assign(half=j) for j in (0, 1)], ignore_index=True)
    for other in (
        result.model.compare(["lik", "aipw"]),
        attest.att("y ~ 1", "t", twice).fit_by("half"),
        result.effect_model("1"),
        attest.load(tmp_path / "fit.attest"),
    ):
        np.testing.assert_allclose(other.conf_int().iloc[0], result.conf_int().iloc[0])
    assert note(result, "rare_events") in text(attest.table([result]))


def test_rare_events_cannot_show_how_an_effect_varies():
    data = table(2, 80, 7, 150).assign(x=lambda x: x.index % 2)
    fitted = attest.att("y ~ x", "t", data).fit("aipw").effect_model("x")
    assert fitted.bse.isna().all() and fitted.predict({"x": [0]})["upper"].isna().all()
    assert "too_rare" in kinds(fitted)


def test_no_events_give_no_interval_of_zero_length():
    result = fit(0, 50, 0, 50)
    for own in (result, quietly(result.bootstrap, 9, seed=0)):
        lower, upper = own.conf_int().loc["ATT"]
        assert lower < -0.05 and upper > 0.05 and own.pvalues["ATT"] == 1


@pytest.mark.parametrize(
    ("counts", "cov_type"), [((2, 80, 7, 150), "HC0"), ((10, 80, 30, 90), None)]
)
def test_the_sandwich_and_common_events_keep_a_symmetric_interval(counts, cov_type):
    result = fit(*counts, cov_type=cov_type)
    assert result.conf_int().loc["ATT"].mean() == pytest.approx(result.params["ATT"])


def test_rare_counts_are_events_too():
    """One count of 2 among 80 of 1 hardly matters."""
    data = table(0, 60, 80, 2000)
    counts = attest.att("y ~ 1", "t", data.assign(y=data.y.mask(data.index == 60, 2))).fit()
    expected = fit(0, 60, 80, 2000).conf_int().loc["ATT"]
    np.testing.assert_allclose(counts.conf_int().loc["ATT"], expected, atol=0.002)


def test_rare_events_have_no_wald_test():
    data = pd.concat([table(j, 50, 10, 350).assign(k=j) for j in range(3)], ignore_index=True)
    result = attest.att("y ~ 1", "t", data).fit_by("k")
    with pytest.raises(attest.DataError, match="no Wald test: an arm has too few events"):
        result.wald_test(np.eye(3))
    assert result.test_equal().pvalue > 0.05


@pytest.mark.parametrize("unit", ["id", None])
def test_a_difference_in_differences_reaches_as_far_as_newcombes_limits(unit):
    later = table(0, 50, 15, 500).assign(id=range(550), year=2)
    data = pd.concat([later.assign(year=1, y=0), later])
    study = attest.did("y ~ 1", "t", data, time="year", unit=unit).fit()
    lower, upper = confint_proportions_2indep(0, 50, 15, 500, method="newcomb")
    for own in (study, study.aggregate("overall"), study.bootstrap(19, seed=0)):
        row = own.summary_frame().iloc[0]
        assert row["lower"] < lower and upper < row["upper"] < upper + 0.02
        assert own.t_test(([1], row["upper"])).pvalue == pytest.approx(0.05)
        assert "rare_events" in kinds(own)
