"""The default interval: a corrected jackknife."""

import numpy as np
import pandas as pd
import pytest
from cases import (
    METHODS,
    base,
    few_refits,
    ignore_overlap,
    note,
    quietly,
    says,
    simple_model,
    simulated,
    text,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import attest

ALL = {"cov_kwds": {"refits": "all"}}


def two_samples(n_treated, n_control, seed=0):
    t = np.repeat([1, 0], [n_treated, n_control])
    noise = np.random.default_rng(seed).standard_normal(len(t))
    return pd.DataFrame({"t": t, "y": t + (1 + t) * noise})


def limits(result, row=0):
    return result.conf_int().iloc[row].tolist()


@settings(max_examples=25)
@given(
    st.integers(2, 40),
    st.integers(2, 60),
    st.sampled_from(["lik", "aipw", "or", "ipw_ratio", "hir"]),
    st.sampled_from([attest.att, attest.ate, attest.atu]),
)
def test_two_means_have_the_standard_error_of_scipys_welch_test(n1, n0, method, build):
    data = two_samples(n1, n0, seed=n0)
    result = quietly(build("y ~ 1", "t", data).fit, method)
    welch = stats.ttest_ind(data.y[data.t == 1], data.y[data.t == 0], equal_var=False)
    assert result.tvalues.iloc[0] == pytest.approx(welch.statistic)
    assert 1 <= result.df_resid <= n0 + n1 - 1


def test_few_treated_rows_set_the_degrees_of_freedom():
    """By hand, with equal variances: (1/3 + 1/200)^2 / (1/18 + 1/(200^2 199)) = 2.0604."""
    result = attest.att("y ~ 1", "t", two_samples(3, 200)).fit()
    assert result.df_resid == pytest.approx(2.0604, abs=1e-4)
    treated = result.model._design.y[-3:]
    assert limits(result, 1) == pytest.approx(stats.ttest_1samp(treated, 0).confidence_interval())


def shares(result, data, unit):
    """Each unit's share of the absolute weight of each arm."""
    weights = result.weights.abs().groupby([unit, data.t]).sum().unstack().fillna(0)
    return (weights / weights.sum()).to_numpy()


@ignore_overlap
@pytest.mark.parametrize(
    ("groups", "methods"),
    [("g", METHODS), (None, ["or", "aipw", "hir", "lik"])],
    ids=["clusters", "rows"],
)
def test_refitting_all_is_a_leave_one_out_loop(groups, methods):
    """A method is refitted in the same way whether a row or a cluster is left out."""
    data = simulated(150 if groups else 90)
    ours = simple_model(data, weights="w", groups=groups).compare(methods, **ALL)
    unit = data[groups] if groups else data.index.to_series()
    rest = (simple_model(data[unit != u], weights="w") for u in np.unique(unit))
    delta = np.array([ours.params - model.compare(methods, "HC0").params for model in rest])
    h = np.array([shares(ours.results[method], data, unit) for method in methods])
    e = delta * np.sqrt(1 - h.max(axis=2).T)
    np.testing.assert_allclose(ours.cov_params(), e.T @ e, rtol=1e-6)

    q = (h**2).sum(axis=1)
    by_arms = q.sum(axis=1) ** 2 / (q**3 / (1 - q)).sum(axis=1)
    by_changes = 3 * (e**2).sum(axis=0) ** 2 / (e**4).sum(axis=0)
    df = np.minimum(np.minimum(by_arms, by_changes), len(e) - 1)
    half = stats.t.ppf(0.975, df) * np.linalg.norm(e, axis=0)
    np.testing.assert_allclose(ours.conf_int()[1] - ours.params, half, rtol=1e-6)


@ignore_overlap
def test_a_few_refits_capture_most_of_the_correction():
    data = attest.simulate.qin_zhang(500, 0.5, seed=0)
    model = attest.att("y ~ x1 + x2", "t ~ x1 + x2", data)
    plain, few, full = model.fit(cov_type="HC0"), model.fit(), model.fit(**ALL)
    assert "30 rows refitted" in text(few.summary())
    assert abs(few.bse["ATT"] - full.bse["ATT"]) < 0.2 * (full.bse["ATT"] - plain.bse["ATT"])


def test_a_failed_refit_is_reported():
    data = base().drop(5)  # without its one control, the level x = 1 has no overlap
    assert says(attest.att("y ~ x", "t ~ x", data).fit("aipw"), "failed_refits", "1 of", "9 refits")


@pytest.mark.parametrize(("n", "refits"), [(300, 30), (20_000, 0)])
def test_the_data_set_the_number_of_refits(n, refits):
    result = simple_model(simulated(n)).fit("ipw_ratio")
    assert result._fit.factor.n_refits == refits
    if not refits:
        plain = result.model.fit("ipw_ratio", "HC0")
        assert 1 < result.bse["ATT"] / plain.bse["ATT"] < 1.001


def test_many_rows_with_a_heavy_one_get_five_refits():
    data = simulated(12_000)
    model = simple_model(data.assign(w=np.where(data.index == 0, 50, 1)), weights="w")
    assert "5 rows refitted" in text(model.fit("ipw_ratio").summary())


@few_refits
@pytest.mark.parametrize("cov_type", [None, "HC0"])
def test_printing_solves_nothing(cov_type, solves):
    model = simple_model()
    results = [model.fit(None, cov_type), model.compare(cov_type=cov_type)]
    results.append(model.fit_by("kind", "aipw", cov_type))
    solves.clear()
    assert all(str(x) for x in [*results, attest.table(results)])
    assert not solves


@few_refits
@pytest.mark.parametrize(
    "options", [{}, {"groups": "g", "weights": "w"}, {"survey": attest.Survey("w", "kind", "g")}]
)
def test_one_fit_has_one_interval(options, tmp_path):
    model = simple_model(**options)
    result = model.fit()
    assert result.cov_type == "jackknife"
    result.save(tmp_path / "fit.attest")
    for other in (
        limits(model.compare(["lik", "aipw"])),
        limits(result.effect_model("1")),
        limits(attest.load(tmp_path / "fit.attest")),
        result.t_test("EY1 = EY0").conf_int()[0],
        result.sensitivity(alpha=0.025).bounds(0, 0)[["ci_lower", "ci_upper"]],
    ):
        np.testing.assert_allclose(other, limits(result), rtol=1e-6)
    printed = attest.table([result], beneath="interval", digits=4)
    assert "[{:.4f}, {:.4f}]".format(*limits(result)) in str(printed)


def test_the_order_of_the_rows_does_not_choose_the_refits():
    data = simulated()
    shuffled = simple_model(data.sample(frac=1, random_state=0)).fit()
    assert limits(shuffled) == pytest.approx(limits(simple_model(data).fit()))


@few_refits
@pytest.mark.parametrize("n_clusters", [2, 3, 5])
def test_there_are_fewer_degrees_of_freedom_than_clusters(n_clusters):
    data = simulated(900).assign(g=lambda x: x.index % n_clusters)
    with pytest.warns(attest.AttestWarning, match="too few clusters"):
        model = simple_model(data, groups="g")
    for result in (model.fit("aipw"), model.fit_by("kind", "aipw")):
        ratio = (result.conf_int()[1] - result.params) / result.bse
        assert ratio.min() >= stats.t(n_clusters - 1).ppf(0.975) - 1e-9


@few_refits
@pytest.mark.parametrize("cov_type", [None, "HC0", "cluster"])
def test_an_arm_in_one_cluster_has_no_interval(cov_type, tmp_path):
    data = simulated().assign(t=lambda x: (x.g == 0).astype(int))
    with pytest.warns(attest.AttestWarning, match="treated is in one cluster"):
        result = attest.att("y ~ a", "t", data, groups="g").fit("aipw", cov_type)
    result.save(tmp_path / "fit.attest")
    for own in (result, attest.load(tmp_path / "fit.attest")):
        assert np.isfinite(own.params).all()
        assert own.summary_frame().drop(columns="estimate").isna().all(axis=None)
        assert own.contrast()[["lower", "upper", "pvalue"]].isna().all()
        assert note(own, "one_unit") in text(attest.table([own]))
        with pytest.raises(attest.DataError, match="one cluster"):
            own.t_test("ATT = 0")
    with pytest.raises(attest.DataError, match="one cluster"):
        result.bootstrap(9)
    assert quietly(result.effect_model, "a").bse.isna().all()
