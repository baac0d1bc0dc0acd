"""`result.sensitivity()`."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from cases import (
    SHARED,
    few_refits,
    ignore_overlap,
    lalonde,
    needs_shared,
    note,
    quietly,
    sandwich,
    says,
    shared_data,
    simulated,
    text,
)
from scipy import optimize, stats
from sklearn.linear_model import LinearRegression, LogisticRegression

import attest
from attest._analyses.sensitivity.evalues import evalues

pytestmark = few_refits
every_estimand = pytest.mark.parametrize("build", [attest.att, attest.ate, attest.atu])


def model(build=attest.att, data=None, outcome="y", x="a + c", **options):
    return build(
        f"{outcome} ~ {x}", f"t ~ {x} + b", simulated() if data is None else data, **options
    )


FIT = [
    "data",
    "estimand",
    "outcome_formula",
    "treatment_formula",
    "method",
    "family",
    "weights",
    "groups",
]


@functools.cache
def reference_fit(data, estimand, outcome, treatment, method, family, weights, groups):
    options = {"family": family, "weights": weights, "groups": groups}
    return sandwich(
        getattr(attest, estimand)(outcome, treatment, shared_data(data), **options), method
    )


def ours(result, block, residuals, setting):
    if block == "benchmark":
        return result.sensitivity(setting["drop"], residuals=residuals).benchmarks.iloc[0]
    found = result.sensitivity(residuals=residuals)
    if block == "odds":
        return found.odds_bounds(float(setting["Lambda"])).iloc[0]
    figures = {name: getattr(found, name) for name in ("sigma2", "nu2", "rv", "rv_alpha")}
    return figures | (dict(found.bounds(*map(float, setting.values()))) if setting else {})


@needs_shared
@ignore_overlap
def test_every_reference_row(monkeypatch):
    monkeypatch.setattr("attest._inference.evaluation.TOO_LOCAL", np.inf)  # they are exact
    table = pd.read_csv(SHARED / "reference" / "sensitivity.csv")
    assert len(table) >= 579
    for _, rows in table.groupby(list(table.columns[:-3]), dropna=False):
        row = rows.iloc[0].replace({np.nan: None})
        setting = dict(x.split("=") for x in row.setting.split(";")) if row.setting else {}
        if row.block == "evalue":
            assert evalues(*map(float, setting.values())).tolist() == pytest.approx(
                list(rows.value)
            )
            continue
        result = reference_fit(*row[FIT])
        figures = ours(result, row.block, row.residuals, setting)
        for name, value in zip(rows.quantity, rows.value, strict=True):
            if name in ("lower", "upper", "change"):
                expected = pytest.approx(
                    value, abs=1e-6 * shared_data(row.data)[result.model.endog_names].std()
                )
            else:
                expected = pytest.approx(value, rel=2e-3 if row.block == "odds" else 1e-5)
            assert figures[name] == expected, (name, row)


def test_e_values_are_those_of_the_ratio():
    """The first figures are from R's EValue 4.1.4."""
    assert evalues(3.9, 1.8, 8.7).tolist() == pytest.approx([7.263034, 3.0], abs=1e-6)
    assert evalues(0.5, 0.2, 1.1).tolist() == pytest.approx([2 + 2**0.5, 1])
    result = model(outcome="event").fit()
    expected = evalues(*result.contrast(alpha=0.1)[["estimate", "lower", "upper"]])
    pd.testing.assert_series_equal(result.sensitivity(alpha=0.1).evalue(), expected)
    assert says(result.sensitivity(), "evalue", f"{expected['estimate']:.2f}")


@every_estimand
@pytest.mark.parametrize("cov_type", [None, "cluster"])
def test_with_no_confounder_the_bounds_are_the_estimate(build, cov_type):
    built = model(build, weights="w", groups="g")
    for name in ("or", "aipw", "aipw_hir", "ipw", "ipw_ratio", "ast", "lik2"):
        result = built.fit(name, cov_type)
        found, row = result.sensitivity(), result.summary_frame(0.1).iloc[0]
        expected = row[["estimate", "estimate", "std_err", "std_err", "lower", "upper"]]
        np.testing.assert_allclose(found.bounds(0, 0.3), expected, rtol=1e-6)
        if name in ("ipw", "ipw_ratio", "ast"):
            np.testing.assert_allclose(found.odds_bounds(1).iloc[0], expected, rtol=1e-6)


@every_estimand
@pytest.mark.parametrize("value", [0, 1])
def test_the_robustness_values_and_factors_reach_the_null(build, value):
    found, side = model(build).fit("ipw_ratio").sensitivity(value=value), ["lower", "upper"][value]
    assert found.bounds(found.rv, found.rv)[side] == pytest.approx(value, abs=1e-9)
    assert found.bounds(found.rv_alpha, found.rv_alpha)[f"ci_{side}"] == pytest.approx(
        value, abs=1e-9
    )
    table = found.odds_bounds(found._bounds.factors)
    assert [table[side].iloc[0], table[f"ci_{side}"].iloc[1]] == pytest.approx(
        [value] * 2, abs=2e-3
    )
    assert says(found, "odds_bounds", f"{found._bounds.factors[0]:.2f}")


@pytest.mark.parametrize("outcome", ["y", "event", "I(1e9 + 1e4 * y)"])
@pytest.mark.parametrize("method", ["ipw_ratio", "lik"])
def test_the_odds_bounds_solve_their_linear_programme(outcome, method):
    data = simulated()
    result = model(outcome=outcome, x="a + kind", weights="w").fit(method)
    controls, unit = data[data.t == 0], 1e4 if "1e9" in outcome else 1
    w = (result.weights[controls.index] / result.weights[controls.index].sum()).to_numpy()
    g, y = (
        pd.get_dummies(controls[["a", "kind"]]).to_numpy(float).T * w,
        controls.get(outcome, controls.y),
    )
    for factor, row in result.sensitivity().odds_bounds([1.2, 3, 20]).iterrows():
        for side, sign in (("lower", -1), ("upper", 1)):
            best = optimize.linprog(
                sign * w * y, A_eq=g, b_eq=g.sum(axis=1), bounds=(1 / factor, factor)
            )
            moved = (row[side] - result.params["ATT"]) / unit
            assert moved == pytest.approx(w @ y - sign * best.fun, abs=1e-7)


def test_the_atu_mirrors_the_att_and_the_errors_are_derivatives():
    data = simulated().assign(g=lambda x: x.index % 5)

    def figures(build, w, **options):
        found = (
            model(build, data, weights=w, groups="g", **options)
            .fit("hir", "cluster")
            .sensitivity("a")
        )
        return pd.DataFrame([found.bounds(0.1, 0.2), found.odds_bounds(2).iloc[0]]), found

    (atu, ours), (att, theirs) = figures(attest.atu, data.w), figures(attest.att, data.w, treated=0)
    np.testing.assert_allclose(atu[["lower", "se_lower"]], att[["upper", "se_upper"]] * [-1, 1])
    np.testing.assert_allclose(ours.benchmarks[["cy", "cd"]], theirs.benchmarks[["cy", "cd"]])
    steps = [1e-5 * (data.g == g) for g in range(5)]
    d = [
        figures(attest.atu, data.w * (1 + x))[0] - figures(attest.atu, data.w * (1 - x))[0]
        for x in steps
    ]
    errors = np.linalg.norm([x["lower"] for x in d], axis=0) / 2e-5 * np.sqrt(5 / 4)
    np.testing.assert_allclose(atu["se_lower"], errors, rtol=1e-3)


def residuals_and_weights(result):
    """Those of the controls, from statsmodels' results for the two models."""
    odds = (result.propensity / (1 - result.propensity))[simulated().t == 0]
    return np.asarray(result.outcome_results.control.resid_response), odds / odds.sum()


def test_a_benchmark_takes_every_term_that_uses_its_columns():
    result = model(x="bs(a, df=3) + a:kind + kind + c").fit("aipw")
    long = result.sensitivity(["a", ("c", "kind")])
    assert list(long.benchmarks.index) == ["a", "c, kind"]
    for (_, row), x in zip(long.benchmarks.iterrows(), ["kind + c", "bs(a, df=3)"], strict=True):
        refit = model(x=x).fit("aipw")
        assert row["change"] == pytest.approx(refit.params["ATT"] - result.params["ATT"])
        (e, w), (short_e, short_w) = map(residuals_and_weights, (result, refit))
        assert row["cy"] == pytest.approx(np.sum((e - short_e) ** 2) / np.sum(e**2))
        assert row["cd"] == pytest.approx(np.sum((w - short_w) ** 2) / np.sum(short_w**2))
    ess = model().fit("hir").ess["control"]
    assert model().fit("hir").sensitivity().nu2 == pytest.approx((simulated().t == 0).sum() / ess)


def test_an_unbounded_benchmark_says_so():
    x = "age + black + re75"
    result = attest.att(f"re78 ~ {x}", f"treat ~ {x}", attest.datasets.load_lalonde()).fit(
        cov_type="HC0"
    )
    found = result.sensitivity(["black", "age"])
    assert found.benchmarks.loc["black", ["lower", "upper"]].tolist() == [-np.inf, np.inf]
    assert says(found, "benchmark", "black", "no finite bound")
    legend = [x.get_text() for x in found.plot().axes[0].get_legend().get_texts()]
    assert legend[2:] == ["black: off the chart", "age"]
    assert found.plot("odds").axes[0].get_xlim()[0] == 1


def test_a_benchmark_that_explains_nothing_or_more_than_is_left_says_so():
    data = simulated().assign(y=lambda x: x.y + 10 * x.c)
    found = model(data=data).fit().sensitivity(["b", "c"])  # b is not in the outcome formula
    assert found.benchmarks.loc["c", "cy"] > 1
    b, estimate = found.benchmarks.loc["b"], model(data=data).fit().params["ATT"]
    assert b["cy"] == pytest.approx(0) and abs(b["change"]) > 1e-6
    assert [b["lower"], b["upper"]] == pytest.approx(
        estimate + abs(b["change"]) * np.array([-1, 1])
    )
    assert says(found, "benchmark", "than is left")
    assert found.plot().axes[0].get_legend().get_texts()[-1].get_text() == "c: off the chart"


def test_learners_the_fixed_span_and_saved_results(tmp_path):
    learners = {"ps_learner": LogisticRegression(), "outcome_learner": LinearRegression()}
    data = attest.datasets.load_lalonde("experimental")
    flat = attest.att("I(re78 > 0) ~ age + educ", "treat ~ age + educ", data, family="binomial")
    learned = model(repeats=3, seed=0, **learners).fit()
    for result in (learned, flat.fit()):
        found = result.sensitivity()
        assert found.bounds(0, 0)["se_lower"] == pytest.approx(result.bse["ATT"])
        result.save(tmp_path / "fit.attest")
        for twin in (
            attest.load(tmp_path / "fit.attest").sensitivity(),
            pickle.loads(pickle.dumps(found)),
        ):
            assert text(twin.summary()) == text(found.summary())
    by_glm = model().fit("lik2").sensitivity("c").benchmarks["cy"]
    np.testing.assert_allclose(learned.sensitivity("c").benchmarks["cy"], by_glm, rtol=0.1)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: model().fit().sensitivity().bounds(5, 0.1), r"cy is a share in \[0, 1\)"),
        (lambda: model().fit().sensitivity().bounds(0.1, 1), "cd is a share"),
        (lambda: model().fit().sensitivity().bounds(0.1, 0.1, 2), "rho is a correlation"),
        (lambda: model().fit().sensitivity().odds_bounds([2, 0.5]), "at least 1"),
        (lambda: model().fit("aipw").sensitivity().odds_bounds(2), "Use 'lik' or 'lik2' or 'hir'"),
        (lambda: model().fit().sensitivity().evalue(), "binary outcome, or a count"),
        (lambda: model().fit().sensitivity("kind"), "'kind' is in neither formula.*: a, c, b"),
        (lambda: model().fit().sensitivity(residuals="treated"), "Use 'controls' or 'pooled'"),
        (lambda: model(attest.ate).fit().sensitivity(residuals="controls"), "Use 'pooled'"),
        (lambda: model().fit().sensitivity(value="0"), "must be a number"),
        (lambda: model().compare().results["raw"].sensitivity(), "adjusts for nothing"),
        (lambda: model(propensity=np.full(300, 0.4)).fit().sensitivity("a"), "supplied values"),
        (lambda: model(outcome="I(a + 0 * y)").fit().sensitivity(), "leaves no variation"),
    ],
)
def test_what_cannot_be_asked(call, words):
    with pytest.raises(attest.DataError, match=words):
        call()


def test_lalondes_earnings_are_a_strong_benchmark():
    result = sandwich(lalonde())
    once, thrice = (result.sensitivity([("re74", "re75")], benchmark_times=x) for x in (1, 3))
    for found, times in ((once, 1), (thrice, 3)):
        row, shares = found.benchmarks.iloc[0], once.benchmarks[["cy", "cd"]].iloc[0]
        assert row["change"] == pytest.approx(-1059, abs=1) and row["lower"] < 1353.68 - 1059
        assert row[["cy", "cd"]].tolist() == pytest.approx((times * shares).tolist())
    assert "would not move" not in note(once, "benchmark")


def test_the_evalue_is_for_the_value():
    """VanderWeele and Ding: against another null, take the ratio of the two ratios."""
    result = attest.att("event ~ a + c", "t ~ a + b", simulated(), family="binomial").fit()
    _, ey1, ey0 = result.params
    ratio = (ey1 / ey0) / (ey1 / (ey1 + 0.05))
    expected = ratio + np.sqrt(ratio * (ratio - 1))
    assert result.sensitivity(value=-0.05).evalue()["estimate"] == pytest.approx(expected)


def test_weights_of_the_wrong_sign_are_refused_and_the_summary_says_why():
    result = quietly(lalonde("psid").fit, "reg", "HC0")
    assert result.weights.min() < 0
    assert says(result.sensitivity(), "odds_bounds", "positive weights", "'reg'")
    assert result.sensitivity().bounds(0, 0)["ci_lower"] == pytest.approx(
        result.params["ATT"] - stats.norm.ppf(0.95) * result.bse["ATT"]
    )


@needs_shared
def test_the_manuals_medical_benchmark_reaches_as_far_as_its_change():
    model = attest.att(
        "death30 ~ . - survival", "RHC", shared_data("rhc").iloc[:, :75], family="binomial"
    )
    result = quietly(model.fit, cov_type="HC0")
    row = result.sensitivity(benchmark="surv2md1").benchmarks.iloc[0]
    assert min(row["cy"], row["cd"]) > 0
    assert row["lower"] <= result.params["ATT"] + row["change"] <= row["upper"]
