import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from cases import (
    answer,
    assert_all_give,
    assert_is_read_as,
    base,
    few_refits,
    kinds,
    says,
    simulated,
)
from hypothesis import given
from hypothesis import strategies as st

import attest
from attest._formula.formulas import parse

pytestmark = few_refits


BASE = (2.75, 0.678924)

DATA = simulated()


@pytest.mark.parametrize(
    ("outcome", "treatment", "words"),
    [
        ("y ~ xx", "t ~ x", "no column 'xx'. Did you mean 'x'"),
        ("Y ~ x", "t ~ x", "Did you mean 'y'"),
        ("y ~ Q('x ')", "t ~ x", "Did you mean 'x'"),
        ("y ~ log(x)", "t ~ x", "np.log"),
        ("y ~ x**2", "t ~ x", r"I\(x\*\*2\)"),
        ("y ~ x", "t ~ x + x^2", r"I\(x\*\*2\)"),
        ("y ~ I(x^2)", "t ~ x", r"I\(x\*\*2\)"),
        ("y ~ x*x", "t ~ x", r"I\(x\*\*2\)"),
        ("y ~ x + t", "t ~ x", "pooled=True"),
        ("y ~ x", "t ~ x:C(t)", "pooled=True"),
        ("y ~ x + np.log(y)", "t ~ x", "The outcome y is among"),
        ("y ~ x", "t ~ y", "The outcome y is among"),
        ("y ~ x - 1", "t ~ x", "need an intercept"),
        ("y ~ x", "t ~ 0", "need an intercept"),
        ("y ~ 0 + I(x + 1e8)", "t ~ x", "need an intercept"),
        ("y ~ x +", "t ~ x", "cannot be read"),
        ("y ~ x y", "t ~ x", "Join terms with"),
        ("y ~ (x", "t ~ x", "cannot be read"),
        ("x", "t ~ x", "one variable to the left"),
        ("y + x ~ 1", "t ~ x", "one variable to the left"),
        (("y ~ x", "x ~ 1"), "t ~ 1", "same left side"),
        ("y ~ x.mean()", "t ~ x", "one value for each row"),
        ("y ~ C(x, Treatment(7))", "t ~ x", "cannot be coded"),
        ("y ~ C(x, levels=[0])", "t ~ x", "leave out 1"),
        (base(), "t ~ x", "must be a formula"),
    ],
)
def test_formulas_that_are_refused(outcome, treatment, words):
    with pytest.raises(attest.DataError, match=words):
        attest.att(outcome, treatment, base())


def test_the_callers_data_cannot_stand_in_for_a_column():
    xx, scalar = np.arange(10.0), 3  # noqa: F841
    for term in ("xx", "I(x * xx)", "scalar"):
        with pytest.raises(attest.DataError, match="no column"):
            attest.att(f"y ~ {term}", "t ~ x", base())


def test_the_callers_functions_and_constants():
    def double(values):
        return 2 * values

    cutoff, C, I, Q = 0.5, 1, 2, 3  # noqa: E741, F841
    data = base().assign(**{"odd name": base().x, "C": base().x, "Q": base().x, "I": base().x})
    for term in ("double(x)", "np.exp(x)", 'Q("odd name")', "C", "C(C)", "I(I + Q)", "Q('Q')"):
        assert_is_read_as(attest.att(f"y ~ {term}", f"t ~ {term}", data), BASE)
    result = attest.att("y ~ I(x > cutoff)", "t ~ C(x)", base()).fit(cov_type="HC0")
    assert answer(result) == pytest.approx(BASE, abs=1e-6)
    assert says(result, "outside_variable", "cutoff = 0.5")

    def wrapper(depth):
        return attest.att("y ~ double(x)", "t ~ x", data, eval_env=depth)

    assert_is_read_as(wrapper(1), BASE)
    with pytest.raises(attest.DataError, match="double, which is not defined"):
        wrapper(0)


@pytest.mark.parametrize(
    "terms",
    [
        "(a + b)**2",
        "a + kind + b",
        "b + a * kind",
        "a:kind + C(w, Sum)",
        "kind * C(w) + np.exp(a)",
        "0 + kind + a",
        "bs(a, df=4) + I(b > 0) + cr(c, df=3, constraints='center')",
    ],
)
def test_the_columns_are_those_of_patsy(terms):
    data = simulated()
    result = attest.att(f"y ~ {terms}", f"t ~ {terms}", data).fit("aipw")
    exog = patsy.dmatrix(terms, data, return_type="dataframe")
    logit = sm.Logit(data.t, exog).fit(disp=0)
    pd.testing.assert_series_equal(result.ps_results.params, logit.params, rtol=1e-6)
    np.testing.assert_allclose(result.propensity, logit.predict(), rtol=1e-7)
    assert not [kind for kind in kinds(result) if "redundant" in kind]


def test_a_change_score_may_adjust_for_the_baseline():
    data = base().assign(pre=base().x, post=base().x + base().y)
    assert_is_read_as(attest.att("I(post - pre) ~ pre", "t ~ pre", data), BASE)
    with pytest.raises(attest.DataError, match="outcome"):
        attest.att("I(post - pre) ~ pre + post", "t ~ pre", data)


def test_no_regressors_give_the_difference_in_means():
    ols = sm.formula.ols("y ~ t", base()).fit(cov_type="HC0")
    assert_all_give(attest.att("y ~ 1", "t ~ 1", base()), (4.416667, ols.bse["t"]))


def test_very_long_formulas():
    data = pd.DataFrame(np.random.default_rng(0).random((2400, 600))).add_prefix("x")
    terms = " + ".join(data)
    data = data.assign(t=np.arange(2400) % 2, y=data.sum(axis=1))
    assert attest.att(f"y ~ {terms}", "t ~ 1", data).fit("aipw").params["ATT"] == pytest.approx(0)


@pytest.mark.parametrize(
    ("outcome", "words"),
    [
        ("y - c ~ a", r"I\(y - c\)"),
        ("(y + 1) ~ a", "For arithmetic"),
        ("y ~ a + (a - 1)**2", r"I\(\(a - 1\)\*\*2\)"),
        ("y ~ (a:b)**2", r"I\(\(a \* b\)\*\*2\)"),
        ("y ~ kind * a * a", r"I\(a\*\*2\)"),
        ("y ~ I((type == 'p') * a)", "no column 'type'"),
        ("y ~ a:Q('a')", "same name"),
    ],
)
def test_arithmetic_that_a_formula_would_swallow(outcome, words):
    with pytest.raises(attest.DataError, match=words):
        attest.att(outcome, "t ~ a", simulated())


@pytest.mark.parametrize(
    ("store", "term"),
    [
        (lambda w: w.astype(str), "I(k == '2')"),
        (lambda w: w.astype(str), "I(k == 2)"),
        (lambda w: w.astype(str), "k.isin(['2', '7'])"),
        (lambda w: w.astype(str), "C(k.str.contains('2'))"),
        (lambda w: w.astype(str).astype("category"), "I(k == 2)"),
        (lambda w: (w / 10).astype("float32"), "I(k == 0.2)"),
        (lambda w: (w / 10).astype("Float32"), "I((k > 0.1) & (k <= 0.2))"),
        (lambda w: (w * 20).astype("int8").astype("category"), "I((k - 40)**2)"),
        (lambda w: w, "I(k & 1)"),
        (lambda w: w, "I(k.astype(str) == '2')"),
        (lambda w: w.map({1: "12", 2: "01", 3: "10"}), "C(k.astype(str).str[0])"),
        (lambda w: pd.Categorical(w, [3, 1, 2], ordered=True), "I(k > 1)"),
        (lambda w: w, "C(k, [[0], [1], [0]])"),
        (lambda w: w.astype(">i4"), "I(k == 2)"),
    ],
)
def test_expressions_see_the_values_that_the_user_sees(store, term):
    data = simulated()
    expected = attest.att("y ~ two", "t ~ two", data.assign(two=data.w == 2)).fit()
    result = attest.att(f"y ~ {term}", f"t ~ {term}", data.assign(k=store(data.w))).fit()
    assert answer(result) == pytest.approx(answer(expected))


def test_a_comparison_that_never_holds_is_warned_of():
    with pytest.warns(attest.AttestWarning, match="same in every row"):
        attest.att("y ~ I(kind == 'P')", "t ~ a", simulated())


@pytest.mark.parametrize(
    "formula",
    ["y ~ a + c | g", "y ~ a + (1 | g)", "y ~ a | g | c ~ b", "y ~ . || g", "y ~ event & w"],
)
def test_the_bars_of_other_programs(formula):
    with pytest.raises(attest.DataError, match=r"outside I\(\). For fixed effects, write \+ C"):
        attest.att(formula, "t", DATA)


def test_a_bar_within_a_call_stays():
    either = attest.att("y ~ I((a > 0) | (kind == '|'))", "t", DATA).fit()
    assert either.params.equals(attest.att("y ~ I(a > 0)", "t", DATA).fit().params)


@given(
    st.lists(
        st.tuples(
            st.sampled_from("++++-"),
            st.sampled_from(["a", "b", "c", "d", "a:b", "b*c", "0", "1", "(c + 1)", "(a + d + 0)"]),
        ),
        min_size=1,
        max_size=12,
    )
)
def test_a_long_sum_has_patsys_terms_in_patsys_order(parts):
    terms = " ".join(sign + term for sign, term in [("", "d"), *parts])
    theirs = [
        tuple(x.code for x in t.factors) for t in patsy.ModelDesc.from_formula(terms).rhs_termlist
    ]
    ours = parse(terms, "formula", response=False)
    assert (ours.intercept, ours.terms) == (() in theirs, tuple(filter(None, theirs)))
