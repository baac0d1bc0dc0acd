"""Three or more levels. The oracles are R, statsmodels, the formulas by hand, and identities."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import SHARED, dosed, few_refits, kinds, needs_shared, quietly, shared_data
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.tree import DecisionTreeClassifier

import attest
from attest._inference.evaluation import refit
from attest._inference.refits import Refitter

pytestmark = few_refits
DATA = dosed()
METHODS = ["or", "ipw_ratio", "ipwra", "aipw", "aipw_ratio", "hir", "lik2"]
NAMED = {"ate": {"control": "none"}, "att": {"treated": "low"}, "ato": {"control": "none"}}
EVERY = [(x, y) for x in ("ate", "att") for y in METHODS] + [
    ("ato", "ipw_ratio"),
    ("ato", "aipw_ratio"),
]
every_method = pytest.mark.parametrize(("estimand", "method"), EVERY)
every_estimand = pytest.mark.parametrize("estimand", NAMED)


def model(estimand="ate", data=DATA, formulas=("y ~ a + c", "dose ~ a + b"), **options):
    return getattr(attest, estimand)(*formulas, data, **NAMED[estimand] | options)


def means(result):
    return result.params.filter(like="EY[").rename(lambda name: name[3:-1])


@needs_shared
def test_the_reference_table():
    table = pd.read_csv(SHARED / "reference/levels.csv", dtype={"level": str, "minus": str}).fillna(
        ""
    )
    for (name, *formulas, family, estimand, focal, method), rows in table.groupby(list(table)[:7]):
        levels = sorted(set(rows.level))
        named = {"treated": focal} if focal else {"control": levels[0]}
        built = getattr(attest, estimand.lower())(
            *formulas, shared_data(name), family=family, **named
        )
        result = quietly(built.fit, method, "HC0")
        names = {x: f"EY[{x}]" if len(levels) > 2 else f"EY{j}" for j, x in enumerate(levels)}
        for row in rows.itertuples():
            test = result.t_test(" - ".join(names[x] for x in (row.level, row.minus) if x))
            assert test.effect.item() == pytest.approx(row.estimate, abs=1e-6 * row.se)
            assert test.sd.item() == pytest.approx(row.se, rel=1e-6)


@every_estimand
def test_weighting_by_statsmodels_scores(estimand):
    data = DATA.assign(code=DATA.dose.cat.codes)
    p = np.asarray(smf.mnlogit("code ~ a + b", data).fit(disp=0, tol=1e-12).predict())
    h = {"ate": 1, "att": p[:, 1], "ato": 1 / (1 / p).sum(axis=1)}[estimand]
    v = pd.Series(h / p[data.index, data.code])
    result = model(estimand).fit("ipw_ratio")
    np.testing.assert_allclose(result.propensity, p, rtol=1e-6)
    np.testing.assert_allclose(
        means(result), (v * data.y).groupby(data.code).sum() / v.groupby(data.code).sum()
    )


@every_method
def test_saturated_models_give_the_stratified_means(estimand, method):
    cells = DATA.pivot_table("y", "kind", "dose", observed=True)
    sizes = pd.crosstab(DATA.kind, DATA.dose)
    shares = {"ate": sizes.sum(axis=1), "att": sizes["low"], "ato": 1 / (1 / sizes).sum(axis=1)}
    result = model(estimand, formulas=("y ~ kind", "dose ~ kind")).fit(method)
    np.testing.assert_allclose(means(result), shares[estimand] @ cells / shares[estimand].sum())


@every_method
def test_its_weights_give_its_means_and_its_influence_is_the_derivative(estimand, method):
    result = model(estimand, weights="w").fit(method, "HC0")
    w = result.weights
    by_weights = (w * DATA.y).groupby(DATA.dose.cat.codes).sum() / w.groupby(
        DATA.dose.cat.codes
    ).sum()
    np.testing.assert_allclose(means(result), by_weights)
    (statistic,), step = result._fit.statistics(), 1e-5 * np.sin(np.arange(len(DATA)) ** 2)
    (up,), (down,) = refit([statistic], 1 + step), refit([statistic], 1 - step)
    np.testing.assert_allclose((up - down) / 2, step @ result._fit.influence, rtol=1e-4)


@every_method
def test_refits_in_a_batch_are_the_single_ones(estimand, method):
    statistics = (
        model(estimand, formulas=("event ~ a", "dose ~ a + b"), family="binomial")
        .fit(method)
        ._fit.statistics()
    )
    times = list(np.random.default_rng(0).poisson(1, (4, len(DATA))))
    batch = Refitter(statistics, len(DATA), 4)
    assert batch._program is not None
    np.testing.assert_allclose(batch(times), [refit(statistics, x) for x in times], rtol=1e-6)


@settings(max_examples=12)
@given(st.sampled_from(EVERY), st.permutations("pqr"), st.integers(0, 99))
def test_relabelling_and_shuffling_change_nothing(case, labels, seed):
    (estimand, method), names = case, dict(zip(DATA.dose.cat.categories, labels, strict=True))
    other = DATA.assign(dose=DATA.dose.astype(str).map(names)).sample(frac=1, random_state=seed)
    named = {key: names[x] for key, x in NAMED[estimand].items()}
    ours, theirs = model(estimand).fit(method), model(estimand, other, **named).fit(method)
    renamed = ours.summary_frame().rename(
        lambda x: f"{x.split('[')[0]}[{names[x.split('[')[1][:-1]]}]"
    )
    pd.testing.assert_frame_equal(renamed, theirs.summary_frame(), check_like=True, rtol=1e-6)
    assert ours.test_equal().pvalue == pytest.approx(theirs.test_equal().pvalue, rel=1e-5)


def test_without_regressors_it_is_the_analysis_of_variance():
    result, groups = (
        model(formulas=("y ~ 1", "dose ~ 1")).fit(),
        DATA.groupby("dose", observed=True).y,
    )
    np.testing.assert_allclose(result.bse.filter(like="EY"), groups.sem())
    ols = smf.ols("y ~ dose", DATA).fit(cov_type="HC0")
    ours = result.model.fit(cov_type="HC0").test_equal()
    assert ours.statistic == pytest.approx(ols.wald_test(np.eye(3)[1:], scalar=True).statistic)


def test_the_names_keep_the_treatments_order():
    result, order = model().fit(), ["none", "low", "high"]
    assert list(result.params.index) == ["ATE[low]", "ATE[high]", *(f"EY[{x}]" for x in order)]
    assert result.levels == list(result.ess.index) == list(result.propensity) == order
    assert list(result.balance().arms.index)[1:] == order
    headings = attest.table(result.balance()).as_text().splitlines()[2].split()
    assert headings[1:4] == order
    att = model("att").fit().params
    assert att["ATT[high]"] == pytest.approx(att["EY[low]"] - att["EY[high]"])
    digits = DATA.assign(dose=DATA.dose.astype(str).map({"none": "10", "low": "9", "high": "0"}))
    assert model(data=digits, control=0).fit().levels == ["0", "9", "10"]


@every_estimand
def test_balance_sets_each_level_beside_the_population(estimand):
    result = model(estimand).fit("ipw_ratio")
    table, w, high = result.balance(extra="c").table, result.weights, DATA.dose == "high"
    h = 1 / (1 / result.propensity).sum(axis=1)
    population = {"ate": w * 0 + 1, "att": DATA.dose == "low", "ato": h}[estimand]
    assert table.loc["c", "mean_population"] == pytest.approx(
        np.average(DATA.c, weights=population)
    )
    assert table.loc["c", "mean_high_after"] == pytest.approx(
        np.average(DATA.c[high], weights=w[high])
    )
    blind = attest.weigh("dose ~ a + b", DATA, estimand=estimand, **NAMED[estimand])
    pd.testing.assert_series_equal(blind.weights, w)
    for shown in (result, blind):
        assert shown.plot_overlap().axes and shown.plot_balance().axes and shown.plot_weights().axes
        assert max(map(len, f"{shown}\n{shown.balance()}".splitlines())) <= 80
    assert result.plot().axes


def test_hir_balances_exactly():
    assert (model().fit("hir").balance().table.loc[["a", "b"], "smd_after"] == 0).all()


def test_ratios_and_rare_events():
    data = DATA.assign(event=DATA.event * (DATA.index % 12 == 0))
    result = model(data=data, formulas=("event ~ 1", "dose ~ a")).fit()
    risks = means(result)
    assert result.contrast().loc["high / none", "estimate"] == pytest.approx(
        risks["high"] / risks["none"]
    )
    assert "rare_events" in kinds(result) and (result.conf_int().filter(like="EY", axis=0) > 0).all(
        axis=None
    )
    assert 0 < result.test_equal().pvalue < 1


APART = DATA.assign(site=np.where((DATA.dose == "none") & (DATA.index < 30), "far", "near"))
#: One level occurs everywhere, and the others on either side of 0.
MASKED = DATA.assign(dose=np.where(DATA.t, "low", np.where(DATA.a < 0, "none", "high")))
FOUR = DATA.assign(dose=DATA.dose.astype(str).mask(DATA.index < 20, "max"))
WITH_SITE = "y ~ a + site", "dose ~ a + site"


@pytest.mark.parametrize("method", ["or", "ipw_ratio", "lik2"])
def test_a_level_that_is_set_apart_is_named_or_its_rows_are_dropped(method):
    with pytest.raises(
        attest.OverlapError, match=r"'far' of site has .* no rows at 'low'"
    ) as caught:
        model(data=APART, formulas=WITH_SITE).fit(method)
    assert list(caught.value.rows) == list(APART.index[APART.site == "far"])
    with pytest.warns(attest.OverlapWarning, match="left out"):
        dropped = model(data=APART, formulas=WITH_SITE, overlap="drop").fit(method)
    rest = model(data=APART.query("site == 'near'"), formulas=WITH_SITE).fit(method)
    pd.testing.assert_frame_equal(dropped.summary_frame(), rest.summary_frame())


@pytest.mark.parametrize("case", [("att", "lik2"), ("att", "hir"), *EVERY[-2:]])
def test_rows_outside_the_population_get_no_weight(case):
    ours = model(case[0], APART, ("y ~ site", "dose ~ a + site")).fit(case[1], "HC0")
    rest = model(case[0], APART.query("site == 'near'"), ("y ~ 1", "dose ~ a")).fit(case[1], "HC0")
    pd.testing.assert_series_equal(ours.params, rest.params)
    pd.testing.assert_series_equal(ours.bse, rest.bse)
    np.testing.assert_allclose(ours.weights[APART.site == "far"], 0, atol=1e-9)


@every_estimand
def test_learners(estimand, tmp_path):
    learners = {"ps_learner": LogisticRegression(), "outcome_learner": LinearRegression()}
    result = model(estimand, **learners, seed=1, repeats=2).fit()
    parametric = model(estimand).fit()
    assert (np.abs(result.params - parametric.params) < parametric.bse).all()
    np.testing.assert_allclose(result.propensity.sum(axis=1), 1)
    assert list(result.learner_scores.index)[2:4] == ["'high' propensity", "'none' outcome"]
    result.save(tmp_path / "fit.attest")
    assert str(attest.load(tmp_path / "fit.attest")) == str(result)


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (
            lambda: attest.ate("y ~ a", "dose", DATA),
            r"ate\(\.\.\., control=.*att\(\.\.\., treated=",
        ),
        (lambda: attest.att("y ~ a", "dose", DATA, control="none"), "needs treated= too"),
        (lambda: attest.ate("y ~ a", "b", DATA, control=0), "looks continuous"),
        (lambda: attest.att("y ~ a", "b", DATA), "looks continuous"),
        (lambda: model(control="nome"), "not a level"),
        (
            lambda: model(subset=(DATA.dose != "high") | (DATA.dose.eq("high").cumsum() == 1)),
            r"'high' \(1 row\)",
        ),
        (lambda: model(data=MASKED).fit("aipw"), "No comparable rows at"),
        (lambda: model("att", MASKED, treated="none").fit("aipw"), "No comparable rows at"),
        (lambda: model("ato", MASKED).fit(), "at 'high' are like any at 'none'"),
        (lambda: model(data=FOUR.assign(y=DATA.y.mask(FOUR.dose == "max"))), "level 'max'"),
        (lambda: model().fit("lik"), "lik2"),
        (lambda: model().fit("psmatch"), "three or more"),
        (lambda: model("ato").fit("lik2"), "aipw_ratio"),
        (lambda: model(ps_link="probit"), "ps_link"),
        (lambda: model(pooled=True), "pooled"),
        (lambda: model(propensity=0.5), "propensity"),
        (lambda: model(observed="a"), "observed"),
        (lambda: model(formulas=(("y ~ a", "y ~ b"), "dose")), "one outcome formula"),
        (lambda: model(ps_learner=DecisionTreeClassifier(), seed=0).fit(), "exactly 0"),
        (lambda: model(data=APART, formulas=WITH_SITE, ps_learner="auto", seed=0).fit(), "'far'"),
        (lambda: model().trim(0.9), "attest.ato"),
        (lambda: model().fit().sensitivity(), "two levels"),
    ],
)
def test_errors(call, said):
    with pytest.raises(attest.DataError, match=said):
        call()


def test_a_level_in_one_cluster_has_no_standard_error():
    data = DATA.assign(g=DATA.g.where(DATA.dose != "high", 99))
    with pytest.warns(attest.AttestWarning, match="rows at 'high' is in one cluster"):
        assert model(data=data, groups="g").fit().bse.isna().all()


def test_levels_that_differ_only_in_case_are_merged_with_a_warning():
    data = DATA.assign(dose=DATA.dose.astype(str).mask((DATA.dose == "low") & (DATA.a > 1), "LOW"))
    with pytest.warns(attest.AttestWarning, match="'LOW'.* one level"):
        result = model(data=data).fit()
    assert len(result.levels) == 3


@pytest.mark.parametrize("options", [{}, {"ps_learner": LogisticRegression(), "seed": 0}])
def test_the_overlap_population_has_no_rows_that_a_level_lacks(options):
    balance = model("ato", APART, WITH_SITE, **options).fit().balance()
    assert balance.table.loc["site[far]", "mean_population"] == 0
    assert balance.table["smd_after"].abs().max() < 0.1
    assert f" {(APART.site == 'far').sum()} (" in attest.table(balance).as_text()
