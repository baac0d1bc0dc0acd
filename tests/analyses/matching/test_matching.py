"""Matching. The oracles are Stata, a search of all the distances, and identities."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import (
    SHARED,
    base,
    birth_weights,
    kinds,
    needs_shared,
    quietly,
    says,
    shared_data,
    simple_model,
    simulated,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from sklearn.linear_model import LinearRegression

import attest
from attest import Matching

F = "mbsmoke ~ mmarried + mage + I(mage**2) + fbaby + medu"
EXACT = ["prenatal1", "mmarried", "fbaby"]
both_methods = pytest.mark.parametrize("method", ["psmatch", "nnmatch"])
every_estimand = pytest.mark.parametrize("build", [attest.att, attest.atu, attest.ate])


@pytest.mark.parametrize(
    ("build", "formulas", "method", "estimate", "error"),
    [  # from the manual of Stata's teffects
        (attest.att, ("bweight ~ 1", F), "psmatch", -236.7848, 26.57789),
        (attest.ate, ("bweight ~ 1", F), Matching("score", 4), -224.006, 29.88627),
        (
            attest.ate,
            ("bweight ~ 1", "mbsmoke ~ mage + prenatal1 + mmarried + fbaby"),
            Matching("mahalanobis", adjust=False),
            -240.3306,
            28.43006,
        ),
        (
            attest.ate,
            ("bweight ~ mage + fage", "mbsmoke ~ mage + fage"),
            Matching("mahalanobis", exact=EXACT),
            -223.8389,
            26.19973,
        ),
    ],
)
def test_statas_figures(build, formulas, method, estimate, error):
    result = quietly(build(*formulas, birth_weights()).fit, method, "HC0")
    assert result.params.iloc[0] == pytest.approx(estimate, abs=5e-4)
    assert result.bse.iloc[0] == pytest.approx(error, rel=5e-4)
    assert np.ptp(result.conf_int().iloc[0]) == pytest.approx(2 * 1.959964 * result.bse.iloc[0])


@needs_shared
def test_the_reference_table():
    table = pd.read_csv(SHARED / "reference/matching.csv").replace({np.nan: None})
    for row in table.itertuples():
        build, exact = getattr(attest, row.estimand.lower()), row.exact and row.exact.split(" + ")
        model = build(row.outcome_formula, row.treatment_formula, shared_data(row.data))
        result = quietly(model.fit, Matching(row.on, row.neighbors, row.adjust, exact))
        assert result.params.iloc[0] == pytest.approx(row.estimate, rel=1e-6)
        tolerance = 5e-4 if "Stata" in row.source else 1e-6
        assert result.bse.iloc[0] == pytest.approx(row.se, rel=tolerance)


def searched(data, k, targets, exact):
    """Return each row's shares in every other, from all the distances."""
    x = data[["a", "b"]].to_numpy()
    distances = cdist(x, x, "mahalanobis", VI=np.linalg.inv(np.cov(x.T)))
    t, cell = data.t.to_numpy(), data.event.to_numpy() * exact
    distances[(t == t[:, None]) | (cell != cell[:, None])] = np.inf
    near = distances <= np.sort(distances)[:, [k - 1]] + 1e-9
    return near / near.sum(axis=1, keepdims=True) * np.isin(t, targets)[:, None]


@settings(max_examples=25)
@given(
    st.integers(0, 999),
    st.integers(1, 4),
    st.sampled_from([0, 1, 6]),
    st.sampled_from([("att", [1]), ("atu", [0]), ("ate", [0, 1])]),
    st.booleans(),
)
def test_the_tree_finds_what_a_full_search_does(seed, k, digits, estimand, exact):
    data = simulated(90, seed).round({"a": digits, "b": digits})
    shares, sign = searched(data, k, estimand[1], exact), 2 * data.t - 1
    method = Matching("mahalanobis", k, False, "event" if exact else None)
    result = quietly(simple_model(data, build=getattr(attest, estimand[0])).fit, method)
    target = data.t.isin(estimand[1])
    assert result.params.iloc[0] == pytest.approx(
        (sign * (data.y - shares @ data.y))[target].mean()
    )
    np.testing.assert_allclose(result.weights, target + shares.sum(axis=0))
    listed, pairs = np.zeros_like(shares), result.matches
    listed[pairs["row"], pairs["match"]] = pairs["share"]
    np.testing.assert_allclose(listed, shares)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_adjustment_is_a_regression_weighted_by_use(family):
    data = simulated()
    uses, used = searched(data, 1, [1], False).sum(axis=0), sm.add_constant(data[["a", "c"]])
    kind = getattr(sm.families, family.title())()
    rows = uses > 0
    fitted = sm.GLM(data.amount[rows], used[rows], kind, var_weights=uses[rows]).fit()
    result = simple_model(data, "amount", family=family).fit("nnmatch")
    assert result.params["EY0"] == pytest.approx(fitted.predict(used)[data.t == 1].mean())


@both_methods
def test_a_saturated_case_gives_the_stratified_effect(method):
    result = quietly(attest.att("y ~ x", "t ~ x", base()).fit, method)
    assert result.params["ATT"] == pytest.approx(2.75)


@both_methods
@every_estimand
def test_order_and_units_change_nothing(method, build):
    data = simulated().round({"a": 1, "b": 0})
    other = data.sample(frac=1, random_state=0).assign(
        a=lambda x: 1e4 * x.a + 7e4, b=lambda x: -x.b
    )
    ours, theirs = (simple_model(x, build=build).fit(method) for x in (data, other))
    pd.testing.assert_frame_equal(ours.summary_frame(), theirs.summary_frame(), rtol=1e-6)
    pd.testing.assert_series_equal(
        ours.weights, theirs.weights.sort_index(), check_index_type=False
    )


@both_methods
def test_the_atu_is_the_att_with_the_arms_exchanged(method):
    atu = simple_model(build=attest.atu).fit(method)
    att = simple_model(treated=0).fit(method)
    np.testing.assert_allclose(atu.conf_int().iloc[0], -att.conf_int().iloc[0][::-1])


@both_methods
def test_the_default_interval_is_wider_than_statas_wherever_it_is_shown(method):
    data = simulated(100).eval("y = y + 3 * a + 3 * b")  # the score and the matches matter
    model = simple_model(data, build=attest.ate)
    result, limits = model.fit(method), model.fit(method).conf_int().iloc[0].to_numpy()
    np.testing.assert_allclose(result.bse, model.fit(method, "HC0").bse)
    factor = result.t_test("ATE").sd.item() / result.bse["ATE"]
    assert factor > 1.01 and says(result, "widened", f"{factor - 1:.0%}")
    by = simple_model(pd.concat([data, data], ignore_index=True), build=attest.ate).fit_by(
        np.arange(200) // 100, method
    )
    for other in (
        model.compare([method, "lik"]),
        by,
        result.transform(lambda p: p["EY1"] - p["EY0"]),
    ):
        np.testing.assert_allclose(other.conf_int().iloc[0], limits, rtol=1e-6)
    np.testing.assert_allclose(by.conf_int().iloc[1], limits)


def test_other_methods_have_no_matches():
    result = simple_model().fit("aipw")
    assert not hasattr(result, "matches")
    with pytest.raises(attest.DataError, match="psmatch"):
        _ = result.matches


def test_known_scores_have_no_correction():
    data = simulated().assign(p=lambda x: 0.5 + x.a / 4)
    known = attest.att("y ~ 1", "t ~ a", data, propensity="p").fit("psmatch")
    plain = attest.att("y ~ 1", "t ~ a", data).fit(Matching("mahalanobis", adjust=False))
    assert known.params["ATT"] == pytest.approx(plain.params["ATT"])
    assert "widened" not in kinds(known)


@pytest.mark.parametrize("option", [{"caliper": 0.002}, {"exact": "g"}])
def test_a_row_without_a_match_is_an_error_or_is_left_out(option):
    data, method = simulated(100), Matching("score", adjust=True, **option)
    with pytest.raises(attest.OverlapError, match="no matches") as caught:
        simple_model(data).fit(method)
    with pytest.warns(attest.OverlapWarning, match="left out"):
        result = simple_model(data, overlap="drop").fit(method)
    pairs, lost = result.matches, list(caught.value.rows)
    assert sorted({*pairs["row"], *lost}) == list(data.index[data.t == 1])
    assert f"({result.n_treated} treated" in str(result)
    assert result.n_treated == data.t.sum() - len(lost)
    assert result.params["EY1"] == pytest.approx(data.y[pairs["row"].unique()].mean())
    assert pairs["distance"].max() <= option.get("caliper", 1)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"weights": "w"}, "weights="),
        ({"groups": "g"}, "clusters"),
        ({"survey": attest.Survey("w", psu="g")}, "survey="),
        ({"outcome_learner": LinearRegression(), "seed": 1}, "learners"),
        ({"pooled": True}, "pooled"),
    ],
)
def test_options_that_it_cannot_honour_are_refused_by_name(options, name):
    with pytest.raises(attest.DataError, match=name):
        simple_model(**options).fit("nnmatch")


@pytest.mark.parametrize(
    "use",
    [
        lambda x: x.bootstrap(),
        lambda x: x.transform(lambda p: 2 * p.iloc[0]).bootstrap(),
        lambda x: x.influence,
        lambda x: x.predictions,
        lambda x: x.effect_model("a"),
        lambda x: x.sensitivity().summary(),
        lambda x: attest.stack({"a": x, "b": x}),
        lambda x: x.model.fit("psmatch", "jackknife"),
        lambda x: x.model.compare(["lik", "psmatch"]).bootstrap(),
        lambda x: x.model.compare(["lik", "psmatch"]).t_test("lik = psmatch"),
        lambda x: x.model.fit_by("event", "psmatch").bootstrap(),
        lambda x: attest.late("y ~ a", "event", "t", simulated()).fit("psmatch"),
    ],
)
def test_what_needs_a_smooth_estimate_is_refused(use):
    with pytest.raises(attest.DataError, match=r"[Mm]atching"):
        use(simple_model().fit("psmatch"))


@pytest.mark.parametrize(
    "options",
    [{"on": "euclid"}, {"neighbors": 0}, {"adjust": "age"}, {"caliper": -1}, {"caliper": np.nan}],
)
def test_wrong_options(options):
    with pytest.raises(attest.DataError, match=next(iter(options))):
        Matching(**{"on": "score", **options})


def test_it_is_saved_pooled_and_tabulated(tmp_path):
    data, method = (
        simulated().set_axis([f"r{j}" for j in range(300)]),
        Matching("score", 2, exact="kind"),
    )
    fits = [simple_model(data.assign(a=data.a + x * data.c)).fit(method) for x in (0, 0.1)]
    fits[0].save(tmp_path / "fit.attest")
    loaded = attest.load(tmp_path / "fit.attest")
    assert str(loaded) == str(fits[0]) and "Abadie-Imbens" in str(attest.table([loaded]))
    pd.testing.assert_frame_equal(loaded.matches, fits[0].matches)
    assert (data.kind[loaded.matches["row"]].to_numpy() == data.kind[loaded.matches["match"]]).all()
    assert attest.pool(fits).params["ATT"] == pytest.approx(
        np.mean([x.params["ATT"] for x in fits])
    )
    assert loaded.plot_balance().axes and loaded.plot_overlap().axes and loaded.plot_weights().axes


def test_what_close_matches_remove_does_not_widen_the_interval():
    data = simulated().eval("y = y + 5 * w")
    result = attest.att("y ~ 1", "t ~ 1", data).fit(Matching("mahalanobis", exact="w"))
    assert result.t_test("ATT").sd.item() == pytest.approx(result.bse["ATT"], rel=0.02)
    assert result.balance().table["smd_after"].to_list() == [0, 0, 0]


def test_a_level_without_controls_is_named_or_left_out():
    data = simulated().assign(site=lambda x: np.where((x.t == 1) & (x.index < 9), "new", x.kind))
    with pytest.raises(attest.OverlapError, match="'new' of site"):
        attest.att("y ~ a + site", "t", data).fit("nnmatch")
    result = quietly(attest.att("y ~ a + site", "t", data, overlap="drop").fit, "nnmatch")
    rest = attest.att("y ~ a + site", "t", data[data.site != "new"]).fit("nnmatch")
    pd.testing.assert_frame_equal(result.summary_frame(), rest.summary_frame())


def test_after_trimming_with_the_first_scores():
    model = simple_model()
    ours, theirs = (model.trim(0.55, refit=x).fit("nnmatch") for x in (False, True))
    pd.testing.assert_series_equal(ours.params, theirs.params)


def test_a_monte_carlo_study_takes_it():
    data = simulated()
    study = attest.simulate.monte_carlo(
        lambda rng: data.assign(y=data.y + 1e-9 * rng.random(300)),
        "y ~ a + c",
        "t ~ a + b",
        truth=0.3,
        methods=["psmatch", Matching("mahalanobis", 2), "lik"],
        reps=2,
        seed=0,
    )
    expected = simple_model().compare(["psmatch", Matching("mahalanobis", 2), "lik"]).params
    np.testing.assert_allclose(study.estimates.iloc[0], expected, rtol=1e-6)
