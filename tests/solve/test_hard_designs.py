"""Scale, redundancy, separation and poor overlap."""

import pickle

import numpy as np
import pandas as pd
import pytest
from cases import (
    METHODS,
    answer,
    assert_all_give,
    base,
    every_method,
    few_refits,
    ignore_overlap,
    kinds,
    needs_shared,
    quietly,
    says,
    shared_data,
    simple_model,
    simulated,
    stratified,
)

import attest

pytestmark = few_refits


BASE = (2.75, 0.678924)
NO_OUTCOME_FORMULA = ["ipw", "ipw_ratio", "hir"]


def both(terms, data, **options):
    return attest.att(f"y ~ {terms}", f"t ~ {terms}", data, **options)


@pytest.mark.parametrize(
    "term", ["x * 1e10", "x + 1e8", "x * 1e-12", "(3e4 * x + 9e3)**2", "x * 1e250", "x - 1e15"]
)
def test_scale_and_origin_never_matter(term):
    assert_all_give(both(f"I({term})", base()), BASE)


def test_powers_and_products_of_a_distant_variable():
    data = simulated()
    for terms, origin in (("a + I(a**2) + I(a**3)", 200), ("a + I(a**2)", 1e4), ("a * b", 1e7)):
        near, far = (both(terms, data.assign(a=data.a + x)).fit() for x in (0, origin))
        assert answer(far) == pytest.approx(answer(near), rel=1e-6)
    with pytest.warns(attest.AttestWarning, match="Centre a variable"):
        both("a + I(a**2)", data.assign(a=data.a + 1e9)).fit()


def test_redundant_columns_are_named():
    model = both("x + z + k", base().assign(z=1 - base().x, k=7))
    assert_all_give(model, BASE)
    assert says(model.fit(), "redundant_regressors", "outcome model", "z, k.")


def test_float32_rounding_is_not_a_regressor():
    data = attest.datasets.load_lalonde()
    x = "age + educ + black + hisp + married + nodegr + re75 + u74 + u75"
    data["thousands"] = (data.re74 / 1000).astype("float32")
    for extra in ("thousands", "re74 + thousands"):
        result = attest.att(f"re78 ~ {x} + {extra}", f"treat ~ {x} + re74", data).fit()
        assert result.params["ATT"] == pytest.approx(1353.68, abs=0.01)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_tiny_scores(link):
    data = base().loc[np.repeat(range(10), [1000] * 6 + [1] * 4)]
    assert_all_give(both("x", data, ps_link=link), (2.75, 0.414927))


def with_level(name, arm):
    """The base case, with two more rows in one arm at a level of their own."""
    extra = pd.DataFrame({"x": name, "t": arm, "y": [50, 70]}, index=[10, 11])
    return pd.concat([base().assign(x=base().x.map({0: "m", 1: "n"})), extra])


@pytest.mark.parametrize("level", ["a", "z"], ids=["reference", "other"])
@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_a_level_among_controls_only_is_harmless(level, link):
    model = both("x", with_level(level, 0), ps_link=link)
    assert_all_give(model, BASE)
    for method in ("lik", "hir"):
        result = model.fit(method)
        assert result.weights[[10, 11]].tolist() == result.propensity[[10, 11]].tolist() == [0, 0]
        assert says(result, "zero_weights", "2 controls")


@every_method
def test_a_control_only_level_in_one_formula(method):
    data = simulated()
    data["rare"] = (data.t == 0) & (data.index < 20)
    in_treatment = attest.att("y ~ a + c", "t ~ a + b + rare", data).fit(method)
    assert np.isfinite(answer(in_treatment)).all()
    if method in NO_OUTCOME_FORMULA:
        assert answer(in_treatment) == pytest.approx(
            answer(simple_model(data[~data.rare]).fit(method))
        )
    in_outcome = attest.att("y ~ a + c + rare", "t ~ a + b", data)
    if method in ("ast", "el"):
        with pytest.raises(attest.OverlapError, match="rare"):
            in_outcome.fit(method)
    else:
        assert np.isfinite(answer(in_outcome.fit(method))).all()


@ignore_overlap
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_influence_values_on_the_boundary(family):
    data = simulated()
    data["rare"], data["odd"] = ((data.t == 0) & (data.index // 20 == j) for j in (0, 1))
    data.loc[data.g < 3, "event"] = 0
    change = np.random.default_rng(0).uniform(-1, 1, len(data))
    methods = [x for x in METHODS if x not in ("ast", "el")]

    def fits(h):
        formulas = "event ~ a + odd + I(g < 3)", "t ~ a + b + rare"
        model = attest.att(*formulas, data, family=family, weights=1 + h * change)
        return model.compare(methods, "HC0")

    exact = [change @ x.influence["ATT"] / len(data) for x in fits(0).results.values()]
    slope = (fits(1e-4).params - fits(-1e-4).params) / 2e-4
    np.testing.assert_allclose(exact, slope, rtol=1e-5, atol=1e-8)


@every_method
@pytest.mark.parametrize("level", ["a", "z"], ids=["reference", "other"])
def test_a_level_among_the_treated_only_is_named(method, level):
    with pytest.raises(attest.OverlapError, match=f"2 treated rows.*'{level}' of x") as caught:
        both("x", with_level(level, 1)).fit(method)
    assert list(pickle.loads(pickle.dumps(caught.value)).rows) == [10, 11]


@every_method
def test_only_the_formulas_that_a_method_uses_count(method):
    data = with_level("z", 1)
    cases = {("y ~ x", "t ~ 1"): NO_OUTCOME_FORMULA, ("y ~ 1", "t ~ x"): ["or"]}
    for formulas, unaffected in cases.items():
        model = attest.att(*formulas, data)
        if method in unaffected:
            assert model.fit(method).params["ATT"] == pytest.approx(151 / 6 - 20 / 6)
        else:
            with pytest.raises(attest.OverlapError, match="x"):
                model.fit(method)


@every_method
def test_a_copy_of_the_treatment(method):
    with pytest.raises(attest.OverlapError, match=r"4 treated rows.*z is always 0"):
        both("x + z", base().assign(z=base().t)).fit(method)


@every_method
def test_arms_that_do_not_meet(method):
    model = both("x", base().assign(x=[0, 0, 1, 1, 2, 2, 3, 3, 4, 4]))
    words = r"x ranges from 0 to 2 among the controls.*mean 3.5"
    if method == "or":
        with pytest.warns(attest.OverlapWarning, match=f"extrapolates.*{words}"):
            assert model.fit("or").params["EY0"] == pytest.approx(10 / 3 + 2.25 * 2.5)
    else:
        with pytest.raises(attest.OverlapError, match=words):
            model.fit(method)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize("method", ["ipw", "hir", "lik"])
def test_separation_by_a_combination(method, link):
    data = simulated()
    lost = (data.t == 1) & (data.index < 30)
    data["d"] = data.a + lost * np.linspace(0.1, 2, len(data))
    with pytest.raises(attest.OverlapError, match=r"combination of (a, d|d, a) ") as caught:
        both("a + b + d", data, ps_link=link).fit(method)
    assert caught.value.rows.equals(data.index[lost])
    complete = both("a + b + c", data.assign(t=data.a + data.b > 0), ps_link=link)
    with pytest.raises(attest.OverlapError, match=r"combination of (a, b|b, a) "):
        complete.fit(method)
    with pytest.warns(attest.OverlapWarning, match="extrapolates"):
        complete.fit("or")


def test_an_unreachable_balance_without_separation():
    model = both("x", base().assign(x=[0, 0, 1, 1, 2, 2, 1, 3, 3, 7]))
    with pytest.raises(attest.OverlapError, match=r"no solution: x ranges from 0 to 2.*mean 3.5"):
        model.fit("hir")
    assert np.isfinite(model.fit("aipw").params).all()


def test_a_far_away_control_is_harmless():
    data = simulated()
    far = pd.concat([data, data[data.t == 0].head(1).assign(a=-1e5)])
    for method in NO_OUTCOME_FORMULA:
        expected = answer(simple_model(data).fit(method))
        assert answer(simple_model(far).fit(method)) == pytest.approx(expected, rel=1e-6)


@ignore_overlap
@every_method
def test_a_regressor_that_is_constant_among_the_treated(method):
    data = simulated()
    model = simple_model(data.assign(c=data.c.where(data.t == 0, 0.25)))
    if method in ("ast", "el", "reg_cal"):
        with pytest.raises(attest.OverlapError, match="balance c"):
            model.fit(method)
    elif method in ("or", "ipwra", "lik", "reg"):
        assert says(model.fit(method), "redundant_in_arm", "treated outcome model", ": c.")
    else:
        assert np.isfinite(answer(model.fit(method))).all()


def test_too_few_rows_or_clusters():
    with pytest.raises(attest.DataError, match="1 treated row and 6 controls"):
        both("x", base().iloc[:7])
    with pytest.raises(attest.DataError, match="all 10 rows in one cluster"):
        both("x", base(), groups=np.ones(10))
    with pytest.warns(attest.AttestWarning, match="the treated is in one cluster"):
        both("x", base(), groups=[0, 1, 2, 0, 1, 2, 3, 3, 3, 3]).fit()
    data = simulated()
    data = pd.concat([data[data.t == 0], data[data.t == 1].head(3)])
    model = attest.att("y ~ a + b + c", "t ~ a", data)
    with pytest.raises(attest.DataError, match="4 columns but only 3 treated rows"):
        model.fit("lik")
    assert model.fit("aipw").outcome_results.treated is None


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize(
    "y",
    [
        [0, 0, 1, 0, 0, 1, 1, 1, 0, 1],
        [0] * 6 + [1, 0, 1, 1],
        [0, 1, 1, 0, 0, 0, 1, 1, 0, 1],
        [0, 1, 0, 0, 1, 0] + [0] * 4,
    ],
)
def test_separated_outcomes_give_the_limit(family, y):
    data = base().assign(y=y)
    model = both("x", data, family=family)
    assert_all_give(model, stratified(data))
    if family == "binomial":
        assert "outcome_separation" in kinds(model.fit())


def test_the_ratio_of_a_separated_binary_outcome():
    result = both("x", base().assign(y=[0, 0, 1, 0, 0, 1, 1, 1, 0, 1]), family="binomial").fit()
    assert result.params["ATT"] == pytest.approx(0.3125)
    assert result.contrast("ratio")["estimate"] == pytest.approx(1.714286, abs=1e-6)


def test_an_outcome_separated_by_a_continuous_regressor_is_warned_of():
    data = simulated().assign(event=lambda x: x.a + x.c > 0)
    with pytest.warns(attest.AttestWarning, match="do not settle"):
        simple_model(data, "event", family="binomial").fit("aipw")


def test_a_constant_outcome_has_no_test():
    result = simple_model(simulated().assign(y=0.1)).fit()
    assert result.params["ATT"] == pytest.approx(0, abs=1e-14)
    assert result.pvalues.isna().all()
    assert "no_variation" in kinds(result)


def test_sampling_weights():
    w = np.r_[np.ones(6), 5, np.ones(3)]
    assert stratified(base().assign(w=w)) == pytest.approx((2.375, 0.472898), abs=1e-6)
    for scale in (1, 1000):
        assert_all_give(both("x", base(), weights=scale * w), (2.375, 0.472898))
    absent = both("x", with_level("z", 1), weights=[1] * 10 + [0, 0])
    assert_all_give(absent, BASE)
    assert absent.fit().nobs == 10


@pytest.mark.parametrize(
    ("n", "levels", "terms"),
    [(10, 10, "C(id)"), (200_000, 200_000, "C(id)"), (60_000, 6000, "C(id):x")],
)
def test_huge_designs_are_refused(n, levels, terms):
    row = np.arange(n)
    data = pd.DataFrame({"id": row % levels, "t": row % 2, "x": row, "y": 1.0})
    with pytest.raises(attest.DataError, match=r"C\(id\)"):
        both(terms, data)


def test_the_memory_limit(monkeypatch):
    monkeypatch.setattr("os.sysconf", lambda name: 100, raising=False)
    with pytest.raises(attest.DataError, match="half of this machine's memory"):
        both("C(g)", simulated())


def test_a_failed_solve_raises(monkeypatch):
    monkeypatch.setattr("attest._solve.stage.PATIENCE", (1, 1))
    with pytest.raises(attest.ConvergenceError, match="propensity model"):
        simple_model().fit()


@needs_shared
def test_right_heart_catheterisation_with_72_covariates():
    data = shared_data("rhc")
    x = " + ".join(data.columns[3:75])
    model = attest.att(f"death30 ~ {x}", f"RHC ~ {x}", data, family="binomial")
    table = quietly(model.compare, METHODS, "HC0").table
    for method in ("reg_cal", "lik_cal"):
        assert "cat2_Colon_Cancer" in table.loc[method, "reason"]
    fitted = table[table["reason"] == ""]
    assert len(fitted) >= 16 and np.isfinite(fitted[["estimate", "std_err"]]).all().all()


def test_an_empty_cell_is_named():
    data = simulated().query("not (t == 0 and kind == 'p' and w == 1)")
    with pytest.raises(attest.OverlapError, match=r"kind is 'p' and C\(w\) is '1'"):
        both("kind * C(w)", data).fit()


def test_a_pooled_model_with_no_events_among_controls():
    data = simulated().assign(event=lambda x: x.t * (x.a + x.c > 0))
    result = simple_model(data, "event", family="binomial", pooled=True).fit("aipw")
    assert result.params["EY0"] == 0
    assert result.bootstrap(9, seed=0).conf_int(kind="bca").loc["EY0"].tolist() == [0, 0]
    assert simple_model(data, "event").fit().outcome_results.control is None
