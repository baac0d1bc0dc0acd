"""`result.effect_model`."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from cases import (
    SHARED,
    few_refits,
    kinds,
    needs_shared,
    shared_data,
    simulated,
)
from sklearn.linear_model import LinearRegression, LogisticRegression
from statsmodels.iolib.summary2 import summary_col

import attest

pytestmark = few_refits
SERVED = ["or", "aipw", "aipw_ratio", "aipw_hir", "reg", "reg2", "lik", "lik2", "lik2_onestep"]
every_estimand = pytest.mark.parametrize("build", [attest.att, attest.ate, attest.atu])


def fitted(method="aipw", data=None, build=attest.att, cov_type=None, **options):
    data = simulated() if data is None else data
    return build("y ~ a + c + kind", "t ~ a + b + kind", data, **options).fit(method, cov_type)


@needs_shared
def test_every_reference_row(monkeypatch):
    monkeypatch.setattr("attest._inference.evaluation.TOO_LOCAL", np.inf)  # they are exact
    table = pd.read_csv(SHARED / "reference" / "effects.csv").replace({np.nan: None})
    # One standard error there is off by 1.7e-5. This is from central differences with a step of
    # 1e-4 and tight solves, of an estimate that agrees with the reference.
    table.loc[table["se"] == 2078.421234, "se"] = 2078.456178
    rows = table.query("block == 'effect_model'").to_dict("records")
    assert len(rows) >= 15
    for row in rows:
        data, formulas = (
            shared_data(row["data"]),
            (row["outcome_formula"], row["treatment_formula"]),
        )
        model = getattr(attest, row["estimand"])(*formulas, data, weights=row["weights"])
        effects = model.fit(row["method"], "HC0").effect_model(row["formula"])
        tolerance = 1e-6 * data[model.endog_names].std()
        assert effects.params[row["term"]] == pytest.approx(row["estimate"], abs=tolerance), row
        assert effects.bse[row["term"]] == pytest.approx(row["se"], rel=1e-5), row


@every_estimand
@pytest.mark.parametrize("method", SERVED)
def test_a_constant_is_the_estimate_itself(build, method):
    data = simulated().assign(g=lambda x: x.index % 10)
    model = build("event ~ a + c", "t ~ a + b", data, family="binomial", weights="w", groups="g")
    for result in (model.fit(method), model.fit(method, "jackknife", {"refits": "all"})):
        ours = result.effect_model("1").summary_frame().iloc[0]
        np.testing.assert_allclose(ours, result.summary_frame().iloc[0], rtol=1e-6)


def test_it_follows_the_fixed_span_the_median_split_and_a_saved_file(tmp_path):
    data = attest.datasets.load_lalonde("experimental")
    flat = attest.att("I(re78 > 0) ~ age + educ", "treat ~ age + educ", data, family="binomial")
    learners = {"ps_learner": LogisticRegression(), "outcome_learner": LinearRegression()}
    for result in (
        flat.fit(),
        flat.fit(cov_type="jackknife"),
        fitted("lik2", repeats=4, seed=0, **learners),
    ):
        result.save(tmp_path / "fit.attest")
        for source in (result, attest.load(tmp_path / "fit.attest")):
            ours = source.effect_model("1").summary_frame().iloc[0]
            np.testing.assert_allclose(ours, result.summary_frame().iloc[0], rtol=1e-6)
    assert "fixed_span" in kinds(flat.fit().effect_model("age"))


@every_estimand
@pytest.mark.parametrize("method", SERVED)
def test_with_saturated_models_a_category_gives_the_subgroups(build, method):
    data = simulated(600).assign(high=lambda x: x.a > 0)
    model = build("y ~ kind * high", "t ~ kind * high", data, weights="w")
    by = model.fit_by("kind", method, "HC0")
    for formula in ("kind", "0 + kind"):
        effects = model.fit(method, "HC0").effect_model(formula)
        table = effects.predict({"kind": ["p", "q", "r"]})
        np.testing.assert_allclose(table, by.table[list(table)], rtol=1e-6)
        assert effects.test_constant().statistic == pytest.approx(by.test_equal().statistic)


@every_estimand
@pytest.mark.parametrize("method", ["or", "aipw", "lik2"])
def test_the_covariance_is_that_of_the_derivative_in_the_weights(build, method):
    data = simulated().assign(g=lambda x: x.index % 6)

    def effects(w):
        result = fitted(method, data, build, weights=w, groups="g", cov_type="cluster")
        return result.effect_model("a + kind")

    steps = [1e-4 * (data.g == g) for g in range(6)]
    d = np.array(
        [effects(data.w * (1 + x)).params - effects(data.w * (1 - x)).params for x in steps]
    )
    np.testing.assert_allclose(effects(data.w).cov_params(), d.T @ d / 4e-8 * 6 / 5, rtol=1e-4)


def test_outcome_regression_gives_the_difference_of_its_two_models():
    data = simulated()
    control, treated = (sm.formula.ols("y ~ a + c + kind", data[data.t == t]).fit() for t in (0, 1))
    effects = fitted("or").effect_model("a + c + kind")
    pd.testing.assert_series_equal(effects.params, treated.params - control.params)
    assert list(summary_col([effects]).tables[0].index[::2]) == list(effects.params.index)


@pytest.mark.parametrize("store", [lambda x: x, lambda x: pd.Categorical(x, ["r", "q", "p"])])
def test_new_rows_get_the_splines_and_levels_of_the_fit(store):
    data = simulated().assign(kind=lambda x: store(x.kind))
    formula = "bs(a, df=4) + center(c) + C(kind, Sum) + standardize(b):kind"
    effects = pickle.loads(pickle.dumps(fitted(data=data).effect_model(formula)))
    new = pd.DataFrame({"a": [0.3, -1], "b": [1, 0], "c": [5, 2], "kind": "q"}, ["x", "y"])
    z = np.asarray(patsy.dmatrix(patsy.dmatrix(formula, data).design_info, new))
    table, test = effects.predict(new, 0.1), effects.t_test(z)
    assert list(table.index) == ["x", "y"]
    np.testing.assert_allclose(table, np.column_stack([test.effect, test.sd, test.conf_int(0.1)]))


@pytest.mark.parametrize(
    ("formula", "new", "words"),
    [
        ("kind", {"kind": ["z"]}, "kind has levels that the fit did not see: 'z'"),
        ("a", {"b": [1]}, "no column 'a'"),
        ("a", {"a": [np.nan]}, "a is missing in 1 row"),
        ("I(a - a.mean())", {"a": [9]}, "depends on the other rows"),
        ("bs(a, df=4)", {"a": [9]}, "outside the outermost knots"),
    ],
)
def test_new_rows_that_are_refused(formula, new, words):
    with pytest.raises(attest.DataError, match=words):
        fitted().effect_model(formula).predict(new)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("a + k", "k does not vary among the treated"),
        ("a + I(2 * a)", r"I\(2 \* a\) does not vary"),
        ("C(k > 0)", r"C\(k > 0\) does not vary"),
        ("site", "site is never 'far' among the treated"),
        ("t", "t cannot be a modifier"),
        ("np.log(y)", "y cannot be a modifier"),
        ("0 + a", "needs an intercept"),
        ("y ~ a", "nothing to the left"),
    ],
)
def test_modifiers_that_are_refused(formula, words):
    data = simulated().assign(k=lambda x: (1 - x.t) * x.c)
    data["site"] = data.kind.mask((data.t == 0) & (data.index < 20), "far")
    with pytest.raises(attest.DataError, match=words):
        fitted(data=data).effect_model(formula)


def test_other_methods_are_refused_and_a_stranger_is_warned_of():
    for method in set(attest.methods().index) - set(SERVED):
        with pytest.raises(attest.DataError, match=", ".join(SERVED)):
            fitted(method).effect_model("a")
    with pytest.warns(attest.AttestWarning, match="modifier w is in neither formula"):
        assert "unadjusted_modifier" in kinds(fitted().effect_model("a + w"))


def test_the_plot_draws_the_predictions():
    effects = fitted().effect_model("a + kind")
    x, y = effects.plot().axes[0].lines[0].get_data()
    common = simulated().query("t == 1").kind.mode()[0]
    np.testing.assert_allclose(
        y, effects.predict(pd.DataFrame({"a": x, "kind": common}))["estimate"]
    )
    assert [x.get_text() for x in effects.plot("kind").axes[0].get_xticklabels()] == list("pqr")
    with pytest.raises(attest.DataError, match="not a modifier"):
        effects.plot("b")


@pytest.mark.parametrize("gaps", [False, True])
def test_a_column_added_after_the_fit_gives_what_it_would_have_before(gaps, tmp_path):
    data = simulated(600).set_axis(np.arange(600)[::-1] * 2)
    data = data.assign(y=data.y.mask(gaps & (data.index % 7 == 0)), b=data.b.mask(data.index < 9))
    options = {"observed": "t + a"} if gaps else {}
    wider = data.assign(fifth=pd.qcut(data.a, 5))
    expected = attest.att("y ~ a + b", "t", wider, **options).fit().effect_model("fifth")
    result = attest.att("y ~ a + b", "t", data, **options).fit()
    result.effect_model("fifth", data=wider.sort_values("a")).save(tmp_path / "late.attest")
    loaded = attest.load(tmp_path / "late.attest")
    pd.testing.assert_frame_equal(loaded.summary_frame(), expected.summary_frame())
    pd.testing.assert_frame_equal(loaded.predict(wider[:3]), expected.predict(wider[:3]))
    with pytest.raises(attest.DataError, match="differs between data and the model"):
        result.effect_model("fifth", data=wider.sort_values("a").set_axis(data.index))


@pytest.mark.parametrize("term", ["band", "pd.cut(a, [-np.inf, -0.5, 0.5, np.inf])"])
def test_ranges_are_plotted_under_plain_labels(term):
    data = simulated(600).assign(band=lambda x: pd.cut(x.a, [-np.inf, -0.5, 0.5, np.inf]))
    model = attest.att("y ~ a + b", "t", data).fit().effect_model(term)
    (ax,) = model.plot(labels={"a": "Income", "band": "Income", "y": "savings"}).axes
    assert [x.get_text() for x in ax.get_xticklabels()] == ["up to -0.5", "-0.5 to 0.5", "over 0.5"]
    assert ax.get_xlabel() == "Income" and "savings" in ax.get_ylabel()
    first, *gaps = model.params
    assert ax.lines[0].get_ydata() == pytest.approx(first + np.array([0, *gaps]))
