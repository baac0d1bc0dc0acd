"""Indicators and missing outcomes, against the same things done by hand."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from cases import (
    every_method,
    few_refits,
    ignore_overlap,
    kinds,
    note,
    quietly,
    says,
    simple_model,
    simulated,
    text,
)
from sklearn.linear_model import LinearRegression

import attest

pytestmark = ignore_overlap
FULL = simulated(400)
ROW = FULL.index
GAPS = FULL.assign(a=FULL["a"].mask(ROW % 5 == 0), kind=FULL["kind"].mask(ROW % 7 == 0))
GAPS["code"] = (FULL["g"] % 3).mask(ROW % 9 == 0)
LOST = FULL.assign(y=FULL["y"].mask((ROW % 3 == 0) & (FULL["a"] > 0) | (ROW % 11 == 0)))
KEPT = LOST["y"].notna()


def test_dropped_rows_are_counted_by_arm():
    data = FULL.assign(y=FULL["y"].mask(ROW < 10), t=FULL["t"].mask(ROW == 0))
    treated, all_treated = FULL["t"][1:10].sum(), FULL["t"][1:].sum()
    said = note(simple_model(data).fit("aipw"), "missing_values")
    assert f" {treated} treated rows ({treated / all_treated:.0%}" in said
    assert f"{9 - treated} controls" in said and " 1 whose treatment" in said
    assert "observed=" not in said
    words = GAPS.assign(t=GAPS["t"].map({0: "no", 1: "yes"}))
    said = note(simple_model(words).fit("aipw"), "missing_values")
    assert f"{FULL['t'][::5].sum()} treated rows" in said
    assert all(way in said for way in ("missing='indicator'", "observed=", "attest.pool"))


@few_refits
@pytest.mark.parametrize(
    ("terms", "by_hand"),
    [
        ("a + I(a**2) + a:c", "a + I(a**2) + a:c + gap"),
        ("kind + C(code)", "kind + C(code)"),
        ("I(kind == 'p') + code", "I(kind == 'p') + I(kind == 'none') + mean_code + I(code == -1)"),
        ("a.fillna(0) + c", "I(a * (1 - gap)) + c"),
    ],
)
def test_indicators_are_those_made_by_hand(terms, by_hand, tmp_path):
    data = GAPS.assign(y=GAPS["y"].mask(ROW == 1))
    rest = data.drop(1)
    filled = rest.fillna({"a": rest["a"].mean(), "kind": "none", "code": -1}).assign(
        gap=1.0 * rest["a"].isna(), mean_code=rest["code"].fillna(rest["code"].mean())
    )
    result = attest.att(f"y ~ {terms}", f"t ~ b + {terms}", data, missing="indicator").fit()
    expected = attest.att(f"y ~ {by_hand}", f"t ~ b + {by_hand}", filled).fit()
    pd.testing.assert_frame_equal(result.summary_frame(), expected.summary_frame(), rtol=1e-7)
    assert (result.nobs, result.n_dropped) == (399, 1)
    result.save(tmp_path / "filled.attest")
    trimmed = (
        attest.load(tmp_path / "filled.attest", trusted="fillna" in terms)
        .model.trim(0.6)
        .fit("aipw")
    )
    assert trimmed.params.tolist() == pytest.approx(
        result.model.trim(0.6).fit("aipw").params.tolist()
    )


@few_refits
def test_an_indicator_goes_only_where_its_column_is_used():
    result = attest.att("y ~ c", "t ~ a + kind", GAPS, missing="indicator").fit()
    said = text(result.summary())
    assert "y ~ c gaussian" in said and "t ~ a + kind + a.isna() logit" in said
    assert says(result, "missing_indicators", "a (80), kind (58)")
    assert "kind[(missing)]" in result.balance().table.index
    assert result.sensitivity("a").benchmarks.loc["a", "cd"] > 0


def weights_by_hand(data, w):
    present = data.assign(r=1 * data["y"].notna())
    fit = smf.glm("r ~ t + a", present, family=sm.families.Binomial(), var_weights=w).fit(tol=1e-13)
    return w / fit.fittedvalues


@few_refits
@every_method
def test_observed_is_the_method_under_inverse_weights(method):
    result = simple_model(LOST, weights="w", observed="t + a").fit(method)
    plain = simple_model(LOST, weights=weights_by_hand(LOST, LOST["w"])).fit(method)
    assert result.params.tolist() == pytest.approx(plain.params.tolist(), rel=1e-7)
    pd.testing.assert_series_equal(result.weights, plain.weights, rtol=1e-5)
    assert (result.nobs, result.n_dropped, len(result.influence)) == (400, 0, 400)


@few_refits
@pytest.mark.parametrize("build", [attest.att, attest.ate, attest.atu])
def test_observed_is_differentiated_through_its_logit(build):
    def estimates(row, step):
        w = weights_by_hand(LOST, LOST["w"] * (1 + step * (row == ROW)))
        return simple_model(LOST, build=build, weights=w).fit("lik2").params

    result = simple_model(LOST, build=build, weights="w", observed="t + a").fit("lik2")
    for row in (0, 1):  # the first has no outcome
        slopes = (estimates(row, 1e-3) - estimates(row, -1e-3)) / 2e-3
        assert result.influence.loc[row].tolist() == pytest.approx(list(400 * slopes), abs=1e-3)


def test_observed_is_refitted_by_the_jackknife_the_bootstrap_and_subgroups():
    def model(data, **options):
        return simple_model(data, observed="t + a", **options)

    result = model(LOST, groups="g").fit("aipw", "jackknife")
    d = [model(LOST[LOST["g"] != j]).fit("aipw", "HC0").params - result.params for j in range(25)]
    weights = result.weights.abs().groupby([LOST["g"], LOST["t"]]).sum().unstack()
    remainder = 1 - (weights / weights.sum()).max(axis=1).to_numpy()
    assert result.bse.tolist() == pytest.approx(np.sqrt(remainder @ np.square(d)), rel=1e-6)

    boot = result.bootstrap(2, seed=1)
    times = result._design.population.in_frame_order(boot._replicates.scheme.draw(1))
    refit = model(LOST, weights=times).fit("aipw")
    assert boot.draws.loc[1].tolist() == pytest.approx(refit.params.tolist(), rel=1e-7)

    groups = model(LOST, groups="g").fit_by("kind", "aipw")
    alone = model(LOST[LOST["kind"] == "q"], groups="g").fit("aipw")
    assert groups.table.loc["q", ["estimate", "std_err", "n_treated"]].tolist() == pytest.approx(
        [alone.params["ATT"], alone.bse["ATT"], alone.n_treated]
    )


@few_refits
def test_observed_works_with_the_rest():
    rare = LOST.assign(rare=1.0 * ROW.isin(ROW[KEPT & (LOST["t"] == 1)][:2]), b=GAPS["a"])
    options = {"observed": "t * a + b", "missing": "indicator", "overlap": "drop"}
    result = attest.att("y ~ a + c", "t ~ a + rare", rare, **options).fit()
    assert len(result.weights) == KEPT.sum() - 2 and "b.isna()" in text(result.summary())
    assert result.effect_model("1").bse.item() == pytest.approx(result.bse["ATT"])
    bounds = result.sensitivity("c").odds_bounds(1).iloc[0]
    assert bounds["se_lower"] == pytest.approx(result.bse["ATT"])
    assert result.ps_results.bse.notna().all() and result.model.check().table["df"].any()
    assert len(result.plot_influence().axes) == len(result.plot_overlap().axes) == 1
    learned = simple_model(LOST, observed="t + a", outcome_learner=LinearRegression(), seed=1).fit()
    assert abs(learned.params["ATT"] - result.params["ATT"]) < result.bse["ATT"]


@few_refits
def test_observed_computes_terms_on_all_the_rows(tmp_path):
    stored = LOST.assign(high=LOST["a"] > LOST["a"].median(), off=LOST["a"] - LOST["a"].mean())

    def numbers(terms, modifier, path):
        model = attest.att(f"y ~ c + a + {terms}", "t", stored, observed="a")
        model.fit().save(path, columns="all")
        result, trimmed = attest.load(path, trusted=True), model.trim(0.55).fit()
        modified = quietly(result.effect_model, modifier)
        at = modified.predict(stored[:3])
        parts = (
            result.params,
            trimmed.params,
            modified.params,
            at,
            result.sensitivity("c").benchmarks,
        )
        return np.concatenate([np.ravel(part) for part in parts])

    computed = numbers("I(a > a.median())", "center(a)", tmp_path / "one")
    assert computed == pytest.approx(numbers("high", "off", tmp_path / "two"), rel=1e-7)


def test_an_effect_model_does_without_a_level_that_was_dropped():
    data = LOST.assign(kind=LOST["kind"].mask((ROW < 25) & (LOST["t"] == 1), "alone"))
    result = attest.att("y ~ a + kind", "t", data, observed="a", overlap="drop").fit()
    by_kind = result.effect_model("kind")
    assert by_kind.params.index.tolist() == ["Intercept", "kind[T.q]", "kind[T.r]"]
    assert by_kind.predict({"kind": ["p"]})["estimate"][0] == pytest.approx(by_kind.params.iloc[0])
    with pytest.raises(attest.DataError, match="did not see"):
        by_kind.predict({"kind": ["alone"]})


def test_a_small_level_may_lack_the_outcomes_of_its_treated_by_chance():
    data = LOST.assign(rare=1 * (ROW < 30))
    data["y"] = data["y"].mask((data["rare"] == 1) & (data["t"] == 1))
    data = data.drop(data.index[(data["rare"] == 1) & (data["t"] == 1)][2:])
    assert attest.att("y ~ a + rare", "t", data, observed="a").fit("aipw").nobs == len(data)


def test_subgroups_with_missing_outcomes_are_tested_and_described():
    groups = simple_model(LOST, observed="a").fit_by("kind", "aipw", "HC0")
    assert groups.tvalues.tolist() == pytest.approx((groups.params / groups.bse).tolist())
    weights = groups.bse**-2
    by_hand = weights @ (groups.params - np.average(groups.params, weights=weights)) ** 2
    assert groups.test_equal().statistic == pytest.approx(by_hand)
    said = text(groups.summary())
    assert f"Outcomes used: {KEPT.sum()} (" in said and "missing_outcomes" in kinds(groups)


def test_where_every_outcome_is_present_the_weight_is_one():
    assert simple_model(FULL, observed="t").fit().params.equals(simple_model(FULL).fit().params)
    data = FULL.assign(y=FULL["y"].mask((FULL["t"] == 0) & (ROW % 2 == 0)))
    controls = data.loc[data["t"] == 0, "y"]
    w = np.where(data["t"] == 0, len(controls) / controls.count(), 1)
    expected = simple_model(data, weights=w).fit("ipw_ratio").params
    result = simple_model(data, observed="t").fit("ipw_ratio")
    assert result.params.tolist() == pytest.approx(expected.tolist())


REFUSALS = {
    "In the formulas, c sets apart": lambda: simple_model(
        FULL.assign(c=1 * (ROW % 4 == 0), y=FULL["y"].mask(ROW % 4 == 0)), observed="a"
    ),
    "At some values of kind, no treated row": lambda: attest.att(
        "y ~ a + kind",
        "t",
        FULL.assign(y=FULL["y"].mask(FULL["kind"].eq("q") & FULL["t"].eq(1))),
        observed="a",
    ),
    "where kind is 'q'": lambda: simple_model(
        FULL.assign(y=FULL["y"].mask(FULL["kind"] == "q")), observed="kind"
    ),
    "a sets apart": lambda: simple_model(
        FULL.assign(y=FULL["y"].mask(FULL["a"] > 1)), observed="a"
    ),
    "Only 0 of the": lambda: simple_model(
        FULL.assign(y=FULL["y"].mask(FULL["t"] == 1)), observed="a"
    ),
    "observed= cannot use y": lambda: simple_model(LOST, observed="y"),
    "nothing to the left": lambda: simple_model(LOST, observed="y ~ a"),
    "not for observed=": lambda: simple_model(LOST, observed="a").fit().efficiency_bounds(),
    "cannot follow trim": lambda: simple_model(LOST, observed="a").trim(0.55).fit_by("kind"),
    "a is missing in every row": lambda: simple_model(FULL.assign(a=np.nan), missing="indicator"),
}


@few_refits
@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pytest.raises(attest.DataError, match=re.escape(message)):
        REFUSALS[message]()
