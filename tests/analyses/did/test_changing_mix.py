"""Cross-sections whose mix changes. The oracles are WeightIt's figures and plain regressions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import SHARED, did_model, few_refits, needs_shared, quietly, shared_data, staggered
from hypothesis import given, settings
from hypothesis import strategies as st

import attest

pytestmark = few_refits
METHODS = ["aipw_ratio", "ipw_ratio", "or", "hir", "lik2", "aipw", "ipwra"]


def drifting(noise=1.0, seed=0):
    """The effect is 1 + x, and the treated's x rises."""
    rng = np.random.default_rng(seed)
    t, d = rng.integers(0, 2, (2, 400))
    x = rng.standard_normal(400) + 0.8 * t * d
    y = x + t * x / 2 + t * d * (1 + x) + noise * rng.standard_normal(400)
    return pd.DataFrame({"y": y, "x": x, "t": t, "d": d})


@needs_shared
def test_the_reference_table():
    columns = {"kielmc": ("nearinc", "y81"), "injury": ("highearn", "afchnge")}
    for row in pd.read_csv(SHARED / "reference/cross_sections.csv").itertuples():
        group, time = columns[row.data]
        formula = f"{row.outcome} ~ {row.covariates}"
        model = attest.did(formula, group, shared_data(row.data), time=time)
        result = quietly(model.fit, row.method, "HC0")
        assert result.params.item() == pytest.approx(row.estimate, rel=1e-6)
        assert result.bse.item() == pytest.approx(row.se, rel=1e-5)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.sampled_from(["aipw_ratio", "or", "aipw", "ipwra"]))
def test_without_noise_it_is_the_effect_on_the_later_treated(seed, method):
    data = drifting(0, seed)
    result = quietly(attest.did("y ~ x", "d", data, time="t").fit, method, "HC0")
    assert result.params.item() == pytest.approx(1 + data.query("d == t == 1").x.mean())


def test_a_fixed_composition_misses_that():
    data = drifting(0)
    fixed = attest.did("y ~ x", "d", data, time="t", composition="fixed").fit(cov_type="HC0")
    assert fixed.params.item() == pytest.approx(1 + data.query("d == 1").x.mean())


@pytest.mark.parametrize("method", METHODS)
def test_without_regressors_it_is_the_interaction_of_least_squares(method):
    data = drifting()
    ours = attest.did("y ~ 1", "d", data, time="t").fit(method, "HC0")
    theirs = smf.ols("y ~ d * t", data).fit(cov_type="HC0")
    assert ours.params.item() == pytest.approx(theirs.params["d:t"])
    assert ours.bse.item() == pytest.approx(theirs.bse["d:t"])


def test_a_cohort_counts_by_its_share_of_the_period():
    data = staggered(200).sample(frac=0.7, random_state=0)
    study = did_model(data, unit=None).fit(cov_type="HC0")
    sizes = data.query("year == 2005")["first"].value_counts()[[2003, 2005]]
    expected = np.average(study.params.xs(2005, level="time"), weights=sizes)
    assert study.aggregate("time").params[2005] == pytest.approx(expected)
