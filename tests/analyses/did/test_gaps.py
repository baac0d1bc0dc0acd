"""A gap costs a panel only what it must."""

import numpy as np
import pytest
from cases import did_model, few_refits, says, staggered
from hypothesis import given, settings
from hypothesis import strategies as st

import attest

pytestmark = few_refits


DATA = staggered(80, periods=6)


def table(data, outcome="y ~ z", **options):
    study = did_model(data, outcome, weights="w", **options).fit(cov_type="HC0")
    return study.aggregate("event").summary_frame().to_numpy()


@settings(max_examples=15)
@given(
    st.sampled_from(["z", "w"]),
    st.sampled_from([0.3, 1]),
    st.sampled_from(["never", "not_yet"]),
    st.sampled_from(["varying", "universal"]),
    st.sampled_from(["drop", "keep"]),
)
def test_gaps_that_no_cell_reads(name, share, control, base, unbalanced):
    """Nothing is read of the treated once treated, or of anyone after the last base, 2004."""
    unread = (DATA["on"] == 1) | (DATA["year"] > 2004)
    gaps = unread & (np.random.default_rng(0).random(len(DATA)) < share)
    options = {"control": control, "base": base, "unbalanced": unbalanced, "missing": "raise"}
    ours = table(DATA.assign(**{name: DATA[name].mask(gaps)}), "y ~ z + np.abs(z)", **options)
    np.testing.assert_allclose(ours, table(DATA, "y ~ z + np.abs(z)", **options))


def test_two_periods_with_regressors_and_weights_from_the_first_alone():
    data = DATA.query("year in [2002, 2003] and first != 2005")
    later = data["year"] == 2003
    sparse = data.assign(z=data["z"].mask(later), w=data["w"].mask(later, 0))
    np.testing.assert_allclose(table(sparse), table(data))


def test_a_gap_that_is_read_costs_its_unit_and_no_more():
    unit = DATA.loc[DATA["first"] == 0, "id"].iloc[0]
    gaps = ((DATA["id"] == unit) & (DATA["year"] == 2004)) | (DATA["year"] == 2006)
    data = DATA.assign(z=DATA["z"].mask(gaps))
    np.testing.assert_allclose(table(data), table(DATA[DATA["id"] != unit]))
    assert says(did_model(data, "y ~ z").fit(), "missing_values", "1 row ", "z (1)")
    with pytest.raises(attest.DataError, match="1 row with missing values"):
        table(data, missing="raise")


def test_a_lag_costs_the_first_period():
    data = DATA.assign(z=DATA["z"].mask(DATA["year"] == 2001))
    np.testing.assert_allclose(table(data), table(DATA[DATA["year"] > 2001]))


@pytest.mark.parametrize("unit", ["id", None])
@pytest.mark.parametrize("treatment", ["I(year >= law)", "I(law + 1)", "I(since >= 0)"])
def test_a_gap_that_may_mean_never(treatment, unit):
    law = DATA["first"].where(DATA["first"] > 0)
    data = DATA.assign(law=law, since=DATA["year"] - law)
    with pytest.raises(
        attest.DataError, match=f"missing in {law.isna().sum()} rows. If a gap means never"
    ):
        did_model(data, "y ~ 1", treatment, unit=unit)


@pytest.mark.parametrize("treatment", ["I(year >= first)", "I(first + 1)"])
def test_a_zero_that_may_mean_never(treatment):
    with pytest.raises(attest.DataError, match="where first is 0 treated from the start"):
        did_model(DATA, "y ~ 1", treatment)
    mended = table(DATA, treatment="I((year >= first) & (first > 0))")
    np.testing.assert_allclose(mended, table(DATA))


@pytest.mark.parametrize("term", ["C(id // 40)", "I(z * (id >= 40))"])
def test_a_term_may_use_the_units_id(term):
    data = DATA.assign(stored=DATA["id"] // 40 * (1 if term.startswith("C") else DATA["z"]))
    np.testing.assert_allclose(table(data, f"y ~ {term}"), table(data, "y ~ stored"))
