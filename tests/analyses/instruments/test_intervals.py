"""The inverted test. The oracles are Fieller's quadratic, and Welch's test of y - effect * d."""

import numpy as np
import pytest
from cases import few_refits, instrument_model, kinds, lottery, note, quietly, says, text
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import attest

pytestmark = few_refits
#: An instrument that moves nobody, but does move the outcome. So its set is two rays.
USELESS = lottery(compliers=0).assign(y=lambda x: x.y + 2 * x.z)


def quadratic(result, alpha):
    """Return the coefficients of (a - r b)^2 - z^2 var(a - r b), which is negative in the set."""
    (a, b), z = result.params.iloc[1:], stats.norm.isf(alpha / 2)
    (aa, ab), (_, bb) = z**2 * result.cov_params().to_numpy()[1:, 1:]
    return np.array([b * b - bb, -2 * (a * b - ab), a * a - aa])


@settings(max_examples=40)
@given(
    seed=st.integers(0, 10**6),
    compliers=st.sampled_from([0.02, 0.1, 0.5]),
    alpha=st.sampled_from([0.01, 0.05, 0.5]),
    unit=st.sampled_from([1e-6, 1, -1e6]),
)
def test_the_set_is_fiellers(seed, compliers, alpha, unit):
    data = lottery(200, seed, compliers)
    result = quietly(instrument_model(data.assign(y=unit * data.y)).fit, "aipw", "HC0")
    coefficients, limits = quadratic(result, alpha), result.conf_int(alpha).iloc[0].to_numpy()
    roots, pieces = np.sort(np.roots(coefficients)), result._estimate.accepted(alpha)
    if coefficients[0] > 0:
        np.testing.assert_allclose(limits, roots, rtol=1e-7)
    elif np.isreal(roots).all():
        np.testing.assert_allclose(pieces, [(-np.inf, roots[0]), (roots[1], np.inf)], rtol=1e-7)
    else:
        assert pieces == [(-np.inf, np.inf)]
    unbounded = limits.tolist() == [-np.inf, np.inf]
    assert unbounded == (coefficients[0] <= 0) == (result.pvalues["first stage"] >= alpha)
    assert unbounded == ("unbounded_interval" in kinds(result.summary(alpha)))


@pytest.mark.parametrize("compliers", [0.02, 0.5])
@pytest.mark.parametrize("effect", [-3, 0, 1.5])
def test_a_pvalue_is_that_of_the_instruments_effect_on_what_is_left(compliers, effect):
    data = lottery(150, compliers=compliers)
    result = attest.late("y ~ 1", "d", "z", data).fit("ipw_ratio")
    left = attest.ate(f"I(y - {effect} * d) ~ 1", "z", data).fit("ipw_ratio")
    for test in (result.t_test, result.wald_test):
        assert test(f"LATE = {effect}").pvalue == pytest.approx(left.pvalues["ATE"], rel=1e-6)
    assert result.t_test(f"-2 * LATE = {-2 * effect}").pvalue == pytest.approx(left.pvalues["ATE"])
    assert result.pvalues["LATE"] == pytest.approx(result.pvalues["reduced form"])


def test_wald_is_the_estimate_plus_or_minus():
    result = instrument_model(lottery(compliers=0.1)).fit(cov_type="HC0")
    estimate, error = result.params["LATE"], result.bse["LATE"]
    limits = stats.norm.interval(0.9, estimate, error)
    np.testing.assert_allclose(result.conf_int(0.1, kind="wald").loc["LATE"], limits)
    pvalue = result.summary_frame(kind="wald").loc["LATE", "pvalue"]
    assert pvalue == pytest.approx(2 * stats.norm.sf(abs(estimate / error)))
    assert says(result.summary(kind="wald"), "wald_interval")
    with pytest.raises(attest.DataError, match="choices are fieller, wald"):
        result.conf_int(kind="percentile")


def test_an_outcome_that_the_treatment_determines_has_no_uncertainty():
    result = attest.late("I(3 + 2 * d) ~ 1", "d", "z", lottery()).fit("ipw_ratio")
    np.testing.assert_allclose(result.conf_int().loc["LATE"], 2, atol=1e-6)
    assert result.pvalues["LATE"] < 1e-6


@pytest.fixture(scope="module")
def useless():
    return instrument_model(USELESS).fit("aipw", "HC0")


def test_the_summary_gives_an_unbounded_set_and_the_reason(useless):
    low, high = np.sort(np.roots(quadratic(useless, 0.05)))
    said = str(note(useless, "unbounded_interval"))
    assert f"up to {low:.1f}"[:-2] in said and f"from {high:.1f}"[:-2] in said
    assert says(useless, "weak_instrument", f"{useless.first_stage_f:.1f}")
    assert "[-inf, inf]" in text(attest.table([useless], beneath="interval"))


def test_whatever_is_made_of_an_unbounded_effect_is_unbounded(useless):
    other = attest.late("y ~ a", "e", "z", USELESS.assign(e=USELESS.z)).fit("aipw", "HC0")
    both = attest.stack({"weak": useless, "strong": other})
    made = [
        useless.bootstrap(40, seed=0),
        useless.transform(lambda p: 100 * p["LATE"] + p["first stage"]),
        quietly(attest.pool, [useless, useless]),
        useless.model.compare(["aipw", "or"], "HC0"),
        both,
        both.transform(lambda p: p["weak:LATE"] - p["strong:LATE"]),
    ]
    for result in made:
        assert result.conf_int().iloc[0].tolist() == [-np.inf, np.inf]
        assert "unbounded" in text(result) and 0 <= result.pvalues.iloc[0] <= 1
    assert both.pvalues.iloc[0] == useless.pvalues.iloc[0]
    assert made[0].plot().axes[0].get_legend_handles_labels()[1][-1].endswith("unbounded")
    assert "aipw (unbounded)" in [x.get_text() for x in made[3].plot().axes[0].get_yticklabels()]


def test_subgroups_with_a_weak_instrument_have_no_joint_test(useless):
    groups = useless.model.fit_by("kind", "aipw", "HC0")
    with pytest.raises(attest.DataError, match="instrument is weak for p, q, r"):
        groups.test_equal()
    assert says(groups, "weak_instrument", "p, q, r")
    with pytest.raises(attest.DataError, match="instrument's ratio"):
        useless.wald_test("LATE = 0, first stage = 0")


def test_the_set_agrees_with_the_test_when_few_are_treated():
    row = np.arange(100)
    data = {"y": np.sin(1.7 * row) + 0.35 * (row >= 50), "d": row == 50, "z": row >= 50}
    result = attest.late("y ~ 1", "d", "z", data).fit()
    (_, below), (above, _) = result._estimate.accepted(0.05)
    assert below < 0 < above and result.pvalues["LATE"] < 0.05
    for limit in (below, above):
        assert result.t_test(([1, 0, 0], [limit])).pvalue == pytest.approx(0.05)


def test_only_the_effects_own_summary_gives_its_set(useless):
    for made in (quietly(attest.pool, [useless, useless]), useless.transform(lambda p: p.iloc[2])):
        assert says(made, "unbounded_interval", "LATE's") and "confidence set" not in text(made)
    assert "instrument is weak" in text(attest.table([useless], stars=True))


def test_the_mean_of_two_methods_is_unbounded_if_they_are(useless):
    mean = useless.model.compare(["aipw", "or"], "HC0").transform(lambda p: p.mean())
    assert np.isinf(mean.conf_int()).all(axis=None)
