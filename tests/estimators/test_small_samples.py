"""The rules that let the reg and lik families answer small, ordinary data."""

from decimal import Decimal, localcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import (
    answer,
    few_refits,
    ignore_overlap,
    kinds,
    lalonde,
    needs_shared,
    quietly,
    says,
    shared_data,
)
from scipy import optimize, special

import attest
from attest._estimators.effect import FixedSpan
from attest._estimators.estimands import ATT
from attest._estimators.methods import METHODS
from attest._inference.evaluation import refit
from attest._solve.statistic import RowWeights

FAMILIES = [name for name, method in METHODS[ATT].items() if method.variant]
NSW = attest.datasets.load_lalonde("experimental")


def survey(seed, n=100):
    rng = np.random.default_rng(seed)
    race, smoke = rng.choice(list("abc"), n, p=[0.7, 0.22, 0.08]), 1 * (rng.random(n) < 0.2)
    t = 1 * (rng.random(n) < 0.3 + 0.2 * smoke)
    y = t + smoke + (race == "b") + rng.standard_normal(n)
    return pd.DataFrame({"race": race, "smoke": smoke, "t": t, "y": y})


def additive(data):
    return attest.att("y ~ race + smoke", "t ~ race + smoke", data)


def lacking_treated():
    return survey(0, 400).query("not (race == 'c' and smoke == 1 and t == 1)")


@few_refits
def test_without_step_one_the_estimates_are_those_worked_by_hand():
    data = lacking_treated()
    t, y = data.t.to_numpy(), data.y.to_numpy()
    a = sm.formula.logit("t ~ race + smoke", data).fit(disp=0).predict()
    means = {"lik": [], "reg": []}
    for arm in (1, 0):
        m = sm.formula.ols("y ~ race + smoke", data[t == arm]).fit().predict(data)
        c, own = np.column_stack([np.ones(len(m)), m]), t == arm
        weights = {
            ("lik", 1): lambda v: 1 / (1 + (1 - a) * v),
            ("lik", 0): lambda v: a / (1 - a + a**2 * v),
            ("reg", 1): lambda v: 1 + (1 - a) * v,
            ("reg", 0): lambda v: a / (1 - a) * (1 + a**2 / (1 - a) * v),
        }
        for name in means:

            def weight(b, form=weights[name, arm], c=c, own=own):
                return own * form(c @ b)

            b = optimize.root(lambda b, c=c: (weight(b) - a) @ c, [0, 0], tol=1e-13).x
            means[name].append(np.average(y, weights=weight(b)))
    for name, expected in means.items():
        result = additive(data).fit(name)
        assert result.params[["EY1", "EY0"]].tolist() == pytest.approx(expected, rel=1e-8)
        assert says(result, "without_step_one", "race is c and smoke is 1")


@few_refits
def test_the_rule_does_not_cover_the_uncalibrated_likelihood():
    with pytest.raises(attest.OverlapError, match="likelihood step has no solution"):
        additive(lacking_treated()).fit("lik_uncalibrated")
    assert "without_step_one" not in kinds(additive(survey(0, 2000)).fit())


def test_the_families_fit_every_sample_and_replicate_that_aipw_fits():
    methods, skipped = ["aipw", "lik", "reg", "lik2", "reg2"], 0
    for seed in range(25):
        try:
            quietly(additive(survey(seed)).fit, "aipw", "HC0")
        except attest.OverlapError:
            continue
        comparison = quietly(additive(survey(seed)).compare, methods, "HC0")
        assert list(comparison.results) == methods
        skipped += "without_step_one" in kinds(comparison.results["lik"])
        draws = quietly(comparison.bootstrap, 8, seed=0).draws
        assert draws.dropna(subset="aipw").notna().all().all()
    assert skipped > 8


def experiment(**options):
    formulas = "I(re78 > 0) ~ age + educ", "treat ~ age + educ"
    return attest.att(*formulas, NSW, family="binomial", **options)


# The expected figures below are from an independent implementation, differentiated automatically.


def test_an_experiment_switches_to_the_fixed_span(monkeypatch):
    result = experiment().fit(cov_type="HC0")
    assert answer(result) == pytest.approx((0.109687, 0.0438182), rel=1e-5)
    assert "fixed_span" in kinds(result)
    influence = result.influence
    np.testing.assert_allclose(result.cov_params(), influence.T @ influence / result.nobs**2)
    for other in (experiment().fit(cov_type="jackknife"), experiment(groups="age").fit()):
        assert "fixed_span" in kinds(other)
        assert other.bse["ATT"] == pytest.approx(0.044, rel=0.2)
    monkeypatch.setattr("attest._inference.evaluation.TOO_LOCAL", np.inf)
    assert experiment().fit(cov_type="HC0").bse["ATT"] == pytest.approx(0.27896, rel=1e-5)


def test_a_derivative_that_is_lost_in_rounding_is_never_used(monkeypatch):
    """In these simulated data, the score's coefficient of x is 5e-5. aipw's error is 0.240."""
    monkeypatch.setattr("attest._inference.evaluation.TOO_LOCAL", np.inf)
    data = pd.read_csv(Path(__file__).with_name("flat_score.csv"))
    for seed in range(10):
        model = attest.att("y ~ x + c", "t", data.sample(frac=1, random_state=seed), weights="w")
        assert model.fit(cov_type="HC0").bse["ATT"] == pytest.approx(0.238, abs=5e-4)


def test_the_headline_analysis_does_not_switch(monkeypatch):
    assert "fixed_span" not in kinds(lalonde().fit())
    monkeypatch.setattr("attest._inference.evaluation.TOO_LOCAL", 0)
    assert answer(lalonde().fit(cov_type="HC0")) == pytest.approx((1353.68, 674.645), rel=1e-5)


@needs_shared
def test_the_matchit_sample_switches(monkeypatch):
    data = shared_data("lalonde_matchit")
    model = attest.att("re78 ~ age + nodegree", "treat ~ age + nodegree", data)
    assert answer(model.fit(cov_type="HC0")) == pytest.approx((-744.611, 606.636), rel=1e-6)
    monkeypatch.setattr("attest._inference.evaluation.TOO_LOCAL", np.inf)
    assert model.fit(cov_type="HC0").bse["ATT"] == pytest.approx(2059.74, rel=1e-5)


@pytest.mark.parametrize("method", FAMILIES)
@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize("name", ["att", "ate", "atu"])
def test_the_switched_influence_is_the_derivative_of_the_held_statistic(
    name, method, link, monkeypatch
):
    monkeypatch.setattr("attest._inference.evaluation.TOO_LOCAL", 0)
    data = NSW.copy()
    separated = {"att": data.treat == 0, "atu": data.treat == 1, "ate": False}[name]
    data["alone"] = separated & (data.index % 30 == 0)
    formulas = "I(re78 > 0) ~ age + re75", "treat ~ educ + nodegr + alone"
    result = getattr(attest, name)(*formulas, data, family="binomial", ps_link=link).fit(
        method, "HC0"
    )
    (effect,) = result._fit.statistics()
    with RowWeights.tracked(len(data)) as w:
        held = FixedSpan(effect.domain, effect.method).held_at(w)
    change = np.random.default_rng(0).uniform(-1, 1, len(data))
    down, here, up = (refit([held], 1 + step * change)[0] for step in (-1e-3, 0, 1e-3))
    np.testing.assert_allclose(here, result.params, atol=1e-8)
    slope = change @ result._fit.influence
    np.testing.assert_allclose((up - down) / 2e-3, slope, rtol=1e-4, atol=1e-6)


def test_a_studentized_interval_uses_the_same_rule_in_its_replicates():
    result = experiment().fit()
    lengths = np.diff(result.bootstrap(99, seed=0).conf_int(kind="studentized").loc["ATT"])
    assert lengths[0] == pytest.approx(np.diff(result.conf_int().loc["ATT"])[0], rel=0.3)


def solve(matrix, right):
    rows = [[*row, value] for row, value in zip(matrix, right, strict=True)]
    for i in range(len(rows)):
        pivot = [x / rows[i][i] for x in rows[i]]
        rows = [[x - row[i] * y for x, y in zip(row, pivot, strict=True)] for row in rows]
        rows[i] = pivot
    return np.array([row[-1] for row in rows])


@few_refits
@ignore_overlap
@pytest.mark.parametrize("far", [30, 40, 100])
def test_a_treated_score_that_is_all_but_one(far):
    """The expected value is the paper's formula for reg_cal, in 150 digits."""
    rng = np.random.default_rng(1)
    x = rng.standard_normal(200)
    t = 1.0 * (rng.logistic(size=200) < x)
    x[0], t[0] = far, 1
    data = pd.DataFrame({"x": x, "t": t, "y": x + rng.standard_normal(200)})
    model = attest.att("y ~ x", "t ~ x", data)
    index = model.fit("ipw").ps_results.params @ np.array([np.ones(200), x])
    assert special.expit(-index[0]) < 1e-10
    with localcontext() as context:
        context.prec = 150
        x, t, y, q = (np.array([*map(Decimal, v)]) for v in (x, t, data.y, special.expit(-index)))
        a = 1 - q
        k = np.array([q, q * x, a, a * x])
        xi, means = k * (t - a) / q, []
        for eta, z, zeta in ((t * y, xi, t * k / q), ((1 - t) * a * y / q, -xi, (1 - t) * k / q)):
            means.append(float((eta - solve(z.dot(zeta.T), z.dot(eta)).dot(z)).sum() / t.sum()))
    assert model.fit("reg_cal").params["ATT"] == pytest.approx(means[0] - means[1], abs=1e-6)
    assert len(model.compare(["reg", "reg2", "lik"]).results) == 3


@few_refits
@ignore_overlap
@pytest.mark.parametrize("far", [30, 100])
def test_the_ate_with_scores_that_are_all_but_one_and_zero(far):
    """The expected value is Tan's formula for reg_cal, in 150 digits."""
    rng = np.random.default_rng(1)
    x = rng.standard_normal(200)
    t, y = 1.0 * (rng.logistic(size=200) < x), rng.standard_normal(200)
    x[:2], t[:2] = (far, -far), (1, 0)
    result = attest.ate("y ~ x", "t ~ x", {"x": x, "t": t, "y": y}).fit("reg_cal")
    index = result.ps_results.params @ np.array([np.ones(200), x])
    with localcontext() as context:
        context.prec = 150
        x, t, y, odds = (np.array([*map(Decimal, v)]) for v in (x, t, y, np.exp(index)))
        p = odds / (1 + odds)
        k = np.array([1 / p, x / p, 1 / (1 - p), x / (1 - p)])
        for name, arm, q in (("EY1", t, p), ("EY0", 1 - t, 1 - p)):
            eta, xi = arm * y / q, (arm - q) * k
            expected = (eta - solve(xi.dot((arm * k).T), xi.dot(eta)).dot(xi)).sum() / 200
            assert result.params[name] == pytest.approx(float(expected), abs=1e-6)


@few_refits
def test_the_cal_methods_leave_out_step_one_for_a_cell_too():
    cells = {"a0": (45, 18), "a1": (4, 9), "b0": (7, 6), "b1": (3, 1), "c0": (3, 2), "c1": (2, 0)}
    rows = [(*cell, t) for cell, sizes in cells.items() for t in (0, 1) for _ in range(sizes[t])]
    data = pd.DataFrame(rows, columns=["race", "smoke", "t"]).assign(y=np.arange(100) % 7)
    for method in ("lik_cal", "reg_cal"):
        result = quietly(additive(data).fit, method)
        assert "without_step_one" in kinds(result)
        assert result.balance().table["smd_after"].abs().max() < 1e-8
