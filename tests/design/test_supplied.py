"""Scores and predictions that the user supplies."""

import numpy as np
import pytest
from cases import METHODS, answer, few_refits, kinds, simple_model, simulated, text

import attest

pytestmark = few_refits


SERVED = ["aipw", "aipw_ratio", "reg2", "lik2", "lik2_onestep"]


def supplied():
    data = simulated()
    return data.assign(p=1 / (1 + np.exp(0.3 - 0.5 * data.a)), m0=3 + data.a, m1=3 + data.c)


def fixed_model(data, **options):
    return simple_model(data, propensity="p", predictions=("m0", "m1"), **options)


def test_supplied_values_are_held_fixed():
    data = supplied()
    result = fixed_model(data).fit("aipw", "HC0")
    term = (data.t - (1 - data.t) * data.p / (1 - data.p)) * (data.y - data.m0)
    att = term.sum() / data.t.sum()
    assert answer(result) == pytest.approx(
        (att, np.linalg.norm(term - att * data.t) / data.t.sum())
    )
    assert "supplied_values" in kinds(result)
    assert fixed_model(data).fit().method == "lik2"
    for method, words in (("lik", "supplied scores"), ("ipwra", "supplied predictions")):
        with pytest.raises(attest.DataError, match=words):
            fixed_model(data).fit(method)
    with pytest.raises(attest.DataError, match="no fitted model"):
        _ = result.ps_results


def test_supplying_the_fitted_values_gives_the_same_estimate():
    data, model = simulated(), simple_model()
    result = model.fit()
    exog = np.column_stack([np.ones(300), data.a, data.c])
    pair = tuple(fit.predict(exog) for fit in result.outcome_results)
    fixed = simple_model(data, propensity=result.propensity, predictions=pair).compare(METHODS)
    assert set(METHODS) - set(fixed.results) == {"ipwra", "reg", "lik"} | {
        "reg_uncalibrated",
        "lik_uncalibrated",
    }
    np.testing.assert_allclose(fixed.params, model.compare(list(fixed.results)).params)


@pytest.mark.parametrize(
    ("score", "error"),
    [(-0.1, attest.DataError), (1.5, attest.DataError), (1, attest.OverlapError)],
)
def test_scores_outside_the_range_are_refused(score, error):
    data = supplied()
    data.loc[7, "p"] = score
    with pytest.raises(error, match=r"\[0, 1\).* 1 row"):
        fixed_model(data)


@pytest.mark.parametrize("method", SERVED)
def test_a_score_of_zero_is_the_limit_of_tiny_scores(method):
    data = supplied()
    zero, tiny = (data.assign(p=data.p.mask(data.index < 12, x)) for x in (0, 1e-13))
    result = fixed_model(zero).fit(method)
    assert answer(result) == pytest.approx(answer(fixed_model(tiny).fit(method)), rel=1e-8)
    assert (result.propensity[:12] == 0).all()
    # With right predictions and no noise, any scores must give the treated's mean effect.
    exact = zero.assign(y=np.where(zero.t, zero.m1, zero.m0))
    truth = (exact.m1 - exact.m0)[exact.t == 1].mean()
    assert fixed_model(exact).fit(method).params["ATT"] == pytest.approx(truth)


def test_one_number_is_the_score_of_an_experiment():
    data = simulated()
    result = simple_model(data, propensity=0.5).fit()
    assert result.params.equals(simple_model(data.assign(p=0.5), propensity="p").fit().params)
    assert "supplied: 0.5" in text(result.summary())
    means = data.groupby("t")["y"].mean()
    plain = attest.ate("y ~ 1", "t", data, propensity=0.5).fit()
    assert plain.params["ATE"] == pytest.approx(means[1] - means[0])
    for value in (1, 50, True):
        with pytest.raises(attest.DataError, match="strictly between 0 and 1"):
            simple_model(propensity=value)
    with pytest.raises(attest.DataError, match="estimator or 'auto'"):
        simple_model(ps_learner="automatic")
