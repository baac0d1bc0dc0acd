"""The ATO of two levels. The oracles are Li, Morgan and Zaslavsky's (2018) formulas, by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import few_refits, note, simple_model, simulated
from sklearn.linear_model import LinearRegression, LogisticRegression

import attest

pytestmark = few_refits
DATA = simulated()


def model(data=DATA, **options):
    return simple_model(data, build=attest.ato, **options)


def by_hand(p, m0, m1, h):
    v, t = np.where(DATA.t, 1 - p, p), DATA.t == 1
    residuals = (np.average((DATA.y - m)[x], weights=v[x]) for m, x in ((m1, t), (m0, ~t)))
    return np.average(m1 - m0, weights=h) - np.diff(list(residuals)).item()


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_the_formulas(link):
    p = getattr(smf, link)("t ~ a + b", DATA).fit(disp=0).predict()
    m0, m1 = (smf.ols("y ~ a + c", own).fit().predict(DATA) for _, own in DATA.groupby("t"))
    effects = model(ps_link=link).compare().params
    assert effects["aipw_ratio"] == pytest.approx(by_hand(p, m0, m1, p * (1 - p)))
    assert effects["ipw_ratio"] == pytest.approx(by_hand(p, 0 * m0, 0 * m1, p))


def test_a_learned_score_gives_the_population_by_its_squared_residual():
    learners = {"ps_learner": LogisticRegression(), "outcome_learner": LinearRegression()}
    result = model(**learners, seed=1).fit()
    p, m = result.propensity, result.predictions
    assert result.params["ATO"] == pytest.approx(by_hand(p, m.m0, m.m1, (DATA.t - p) ** 2))


def test_a_logit_balances_exactly_and_the_summary_describes_the_population():
    result = model(weights="w").fit("ipw_ratio")
    assert (result.balance().table.loc[["a", "b"], "smd_after"] == 0).all()
    p = result.propensity
    assert f"a {np.average(DATA.a, weights=result.weights):.3g} (" in str(result)
    ratio = result.weights / (DATA.w * np.where(DATA.t, 1 - p, p))
    np.testing.assert_allclose(ratio, ratio[0])


@pytest.mark.parametrize("method", ["ipw_ratio", "aipw_ratio"])
def test_rows_that_one_arm_has_to_itself_get_no_weight(method):
    site = np.where(DATA.index < 20, np.where(DATA.t, "ours", "theirs"), "both")
    ours = attest.ato("y ~ site", "t ~ a + site", DATA.assign(site=site)).fit(method, "HC0")
    rest = attest.ato("y ~ 1", "t ~ a", DATA[20:]).fit(method, "HC0")
    pd.testing.assert_frame_equal(ours.summary_frame(), rest.summary_frame())
    assert "20 rows" in note(ours, "zero_weights")


def test_a_learner_does_not_hide_them():
    data = DATA.assign(site=(DATA.index < 40) & (DATA.t == 1))
    result = attest.ato(
        "y ~ site", "t ~ a + site", data, ps_learner=LogisticRegression(), seed=0
    ).fit()
    np.testing.assert_allclose(result.weights[data.site], 0, atol=1e-9)


def test_check_says_that_it_rests_on_the_score():
    data = DATA.assign(t=1 * (DATA.a**2 + DATA.c > 0.7))
    assert "ATO needs a right propensity model" in note(model(data).check(), "double_robustness")


def test_supplied_scores_may_be_0_or_1():
    p = np.where(DATA.index < 20, DATA.t, 0.4)
    ours, rest = (
        x.fit("ipw_ratio") for x in (model(propensity=p), model(DATA[20:], propensity=0.4))
    )
    pd.testing.assert_series_equal(ours.params, rest.params)


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda: model(DATA.assign(a=DATA.a + 9 * DATA.t)).fit(), "no overlap"),
        (lambda: model(calibrate="a"), "calibrate"),
        (lambda: model().fit("lik"), "'aipw_ratio' or 'ipw_ratio'"),
        (lambda: model().fit("psmatch"), "Matching is only"),
        (lambda: model().fit().effect_model("a"), "ATO has no effect model"),
        (lambda: model().fit().sensitivity(), "ATO has no sensitivity"),
        (lambda: model().fit().efficiency_bounds(), "ATO has no efficiency"),
    ],
)
def test_errors(call, said):
    with pytest.raises(attest.DataError, match=said):
        call()


def test_the_advice_under_poor_overlap_names_it():
    data = attest.datasets.load_lalonde()
    with pytest.warns(attest.OverlapWarning, match=r"attest\.ato"):
        attest.ate("re78 ~ 1", "treat ~ age + black + re75", data).fit("ipw_ratio")
    attest.ato("re78 ~ 1", "treat ~ age + black + re75", data).fit("ipw_ratio")
