"""Functions of a result's estimates."""

import math
import pickle

import numpy as np
import pytest
from cases import few_refits, quietly, simple_model, simulated
from hypothesis import given, settings
from hypothesis import strategies as st

import attest

pytestmark = few_refits


def kinds(result):
    return {note.kind for note in result.summary()._records}


@pytest.fixture(scope="module")
def result():
    return simple_model().fit("aipw", "HC0")


def test_a_ratio_has_the_delta_methods_variance_worked_by_hand(result):
    (_, a, b), cov = result.params, result.cov_params().loc[["EY1", "EY0"], ["EY1", "EY0"]]
    slopes = np.array([[1 / b, -a / b**2], [b, a]])
    ours = result.transform(lambda p: {"ratio": p.EY1 / p.EY0, "product": p.EY1 * p.EY0})
    np.testing.assert_allclose(ours.params, [a / b, a * b])
    np.testing.assert_allclose(ours.cov_params(), slopes @ cov @ slopes.T, rtol=1e-8)


def test_the_log_ratio_is_that_of_contrast_in_a_fit_and_its_bootstrap():
    fit = simple_model(groups="g").fit()
    for result in (fit, fit.bootstrap(20, seed=1)):
        ours = result.transform(lambda p: math.log(p["EY1"] / p["EY0"])).summary_frame()
        ratio = result.contrast()
        np.testing.assert_allclose(
            np.exp(ours[["lower", "upper"]])[:1], [ratio[["lower", "upper"]]]
        )
        np.testing.assert_allclose(ours[["std_err", "pvalue"]], [ratio[["log_std_err", "pvalue"]]])


@settings(max_examples=15)
@given(power=st.integers(-9, 9), shift=st.sampled_from([0, 1e3, -1e5]))
def test_the_outcomes_units_do_not_matter(result, power, shift):
    data = simulated().assign(y=lambda x: 10.0**power * (x.y + shift))
    other = simple_model(data).fit("aipw", "HC0")
    ours = other.transform(lambda p: np.log(p["EY1"] - p["EY0"]))
    assert ours.bse["value"] == pytest.approx(result.bse["ATT"] / result.params["ATT"], rel=1e-5)


def test_transforms_compose_and_keep_a_series_labels(result):
    back = result.transform(np.exp).transform(np.log)
    np.testing.assert_allclose(back.summary_frame(), result.summary_frame(), rtol=1e-6)
    assert list(back.params.index) == ["ATT", "EY1", "EY0"]
    np.testing.assert_allclose(back.contrast(), result.contrast(), rtol=1e-6)


def test_rare_events_keep_their_own_limits():
    data = simulated().assign(y=lambda x: 1 * (x.index % 37 == 0))
    result = simple_model(data).fit("ipw_ratio")
    ours = result.transform(lambda p: -100 * p["ATT"])
    np.testing.assert_allclose(ours.conf_int(), -100 * result.conf_int().iloc[:1, ::-1], rtol=1e-7)
    assert "rare_events" in kinds(ours)


def test_what_has_no_standard_error_passes_none_on():
    data = simulated().assign(g=lambda x: x.g.mask((x.t == 1) & (x.kind == "p"), 99))
    groups = quietly(simple_model(data, groups="g").fit_by, "kind", "aipw")
    ours = groups.transform(lambda p: {"with": p["p"] - p["q"], "without": p["r"] - p["q"]})
    assert ours.bse.isna().tolist() == [True, False] and "one_unit" in kinds(ours)
    assert groups.bootstrap(6, seed=0, scheme="bayesian").bse.isna().tolist() == [
        True,
        False,
        False,
    ]


def test_a_function_that_is_zero_but_for_rounding_has_no_test(result):
    assert result.transform(lambda p: p.EY1 - p.EY0 - p.ATT).pvalues.isna().all()


def test_a_denominator_near_zero_gets_a_note(result):
    near = result.params["ATT"] - result.bse["ATT"]
    assert "nonlinear" in kinds(result.transform(lambda p: 1 / (p["ATT"] - near)))
    assert "nonlinear" not in kinds(result.transform(lambda p: p["EY1"] / p["EY0"]))


def test_replicates_in_which_it_is_undefined_are_failures(result):
    boot = result.bootstrap(30, seed=1)
    edge = boot.draws["ATT"].quantile(0.2)
    with pytest.warns(attest.AttestWarning, match="the function is undefined"):
        ours = boot.transform(lambda p: math.log(p["ATT"] - edge))
    assert ours.n_failed == (boot.draws["ATT"] <= edge).sum() == 6


@pytest.mark.parametrize(
    ("function", "words"),
    [
        ("ATT / EY0", "takes a function"),
        (lambda p: p["ATE"], "asks for 'ATE', but params has 'ATT', 'EY1', 'EY0'"),
        (lambda p: [p["ATT"]], "not list"),
        (lambda p: p["ATT"] > 0, "not bool"),
        (lambda p: {}, "at least one number"),
        (lambda p: np.log(-p["ATT"]), "gives nan"),
        (lambda p: round(p["EY0"]), "does not change"),
    ],
)
def test_a_function_that_cannot_serve(result, function, words):
    with pytest.raises(attest.DataError, match=words):
        result.transform(function)


def test_a_function_that_has_changed_is_not_bootstrapped(result):
    prices = [1]
    ours = result.transform(lambda p: prices[0] * p["ATT"])
    prices[0] = 2
    with pytest.raises(attest.DataError, match="no longer gives"):
        ours.bootstrap(3)


def test_a_file_keeps_the_figures_but_not_the_function(result, tmp_path):
    ours = result.transform(lambda p: p["ATT"] ** 2)
    ours.save(tmp_path / "square.attest")
    for again in (attest.load(tmp_path / "square.attest"), pickle.loads(pickle.dumps(ours))):
        assert again.transform(np.sqrt).bse["value"] == pytest.approx(result.bse["ATT"])
        with pytest.raises(attest.DataError, match="your own function"):
            again.bootstrap(3)
