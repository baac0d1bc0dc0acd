"""Identities that every estimator must satisfy, under every link and family."""

import functools
import itertools
import operator

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import answer, every_method, sandwich, simple_model, simulated, stratified, textbook

import attest
from attest._estimators import methods as registry
from attest._estimators.estimands import ESTIMANDS
from attest._estimators.glms import OUTCOMES, WEIGHTED_OUTCOMES
from attest._estimators.nuisances import Nuisance, Nuisances
from attest._estimators.weighting import Weighting

links = sm.families.links
FAMILIES = {
    "gaussian": ("y", "gaussian"),
    "binomial": ("event", "binomial"),
    "poisson": ("amount", "poisson"),
    "binomial-probit": ("event", sm.families.Binomial(links.Probit())),
    "binomial-cloglog": ("event", sm.families.Binomial(links.CLogLog())),
    "binomial-loglog": ("event", sm.families.Binomial(links.LogLog())),
    "gaussian-log": ("y", sm.families.Gaussian(links.Log())),
    "gamma-log": ("amount", sm.families.Gamma(links.Log())),
    "gamma-inverse": ("amount", sm.families.Gamma()),
    "poisson-sqrt": ("amount", sm.families.Poisson(links.Sqrt())),
    "negative-binomial": ("amount", sm.families.NegativeBinomial(alpha=0.5)),
    "tweedie": ("amount", sm.families.Tweedie(var_power=1.5)),
}
LINKS = ["logit", "probit", "cloglog"]
pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")


@pytest.fixture(params=FAMILIES)
def family(request):
    return FAMILIES[request.param]


@pytest.fixture(params=LINKS)
def link(request):
    return request.param


def every_pairing(**options):
    """Give each family every link, and every setting of the options.

    The two models are separate stages, so the links take turns among a family's settings.
    The linear model has code of its own, and gets every link in every setting.
    """
    settings, cases = list(itertools.product(*options.values())), []
    for shift, (name, family) in enumerate(FAMILIES.items()):
        turns = range(max(len(LINKS), len(settings)))
        pairs = [(LINKS[(j + shift) % len(LINKS)], settings[j % len(settings)]) for j in turns]
        for link, setting in itertools.product(LINKS, settings) if name == "gaussian" else pairs:
            label = "-".join(map(str, [name, link, *setting]))
            cases.append(pytest.param(family, link, *setting, id=label))
    return pytest.mark.parametrize(["family", "link", *options], cases)


def fit_all(model, family=FAMILIES["gaussian"]):
    """Fit every method. Those without an outcome model ignore the family, so one will do."""
    methods = [
        name
        for name, method in registry.METHODS[model._design.estimand].items()
        if family == FAMILIES["gaussian"] or any(map(method.uses, OUTCOMES + WEIGHTED_OUTCOMES))
    ]
    comparison = model.compare(methods, cov_type=textbook(model))
    assert list(comparison.results) == methods, comparison.table["reason"].to_dict()
    return comparison.results


def estimates(fits):
    return pd.DataFrame({name: result.params for name, result in fits.items()})


def errors(fits):
    return pd.DataFrame({name: result.bse for name, result in fits.items()})


@every_pairing(pooled=[False, True], estimand=["att", "ate"])
def test_influence_is_the_derivative_in_the_weights(family, link, pooled, estimand, monkeypatch):
    monkeypatch.setattr("attest._inference.evaluation.TOO_LOCAL", np.inf)  # never the fixed span
    data, build = simulated(), getattr(attest, estimand)
    n, step = len(data), 1e-4

    def fits(weights):
        options = {"family": family[1], "ps_link": link, "pooled": pooled, "weights": weights}
        return fit_all(simple_model(data, family[0], build, **options), family)

    results = fits(data.w)
    # All rows at once in a random direction, and then one treated row against one control.
    changes = [np.random.default_rng(1).uniform(-1, 1, n)]
    if family == FAMILIES["gaussian"] and link == "logit":
        changes.append(np.eye(n)[data.t.idxmax()] - np.eye(n)[data.t.idxmin()])
    for change in changes:
        down, up = (estimates(fits(data.w * (1 + h * change))) for h in (-step, step))
        slope = (up - down) / (2 * step)
        exact = pd.DataFrame({name: change @ x.influence / n for name, x in results.items()})
        np.testing.assert_allclose(exact, slope, rtol=1e-5, atol=1e-8)
    for result in results.values():
        influence = result.influence
        np.testing.assert_allclose(influence.sum(), 0, atol=1e-6)
        np.testing.assert_allclose(result.cov_params(), influence.T @ influence / n**2, rtol=1e-10)


def test_saturated_models_give_the_stratified_estimate(family, link):
    data = simulated()
    expected = stratified(data.assign(y=data[family[0]]), by="kind")
    options = {"family": family[1], "ps_link": link, "weights": "w"}
    model = attest.att(f"{family[0]} ~ kind", "t ~ kind", data, **options)
    for name, result in fit_all(model, family).items():
        assert answer(result) == pytest.approx(expected, rel=1e-7), name


@every_pairing(estimand=["att", "ate"])
def test_the_same_data_in_another_form_give_the_same_fit(family, link, estimand):
    build, data = getattr(attest, estimand), simulated()
    options = {"family": family[1], "ps_link": link}
    expected = fit_all(simple_model(data, family[0], build, weights="w", **options), family)

    # Whole weights are repeated rows.
    repeated = simple_model(data.loc[data.index.repeat(data.w)], family[0], build, **options)
    np.testing.assert_allclose(estimates(fit_all(repeated, family)), estimates(expected), rtol=1e-8)

    # Only the span of the regressors matters, and not the order of the rows.
    other = build(
        f"{family[0]} ~ I(1e6 * a + c - 7) + I(c / 1e5)",
        "t ~ I(a - b) + I(1e4 + 3 * b) + a",
        data.sample(frac=1, random_state=0),
        weights="w",
        **options,
    )
    fits = fit_all(other, family)
    np.testing.assert_allclose(estimates(fits), estimates(expected), rtol=1e-7)
    np.testing.assert_allclose(errors(fits), errors(expected), rtol=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"], indirect=True)
@pytest.mark.parametrize("build", [attest.att, attest.ate])
def test_the_scale_of_the_weights_is_irrelevant(family, build):
    data = simulated()
    plain, scaled = (
        fit_all(simple_model(data, family[0], build, family=family[1], weights=w), family)
        for w in (data.w, data.w * 1e7)
    )
    np.testing.assert_allclose(estimates(scaled), estimates(plain), rtol=1e-8)
    np.testing.assert_allclose(errors(scaled), errors(plain), rtol=1e-7)


@pytest.mark.parametrize("shift", [5, 1e7])
def test_a_linear_change_of_the_outcome_scales_the_att(link, shift):
    before = estimates(fit_all(simple_model(ps_link=link))).loc["ATT"]
    after = estimates(fit_all(simple_model(outcome=f"I({shift} - 3 * y)", ps_link=link))).loc["ATT"]
    np.testing.assert_allclose(after.drop("ipw"), -3 * before.drop("ipw"), rtol=1e-6)
    # The weights of ipw do not sum to n1, and the shortfall multiplies the shift.
    weights = sandwich(simple_model(ps_link=link), "ipw").weights.groupby(simulated().t).sum()
    assert after["ipw"] + 3 * before["ipw"] == pytest.approx(shift * (1 - weights[0] / weights[1]))


def test_outcome_regressors_inside_the_propensity_model():
    fits = fit_all(attest.att("y ~ a", "t ~ a + b", simulated()))
    assert answer(fits["hir"]) == pytest.approx(answer(fits["aipw_hir"]), rel=1e-9)
    assert answer(fits["aipw"]) == pytest.approx(answer(fits["aipw_sp"]), rel=1e-9)
    # With a = p, step 0 changes nothing, so the one-step weights are p / (1 - p + p^2 delta'c).
    result = fits["lik2_onestep"]
    control = simulated().t == 0
    p, weight = result.propensity[control], result.weights[control]
    assert abs(np.corrcoef((p / weight - (1 - p)) / p**2, simulated().a[control])[0, 1]) > 1 - 1e-9


def test_calibrated_weights_reproduce_treated_means(family, link):
    data = simulated()
    model = simple_model(data, family[0], family=family[1], ps_link=link, weights="w")
    fits = fit_all(model, family)
    models = fits["lik"].outcome_results
    exog = sm.add_constant(data[["a", "c"]]).to_numpy()

    def check(method, arm, x):
        weighted = np.average(x[data.t == arm], weights=fits[method].weights[data.t == arm])
        assert weighted == pytest.approx(np.average(x, weights=data.w * data.t), abs=1e-7), method

    for arm in (0, 1):
        for method in ("reg", "reg2", "lik", "lik2", "lik2_onestep"):
            check(method, arm, models[arm].predict(exog))
        regressors = {"hir": "ab", "reg_cal": "ac", "lik_cal": "ac"}
        for method in regressors.keys() & fits:
            for name in regressors[method]:
                check(method, arm, data[name].to_numpy())


@every_method
@pytest.mark.parametrize("pooled", [False, True])
def test_weights_give_the_att_by_hand(method, pooled):
    data = simulated()
    result = sandwich(simple_model(data, weights="w", pooled=pooled), method)
    w, n1 = result.weights, data.w @ data.t
    assert w @ (data.y * (2 * data.t - 1)) / n1 == pytest.approx(result.params["ATT"], rel=1e-9)
    if method not in ("ipw", "reg_uncalibrated"):
        assert w.groupby(data.t).sum().tolist() == pytest.approx([n1, n1], rel=1e-9)
    if attest.methods().loc[method, "sample_bounded"]:
        assert (w > 0).all()
    sizes = w.groupby(data.t).agg(lambda x: x.sum() ** 2 / (x @ x))
    assert result.ess.to_dict() == pytest.approx({"treated": sizes[1], "control": sizes[0]})


def test_each_arm_may_have_its_own_regressors():
    data = simulated()
    result = sandwich(attest.att(("y ~ a + c", "y ~ b"), "t ~ a", data), "aipw_sp")
    p = sm.formula.logit("t ~ a", data).fit(disp=0).predict(data)
    m0 = sm.formula.ols("y ~ a + c", data[data.t == 0]).fit().predict(data)
    m1 = sm.formula.ols("y ~ b", data[data.t == 1]).fit().predict(data)
    ey1 = (data.t * data.y - (data.t - p) * m1).sum() / p.sum()
    ey0 = ((1 - data.t) * p / (1 - p) * (data.y - m0) + p * m0).sum() / p.sum()
    assert result.params.tolist() == pytest.approx([ey1 - ey0, ey1, ey0], rel=1e-9)


def test_outcome_regression_matches_statsmodels(family):
    data = simulated()
    result = sandwich(simple_model(data, family[0], family=family[1]), "or")
    given = (
        family[1] if not isinstance(family[1], str) else getattr(sm.families, family[1].title())()
    )
    for arm, name in enumerate(["EY0", "EY1"]):
        glm = sm.formula.glm(f"{family[0]} ~ a + c", data[data.t == arm], family=given)
        expected = glm.fit(tol=1e-14).predict(data[data.t == 1]).mean()
        assert result.params[name] == pytest.approx(expected, rel=1e-6)


def test_calibration_regressors_are_the_ones_balanced():
    balance = (
        sandwich(simple_model(calibrate="b + I(b**2)"), "lik_cal").balance().table["smd_after"]
    )
    assert balance[["b", "I(b ** 2)"]].abs().max() < 1e-9 < abs(balance["c"])


def test_a_large_sample_that_starts_from_a_subsample():
    data = simulated(120_000)
    expected = sm.formula.logit("t ~ a + b", data).fit(disp=0).predict()
    np.testing.assert_allclose(sandwich(simple_model(data), "ipw").propensity, expected, rtol=1e-9)


@pytest.mark.parametrize("estimand", ESTIMANDS.values(), ids=ESTIMANDS)
def test_the_declared_nuisances_are_those_touched(estimand):
    sample = simple_model(build=getattr(attest, estimand.name.lower()))._design.sample
    for name, declared in registry.METHODS[estimand].items():
        fit = Nuisances(sample, Weighting(sample, np.ones(300)))
        declared.function(fit)
        computed = fit.computed | fit.weighting.computed
        touched = [key for key in computed if isinstance(key, Nuisance)]
        assert functools.reduce(operator.or_, touched) == declared.nuisances, name


def test_the_atu_with_a_link_that_is_not_symmetric(monkeypatch):
    arguments = FAMILIES["binomial"], "cloglog", False, "atu", monkeypatch
    test_influence_is_the_derivative_in_the_weights(*arguments)
