"""`model.trim`."""

import pandas as pd
import pytest
from cases import (
    answer,
    assert_all_give,
    base,
    few_refits,
    kinds,
    lalonde,
    says,
    simulated,
)

import attest
from attest._notes import Topic

pytestmark = few_refits


BASE = (2.75, 0.678924)


def both(terms, data, **options):
    return attest.att(f"y ~ {terms}", f"t ~ {terms}", data, **options)


def with_level(name, arm):
    """The base case, with two more rows in one arm at a level of their own."""
    extra = pd.DataFrame({"x": name, "t": arm, "y": [50, 70]}, index=[10, 11])
    return pd.concat([base().assign(x=base().x.map({0: "m", 1: "n"})), extra])


def test_poor_overlap_warns_with_figures_and_trimming_is_the_remedy():
    model = lalonde("psid")
    with pytest.warns(attest.OverlapWarning, match="effective number of controls") as caught:
        result = model.fit("ipw_ratio")
    data, p = attest.datasets.load_lalonde("psid"), result.propensity
    odds = (p / (1 - p))[data.treat == 0]
    assert f"is {odds.sum() ** 2 / (odds @ odds):.1f} (of 2,490)" in str(caught[0].message)
    assert f"{odds.max() / odds.sum():.1%}" in str(caught[0].message)
    assert caught[0].filename == __file__

    trimmed = model.trim(0.8).fit("ipw_ratio")
    x = " + ".join(data.columns.drop(["treat", "re78"]))
    fresh = attest.att("re78 ~ 1", f"treat ~ {x}", data[p <= 0.8]).fit("ipw_ratio")
    assert answer(trimmed) == pytest.approx(answer(fresh))
    lost = f"{(p[data.treat == 1] > 0.8).sum()} of 185 treated rows"
    for shown in (trimmed, trimmed.bootstrap(5, seed=0)):
        assert says(shown, "trimmed", lost) and kinds(shown, Topic.POPULATION) == ["trimmed"]


def test_trimming_removes_separated_rows():
    data = with_level("a", 1)
    assert_all_give(both("x", data).trim(0.99), BASE)
    assert_all_give(attest.att("y ~ x", "t ~ 1", data).trim(0.99), BASE, ["or", "aipw"])
    with pytest.raises(attest.OverlapError, match="leaves too few"):
        both("x", data).trim(0.01)
    with pytest.raises(attest.DataError, match="between 0 and 1"):
        both("x", data).trim(90)


def test_trimming_moves_no_row_to_the_other_arm():
    data = simulated().assign(dose=lambda x: x.a + 2 * x.c)
    data["high"] = data.dose > data.dose.median()
    results = [
        attest.att("y ~ b", f"{t} ~ a", data).trim(0.6).fit()
        for t in ("I(dose > dose.median())", "high")
    ]
    assert answer(results[0]) == answer(results[1])


def test_trimming_away_the_named_reference_level_or_a_calibrated_one():
    data = with_level("a", 1)
    result = both("C(x, Treatment('a'))", data).trim(0.99).fit(cov_type="HC0")
    assert answer(result) == pytest.approx(BASE, abs=1e-6)
    assert "whole_sample_coding" in kinds(result)
    assert_all_give(both("1", data, calibrate="x").trim(0.99), BASE, ["lik_cal"])
