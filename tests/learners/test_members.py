"""The members of "auto", against shapes that are known, and what learning from both arms keeps."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import few_refits, ignore_overlap
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from sklearn.linear_model import RidgeCV

import attest
from attest._learners import terms
from attest._learners.ridge import PENALTIES, Link, Ridge
from attest._learners.stepwise import Search

pytestmark = [ignore_overlap, few_refits]
AUTO = {"ps_learner": "auto", "outcome_learner": "auto", "seed": 1, "folds": 3}
seeds = settings(max_examples=8, deadline=None, derandomize=True)


def people(n, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((n, 4)), columns=["a", "b", "c", "noise"])
    return data.assign(g=rng.choice(list("pqr"), n), luck=rng.logistic(size=n))


def eligible(n):
    """A rule on two columns, and a slope in the level that the dummies leave out."""
    x = people(n)
    u = 2 * ((x.a > 0.3) & (x.b < 0.5)) + x.c * (x.g == "p")
    t = 1 * (x.luck < 0.9 * u - 1.2)
    return x.assign(t=t, mean=1.5 * u, y=1.5 * u + t + x.noise)


def fit(data, estimand=attest.att, outcome="y", **options):
    return estimand(f"{outcome} ~ a + b + c + g", "t", data, **AUTO, **options).fit()


def rms(errors):
    return np.sqrt(np.mean(errors**2))


@seeds
@given(st.integers(0, 10**6))
def test_the_ridge_is_scikit_learns(seed):
    rng = np.random.default_rng(seed)
    z, w = rng.standard_normal((60, 8)), rng.uniform(0.5, 1.5, 60)
    y = z[:, 0] + rng.standard_normal(60)
    ours = Ridge.fit(z[:, :0], z, y, w, Link.IDENTITY)
    theirs = RidgeCV(PENALTIES).fit(z, y, sample_weight=w)
    assert ours.coef == pytest.approx([theirs.intercept_, *theirs.coef_])
    assert ours.error == pytest.approx(-theirs.best_score_)


@pytest.mark.parametrize("link", [Link.LOGIT, Link.LOG])
def test_the_ridge_maximises_statsmodels_likelihood_less_its_penalty(link):
    x = people(300)
    z, y = x[["a", "b", "c"]].to_numpy(), 1.0 * (x.luck < x.a).to_numpy()
    ours = Ridge.fit(z[:, :1], z[:, 1:], y, np.ones(300), link)
    theirs = (sm.Logit if link is Link.LOGIT else sm.Poisson)(y, sm.add_constant(z))
    best = minimize(lambda b: ours.penalties @ b**2 / 2 - theirs.loglike(b), np.zeros(4))
    assert ours.coef == pytest.approx(best.x, abs=1e-3)


@seeds
@given(st.integers(0, 10**6), st.floats(-0.5, 0.5), st.floats(-0.5, 0.5))
def test_the_search_recovers_a_rule_and_a_product(seed, first, second):
    x = people(1000, seed)
    z = x[["a", "b", "c"]].to_numpy()
    mean = 3 * ((x.a > first) & (x.b < second)) + x.b * x.c
    y = (mean + x.noise / 2).to_numpy()
    found = Search(z, y, np.ones(1000), np.zeros(4)).run()
    fitted = sm.OLS(y, sm.add_constant(np.hstack([z, terms.columns(found, z)]))).fit()
    assert len(found) <= 8 and np.mean(np.abs(fitted.fittedvalues - mean)) < 0.1


def test_the_search_makes_no_terms_of_heavy_tailed_noise():
    rng = np.random.default_rng(0)
    samples = [(rng.standard_normal((500, 4)), rng.lognormal(0, 1.5, 500)) for _ in range(20)]
    assert sum(len(Search(z, y, np.ones(500), np.zeros(5)).run()) for z, y in samples) <= 5


def test_auto_finds_an_eligibility_rule():
    data = eligible(2000)
    result = fit(data)
    assert abs(result.params["ATT"] - 1) < 3 * result.bse["ATT"] < 0.25
    assert rms((result.predictions["m0"] - data["mean"])[data.t == 1]) < 0.4
    assert result.learner_scores.loc["control outcome", "weight_rules"] > 0.8


def test_auto_finds_a_curve_in_a_sum_of_columns():
    x = people(2000)
    mean = 2 * np.sin(x.a + x.b + x.c)
    data = x.assign(t=1 * (x.luck < mean / 2), y=mean + x.noise)
    result = fit(data)
    assert rms(result.predictions["m0"] - mean) < 0.3
    assert result.learner_scores.loc["control outcome", "weight_surface"] > 0.8


@pytest.mark.parametrize("estimand", [attest.att, attest.ate])
@pytest.mark.parametrize("pooled", [False, True])
def test_learning_from_both_arms_does_not_shrink_the_effect(estimand, pooled):
    """An identity: what is added to every treated outcome is added to the effect."""
    data = eligible(500)
    before = fit(data, estimand, pooled=pooled)
    after = fit(data, estimand, "I(y + 50 * t)", pooled=pooled)
    assert after.params.iloc[0] - before.params.iloc[0] == pytest.approx(50, abs=0.01)
    assert rms(after.predictions["m0"] - before.predictions["m0"]) < 0.02


def test_learning_from_both_arms_does_not_hide_how_the_effect_varies():
    data = eligible(2000)
    effect = 1 + 2 * data.a + 3 * (data.c > 0)
    result = fit(data.assign(y=data["mean"] + data.t * effect + data.noise))
    assert rms(result.predictions["m1"] - result.predictions["m0"] - effect) < 0.2 * effect.std()
    varies = result.effect_model("a + I(1 * (c > 0))")
    assert (np.abs(varies.params - [1, 2, 3]) < 3 * varies.bse).all()


def test_each_level_gets_its_own_predictions():
    x = people(1500)
    t, mean = np.digitize(x.luck + (x.a > 0), [0, 1.2]), 3 * ((x.a > 0) & (x.b > 0))
    data = x.assign(t=t, y=mean + np.array([0, 5, -2])[t] + x.noise)
    result = fit(data, attest.ate, control=0)
    assert (np.abs(result.params.iloc[:2] - [5, -2]) < 3 * result.bse.iloc[:2]).all()
    assert (result.learner_scores["weight_rules"].iloc[3:] > 0.7).all()


def test_a_target_without_outcomes_is_not_learned_from():
    data = eligible(2000)
    source, target = data[data.t == 0], data[data.t == 1]
    result = attest.transport("y ~ a + b + c + g", source, target.drop(columns="y"), **AUTO).fit()
    assert abs(result.params.iloc[0] - target["mean"].mean()) < 3 * result.bse.iloc[0] < 0.4


@pytest.mark.parametrize("outcome", ["I(2 * a + t)", "I(1 * t)", "I(3 * (a > 0) + t)"])
def test_an_outcome_without_noise_gives_its_effect(outcome):
    assert fit(eligible(400), outcome=outcome).params["ATT"] == pytest.approx(1, abs=0.03)


def test_one_far_row_gets_no_exponential_prediction():
    rng = np.random.default_rng(3)
    x, t = np.r_[30, rng.uniform(0, 3, 599)], np.arange(600) % 3 == 0
    data = pd.DataFrame({"x": x, "t": t, "y": rng.poisson(np.exp(0.5 * np.minimum(x, 3)))})
    learners = {"ps_learner": "auto", "outcome_learner": "auto", "seed": 1}
    model = attest.att("y ~ x", "t", data, family="poisson", **learners)
    # The line in the logarithm would give exp(15), which is 3 million. Its tangent at the largest
    # outcome gives that outcome times less than 16.
    assert model.fit("aipw").predictions["m0"].max() < 16 * data["y"].max()
