"""The ATE and the ATU: other software, and identities."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import (
    METHODS,
    SHARED,
    birth_weights,
    ignore_overlap,
    needs_shared,
    reference_fits,
    sandwich,
    says,
    simulated,
    textbook,
)

import attest

OF_THE_ATE = list(attest.methods("ATE").index)


@needs_shared
@ignore_overlap
def test_every_reference_row(monkeypatch):
    monkeypatch.setattr("attest._inference.evaluation.TOO_LOCAL", np.inf)  # they are exact
    table = pd.read_csv(SHARED / "reference" / "ate.csv").replace({np.nan: None})
    assert len(table) >= 740
    for row, data, result in reference_fits(attest.ate, table):
        tolerance = 1e-6 * data[result.model.endog_names].std()
        for name, error in (("ATE", "se"), ("EY1", "se_ey1"), ("EY0", "se_ey0")):
            estimate = row[name.lower()]
            assert estimate is None or abs(result.params[name] - estimate) <= tolerance, row
            assert row[error] is None or result.bse[name] == pytest.approx(row[error], rel=1e-5), (
                row
            )


@pytest.mark.parametrize(
    ("method", "ate", "se"),
    [
        ("or", -239.639211464, 23.8240210018),
        ("ipw_ratio", -230.688637795, 25.8152438016),
        ("aipw", -230.989201113, 26.2105646254),
    ],
)
def test_birth_weights_match_stata(method, ate, se):
    """Stata's teffects ra, ipw and aipw."""
    outcome = "bweight ~ prenatal1 + mmarried + mage + fbaby"
    treatment = "mbsmoke ~ mmarried + mage + I(mage**2) + fbaby + medu"
    result = sandwich(attest.ate(outcome, treatment, birth_weights(), ps_link="probit"), method)
    assert (result.params["ATE"], result.bse["ATE"]) == pytest.approx((ate, se), rel=1e-5)


SETTINGS = [
    ("y", {}),
    ("y", {"pooled": True, "weights": "w", "groups": "g"}),
    ("event", {"family": "binomial", "ps_link": "probit"}),
]


@pytest.mark.parametrize(("outcome", "options"), SETTINGS)
def test_the_atu_is_the_att_with_the_arms_exchanged(outcome, options):
    data = simulated()
    data["alone"] = (data.t == 1) & (data.index < 20)  # treated rows that are separated
    formulas = [f"{outcome} ~ a + c", f"{outcome} ~ a + {'c' if 'pooled' in options else 'b'}"]
    model = attest.atu(tuple(formulas), "t ~ a + b + alone", data, **options)
    ours = model.compare(METHODS, textbook(model))
    swapped = attest.att(tuple(formulas[::-1]), "t ~ a + b + alone", data, treated=0, **options)
    assert list(ours.results) == METHODS
    for name, theirs in swapped.compare(METHODS, cov_type=textbook(swapped)).results.items():
        result = ours.results[name]
        expected = theirs.params.iloc[[0, 2, 1]] * [-1, 1, 1]
        np.testing.assert_allclose(result.params, expected, rtol=1e-7, err_msg=name)
        np.testing.assert_allclose(result.bse, theirs.bse.iloc[[0, 2, 1]], rtol=1e-6)
        np.testing.assert_allclose(result.ess, theirs.ess[::-1], rtol=1e-6)
        np.testing.assert_allclose(result.propensity, 1 - theirs.propensity, atol=1e-8)
    np.testing.assert_allclose(result.efficiency_bounds(), theirs.efficiency_bounds(), rtol=1e-6)
    smd = [x.balance().table["smd_after"] for x in (result, theirs)]
    np.testing.assert_allclose(smd[0], -smd[1], atol=1e-7)


def test_the_atu_keeps_the_users_link_and_scores():
    data = simulated()
    link = sm.families.Binomial(sm.families.links.CLogLog())
    glm = sm.formula.glm("t ~ a + b", data, family=link).fit(tol=1e-13)
    p = glm.fittedvalues
    expected = np.average(data.y, weights=data.t * (1 - p) / p) - data.y[data.t == 0].mean()
    for options in ({"propensity": p}, {"ps_link": "cloglog"}):
        result = sandwich(attest.atu("y ~ a", "t ~ a + b", data, **options), "ipw_ratio")
        assert result.params["ATU"] == pytest.approx(expected)
        np.testing.assert_allclose(result.propensity, p, rtol=1e-6)
    np.testing.assert_allclose(result.ps_results.params, glm.params, rtol=1e-6)


@pytest.mark.parametrize(("outcome", "options"), [*SETTINGS[::2], ("y", {"weights": "w"})])
def test_with_saturated_models_the_ate_is_the_mean_of_the_other_two(outcome, options):
    data = simulated()
    att, atu, ate = (
        build(f"{outcome} ~ kind", "t ~ kind", data, **options)
        for build in (attest.att, attest.atu, attest.ate)
    )
    share = np.average(data.t, weights=data.w if "weights" in options else None)
    expected = (
        share * sandwich(att).params.to_numpy() + (1 - share) * sandwich(atu).params.to_numpy()
    )
    results = ate.compare(OF_THE_ATE, cov_type=textbook(ate)).results
    assert list(results) == OF_THE_ATE
    for result in results.values():
        np.testing.assert_allclose(result.params, expected, rtol=1e-7)
        np.testing.assert_allclose(result.bse.iloc[0], result.efficiency_bounds(), rtol=1e-6)


@pytest.mark.parametrize("method", OF_THE_ATE)
def test_the_ates_weights_give_it_by_hand(method):
    data = simulated()
    result = sandwich(attest.ate("y ~ a + c", "t ~ a + b", data, weights="w"), method)
    signed = result.weights * (2 * data.t - 1)
    assert signed @ data.y / data.w.sum() == pytest.approx(result.params["ATE"], rel=1e-9)
    if attest.methods("ate").loc[method, "sample_bounded"]:
        assert (result.weights > 0).all()
    for name in {"hir": "ab", "ast": "ac", "lik_cal": "ac", "reg_cal": "ac"}.get(method, ""):
        sums = (result.weights * data[name]).groupby(data.t).sum()
        assert sums.tolist() == pytest.approx([data.w @ data[name]] * 2)


def test_the_ate_is_doubly_robust_just_where_the_table_says():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 100_000)
    t = rng.logistic(size=len(x)) < -1 + 0.8 * x + 0.5 * x**2
    data = pd.DataFrame({"x": x, "t": t, "y": x**3 + t * (x**4 - 2.2) + rng.normal(size=len(x))})

    def z_scores(g, f):
        table = attest.ate(f"y ~ {g}", f"t ~ {f}", data).compare(OF_THE_ATE, cov_type="HC0").table
        return ((table["estimate"] - 1) / table["std_err"]).abs()

    score_right, outcome_right = (
        z_scores("x", "x + I(x**2)"),
        z_scores("x + I(x**3) + I(x**4)", "x"),
    )
    robust = attest.methods("ATE")["doubly_robust"]
    assert (score_right[robust] < 4).all() and (outcome_right[robust] < 4).all()
    # hir's biases in the two arms cancel unless the effect is curved. Here the ATE is 0.
    t = rng.logistic(size=len(x)) < 1.5 * x
    model = attest.ate("y ~ x", "t ~ x", {"x": x, "t": t, "y": t * (x**2 - 4 / 3)})
    z = model.compare(["hir", "aipw_hir", "lik"], cov_type=textbook(model)).tvalues.abs()
    assert z["lik"] < 4 < z["hir"] and not robust[["hir", "aipw_hir"]].any()


def test_step_one_is_left_out_for_the_ate_too():
    data = simulated(600).assign(s=lambda x: x.a > 0.8).query("not (kind == 'r' and s and t == 1)")
    results = (
        attest.ate("y ~ kind + s", "t ~ kind + s", data)
        .compare(["aipw", "lik", "reg"], cov_type="HC0")
        .results
    )
    for name in ("lik", "reg"):
        assert says(results[name], "without_step_one", "kind is r and s is True")
        assert results[name].params["ATE"] == pytest.approx(results["aipw"].params["ATE"], abs=0.02)
