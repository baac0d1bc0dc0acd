"""overlap="drop" gives what the data without those rows would."""

import numpy as np
import pandas as pd
import pytest
from cases import (
    METHODS,
    answer,
    every_method,
    few_refits,
    kinds,
    note,
    quietly,
    simulated,
    text,
)
from sklearn.linear_model import LinearRegression, LogisticRegression

import attest

pytestmark = few_refits
FORMULAS = "y ~ bs(a, df=4) + kind", "t ~ a + kind"


def with_a_lonely_level(n=400):
    data = simulated(n)
    data.loc[data.index[data.t == 1][:4], "kind"] = "lonely"
    return data, data[data.kind != "lonely"]


@every_method
def test_each_method_equals_a_fit_without_the_rows(method):
    data, rest = with_a_lonely_level()
    options = {"weights": "w", "groups": "g"}
    with pytest.raises(attest.OverlapError):
        attest.att(*FORMULAS, data, **options).fit(method)
    with pytest.warns(attest.OverlapWarning, match=f"left out 4 of the {data.t.sum()} treated"):
        result = attest.att(*FORMULAS, data, overlap="drop", **options).fit(method)
    alone = attest.att(*FORMULAS, rest, **options).fit(method)
    pd.testing.assert_frame_equal(result.summary_frame(), alone.summary_frame())
    pd.testing.assert_series_equal(result.weights, alone.weights)


def test_the_summary_the_bootstrap_and_a_saved_file_keep_the_smaller_population(tmp_path):
    data, rest = with_a_lonely_level()
    with pytest.raises(attest.OverlapError, match="overlap='drop'"):
        attest.att(*FORMULAS, data).fit()
    model = attest.att(*FORMULAS, data, overlap="drop")
    result = quietly(model.fit, "aipw", "jackknife", {"groups": "g"})
    alone = attest.att(*FORMULAS, rest).fit("aipw", "jackknife", {"groups": "g"})
    assert answer(result) == pytest.approx(answer(alone))
    boot = result.bootstrap(5, seed=0)
    np.testing.assert_allclose(boot.draws, alone.bootstrap(5, seed=0).draws)
    result.save(tmp_path / "fit.attest")
    loaded = attest.load(tmp_path / "fit.attest")
    assert loaded.model._design.spec.drop_incomparable
    for shown in (result, boot, loaded, result.balance(), quietly(model.check)):
        assert kinds(shown).count("incomparable_dropped") == 1


def test_it_repeats_until_none_is_left_and_changes_nothing_if_all_overlap():
    data, rest = with_a_lonely_level()
    data["other"] = data.index.isin(data.index[data.t == 1][4:7])
    model = attest.att("y ~ a + other", "t ~ a + kind", data, overlap="drop")
    with pytest.warns(attest.OverlapWarning, match="left out 7 of") as caught:
        result = model.fit()
    assert len(caught) == 1 and result.nobs == 393
    assert kinds(result).count("incomparable_dropped") == 1
    clean = attest.att(*FORMULAS, rest, overlap="drop").fit()
    assert text(clean.summary()) == text(attest.att(*FORMULAS, rest).fit().summary())


def test_a_comparison_has_one_population():
    data, rest = with_a_lonely_level()
    formulas = "y ~ a", "t ~ a + kind"  # `or` alone would keep the rows
    with pytest.warns(attest.OverlapWarning, match="left out 4"):
        comparison = attest.att(*formulas, data, overlap="drop").compare(["raw", *METHODS])
    expected = attest.att(*formulas, rest).compare(["raw", *METHODS])
    np.testing.assert_allclose(comparison.cov_params(), expected.cov_params())
    assert comparison.nobs == len(rest)


@pytest.mark.parametrize("groups", [None, "g"])
def test_it_applies_within_each_subgroup(groups):
    data = simulated(900).assign(half=lambda x: x.index % 2)
    data = data.query("not (half == 1 and kind == 'r' and t == 0)")
    with pytest.warns(attest.OverlapWarning, match="1: overlap='drop' left out"):
        by = attest.att(*FORMULAS, data, groups=groups, overlap="drop").fit_by("half")
    rest = data.query("not (half == 1 and kind == 'r')")
    expected = attest.att(*FORMULAS, rest, groups=groups).fit_by("half")
    pd.testing.assert_frame_equal(by.table, expected.table)
    np.testing.assert_allclose(by.cov_params(), expected.cov_params())
    assert note(by, "incomparable_dropped").startswith("1: ")


def test_learners_and_supplied_scores():
    data, rest = with_a_lonely_level()
    formulas = "y ~ a + kind", "t ~ a + kind"
    learners = {
        "ps_learner": LogisticRegression(),
        "outcome_learner": LinearRegression(),
        "seed": 0,
    }
    result = quietly(attest.att(*formulas, data, overlap="drop", **learners).fit)
    assert answer(result) == pytest.approx(answer(attest.att(*formulas, rest, **learners).fit()))
    score = pd.Series(np.where(data.kind == "lonely", 1, 0.45))
    result = quietly(attest.att("y ~ a", "t ~ a", data, propensity=score, overlap="drop").fit)
    expected = attest.att("y ~ a", "t ~ a", rest, propensity=score).fit()
    assert answer(result) == pytest.approx(answer(expected))


def test_it_raises_if_no_treated_would_be_left_and_refuses_other_values():
    data = simulated().assign(z=lambda x: x.t + x.a / 10)
    with pytest.raises(attest.OverlapError, match="No comparable controls"):
        attest.att("y ~ a", "t ~ z", data, overlap="drop").fit()
    with pytest.raises(attest.DataError, match="value of overlap"):
        attest.att("y ~ a", "t ~ a", data, overlap="trim")


@pytest.mark.parametrize("alpha", [None, 0.05])
def test_a_monte_carlo_study_drops_too(alpha):
    def design(rng):
        return with_a_lonely_level(int(rng.integers(200, 300)))[0]

    options = {"truth": 0.3, "methods": ["aipw"], "reps": 3, "seed": 0, "alpha": alpha}
    study = attest.simulate.monte_carlo(design, *FORMULAS, overlap="drop", **options)
    assert study.table["failures"].tolist() == [0]
