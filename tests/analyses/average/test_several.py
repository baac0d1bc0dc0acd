"""Comparisons of methods, and subgroups."""

import numpy as np
import pandas as pd
import pytest
from cases import (
    FIRST_STAGES,
    answer,
    few_refits,
    quietly,
    says,
    simple_model,
    simulated,
)
from scipy import stats
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from statsmodels.iolib.summary2 import summary_col

import attest


@few_refits
def test_a_comparison_equals_the_single_fits():
    data = simulated()
    model = simple_model(data, groups="g")
    comparison = model.compare(cov_type="cluster")
    names = ["or", "ipw_ratio", "aipw", "hir", "reg", "lik", "lik2"]
    assert list(comparison.table.index) == ["raw", *names]
    assert comparison.params["raw"] == pytest.approx(np.diff(data.y.groupby(data.t).mean())[0])
    d = pd.DataFrame({x: model.fit(x).influence["ATT"] for x in names}).groupby(data.g).sum() / 300
    np.testing.assert_allclose(comparison.cov_params().loc[names, names], d.T @ d * 25 / 24)
    test = comparison.t_test("lik = or")
    assert test.sd[0] == pytest.approx(np.linalg.norm(d["lik"] - d["or"]) * np.sqrt(25 / 24))
    assert test.effect[0] == pytest.approx(
        model.fit().params["ATT"] - model.fit("or").params["ATT"]
    )
    boot = comparison.bootstrap(10, seed=1)
    np.testing.assert_allclose(boot.draws["hir"], model.fit("hir").bootstrap(10, 1).draws["ATT"])
    assert boot.conf_int(kind="studentized").shape == (8, 2)


def test_shared_stages_are_fitted_once(solves):
    attest.att("event ~ a + b", "t ~ a + b", simulated(), family="binomial").compare(cov_type="HC0")
    assert [solves[name] for name in FIRST_STAGES] == [1, 1, 1]
    assert solves["augmented score"] == 2  # that of reg and lik, and that of lik2


def test_a_failed_method_shows_its_reason():
    data = simulated().assign(z=lambda x: (x.t == 1) & (x.index < 9))
    comparison = attest.att("y ~ a", "t ~ a + z", data).compare(["or", "lik"])
    assert np.isnan(comparison.table.loc["lik", "estimate"])
    assert "'True' of z" in comparison.table.loc["lik", "reason"]
    assert says(comparison, "no_estimate", "lik ", comparison.table.loc["lik", "reason"])
    assert list(comparison.params.index) == list(comparison.bootstrap(3, seed=0).draws) == ["or"]


@few_refits
@pytest.mark.parametrize("cov_type", ["HC0", "cluster", "jackknife"])
def test_each_subgroup_equals_a_fit_on_it_alone(cov_type):
    data = simulated(900)
    formulas = "y ~ bs(a, df=4) + kind", "t ~ a + b + kind"
    options = {"weights": "w", "groups": None if cov_type == "HC0" else "g"}
    groups = attest.att(*formulas, data, **options).fit_by("kind", cov_type=cov_type)
    for level, rows in data.groupby("kind"):
        alone = attest.att(*formulas, rows, **options).fit(cov_type=cov_type)
        row = groups.table.loc[level]
        assert row.iloc[:6].tolist() == pytest.approx(alone.summary_frame().loc["ATT"].tolist())
        assert (row.n_treated, row.ess_control) == pytest.approx(
            (rows.t.sum(), alone.ess["control"])
        )


@few_refits
def test_the_joint_covariance_when_clusters_span_subgroups():
    data = simulated(900)
    groups = simple_model(data, groups="g").fit_by("kind", "aipw", "cluster")
    d = pd.DataFrame(
        {k: (x.influence["ATT"] / x.nobs).groupby(data.g).sum() for k, x in groups.results.items()}
    )
    cov = (d.T @ d).to_numpy() * 25 / 24
    np.testing.assert_allclose(groups.cov_params(), cov)
    r = np.array([[1, -1, 0], [1, 0, -1]])
    gap = r @ groups.params
    assert groups.test_equal().pvalue == pytest.approx(
        stats.chi2(2).sf(gap @ np.linalg.solve(r @ cov @ r.T, gap))
    )
    assert groups.t_test("kind[p] = kind[q]").effect[0] == pytest.approx(gap[0])
    assert np.count_nonzero(simple_model(data).fit_by("kind").cov_params()) == 3


def test_the_equality_test_holds_its_size_and_has_power():
    def pvalue(data):
        return attest.att("y ~ 1", "t", data).fit_by("g", "aipw").test_equal().pvalue

    samples = [simulated(250, seed).assign(g=lambda x: x.index % 10) for seed in range(150)]
    assert sum(quietly(pvalue, x) < 0.05 for x in samples) <= stats.binom(150, 0.05).ppf(0.999)
    assert (
        pvalue(simulated(900).assign(g=lambda x: x.kind, y=lambda x: x.y + x.t * (x.g == "p")))
        < 1e-6
    )


@few_refits
def test_a_level_that_cannot_be_fitted_shows_its_reason():
    data = simulated(900)
    data.loc[(data.kind == "r") & (data.t == 0), "kind"] = None
    with pytest.warns(attest.AttestWarning, match="no estimate where kind is r"):
        groups = simple_model(data).fit_by("kind")
    assert "and 0 controls" in groups.table.loc["r", "reason"]
    assert groups.table.loc["r", "n_control"] == 0
    assert says(groups, "missing_subgroup", "kind")
    assert answer(groups.results["p"]) == answer(simple_model(data[data.kind == "p"]).fit())
    with pytest.warns(
        attest.AttestWarning, match="leaves out the levels with no estimate or no standard error: r"
    ):
        groups.test_equal()
    with pytest.raises(attest.DataError, match="Bin a continuous column"):
        simple_model(data).fit_by("a")


@few_refits
@pytest.mark.parametrize(
    ("build", "labels"),
    [
        (lambda x: x.fit(), ["ATT", "EY1", "EY0"]),
        (lambda x: x.fit_by("kind"), ["p", "q", "r"]),
        (lambda x: x.fit_by(simulated().a > 0), ["False", "True"]),
        (lambda x: x.compare(["lik", "or", "hir"]), ["lik", "or", "hir"]),
        (lambda x: x.compare(["lik", "or"]).bootstrap(9, seed=0), ["lik", "or"]),
        (lambda x: x.compare().results["or"].bootstrap(9, seed=0), ["ATT", "EY1", "EY0"]),
        (lambda x: x.compare().model.fit(), ["ATT", "EY1", "EY0"]),
        (lambda x: x.fit_by("kind").model.compare().results["or"], ["ATT", "EY1", "EY0"]),
    ],
)
def test_summary_col_shows_a_results_own_labels(build, labels):
    model = simple_model()
    result = build(model)
    table = summary_col([result]).tables[0]
    assert list(table.index[::2]) == labels
    assert table.iloc[::2, 0].tolist() == [f"{x:.4f}" for x in result.params]
    assert result.model == model != simple_model()


@few_refits
@pytest.mark.parametrize("cov_type", [None, "sandwich"])
@pytest.mark.parametrize("groups", ["g", None])
def test_a_subgroup_has_the_degrees_of_freedom_of_its_own_fit(groups, cov_type):
    data = simulated(800).assign(g=lambda x: x.index % 40, few=lambda x: x.index % 40 < 4)
    cov_type = cov_type and ("cluster" if groups else "HC0")
    by = simple_model(data, groups=groups).fit_by("few", "aipw", cov_type, use_t=True)
    for level, rows in data.groupby("few"):
        alone = simple_model(rows, groups=groups).fit("aipw", cov_type, use_t=True)
        expected = alone.summary_frame().loc["ATT"].tolist()
        assert by.table.loc[level].iloc[:6].tolist() == pytest.approx(expected)
        assert by.t_test(f"few[{level}] = 0").pvalue == pytest.approx(alone.pvalues["ATT"])
    if cov_type:
        assert by.t_test("few[True] = 0").df_denom == (3 if groups else 79)
        assert by.test_equal().df_denom == (39 if groups else 799)


@pytest.mark.parametrize("repeats", [4, 5])
def test_the_splits_of_a_comparison_are_treated_jointly(repeats):
    """The bootstrap refits both methods on the same split, so it is the yardstick."""
    learners = {
        "ps_learner": RandomForestClassifier(10, min_samples_leaf=40),
        "outcome_learner": RandomForestRegressor(10, min_samples_leaf=10),
    }
    model = simple_model(simulated(600), repeats=repeats, seed=1, **learners)
    draws = model.compare(["aipw", "aipw_ratio"], "HC0").bootstrap(200, seed=0).draws
    for cov_type in (None, "HC0"):
        comparison = model.compare(["aipw", "aipw_ratio"], cov_type)
        error = comparison.t_test("aipw = aipw_ratio").sd[0]
        assert 1 / 1.5 < error / (draws["aipw"] - draws["aipw_ratio"]).std() < 1.5
        for name, row in comparison.summary_frame().iterrows():
            alone = model.fit(name, cov_type).summary_frame().loc["ATT"]
            assert row.tolist() == pytest.approx(alone.tolist())
