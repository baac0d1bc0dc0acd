"""If trends are not parallel. The oracles are the reference table, and sums by hand."""

import numpy as np
import pandas as pd
import pytest
from cases import SHARED, did_model, few_refits, needs_shared, quietly, shared_data, staggered
from hypothesis import given, settings
from hypothesis import strategies as st

import attest

pytestmark = few_refits
DATA = staggered(150, periods=6)


def events(data=DATA, cov_type=None, start=-3, **options):
    return did_model(data, **options).fit(cov_type=cov_type).aggregate("event", start, 1)


@pytest.fixture(scope="module")
def universal():
    return events(base="universal", cov_type="HC0")


@needs_shared
def test_the_reference_table():
    for row in pd.read_csv(SHARED / "reference/trends.csv").itertuples():
        unit, data = {"castle": "sid", "mpdta": "countyreal"}[row.data], shared_data(row.data)
        model = attest.did(
            row.outcome_formula, "first_treat", data, time="year", unit=unit, base="universal"
        )
        own = quietly(model.fit, cov_type="HC0").aggregate("event", row.min_event, row.max_event)
        bounds = own.sensitivity(None if np.isnan(row.event) else row.event)
        for name, value in getattr(bounds, row.kind)(row.M).iloc[0].items():
            assert value == pytest.approx(getattr(row, name), abs=1e-6), (row, name)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(0, 5), st.sampled_from([0, 1]))
def test_the_bounds_add_the_largest_change_once_for_each_period(universal, size, event):
    beta, row = universal.params, universal.sensitivity(event).relative(size).iloc[0]
    reach = size * (event + 1) * np.abs(np.diff([beta[-3], beta[-2], 0])).max()
    np.testing.assert_allclose(row[:2], [beta[event] - reach, beta[event] + reach])
    assert row["ci_lower"] < row["lower"] <= row["upper"] < row["ci_upper"]


def test_with_no_violation_it_is_the_usual_interval():
    own = events(base="universal")
    np.testing.assert_allclose(own.sensitivity(0).relative(0).iloc[0, 2:], own.conf_int().loc[0])


def test_every_change_that_a_varying_base_shows_is_read(universal):
    varying = events(cov_type="HC0", start=-2).sensitivity()
    pd.testing.assert_frame_equal(varying.relative(), universal.sensitivity().relative())


def test_smoothness_cancels_a_straight_line():
    one = DATA.query("first != 2003")
    tilted = one.assign(y=one.y + 0.7 * (one["first"] > 0) * (one.year - 2000))
    tables = (events(x, "HC0").sensitivity().smoothness([0, 0.1]) for x in (one, tilted))
    np.testing.assert_allclose(*tables, atol=1e-6)


def test_the_interval_reaches_0_at_the_breakdown_values(universal):
    bounds = universal.sensitivity()
    for table in bounds.relative(bounds.breakdown), bounds.smoothness(bounds.breakdown_smoothness):
        assert table["ci_lower"].item() == pytest.approx(0, abs=1e-4)
    assert f"{bounds.breakdown:.2f}" in str(bounds.summary())
    assert bounds.plot().axes[0].lines[-1].get_xdata()[0] == bounds.breakdown
    assert "slope" in bounds.plot(kind="smoothness").axes[0].get_xlabel()


def test_a_loaded_study_gives_the_same(tmp_path):
    own = events()
    own.save(tmp_path / "events")
    loaded = attest.load(tmp_path / "events")
    pd.testing.assert_frame_equal(loaded.sensitivity().relative(), own.sensitivity().relative())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: x.sensitivity(-2), "from 0 on"),
        (lambda x: x.sensitivity().relative(-1), "at least 0"),
        (lambda x: x.sensitivity(alpha=5), "alpha"),
        (lambda x: did_model(DATA).fit().aggregate("event", 0).sensitivity(), "one before it"),
        (lambda x: did_model(DATA).fit().aggregate("cohort").sensitivity(), "event"),
        (
            lambda x: events(DATA.query("first != 2003 and year != 2003")).sensitivity(),
            "evenly|one",
        ),
    ],
)
def test_refusals(universal, call, message):
    with pytest.raises(attest.DataError, match=message):
        call(universal)


def test_it_says_when_the_cohorts_change(universal):
    assert "Not every cohort" in str(universal.sensitivity().summary())
    assert "Not every cohort" not in str(events(start=-2, base="universal").sensitivity().summary())
