"""A target that is known by its means. The oracles are least squares, and a target of rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import few_refits, kinds, says, two_frames

import attest

pytestmark = few_refits
SOURCE, TARGET = (x.assign(man=x.b > 0, code=x.g % 3) for x in two_frames())
MEANS = {"a": 0.3, "c": -0.1}
SHARES = TARGET.kind.value_counts(normalize=True)


def model(means=MEANS, terms="a + c", source=SOURCE, **options):
    return attest.transport(f"y ~ {terms}", source, means, **options)


def test_regression_is_statsmodels_prediction_at_the_means():
    theirs = smf.ols("y ~ a + c", SOURCE).fit(cov_type="HC0").get_prediction(MEANS)
    ours = model().fit("or", "HC0")
    assert ours.params["mean"] == pytest.approx(theirs.predicted_mean.item())
    assert ours.bse["mean"] == pytest.approx(theirs.se_mean.item())


def test_the_default_balances_exactly_with_weights_that_are_log_linear():
    result = model(weights="w").fit()
    assert result.method == "hir" and "fixed_means" in kinds(result)
    np.testing.assert_allclose(np.average(SOURCE[["a", "c"]], 0, result.weights), [0.3, -0.1])
    tilt = smf.ols("r ~ a + c", SOURCE.assign(r=np.log(result.weights / SOURCE.w))).fit()
    assert np.abs(tilt.resid).max() < 1e-9
    row = result.balance().table.loc["a"]
    assert (row["mean_target_before"], row["smd_after"]) == (0.3, 0)


def test_without_regressors_it_is_students_interval():
    from scipy import stats

    expected = stats.ttest_1samp(SOURCE.y[:12], 0)
    result = model({}, "1", SOURCE[:12]).fit()
    assert result.tvalues["mean"] == pytest.approx(expected.statistic)
    assert result.df_resid <= 11 + 1e-9


@pytest.mark.parametrize("method", ["hir", "or"])
@pytest.mark.parametrize(
    ("terms", "means"),
    [
        ("a + c", TARGET[["c", "a", "b"]].mean()),
        ("a + c", {"a": str(TARGET.a.mean()), "c": TARGET.c.mean()}),
        ("standardize(a) + I(c / 10)", TARGET[["a", "c"]].mean()),
        ("a + I(a**2)", {"a": TARGET.a.mean(), "I(a ** 2)": (TARGET.a**2).mean()}),
        ("a * c", {**TARGET[["a", "c"]].mean(), "c:a": (TARGET.a * TARGET.c).mean()}),
        ("man", {"man": TARGET.man.mean()}),
        ("I(a > 0)", {"I(a>0)": (TARGET.a > 0).mean()}),
        (
            "a + C(code)",
            {"a": TARGET.a.mean(), "code": TARGET.groupby("code").size() / len(TARGET)},
        ),
        ("kind", {"kind": SHARES}),
        ("kind", {"kind": {"p": SHARES["p"], "r": SHARES["r"], "s": 0}}),
        ("C(kind)", {"kind[T.q]": SHARES["q"], "C(kind)[r]": SHARES["r"]}),
        ("C(code)", {"code": TARGET.code.value_counts(normalize=True)}),
    ],
)
def test_the_means_of_some_rows_give_the_estimates_for_those_rows(terms, means, method):
    ours, theirs = (model(x, terms, treatment="arm").fit(method, "HC0") for x in (means, TARGET))
    np.testing.assert_allclose(ours.params, theirs.params, rtol=1e-7)
    assert (ours.bse < theirs.bse).all()


def test_rounded_shares_and_unused_means_are_noted():
    result = model({"kind": dict.fromkeys("pqr", 0.33), "b": 0.1}, "kind").fit()
    assert result.params["mean"] == pytest.approx(SOURCE.groupby("kind").y.mean().mean())
    assert says(result, "rounded_shares", "0.99") and says(result, "unused_means", "mean of b")


@pytest.mark.parametrize(
    ("terms", "means", "message"),
    [
        ("a + c", {"a": 0.3}, "no mean for c"),
        ("a + I(a**2)", {"a": 0.3}, r"no mean for I\(a \*\* 2\)"),
        ("kind", {"kind": {"p": 0.3}}, r"no mean for kind\[q\]"),
        ("a + c", {"a": 0.3, "cc": 0}, "'cc', which is no column.*Did you mean 'c'"),
        ("a", {"a": np.nan}, "mean of a must be one number"),
        ("a", {"a": "0,3"}, "must be one number, not '0,3'"),
        ("a + c", {"a": (0.3, 1), "c": (0.1, 0.9)}, "with no standard deviation"),
        ("a + c", {"a": 0.3, "c": [0.1, 0.9]}, "mean of c must be one number"),
        ("code", {"code": {0: 0.5, 1: 0.5}}, "give its mean, and not shares"),
        ("a", {"a": 2}, "mean of a is 2, but among the source rows it ranges from"),
        ("man", {"man": 45}, "looks like a percentage.*give it as 0.45"),
        ("man", {"man": "0.5%"}, "looks like a percentage"),
        ("man", {"man": 1}, "Keep those with subset="),
        ("kind", {"kind": {"p": 30, "q": 30, "r": 40}}, "looks like a percentage"),
        ("kind", {"kind": {"p": 0.3, "q": 0.3, "r": 0.3}}, "add up to 0.9"),
        ("kind", {"kind": {"p": 0.7, "q": 0.7}}, "add up to 1.4"),
        ("kind", {"kind": {"p": 0.3, "q": 0.3, "s": 0.4}}, "a level that the source lacks"),
        ("kind", {"kind": 0.5}, "is a category, so it has no mean"),
        ("kind", {"kind": {"p": 0.3, "q": 0.3}, "kind[p]": 0.3}, "two means for"),
        ("a + I(a**2)", {"a": 0.9, "I(a**2)": 0.5}, "all at once"),
    ],
)
def test_a_mean_that_cannot_be_used_is_named(terms, means, message):
    with pytest.raises(attest.DataError, match=message):
        model(means, terms).fit()


def test_an_arm_that_lacks_a_level_is_named():
    source = SOURCE[(SOURCE.kind != "r") | (SOURCE.arm == 0)]
    with pytest.raises(attest.OverlapError, match=r"kind\[r\].*treated source rows it is always 0"):
        model({"kind": SHARES}, "kind", source, treatment="arm")


def test_regression_refuses_means_that_no_rows_could_have():
    with pytest.raises(attest.OverlapError, match="all at once"):
        model({"a": 0.3, "I(a**2)": 0.05}, "a + I(a**2)").fit("or")


def test_each_arm_may_have_its_own_terms():
    def fit(target):
        return attest.transport(("y ~ a", "y ~ a + c"), SOURCE, target, treatment="arm").fit("or")

    np.testing.assert_allclose(fit(TARGET[["a", "c"]].mean()).params, fit(TARGET).params)


def test_a_mean_that_the_method_does_not_use_is_noted():
    assert says(model(selection="a").fit(), "unused_means", "balancing model", "mean of c")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: model().fit("lik"), "needs the target's rows"),
        (
            lambda: attest.transport("event ~ a", SOURCE, {"a": 0}, family="binomial").fit("or"),
            "not linear",
        ),
        (
            lambda: model(selection="a").fit("or") and model({"a": 0}, selection="a").fit("or"),
            "no mean for c",
        ),
        (lambda: model().fit_by("kind"), "fit_by needs the target's rows"),
        (lambda: model().fit().effect_model("a"), "needs its rows"),
        (lambda: model().fit().plot_overlap(), "needs the target's rows"),
        (lambda: model().fit().balance("b"), "no extra terms"),
        (lambda: model(ps_learner="auto"), "does not take ps_learner="),
        (lambda: model(survey=attest.Survey("w")), "does not take survey="),
        (lambda: model(weights=("w", "w")), "no rows for weights="),
        (lambda: model(pd.DataFrame([MEANS])), "give them as a Series or a dict"),
    ],
)
def test_what_needs_the_targets_rows_is_refused(call, message):
    with pytest.raises(attest.DataError, match=message):
        call()
