"""The ATE and the ATU share every feature with the ATT, and speak of their own population."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from cases import few_refits, kinds, quietly, says, simulated, text
from sklearn.linear_model import LinearRegression, LogisticRegression

import attest
from attest._notes import Topic

others = pytest.mark.parametrize("name", ["ATE", "ATU"])
LEARNERS = {"ps_learner": LogisticRegression(), "outcome_learner": LinearRegression(), "seed": 0}


def build(name, data=None, x="a + b", **options):
    data = simulated() if data is None else data
    return getattr(attest, name.lower())(f"y ~ {x}", f"t ~ {x}", data, **options)


@few_refits
@others
@pytest.mark.parametrize(
    "options", [{}, {"weights": "w", "groups": "g"}, {**LEARNERS, "repeats": 2}]
)
def test_no_output_speaks_of_another_estimand(name, options, tmp_path):
    model = build(name, **options)
    result = model.fit()
    assert type(result) is getattr(attest, f"{name}Results") and type(model) is getattr(
        attest, name
    )
    boot, by = result.bootstrap(9, seed=0), model.fit_by("kind", "aipw")
    shown = [result, boot, by, model.compare(), result.balance(), result.effect_model("a")]
    shown += [model.check(), model.trim(0.65, 0.25).fit()]
    figures = [
        boot.plot(),
        by.plot(),
        result.plot_influence(),
        result.plot_overlap(),
        shown[5].plot(),
    ]
    labels = [x.get_text() for f in figures for x in f.findobj(lambda x: hasattr(x, "get_text"))]
    said = " ".join([*(text(x.summary()) for x in shown), *map(repr, shown), repr(model), *labels])
    assert not re.search(r"ATT\b|(of|on|among|now) the treated\b(?! )|outcome of the treated", said)
    assert name in text(result.summary()) and result.contrast()["estimate"] > 1
    assert ("Effective controls" in text(result.summary())) == (name == "ATE")
    assert "Effective treated" in text(result.summary())
    result.save(tmp_path / "fit.attest")
    for twin in (attest.load(tmp_path / "fit.attest"), pickle.loads(pickle.dumps(result))):
        assert type(twin) is type(result) and text(twin.summary()) == text(result.summary())
        np.testing.assert_allclose(twin.bootstrap(9, seed=0).draws, boot.draws, rtol=1e-6)


@others
def test_the_jackknife_and_the_bootstrap_are_fresh_fits(name):
    data, methods = simulated().assign(g=lambda x: x.index % 10), list(attest.methods(name).index)
    ours = build(name, data, groups="g").compare(methods, "jackknife")
    d = np.array(
        [
            ours.params - build(name, data[data.g != g]).compare(methods, "HC0").params
            for g in range(10)
        ]
    )
    for j, result in enumerate(ours.results.values()):
        weights = result.weights.abs().groupby([data.g, data.t]).sum().unstack()
        d[:, j] *= np.sqrt(1 - (weights / weights.sum()).max(axis=1))
    exact = ["fixed_span" not in kinds(x) for x in ours.results.values()]
    np.testing.assert_allclose(ours.bse[exact], np.linalg.norm(d, axis=0)[exact], rtol=1e-6)
    boot = ours.bootstrap(2, seed=0)
    times = ours.model._design.in_frame_order(boot._replicates.scheme.draw(0))
    fresh = build(name, data.loc[data.index.repeat(times)]).compare(methods, "HC0")
    np.testing.assert_allclose(boot.draws.iloc[0], fresh.params, rtol=1e-7)


def lonely():
    data = simulated()
    data.loc[data.index[data.t == 1][:3], "kind"] = "only treated"
    data.loc[data.index[data.t == 0][:2], "kind"] = "only controls"
    return data


@few_refits
@pytest.mark.parametrize("options", [{}, LEARNERS])
@pytest.mark.parametrize(
    ("name", "levels", "words"),
    [
        ("ATT", ["only treated"], "No comparable controls for 3 treated rows"),
        ("ATU", ["only controls"], "No comparable treated rows for 2 controls"),
        ("ATE", ["only treated", "only controls"], "for 2 controls .* and .* for 3 treated rows"),
    ],
)
def test_overlap_fails_at_the_ends_that_matter(name, levels, words, options):
    data = lonely()
    with pytest.raises(attest.OverlapError, match=f"{words}.* {name} is not identified") as caught:
        build(name, data, "a + kind", **options).fit()
    lost = data.kind.isin(levels)
    assert caught.value.rows.equals(data.index[lost])
    assert all(
        (level in str(caught.value)) == (level in levels)
        for level in data.kind.unique()[:2]
        if "only" in level
    )
    dropped = quietly(build(name, data, "a + kind", overlap="drop", **options).fit)
    expected = build(name, data[~lost], "a + kind", **options).fit()
    pd.testing.assert_frame_equal(dropped.summary_frame(), expected.summary_frame())


@few_refits
@pytest.mark.parametrize("method", list(attest.methods("ATE").index))
def test_every_method_of_the_ate_refuses_a_lonely_level_or_drops_it(method):
    data = lonely()
    with pytest.raises(attest.OverlapError, match="only"):
        build("ATE", data, "a + kind").fit(method)
    assert quietly(build("ATE", data, "a + kind", overlap="drop").fit, method).nobs == 295


@few_refits
def test_trimming_at_either_end():
    data, model = lonely(), build("ATE", lonely(), "a + kind")
    assert model.trim(0.999, min_score=0.001).fit().nobs == 295
    p = build("ATE").fit().propensity
    for limits in ({"min_score": 0.3}, {"min_score": 0.3, "max_score": 0.6}):
        result = build("ATE").trim(**limits).fit()
        keep = p.between(0.3, limits.get("max_score", 1))
        assert result.params.tolist() == pytest.approx(
            build("ATE", data[keep]).fit().params.tolist()
        )
        assert "trimmed" in kinds(result, Topic.POPULATION)
    # The second cut takes only controls, which leaves the ATT's population as it was.
    twice = build("ATT", lonely(), "kind").trim(0.99).trim(min_score=0.01).fit()
    assert kinds(twice).count("trimmed") == 2 and kinds(twice, Topic.POPULATION) == ["trimmed"]
    for limits in ({}, {"min_score": 0.6, "max_score": 0.4}):
        with pytest.raises(attest.DataError, match="trim needs"):
            model.trim(**limits)


@few_refits
@pytest.mark.parametrize(("name", "allowed"), [("ATT", [0]), ("ATU", [1]), ("ATE", [])])
@pytest.mark.parametrize("edge", [0, 1])
def test_supplied_scores_at_the_edges(name, allowed, edge):
    score = pd.Series(0.45, range(300)).mask(lambda x: x.index < 5, edge)
    if edge in allowed:
        near = build(name, propensity=score.clip(1e-13, 1 - 1e-13)).fit().params
        np.testing.assert_allclose(build(name, propensity=score).fit().params, near, rtol=1e-7)
    else:
        with pytest.raises(attest.OverlapError, match=f"is {edge} in 5 rows"):
            build(name, propensity=score)


def test_the_ates_balance_by_hand():
    data, result = simulated(), build("ATE", x="a + c").fit("ipw_ratio")
    row = result.balance("b").table.loc["b"]
    sd = np.sqrt(data.b.groupby(data.t).var().mean())
    control, treated = (np.average(data.b, weights=result.weights * (data.t == t)) for t in (0, 1))
    expected = np.array([treated - control, treated - data.b.mean(), control - data.b.mean()]) / sd
    np.testing.assert_allclose(
        row[["smd_after", "smd_treated_overall", "smd_control_overall"]], expected
    )


@few_refits
def test_el_has_no_ate_and_arrays_and_studies_take_an_estimand():
    with pytest.raises(attest.DataError, match="'el' has no form for the ATE"):
        build("ATE").fit("el")
    data = simulated()
    x = np.column_stack([np.ones(300), data.a, data.b])
    np.testing.assert_allclose(
        attest.ATE(data.y, data.t, x, x).fit().params, build("ATE").fit().params
    )
    options = {"truth": 0.3, "methods": ["lik"], "reps": 2, "seed": 0, "estimand": "atu"}
    study = quietly(
        attest.simulate.monte_carlo, lambda _: data, "y ~ a + b", "t ~ a + b", **options
    )
    assert study.estimates.iloc[0, 0] == pytest.approx(build("ATU").fit().params["ATU"])
    assert "True ATU" in text(study.summary())


@few_refits
@pytest.mark.parametrize("name", ["ATT", "ATE"])
def test_two_levels_out_of_three(name):
    data = simulated(600).assign(t=lambda x: x.kind.mask(x.index < 3))
    data.loc[data.t == "r", "a"] = np.nan  # gaps at the other level do not count
    result = build(name, data, treated="P", control="q").fit()
    expected = build(name, data[data.t != "r"], treated="p").fit()
    pd.testing.assert_frame_equal(result.summary_frame(), expected.summary_frame())
    assert result.n_dropped == 3
    assert says(result, "control_level", "t is 'q'", f"{(data.t == 'r').sum()} rows")
    for options, words in (
        ({"control": "z", "treated": "p"}, "control='z' is not a level"),
        ({"control": "p", "treated": "p"}, "both the level 'p'"),
        ({"treated": "p"} if name == "ATE" else {"control": "q"}, "treated=|control="),
    ):
        with pytest.raises(attest.DataError, match=words):
            build(name, data.fillna({"a": 0}), **options)


@few_refits
def test_a_computed_treatment_is_cut_before_the_other_levels_leave():
    data = simulated(600)
    result = attest.att(
        "y ~ a", "pd.qcut(b, 3, labels=False) ~ a", data, treated=2, control=0
    ).fit()
    assert (result.n_treated, result.n_control) == (200, 200)


@few_refits
def test_subgroups_by_several_columns():
    data = simulated(1200).assign(high=lambda x: (x.c > 0).mask(x.index < 4))
    data = data.query("not (kind == 'r' and high == True)")
    by = build("ATE", data, groups="g").fit_by(["kind", "high"], "aipw")
    assert list(by.table.index.names) == ["kind", "high"] and len(by.table) == 5
    for key, rows in data.groupby(["kind", "high"]):
        alone = build("ATE", rows, groups="g").fit("aipw")
        assert by.params[key] == pytest.approx(alone.params["ATE"])
        assert by.table.loc[key, "std_err"] == pytest.approx(alone.bse["ATE"])
    gap = by.t_test("kind[p]:high[True] = kind[q]:high[False]").effect[0]
    assert gap == pytest.approx(by.params["p", True] - by.params["q", False])
    assert "The ATE by kind, high" in text(by.summary()) and by.test_equal("wald").df_num == 4
    assert by.plot().axes[0].get_yticklabels()[0].get_text() == "p, False"
    assert says(by.results["p", True], "subgroup", "kind is p and high is True")
    assert (
        build("ATE", data).fit_by(["kind"]).params.equals(build("ATE", data).fit_by("kind").params)
    )
