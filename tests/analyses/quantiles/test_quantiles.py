"""Quantile effects. The oracles are R's quantreg, numpy, Woodruff's formula and identities."""

import numpy as np
import pandas as pd
import pytest
from cases import (
    SHARED,
    dosed,
    few_refits,
    kinds,
    needs_shared,
    quietly,
    says,
    shared_data,
    simple_model,
    simulated,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from sklearn.linear_model import LogisticRegression

import attest

pytestmark = few_refits
DATA = simulated()
Q = [0.25, 0.5, 0.7]


@needs_shared
def test_the_reference_table():
    table = pd.read_csv(SHARED / "reference/quantiles.csv")
    for (name, *formulas, estimand, method), rows in table.groupby(list(table)[:5]):
        model = getattr(attest, estimand.lower())(*formulas, shared_data(name))
        ours = model.fit(method, "HC0").quantiles(rows.q.unique()).table
        theirs = rows.pivot(index="q", columns="term")
        np.testing.assert_allclose(
            ours[["control", "estimate", "treated"]], theirs["estimate"], rtol=1e-7, atol=1e-7
        )
        if (errors := theirs["se", "difference"]).notna().all():
            np.testing.assert_allclose(ours["std_err"], errors, rtol=1e-6)


def weighted_quantiles(y, weights, q):
    """By the definition: the smallest y at which F reaches q."""
    shares = (y.to_numpy() <= y.to_numpy()[:, None]) @ weights / weights.sum()
    return [y[shares >= x - 1e-12].min() for x in q]


@settings(max_examples=15)
@given(
    st.sampled_from([attest.att, attest.atu, attest.ate, attest.ato]),
    st.sampled_from(["ipw_ratio", "hir", "lik"]),
    st.sampled_from([0, 1, 8]),
    st.sampled_from([None, "w"]),
)
def test_they_are_the_quantiles_under_the_fits_weights(build, method, digits, weights):
    data = DATA.round({"y": digits})
    result = simple_model(data, build=build, weights=weights).fit(
        "ipw_ratio" if build is attest.ato else method
    )
    table = result.quantiles(Q).table
    for name, own in (("control", data.t == 0), ("treated", data.t == 1)):
        assert list(table[name]) == weighted_quantiles(data.y[own], result.weights[own], Q)


def test_without_regressors_the_error_is_woodruffs():
    variances = []
    for _, y in DATA.groupby("t").y:
        share = np.mean(y <= np.quantile(y, 0.5, method="inverted_cdf"))
        half = stats.norm.ppf(0.975) * (s := np.sqrt(share * (1 - share) / len(y)))
        rise = np.ptp(np.quantile(y, [0.5 - half, 0.5 + half], method="inverted_cdf"))
        variances.append((s * rise / (2 * half)) ** 2)
    ours = attest.att("y ~ 1", "t", DATA).fit(cov_type="HC0").quantiles(0.5)
    assert ours.bse[0.5] == pytest.approx(np.sqrt(sum(variances)))


def test_the_error_allows_for_the_fitted_score():
    data = simulated(1000).eval("y = y + 4 * a")
    fitted = simple_model(data).fit("ipw_ratio")
    known = simple_model(data, propensity=fitted.propensity).fit("ipw_ratio")
    ours, theirs = fitted.quantiles(0.5), known.quantiles(0.5)
    assert ours.params[0.5] == theirs.params[0.5] and ours.bse[0.5] < 0.8 * theirs.bse[0.5]
    assert ours.bootstrap(200, seed=0).bse[0.5] == pytest.approx(ours.bse[0.5], rel=0.25)


def test_the_score_is_fitted_once_however_many_quantiles(solves):
    result = simple_model().fit("ipw_ratio", "HC0")
    solves.clear()
    many = result.quantiles(np.arange(0.05, 1, 0.05))
    assert solves["propensity model"] == 1
    pd.testing.assert_frame_equal(many.table.loc[[0.15]], result.quantiles(0.15).table)


def test_a_bootstrap_draw_is_the_estimate_on_the_resample():
    effects = simple_model().fit("ipw_ratio").quantiles(Q)
    boot = effects.bootstrap(2, seed=0)
    times = effects._fit.design.in_frame_order(boot._replicates.scheme.draw(1))
    again = simple_model(DATA.loc[DATA.index.repeat(times)]).fit("ipw_ratio").quantiles(Q)
    np.testing.assert_allclose(boot.draws.loc[1], again.params)


@pytest.mark.parametrize("cov_type", [None, "HC0"])
def test_a_mass_point_is_named_and_has_no_standard_error_of_zero(cov_type):
    data = DATA.assign(y=DATA.y * (DATA.index % 5 > 1 + 1 * (DATA.t == 0)))
    effects = simple_model(data).fit("ipw_ratio", cov_type).quantiles([0.1, 0.42, 0.8])
    assert np.isnan(effects.bse[0.1]) and (effects.bse[[0.42, 0.8]] > 0).all()
    assert says(effects, "mass_point", "0.1", "both") and says(
        effects, "mass_point", "0.42", "controls'"
    )
    assert effects.plot().axes


def test_heaped_limits_are_attainable_and_agree_with_the_tests():
    effects = simple_model(DATA.round({"y": 0})).fit("hir").quantiles(np.arange(0.1, 1, 0.1))
    for alpha in (0.05, 0.4):
        table = effects.summary_frame(alpha)
        holds_zero = (table["lower"] <= 1e-9) & (table["upper"] >= -1e-9)
        assert list(holds_zero) == list(table["pvalue"] >= alpha)
    assert "rare_events" in kinds(effects) and 0 < holds_zero.sum() < 9


def test_a_tail_that_the_data_do_not_reach_is_unbounded():
    effects = simple_model(DATA[:80]).fit("ipw_ratio").quantiles([0.5, 0.99])
    assert (
        np.isinf(effects.conf_int().loc[0.99]).any()
        and np.isfinite(effects.conf_int().loc[0.5]).all()
    )
    assert np.isnan(effects.bse[0.99]) and "mass_point" not in kinds(effects)
    assert effects.plot().axes and "inf" in str(effects)


def test_the_band_the_ratios_and_the_plots():
    result = simple_model().fit()
    effects = result.quantiles()
    band, limits, table = effects.conf_int(simultaneous=True), effects.conf_int(), effects.table
    assert (np.diff(band) > np.diff(limits)).all()
    np.testing.assert_allclose(effects.contrast()["estimate"], table["treated"] / table["control"])
    assert effects.t_test("q[0.75] = q[0.25]").effect == pytest.approx(
        np.diff(effects.params[[0.25, 0.75]])
    )
    treated = result.plot_distribution().axes[0].lines[0]
    assert np.interp(table["treated"][0.5], *treated.get_data()) == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda: simple_model().fit("aipw").quantiles(), "positive.*ipw_ratio, hir"),
        (lambda: simple_model().fit("reg").plot_distribution(), "positive"),
        (lambda: simple_model(build=attest.ato).fit().quantiles(), "Use ipw_ratio"),
        (lambda: simple_model().fit("psmatch").quantiles(), "Matching"),
        (
            lambda: simple_model(ps_learner=LogisticRegression(), seed=0).fit().quantiles(),
            "ps_learner",
        ),
        (
            lambda: attest.ate("y ~ a", "dose", dosed(), control="none").fit().quantiles(),
            "two levels",
        ),
        (lambda: simple_model().fit().quantiles([25, 50]), "between 0 and 1"),
        (lambda: simple_model().fit().quantiles([0.5, 0.5]), "different"),
    ],
)
def test_errors(call, said):
    with pytest.raises(attest.DataError, match=said):
        call()


def counts(seed=3):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"t": rng.integers(0, 2, 300), "y": rng.poisson(1.4, 300)})
    return attest.att("y ~ 1", "t", data).fit("ipw_ratio")


@pytest.mark.parametrize("seed", range(4))
def test_two_quantiles_of_a_count_keep_their_margins(seed):
    effects = counts(seed).quantiles([0.25, 0.5])
    test = effects.transform(lambda p: p[0.5] - p[0.25])
    wide, narrow = test.conf_int(0.001).iloc[0], test.conf_int().iloc[0]
    assert wide[0] <= narrow[0] <= narrow[1] <= wide[1]
    assert np.ptp(narrow) >= np.ptp(effects.conf_int().to_numpy(), axis=1).max() - 1e-6


@pytest.mark.parametrize("q", [0.5, 0.85, 0.95])
def test_one_null_has_one_pvalue_however_it_is_asked(q):
    effects = counts().quantiles(q)
    joined = attest.stack({"one": effects, "two": effects})
    pooled = quietly(attest.pool, [effects] * 2)
    for pvalues in effects.contrast()["pvalue"], pooled.pvalues, joined.pvalues:
        assert pvalues.iloc[0] == pytest.approx(effects.pvalues.item(), rel=1e-6)
    np.testing.assert_allclose(joined.conf_int()[:1], effects.conf_int())


def test_a_thin_tail_is_never_shown_as_if_it_were_not():
    assert "inf" in str(attest.table([simple_model(DATA).fit().quantiles(0.005)]))
    assert "irregular_quantile" in kinds(simple_model(DATA).fit(cov_type="HC0").quantiles(0.005))
