"""The default intervals and tests of a difference in differences."""

import numpy as np
import pandas as pd
import pytest
from cases import did_model, few_refits, kinds, quietly, staggered, text
from scipy import stats

import attest


def panel(cohorts, never=20, periods=6):
    """`cohorts` maps a first treated period to its number of units."""
    first = np.repeat([*cohorts, 0], [*cohorts.values(), never])
    units = pd.DataFrame({"id": np.arange(len(first)), "first": first})
    data = units.merge(pd.DataFrame({"year": np.arange(1, periods + 1)}), how="cross")
    on = (data["first"] > 0) & (data["year"] >= data["first"])
    return data.assign(y=on + np.random.default_rng(0).standard_normal(len(data)))


def study(data, cov_type=None, **options):
    return quietly(did_model(data, "y ~ 1", **options).fit, None, cov_type)


def wide(data):
    return data.pivot(index="id", columns="year", values="y"), data.groupby("id")["first"].first()


def test_one_cohorts_overall_effect_is_welchs_test_of_the_mean_changes():
    y, first = wide(data := panel({4: 5}))
    change = y[[4, 5, 6]].mean(axis=1) - y[3]
    welch = stats.ttest_ind(change[first > 0], change[first == 0], equal_var=False)
    for by in ("overall", "event", "cohort", "time"):
        overall = study(data).aggregate(by).overall
        assert overall["estimate"] / overall["std_err"] == pytest.approx(welch.statistic)


@pytest.mark.parametrize("method", ["aipw_ratio", "lik"])
def test_two_periods_give_the_att_of_the_change(method):
    data = staggered().query("year in [2002, 2003] and first != 2005")
    y, first = wide(data)
    changes = pd.DataFrame(
        {"y": y[2003] - y[2002], "t": first > 0, "x": data.groupby("id").x.max()}
    )
    expected = attest.att("y ~ x", "t", changes).fit(method).summary_frame().iloc[0]
    result = did_model(data).fit(method)
    for own in (result, result.aggregate("overall")):
        np.testing.assert_allclose(own.summary_frame().iloc[0], expected, rtol=1e-6)


@few_refits
@pytest.mark.parametrize("kind", ["t", "percentile", "basic", "normal", "bca", "studentized"])
def test_two_periods_have_the_bootstrap_of_the_change_where_the_models_are_flat(kind):
    rng = np.random.default_rng(0)
    changes = pd.DataFrame(rng.standard_normal((150, 2)), columns=["x", "y"])
    changes = changes.assign(t=1 * (rng.random(150) < 0.4), id=range(150))
    data = pd.concat([changes.assign(year=1, y=0), changes.assign(year=2)])
    fits = attest.att("y ~ x", "t", changes).fit("lik"), did_model(data, "y ~ x", "t").fit("lik")
    one, two = (quietly(x.bootstrap, 19, seed=1).conf_int(kind=kind).iloc[0] for x in fits)
    np.testing.assert_allclose(one, two, rtol=1e-5)


def test_cohorts_of_one_are_one_treated_arm():
    """The overall effect weights the units by their treated periods: 3, 2 and 1."""
    y, first = wide(data := panel({4: 1, 5: 1, 6: 1}))
    changes = pd.DataFrame({g: y.loc[:, g:].mean(axis=1) - y[g - 1] for g in (4, 5, 6)})
    h, controls = np.array([3, 2, 1]) / 6, changes[first == 0]
    effects = np.diag(changes[first > 0]) - controls.mean().to_numpy()
    variance = np.sum((h * (effects - h @ effects)) ** 2 / (1 - h)) + stats.sem(controls @ h) ** 2
    overall = study(data).aggregate("overall").overall
    assert overall[["estimate", "std_err"]].tolist() == pytest.approx([h @ effects, variance**0.5])


@pytest.mark.parametrize("by", ["event", "time"])
def test_a_plain_mean_sees_the_error_of_a_row_with_one_unit(by):
    """Unit 0 alone is behind the last event time, and behind the first treated period."""
    data = panel({4: 1, 5: 10})
    shock = 100 * ((data["id"] == 0) & (data["year"] == (6 if by == "event" else 4)))
    averages = study(data.assign(y=data["y"] + shock)).aggregate(by)
    assert averages.bse.isna().sum() == 1
    assert averages.overall["estimate"] == pytest.approx(averages.params.loc[0:].mean())
    assert averages.overall["lower"] < 1 < 30 < averages.overall["estimate"]


def test_pretrends_by_hand():
    result = study(panel({4: 6, 5: 8}))
    leads = result.aggregate("event", max_event=-1)
    z = stats.norm.isf(leads.pvalues / 2)
    trace = np.square(leads.cov_params() / np.outer(leads.bse, leads.bse)).to_numpy().sum()
    expected = stats.chi2(9 / trace).sf(3 * (z @ z) / trace)
    for own in (result, result.aggregate("event"), leads):
        assert own.test_pretrends().pvalue == pytest.approx(expected)
        assert f"p-value {expected:.3f}" in text(own.summary())
    last = result.aggregate("event", min_event=-1)
    assert last.test_pretrends().pvalue == pytest.approx(last.pvalues[-1])
    with pytest.raises(attest.DataError, match="no row is from before"):
        result.aggregate("event", min_event=0).test_pretrends()
    with pytest.raises(attest.DataError, match="by event time"):
        result.aggregate("cohort").test_pretrends()


@pytest.mark.parametrize("cov_type", [None, "HC0"])
def test_two_treated_units_have_no_band_and_no_test(cov_type):
    result = study(panel({4: 2}), cov_type)
    events = result.aggregate("event")
    assert np.isfinite(events.conf_int()).all(axis=None)
    for refused in (result.test_pretrends, lambda: events.conf_int(simultaneous=True)):
        with pytest.raises(attest.DataError, match="only 2 independent units"):
            refused()
    assert "only 2 independent units" in text(events.summary())
    assert "band" not in str(events.plot().axes[0].get_legend_handles_labels()[1])


@pytest.mark.parametrize("cov_type", [None, "cluster"])
def test_a_treated_arm_in_one_cluster_has_no_interval(cov_type):
    result = study(panel({4: 4}).assign(g=lambda x: x["id"] // 4), cov_type, groups="g")
    assert result.bse.isna().all() and np.isnan(result.aggregate("event").overall["std_err"])
    assert "one_unit" in kinds(result)


@pytest.mark.parametrize("cov_type", [None, "HC0"])
def test_the_castle_laws_have_too_few_states_for_a_wald_test(cov_type):
    states = attest.datasets.load_castle()
    model = attest.did("l_homicide ~ 1", "post", states, time="year", unit="sid")
    result = model.fit(cov_type=cov_type)
    with pytest.raises(attest.DataError, match="no Wald test"):
        result.test_pretrends(kind="wald")
    assert 0 < result.test_pretrends(kind="averages").pvalue < 1


def test_a_band_is_wider_than_the_intervals_and_survives_saving(tmp_path):
    result = did_model(staggered(60)).fit()
    result.save(tmp_path / "study.attest")
    events, again = (x.aggregate("event") for x in (result, attest.load(tmp_path / "study.attest")))
    band = events.conf_int(simultaneous=True)
    assert (band[0] < events.conf_int()[0]).all() and (band[1] > events.conf_int()[1]).all()
    np.testing.assert_allclose(again.conf_int(simultaneous=True), band)
    assert str(again.summary()) == str(events.summary())
