"""A student's own estimators, several sizes, and a truth that depends on the sample."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from cases import few_refits, says, text

import attest
from attest.simulate import monte_carlo, qin_zhang

pytestmark = few_refits


def gap(data):
    arms = data.groupby("t")["y"]
    return arms.mean().diff().iloc[1], np.sqrt((arms.var(ddof=0) / arms.size()).sum())


def test_an_own_estimator_gets_the_figures_of_the_same_method():
    methods = {"mine": gap, "point": lambda x: gap(x)[0], "ours": "raw"}
    study = monte_carlo(
        qin_zhang, "y ~ 1", "t", truth=3, methods=methods, reps=30, seed=1, cov_type="HC0"
    )
    table = study.table
    pd.testing.assert_series_equal(table.loc["mine"], table.loc["ours"], check_names=False)
    assert table.loc["point", "sd"] == pytest.approx(study.estimates["mine"].std())
    assert table.loc["point", ["coverage", "std_err"]].isna().all()
    assert "SD std err" in text(study.summary())


def test_workers_run_an_own_estimator_on_the_same_samples():
    options = {"truth": 0, "methods": {"mean": lambda x: x["y"].mean()}, "reps": 4, "seed": 1}
    one, two = (monte_carlo(qin_zhang, n_jobs=n_jobs, **options) for n_jobs in (1, 2))
    pd.testing.assert_frame_equal(one.estimates, two.estimates)


def test_each_size_is_a_study_of_its_own():
    def study(n):
        models = {"right": "y ~ x1 + x2", "wrong": "y ~ 1"}
        methods = {"mine": gap, "aipw": "aipw"}
        return monte_carlo(
            qin_zhang, models, "t ~ x1", truth=2, methods=methods, n=n, reps=4, seed=1
        )

    both = study([150, 300])
    pd.testing.assert_frame_equal(both.table.loc[300], study(300).table)
    assert both.plot().axes[0].get_title() == "n = 150, OR right"
    plt.close("all")


def test_a_truth_from_the_sample():
    def design(rng, n):
        return pd.DataFrame({"effect": rng.standard_normal(n)})

    def mean(data):
        return data["effect"].mean()

    methods = {"high": lambda x: (mean(x) + 1, 0.6)}
    table = monte_carlo(design, truth=mean, methods=methods, n=5, reps=9, seed=1).table
    assert table.loc["high", ["bias", "sd", "coverage"]].tolist() == pytest.approx([1, 0, 1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": [gap]}, "labels"),
        ({"methods": {"a": lambda x: x}}, "'a' must return an estimate"),
        ({"methods": {"a": "aipw"}}, "need the outcome and the treatment"),
        ({"truth": lambda x: None}, "must give a number"),
        ({"design": lambda rng: None, "n": [10]}, "sample size as n"),
        ({"n": []}, "n must be an integer"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(attest.DataError, match=message):
        monte_carlo(
            **{"design": qin_zhang, "truth": 2, "methods": {"a": gap}, "reps": 2, **options}
        )


def test_a_sample_without_a_usable_standard_error_is_a_failure():
    def sometimes(data):
        return data["x1"].mean(), 1.0 if data["x1"].mean() > 0 else np.nan

    methods = {"some": sometimes, "all": lambda x: x["x1"].mean()}
    with pytest.warns(attest.AttestWarning, match="failed"):
        study = monte_carlo(qin_zhang, truth=0, methods=methods, reps=20, seed=1)
    assert study.table.loc["some", "failures"] == (study.estimates["all"] <= 0).sum() > 0


def test_options_that_reach_no_estimator_are_refused_or_noted():
    given = {"truth": 2, "reps": 3, "seed": 1, "subset": "x1 > -1"}
    with pytest.raises(attest.DataError, match="subset= is for attest's methods"):
        monte_carlo(qin_zhang, methods={"mine": gap}, **given)
    study = monte_carlo(qin_zhang, "y ~ x1", "t", methods={"mine": gap, "or": "or"}, **given)
    assert says(study, "own_estimators", "subset")


def test_an_own_estimator_that_meets_an_empty_stratum_has_failed():
    def in_the_tail(data):
        return data[data["x1"] > 2].groupby("t")["y"].mean().loc[[0, 1]].diff().iloc[1]

    def lacks_an_arm(data):
        return float(data.loc[data["x1"] > 2, "t"].nunique() < 2)

    methods = {"tail": in_the_tail, "lacks": lacks_an_arm}
    with pytest.warns(attest.AttestWarning, match="failed"):
        study = monte_carlo(qin_zhang, truth=0, methods=methods, n=100, reps=20, seed=1)
    assert study.table.loc["tail", "failures"] == study.estimates["lacks"].sum() > 0
    assert says(study, "failed_samples", "KeyError")


def test_a_query_sees_the_names_of_the_caller():
    least, given = -1, {"truth": 2, "methods": ["or"], "reps": 2, "seed": 1}
    named = monte_carlo(qin_zhang, "y ~ x1", "t", subset="x1 > @least", **given)
    written = monte_carlo(qin_zhang, "y ~ x1", "t", subset=f"x1 > {least}", **given)
    pd.testing.assert_frame_equal(named.estimates, written.estimates)
